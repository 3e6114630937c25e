"""Sunlight that a layered atmosphere scatters upward: discrete ordinates, by adding-doubling."""
