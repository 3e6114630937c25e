"""Background profiles, climatologies and the figure of the Earth."""
