"""Temperature from the bending of starlight."""
