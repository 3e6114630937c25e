"""The albedo and the aerosol of an image, from one wavelength that ozone hardly absorbs.

The state is the albedo, then the logarithms of the factors on the prior's aerosol. The radiance
high up, where the aerosol is the prior's, gives the albedo; its growth downward gives the aerosol.
A normalised radiance has lost the first of these, so its albedo is held at the prior.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax.limb.inputs import Image
from gomosjax.limb.paths import Paths
from gomosjax.limb.scene import gas_factors, log_radiance, to_levels
from gomosjax.oe.levenberg_marquardt import NormalEquations, levenberg_marquardt

_NODE_KM = np.arange(8.0, 39.0, 2.0)
_SIGMA, _CORRELATION_KM = 1.0, 4.0  # of the logarithm
_MOST_STEPS, _TOLERANCE = 12, 0.05
_ALBEDO = 0.3  # the Earth's mean
WIDE_ALBEDO_SIGMA = 0.5
HELD_ALBEDO_SIGMA = 1e-4
UNKNOWN_ALBEDO_SIGMA = 0.29
"""The error of an albedo that was held: that of a number which may be anything from 0 to 1."""


class AerosolFit(NamedTuple):
    state: Float[Array, " state"]
    by_albedo: Float[Array, " state"]
    """How the best state moves if the albedo is in truth larger by one sigma."""


def aerosol_factor(state: Float[Array, " state"]) -> Float[Array, " level"]:
    """Above its levels the aerosol is the prior's, which lets the albedo be told from it."""
    return jnp.exp(to_levels(np.r_[_NODE_KM, _NODE_KM[-1] + 2])[:, :-1] @ state[1:])


def first_aerosol() -> Float[Array, " state"]:
    return jnp.zeros(1 + _NODE_KM.size).at[0].set(_ALBEDO)


def fit_aerosol(
    image: Image,
    paths: Paths,
    ozone: Float[Array, " level"],
    start: Float[Array, " state"],
    air: Float[ArrayLike, " *level"] = 1.0,
) -> AerosolFit:
    """`ozone` and `air` are factors on the prior's."""
    correlation = np.exp(-np.abs(_NODE_KM[:, None] - _NODE_KM) / _CORRELATION_KM)
    albedo_sigma = jnp.where(image.normalised, HELD_ALBEDO_SIGMA, WIDE_ALBEDO_SIGMA)
    precision = jnp.pad(np.linalg.inv(_SIGMA**2 * correlation), (1, 0))
    precision = precision.at[0, 0].set(albedo_sigma**-2)
    measured, per_sigma = jnp.asarray(image.aerosol_measured)
    scene, gases = image.aerosol_scene.with_air(air), gas_factors(image.scene, ozone)

    def misfit(state: Array) -> tuple[Array, Array]:
        light = scene.light(paths, gases, aerosol_factor(state))
        residual = measured - log_radiance(image.view, paths, light, state[0])[:, 0]
        level = jnp.where(image.normalised, jnp.average(residual, weights=per_sigma**2), 0.0)
        white = per_sigma * (residual - level)
        return white, white

    def equations(state: Array) -> NormalEquations:
        (rows, own), away = jax.jacfwd(misfit, has_aux=True)(state), state - first_aerosol()
        return NormalEquations(
            own @ own + away @ precision @ away,
            -own @ rows - precision @ away,
            rows.T @ rows + precision,
        )

    found = levenberg_marquardt(equations, start, max_iterations=_MOST_STEPS, tolerance=_TOLERANCE)
    variance = found.covariance[0, 0]
    sigma = jnp.where(image.normalised, UNKNOWN_ALBEDO_SIGMA, jnp.sqrt(variance))
    finite = jnp.isfinite(found.state).all() & jnp.isfinite(found.covariance).all()
    return AerosolFit(
        jnp.where(finite, found.state, start),
        jnp.where(finite, sigma * found.covariance[0] / variance, 0.0),
    )
