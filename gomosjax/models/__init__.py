"""Forward models: pure JAX functions from an atmosphere to a measurement."""
