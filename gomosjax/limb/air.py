"""How real air may differ from NRLMSISE-00, if it stays in hydrostatic balance.

A change of temperature dT(z) and of the pressure at the ground changes the density n by

    d ln n(z) = d ln p(0) + integral from 0 to z of dT / (T H) dz' - dT(z) / T(z),

where H is the scale height. Warm air is thin, and lifts all the air above it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax.limb.optics import LEVEL_KM, to_levels
from gomosjax.limb.recipe import Air
from gomosjax.oe.covariances import exponential_root

_NODE_KM = np.arange(0.0, 71.0, 2.0)
_SCALE_HEIGHT_KM_PER_K = 0.0295  # the gas constant of air over gravity at 25 km
MODES = _NODE_KM.size + 1


class AirModes(NamedTuple):
    """Independent changes of the air, each of one standard deviation."""

    log_density: Float[Array, "level mode"]
    temperature_k: Float[Array, "level mode"]

    @classmethod
    def of(
        cls,
        settings: Air | None,
        temperature_k: Float[ArrayLike, " level"],
        used: Float[ArrayLike, " mode"],
    ) -> "AirModes":
        """Each mode is multiplied by its entry of `used`, which is empty for none."""
        if settings is None or not np.size(used):
            return cls(*jnp.zeros((2, LEVEL_KM.size, 0)))
        root = jnp.asarray(exponential_root(_NODE_KM, settings.correlation_km))
        warming_k, kelvin = settings.sigma_k * to_levels(_NODE_KM) @ root, jnp.c_[temperature_k]
        per_km = warming_k / (_SCALE_HEIGHT_KM_PER_K * kelvin**2)
        layers = np.diff(LEVEL_KM)[:, None] * (per_km[1:] + per_km[:-1]) / 2
        lift = jnp.pad(jnp.cumsum(layers, axis=0), ((1, 0), (0, 0)))
        pressure = jnp.full(LEVEL_KM.size, settings.surface_pressure_sigma)
        weights = jnp.reshape(used, (1, -1))
        return cls(
            weights * jnp.c_[lift - warming_k / kelvin, pressure],
            weights * jnp.pad(warming_k, ((0, 0), (0, 1))),
        )
