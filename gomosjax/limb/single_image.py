"""One image: the albedo and the aerosol, then ozone, and both again (Ozone CCI ATBD, 4.2)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, Int

from gomosjax._base.interpolation import cubic_weights
from gomosjax._base.precision import require_float64
from gomosjax.limb.aerosol import (
    HELD_ALBEDO_SIGMA,
    WIDE_ALBEDO_SIGMA,
    aerosol_factor,
    first_aerosol,
    fit_aerosol,
)
from gomosjax.limb.inputs import Image
from gomosjax.limb.model_errors import error_patterns, pattern_count
from gomosjax.limb.paths import Paths
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.scene import Scene, gas_factors, linearise, to_levels
from gomosjax.oe.levenberg_marquardt import NormalEquations, Solution, levenberg_marquardt

_SHIFT_SIGMA_NM = 3.0
_TOLERANCE_EACH = 0.01  # a last step of a tenth of the uncertainty in each unknown
ALBEDO_CHANGE_SIGMA = 0.05
"""Normalised vectors say little of the albedo, so with them it stays near the aerosol's."""


class State(NamedTuple):
    """The state vector of the ozone fit, as departures from the prior."""

    ozone: Float[Array, " level"]
    """Relative, like that of the other gases."""
    other_gases: Float[Array, " gas"]
    albedo: Float[Array, " 1"]
    air: Float[Array, " mode"]
    shifts_nm: Float[Array, " shift"]
    model_errors: Float[Array, " pattern"]


class Result(NamedTuple):
    factor: Float[Array, " *image level"]
    variance: Float[Array, " *image level"]
    noise: Float[Array, " *image level level"]
    kernel: Float[Array, " *image level level"]
    albedo: Float[Array, " *image"]
    aerosol: Float[Array, " *image fine"]
    """The factor on the prior's."""
    air: Float[Array, " *image fine"]
    """Likewise."""
    air_sigma: Float[Array, " *image fine"]
    """Relative; zero if the air is taken as known."""
    warming_k: Float[Array, " *image fine"]
    cost: Float[Array, " *image"]
    """Of the measurement alone."""
    degrees_of_freedom: Float[Array, " *image"]
    """For signal, of the whole state."""
    iterations: Int[Array, " *image"]
    outcome: Int[Array, " *image"]


def _prior_sigmas(recipe: LimbRecipe, image: Image) -> State:
    """Those of ozone only hold its place, for its levels are correlated."""
    albedo = ALBEDO_CHANGE_SIGMA if recipe.vectors else WIDE_ALBEDO_SIGMA
    return State(
        ozone=jnp.ones(recipe.state_km.size),
        other_gases=jnp.ones(jnp.shape(image.scene.gases_per_km)[0] - 1),
        albedo=jnp.where(image.normalised, HELD_ALBEDO_SIGMA, albedo)[None],
        air=jnp.ones(jnp.shape(image.air.log_density)[1]),
        shifts_nm=jnp.full(jnp.shape(image.shifts)[2], _SHIFT_SIGMA_NM),
        model_errors=jnp.ones(pattern_count(recipe)),
    )


def _atmosphere(recipe: LimbRecipe, image: Image, state: State) -> tuple[Scene, Array]:
    """The scene in the fitted air, and the factors on its gases."""
    scene = image.scene.with_air(
        jnp.exp(image.air.log_density @ state.air), image.air.temperature_k @ state.air
    )
    ozone = 1 + to_levels(recipe.state_km) @ state.ozone
    return scene, gas_factors(scene, ozone, 1 + state.other_gases)


def ozone_rows(
    recipe: LimbRecipe,
    image: Image,
    paths: Paths,
    aerosol: Float[Array, " aerosol"],
    patterns: Float[Array, "ray wavelength pattern"],
    state: State,
) -> Float[Array, "direction column"]:
    """The projected Jacobian by the state, with the misfit as a last column."""
    scene, factors = _atmosphere(recipe, image, state)
    gases, nm = jnp.asarray(scene.gases_per_km), jnp.asarray(scene.nm)
    light = scene.light(paths, factors, aerosol_factor(aerosol))
    air = scene.air_alone(paths) if state.air.size else None
    slopes = linearise(image.view, paths, light, aerosol[0] + state.albedo[0], air=air)
    by_ozone = (slopes.absorption * gases[:1]).swapaxes(1, 2) @ to_levels(recipe.state_km)
    by_others = jnp.einsum("rlw,glw->rwg", slopes.absorption, gases[1:])
    by_air = jnp.zeros((*slopes.value.shape, 0))
    if slopes.air is not None:
        by_warming = slopes.absorption * (factors[0][:, None] * scene.ozone_per_km_k)[None]
        by_air = slopes.air.swapaxes(1, 2) @ image.air.log_density
        by_air += by_warming.swapaxes(1, 2) @ image.air.temperature_k
    rows, value = jnp.dstack([by_ozone, by_others, slopes.albedo, by_air]), slopes.value
    if state.shifts_nm.size:
        at_nm = nm[None] + image.shifts @ state.shifts_nm
        reading, sliding = jax.jvp(
            jax.vmap(partial(cubic_weights, nodes=nm)), (at_nm,), (jnp.ones_like(at_nm),)
        )
        rows = jnp.dstack([reading @ rows, (sliding @ value[..., None]) * image.shifts])
        value = (reading @ value[..., None])[..., 0]
    misfit = image.measured.log_radiance - value - patterns @ state.model_errors
    return image.measured.project(recipe, jnp.dstack([rows, patterns, misfit]))


@partial(jax.jit, static_argnames="recipe")
def retrieve_image(recipe: LimbRecipe, _: None, image: Image) -> Result:
    """Retrieve one profile. Map it over the last argument for a batch."""
    require_float64()
    paths, count = image.view.trace(), recipe.state_km.size
    sigmas, to_state = ravel_pytree(_prior_sigmas(recipe, image))
    precision = jnp.diag(sigmas**-2).at[:count, :count].set(recipe.precision())

    def one_pass(known: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Solution]:
        aerosol_start, start = known
        scene, gases = _atmosphere(recipe, image, to_state(start))
        air = jnp.exp(image.air.log_density @ to_state(start).air)
        aerosol = fit_aerosol(image, paths, gases[0], aerosol_start, air)
        patterns = error_patterns(recipe, image.view, paths, scene, gases, aerosol)

        def equations(vector: Array) -> NormalEquations:
            rows = ozone_rows(recipe, image, paths, aerosol.state, patterns, to_state(vector))
            products, pull = rows.T @ rows, precision @ vector
            return NormalEquations(
                products[-1, -1] + vector @ pull,
                products[-1, :-1] - pull,
                products[:-1, :-1] + precision,
            )

        solution = levenberg_marquardt(
            equations,
            start,
            max_iterations=recipe.ozone.max_iterations,
            tolerance=_TOLERANCE_EACH * sigmas.size,
        )
        return (aerosol.state, solution.state), solution

    start = first_aerosol(), jnp.zeros(sigmas.size)
    (aerosol, vector), passes = jax.lax.scan(one_pass, start, None, recipe.ozone.passes)
    state, covariance, own = to_state(vector), passes.covariance[-1], np.s_[:count, :count]
    kernel = jnp.eye(vector.size) - covariance @ precision
    # The derivative of the air's logarithm by the whole state.
    air_rows = image.air.log_density @ jax.vmap(to_state)(jnp.eye(vector.size)).air.T
    return Result(
        factor=1 + state.ozone,
        variance=jnp.diag(covariance)[:count],
        noise=(kernel @ covariance)[own],
        kernel=kernel[own],
        albedo=aerosol[0] + state.albedo[0],
        aerosol=aerosol_factor(aerosol),
        air=jnp.exp(air_rows @ vector),
        air_sigma=jnp.sqrt(((air_rows @ covariance) * air_rows).sum(axis=1)),
        warming_k=image.air.temperature_k @ state.air,
        cost=passes.cost[-1] - vector @ precision @ vector,
        degrees_of_freedom=jnp.trace(kernel),
        iterations=passes.iterations.sum(),
        outcome=passes.outcome[-1],
    )
