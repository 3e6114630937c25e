"""The B and gamma bands of O2, which lie within the ultraviolet-visible spectra.

Their lines are placed by the molecule's constants, with the intensities of Watson's line strengths
for the four branches of the transition b - X. The lines are narrow and far apart, so each takes its
equivalent width W out of the spectrum, spread over the slit. For a column N and a line strength S,
W follows from those of a Lorentz and a Doppler line (Rodgers and Williams 1974):

    W^2 = W_L^2 + W_D^2 - (W_L W_D / (S N))^2.

This is good to about a tenth, which is enough for bands that a retrieval must leave out.
"""

import numpy as np
from jaxtyping import Float
from scipy.special import ive

from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K
from gomosjax.physics.emission import SECOND_RADIATION_CONSTANT_CM_K
from gomosjax.physics.line_shapes import FWHM_PER_SIGMA
from gomosjax.physics.rays.refraction import AIR_PATH_CM
from gomosjax.physics.spectroscopy.rough_shapes import O2_SHARE

# The origin and the upper rotational constant in cm-1, and the strength in cm/molecule.
_BANDS = ((14525.66, 1.3730, 1.53e-23), (15902.42, 1.3546, 4.7e-25))
_LOWER_PER_CM, _SPIN_SPLITTING_PER_CM = 1.4377, 2.0
_LORENTZ_PER_CM_PA = 0.05 / 101325  # a half width, at 296 K
_DOPPLER = 7.60e-8  # the 1/e half width over the wavenumber, at 1 K


def _lines(kelvin: Float[np.ndarray, " ray"]) -> tuple[np.ndarray, np.ndarray]:
    """The wavenumbers, and the strengths at each temperature."""
    n = np.arange(1.0, 42.0, 2.0)
    # The upper J, the lower level's offset and the line strength of the branches PP, PQ, RR and RQ.
    upper = np.concatenate([n - 1, n - 1, n + 1, n + 1])
    offset = np.repeat([0.0, 1.0, 0.0, 1.0], n.size) * _SPIN_SPLITTING_PER_CM
    weight = np.concatenate([(n + 1) / 2, (n - 0.25) / 2 * (n > 1), n / 2, (n + 0.75) / 2])
    lower_per_cm = _LOWER_PER_CM * np.tile(n * (n + 1), 4) - offset
    share = weight * np.exp(-SECOND_RADIATION_CONSTANT_CM_K * lower_per_cm / kelvin[:, None])
    share /= share.sum(axis=1, keepdims=True)
    per_cm = [origin + b * upper * (upper + 1) - lower_per_cm for origin, b, _ in _BANDS]
    return np.concatenate(per_cm), np.hstack([strength * share for *_, strength in _BANDS])


def oxygen_transmission(
    air_cm3: Float[np.ndarray, " ray"],
    kelvin: Float[np.ndarray, " ray"],
    pixel_nm: Float[np.ndarray, " pixel"],
    slit_fwhm_nm: float,
) -> Float[np.ndarray, "ray pixel"]:
    """For rays with this air at their lowest points."""
    per_cm, strength = _lines(kelvin)
    weak = np.maximum(strength * (O2_SHARE * AIR_PATH_CM * air_cm3)[:, None], 1e-30)
    # The mean pressure along a limb path is that at its lowest point over the root of 2.
    pressure_pa = air_cm3 * BOLTZMANN_PA_CM3_PER_K * kelvin / np.sqrt(2)
    lorentz = (_LORENTZ_PER_CM_PA * pressure_pa * (296 / kelvin) ** 0.7)[:, None]
    x = np.minimum(weak / (2 * np.pi * lorentz), 1e8)
    of_lorentz = 2 * np.pi * lorentz * x * (ive(0, x) + ive(1, x))
    doppler = _DOPPLER * per_cm * np.sqrt(kelvin)[:, None]
    profile = np.exp(-(np.arange(0.05, 5, 0.1) ** 2))
    peak = weak / (np.sqrt(np.pi) * doppler)
    of_doppler = -0.2 * doppler * np.expm1(-peak[..., None] * profile).sum(axis=-1)
    width = np.sqrt(of_lorentz**2 + of_doppler**2 - (of_lorentz * of_doppler / weak) ** 2)

    line_nm, sigma_nm = 1e7 / per_cm, slit_fwhm_nm / FWHM_PER_SIGMA
    slit = np.exp(-0.5 * ((pixel_nm - line_nm[:, None]) / sigma_nm) ** 2)
    return np.exp(-(width * line_nm / per_cm) @ slit / (np.sqrt(2 * np.pi) * sigma_nm))
