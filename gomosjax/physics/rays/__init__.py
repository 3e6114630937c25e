"""Refracted rays through a spherical atmosphere."""
