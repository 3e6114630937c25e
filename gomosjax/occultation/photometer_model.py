"""The colour that a broad photometer sees."""

import numpy as np
from jaxtyping import Float

from gomosjax.physics.spectroscopy.air import standard_refractivity

_BAND_POINTS = 33
_LEAST_PIXELS = 10
_STEEPEST = 0.9  # relative change of the flux from the centre of a band to its edge


def band_refractivity(
    band_nm: tuple[float, float],
    pixel_nm: Float[np.ndarray, " pixel"],
    electrons: Float[np.ndarray, "ray pixel"],
) -> Float[np.ndarray, " ray"]:
    """The mean refractivity of standard air over a band, by the light that arrives in it.

    That light is taken as a straight line through the spectrum's finite pixels, or else as flat.
    """
    centre_nm, half_nm = np.mean(band_nm), np.ptp(band_nm) / 2
    position = (pixel_nm - centre_nm) / half_nm
    inside = np.abs(position) <= 1
    slope = np.zeros(len(electrons))
    for ray, spectrum in enumerate(electrons[:, inside]):
        if (known := np.isfinite(spectrum)).sum() >= _LEAST_PIXELS:
            rise, level = np.polyfit(position[inside][known], spectrum[known], 1)
            slope[ray] = np.clip(rise / level, -_STEEPEST, _STEEPEST) if level > 0 else 0.0
    across = (2 * np.arange(_BAND_POINTS) + 1) / _BAND_POINTS - 1
    refractivity = standard_refractivity(centre_nm + half_nm * across)
    return (1 + np.outer(slope, across)) @ refractivity / _BAND_POINTS
