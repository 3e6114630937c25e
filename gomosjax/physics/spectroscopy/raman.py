"""Rotational Raman scattering by air, which fills in absorption lines: the Ring effect.

The lines are those of rigid rotors with centrifugal distortion, and the anisotropies are from
Chance and Spurr (1997). The spin splitting of O2, about 2 /cm, is left out.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

_SECOND_RADIATION_CM_K = 1.438777
_LEVELS = np.arange(40)
_TEMPERATURE_K = 250.0
REACH_PER_CM = 250.0
"""All but a thousandth of the scattering shifts by less than this."""


class _Molecule(NamedTuple):
    share: float
    rotation_per_cm: float
    distortion_per_cm: float
    spin_weights: tuple[int, int]
    """Of even and of odd levels."""
    anisotropy: tuple[float, float, float]
    """a + b / (c - wavenumber^2), in cm3."""


_AIR = (
    _Molecule(0.7808, 1.98957, 5.76e-6, (6, 3), (-6.01466e-25, 2.38557e-14, 1.86099e10)),
    _Molecule(0.2095, 1.43768, 4.84e-6, (0, 1), (7.149e-26, 4.59364e-15, 4.82716e9)),
)


def raman_lines(
    wavelength_nm: float,
) -> tuple[Float[np.ndarray, " line"], Float[np.ndarray, " line"]]:
    """The wavenumber that a photon loses, in 1/cm, and the cross section per molecule of air."""
    j, wavenumber, shifts, strengths = _LEVELS, 1e7 / wavelength_nm, [], []
    for gas in _AIR:
        energy = gas.rotation_per_cm * j * (j + 1) - gas.distortion_per_cm * (j * (j + 1)) ** 2
        population = np.take(gas.spin_weights, j % 2) * (2 * j + 1)
        population = population * np.exp(-_SECOND_RADIATION_CM_K * energy / _TEMPERATURE_K)
        rising = 1.5 * (j + 1) * (j + 2) / ((2 * j + 1) * (2 * j + 3))
        falling = 1.5 * j * (j - 1) / ((2 * j + 1) * (2 * j - 1))
        gap = energy[2:] - energy[:-2]
        shift = np.r_[gap, -gap]
        chance = np.r_[(population * rising)[:-2], (population * falling)[2:]] / population.sum()
        a, b, c = gas.anisotropy
        size = 256 * np.pi**5 / 27 * (a + b / (c - wavenumber**2)) ** 2
        shifts.append(shift)
        strengths.append(gas.share * size * (wavenumber - shift) ** 4 * chance)
    return np.concatenate(shifts), np.concatenate(strengths)


def redistribution(wavelength_nm: Float[np.ndarray, " grid"]) -> Float[np.ndarray, "grid grid"]:
    """Rows of weights: whence the Raman light at each point of an even grid comes.

    Within `REACH_PER_CM` of either end, the end stands in for what is beyond.
    """
    shift, strength = raman_lines(wavelength_nm.mean())
    size = wavelength_nm.size
    origin = np.interp(1e7 / (1e7 / wavelength_nm[:, None] + shift), wavelength_nm, np.arange(size))
    left = np.minimum(origin.astype(int), size - 2)
    matrix, rows = np.zeros((size, size)), np.arange(size)[:, None]
    np.add.at(matrix, (rows, left), strength * (left + 1 - origin))
    np.add.at(matrix, (rows, left + 1), strength * (origin - left))
    return matrix / strength.sum()
