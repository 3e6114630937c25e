"""How real air may differ from NRLMSISE-00, if it stays in hydrostatic balance.

A change of temperature dT(z) and of the pressure at the ground changes the density n by

    d ln n(z) = d ln p(0) + integral from 0 to z of dT / (T H) dz' - dT(z) / T(z),

where H is the scale height. Warm air is thin, and lifts all the air above it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float
from scipy.integrate import cumulative_trapezoid

from gomosjax.limb.recipe import Air
from gomosjax.limb.scene import LEVEL_KM, to_levels

_NODE_KM = np.arange(0.0, 71.0, 2.0)
_SCALE_HEIGHT_KM_PER_K = 0.0295  # the gas constant of air over gravity at 25 km
_SURFACE_PRESSURE_SIGMA = 0.01  # relative


class AirModes(NamedTuple):
    """Independent changes of the air, each of one standard deviation."""

    log_density: Float[ArrayLike, "level mode"]
    temperature_k: Float[ArrayLike, "level mode"]

    @classmethod
    def none(cls) -> "AirModes":
        return cls(np.zeros((LEVEL_KM.size, 0)), np.zeros((LEVEL_KM.size, 0)))

    @classmethod
    def of(cls, settings: Air, temperature_k: Float[np.ndarray, " level"]) -> "AirModes":
        correlation = np.exp(-np.abs(_NODE_KM[:, None] - _NODE_KM) / settings.correlation_km)
        warming_k = settings.sigma_k * to_levels(_NODE_KM) @ np.linalg.cholesky(correlation)
        expansion = warming_k / temperature_k[:, None]
        height_km = _SCALE_HEIGHT_KM_PER_K * temperature_k[:, None]
        lift = cumulative_trapezoid(expansion / height_km, LEVEL_KM, axis=0, initial=0)
        return cls(
            np.c_[lift - expansion, np.full(LEVEL_KM.size, _SURFACE_PRESSURE_SIGMA)],
            np.c_[warming_k, np.zeros(LEVEL_KM.size)],
        )
