"""Gridding, and the merged climate records of the Ozone CCI."""
