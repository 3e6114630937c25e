"""The form of our datasets, and their way to and from netCDF."""
