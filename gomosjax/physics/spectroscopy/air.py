"""Refraction and Rayleigh scattering by dry air.

The functions use arithmetic alone, so they take NumPy and JAX arrays alike.
"""

import math
from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float

Values = TypeVar("Values", float, np.ndarray, Array)

STANDARD_AIR_DENSITY_CM3 = 2.546899e19  # 288.15 K and 1013.25 hPa
_CO2_FRACTION = 380e-6
_SHORTEST_AIR_WAVELENGTH_NM = 185.0


def standard_refractivity(wavelength_nm: Values) -> Values:
    """n - 1 of standard air at a vacuum wavelength of 185-1690 nm (Peck and Reeder 1972)."""
    wavenumber2_um = (1e3 / wavelength_nm) ** 2
    at_300_ppm = 1e-8 * (
        8060.51 + 2480990 / (132.274 - wavenumber2_um) + 17455.7 / (39.32957 - wavenumber2_um)
    )
    return at_300_ppm * (1 + 0.54 * (_CO2_FRACTION - 300e-6))


def _king_factor(wavelength_nm: Values) -> Values:
    wavenumber2_um = (1e3 / wavelength_nm) ** 2
    king_n2 = 1.034 + 3.17e-4 * wavenumber2_um
    king_o2 = 1.096 + 1.385e-3 * wavenumber2_um + 1.448e-4 * wavenumber2_um**2
    return (0.78084 * king_n2 + 0.20946 * king_o2 + 0.00934 + 1.15 * _CO2_FRACTION) / (
        0.99964 + _CO2_FRACTION
    )


def depolarisation_ratio(wavelength_nm: Values) -> Values:
    """For unpolarised light, with the rotational Raman lines included."""
    king = _king_factor(wavelength_nm)
    return 6 * (king - 1) / (7 * king + 3)


def rayleigh_cross_section_cm2(wavelength_nm: Values) -> Values:
    """Scattering per molecule, with the King factors of Bates (Bodhaine et al. 1999)."""
    king = _king_factor(wavelength_nm)
    index2 = (1 + standard_refractivity(wavelength_nm)) ** 2
    polarisability_cm3 = (index2 - 1) / (index2 + 2) / STANDARD_AIR_DENSITY_CM3
    return 24 * math.pi**3 * polarisability_cm3**2 / (1e-7 * wavelength_nm) ** 4 * king


def air_to_vacuum_nm(air_nm: Float[np.ndarray, " *shape"]) -> Float[np.ndarray, " *shape"]:
    """Vacuum wavelengths of wavelengths measured in standard air."""
    vacuum_nm = air_nm
    for _ in range(3):
        refractivity = standard_refractivity(np.maximum(vacuum_nm, _SHORTEST_AIR_WAVELENGTH_NM))
        vacuum_nm = air_nm * (1 + refractivity)
    return vacuum_nm
