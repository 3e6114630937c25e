"""Multiple scattering of sunlight in layers, by discrete ordinates."""
