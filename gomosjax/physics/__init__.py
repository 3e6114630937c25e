"""The physics that the geometries share, in pure JAX and NumPy."""
