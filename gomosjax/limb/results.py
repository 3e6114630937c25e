"""The `Result` of one limb image, from the solution of its fit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax.limb.inputs import Image
from gomosjax.limb.optics import LEVEL_KM
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.oe.retrieved import Retrieved
from gomosjax.oe.target_resolution import Levels, kernel_width


class Diagnostics(NamedTuple):
    chi_square: Float[Array, " *image"]
    """Of the measurement alone, for each degree of freedom."""
    albedo: Float[Array, " *image"]
    aerosol: Float[Array, " *image fine"]
    """The factor on the prior's."""
    air: Float[Array, " *image fine"]
    """Likewise."""
    air_sigma: Float[Array, " *image fine"]
    """Relative; zero if the air is taken as known."""
    warming_k: Float[Array, " *image fine"]


def reduced_chi_square(image: Image, chi_square: Array, degrees_of_freedom: Array) -> Array:
    return chi_square / jnp.maximum(image.independent_values - degrees_of_freedom, 1.0)


def ozone_density(
    recipe: LimbRecipe, image: Image, factor: Retrieved, reduced: Float[Array, ""]
) -> Retrieved:
    """From the factors on the prior, with their variances, and the reduced chi-square."""
    km = recipe.state_km
    # A poor fit should not carry a confident error.
    noise = jnp.maximum(reduced, 1.0) * factor.noise_covariance
    levels = Levels(jnp.asarray(km), jnp.ones(km.size, bool))
    return factor._replace(
        covariance=factor.covariance + jnp.diag(noise - factor.noise_covariance),
        noise_covariance=noise,
        apriori=jnp.ones(km.size),
        resolution_km=kernel_width(factor.averaging_kernel, levels),
    ).scaled(jnp.asarray(image.ozone_cm3)[np.searchsorted(LEVEL_KM, km)])
