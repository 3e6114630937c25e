"""The air, its climatologies, and the Earth beneath it."""
