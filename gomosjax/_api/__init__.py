"""The functions that choose a geometry by the recipe or by the data."""
