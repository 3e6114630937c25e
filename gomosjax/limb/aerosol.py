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
from gomosjax.limb.optics import gas_factors, to_levels
from gomosjax.limb.paths import Paths
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.weighting_functions import log_radiance, value_and_held_jacobian
from gomosjax.oe.covariances import exponential_matrix
from gomosjax.oe.levenberg_marquardt import NormalEquations, levenberg_marquardt
from gomosjax.oe.linalg import solve_positive

_NODE_KM = np.arange(8.0, 39.0, 2.0)
_MOST_STEPS, _TOLERANCE = 12, 0.05
HELD_ALBEDO_SIGMA = 1e-4


class AerosolFit(NamedTuple):
    state: Float[Array, " state"]
    by_albedo: Float[Array, " state"]
    """How the best state moves if the albedo is in truth larger by one sigma."""


def aerosol_factor(state: Float[Array, " state"]) -> Float[Array, " level"]:
    """Above its levels the aerosol is the prior's, which lets the albedo be told from it."""
    return jnp.exp(to_levels(np.r_[_NODE_KM, _NODE_KM[-1] + 2])[:, :-1] @ state[1:])


def first_aerosol(recipe: LimbRecipe) -> Float[Array, " state"]:
    return jnp.zeros(1 + _NODE_KM.size).at[0].set(recipe.albedo.mean)


def fit_aerosol(
    recipe: LimbRecipe,
    image: Image,
    paths: Paths,
    ozone: Float[Array, " level"],
    start: Float[Array, " state"],
    air: Float[ArrayLike, " *level"] = 1.0,
) -> AerosolFit:
    """`ozone` and `air` are factors on the prior's."""
    settings = recipe.aerosol
    prior = jnp.asarray(exponential_matrix(settings.sigma, _NODE_KM, settings.correlation_km))
    albedo_sigma = jnp.where(image.normalised, HELD_ALBEDO_SIGMA, recipe.albedo.sigma)
    precision = jnp.pad(solve_positive(prior, jnp.eye(_NODE_KM.size)), (1, 0))
    precision = precision.at[0, 0].set(albedo_sigma**-2)
    measured, noise, used = map(jnp.asarray, image.aerosol_measured)
    per_sigma = used / jnp.maximum(noise, recipe.ozone.noise_floor)
    optics, gases = image.aerosol_optics.with_air(air), gas_factors(image.optics, ozone)

    def modelled(state: Array, scene: tuple) -> Array:
        view, paths, optics, gases = scene
        light = optics.light(paths, gases, aerosol_factor(state))
        return log_radiance(view, paths, light, state[0])[:, 0]

    def whitened(residual: Array) -> Array:
        level = jnp.where(image.normalised, jnp.average(residual, weights=per_sigma**2), 0.0)
        return per_sigma * (residual - level)

    def equations(state: Array) -> NormalEquations:
        value, jacobian = value_and_held_jacobian(
            modelled, state, (image.view, paths, optics, gases)
        )
        own, away = whitened(measured - value), state - first_aerosol(recipe)
        rows = jax.vmap(whitened, 1, 1)(-jacobian)
        return NormalEquations(
            own @ own + away @ precision @ away,
            -own @ rows - precision @ away,
            rows.T @ rows + precision,
        )

    found = levenberg_marquardt(
        equations, start, max_iterations=_MOST_STEPS, tolerance=_TOLERANCE, true_hessian=False
    )
    variance = found.covariance[0, 0]
    sigma = jnp.where(image.normalised, recipe.albedo.unknown_sigma, jnp.sqrt(variance))
    finite = jnp.isfinite(found.state).all() & jnp.isfinite(found.covariance).all()
    return AerosolFit(
        jnp.where(finite, found.state, start),
        jnp.where(finite, sigma * found.covariance[0] / variance, 0.0),
    )
