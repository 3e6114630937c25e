"""The Sun's spectrum and distance."""

from functools import cache

import numpy as np

from gomosjax._base.tables import load_table
from gomosjax.physics.spectroscopy.cross_sections import CrossSection


@cache
def solar_spectrum() -> CrossSection:
    """Photons/s/cm2/nm at 1 AU, held as a table of one temperature so that it bins alike."""
    table = load_table("sun")
    photons = table["photons_s_cm2_nm"]
    first_nm, last_nm = table["range_nm"]
    wavelength_nm = np.linspace(first_nm, last_nm, photons.size)
    return CrossSection(wavelength_nm, np.ones(1), photons[None], str(table["source"]), "1")


def sun_distance_au(time: np.ndarray | np.datetime64) -> np.ndarray:
    """To 1e-4, by the low-precision formula of the Astronomical Almanac."""
    days = (time - np.datetime64("2000-01-01T12:00")) / np.timedelta64(1, "D")
    anomaly = np.radians(357.529 + 0.98560028 * days)
    return 1.00014 - 0.01671 * np.cos(anomaly) - 0.00014 * np.cos(2 * anomaly)
