"""Cross sections, refractivity, Rayleigh scattering and slit functions."""
