"""Sondes, lidars, ground totals and other people's satellite products."""
