"""Cross sections, scattering by air and particles, and the Sun."""
