"""The Abel pair between bending angle and refractive index in a spherical atmosphere.

With x = n r, and a the impact parameter of a ray,

    alpha(a) = -2 a int_a (d ln n / dx) / sqrt(x^2 - a^2) dx
    ln n(x) = (1 / pi) int_x alpha(a) / sqrt(a^2 - x^2) da

Both profiles are cubic between the nodes and zero above them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.interpolation import cubic_weights

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_FRACTIONS = (_NODES + 1) / 2
_LAGRANGE = np.linalg.inv(np.vander(_FRACTIONS))


def _singular_weights(height_km: Float[np.ndarray, " node"]) -> Float[np.ndarray, "node point"]:
    """int_h f / sqrt(h' - h) dh' for each node, from four points of each cell; exact for cubics."""
    root = np.sqrt(np.maximum(height_km[None, :] - height_km[:, None], 0))
    width = np.diff(root)[..., None]
    at_km = height_km[:, None, None] + (root[:, :-1, None] + width * _FRACTIONS) ** 2
    fraction = (at_km - height_km[:-1, None]) / np.diff(height_km)[:, None]
    moments = np.stack([(width * fraction**power) @ _WEIGHTS for power in (3, 2, 1, 0)], axis=-1)
    return (moments @ _LAGRANGE).reshape(height_km.size, -1)


class Abel(NamedTuple):
    """Two matrices on one grid. Make them with `on`."""

    to_bending: Float[Array, "node node"]
    """It turns ln n into the bending angle in rad."""
    to_log_index: Float[Array, "node node"]
    """It turns the bending angle into ln n."""

    @classmethod
    def on(cls, height_km: Float[np.ndarray, " node"], radius_km: Float[Array, ""]) -> "Abel":
        """For increasing values of n r, or impact parameters, less a radius."""
        nodes_km = jnp.asarray(height_km)
        point_km = (height_km[:-1, None] + np.diff(height_km)[:, None] * _FRACTIONS).ravel()
        values, slopes = jax.jvp(
            lambda km: cubic_weights(km, nodes_km),
            (jnp.asarray(point_km),),
            (jnp.ones(point_km.size),),
        )
        sum_km = 2 * radius_km + nodes_km[:, None] + point_km[None, :]
        integral = _singular_weights(height_km) * jax.lax.rsqrt(sum_km)
        impact_km = radius_km + nodes_km[:, None]
        return cls(-2 * impact_km * (integral @ slopes), integral @ values / np.pi)
