"""GOMOS's Envisat products, and tables of bending angles."""
