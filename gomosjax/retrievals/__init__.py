"""The published algorithms, each a model plus an inversion."""
