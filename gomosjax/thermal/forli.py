"""FORLI's optimal estimation, as one pure function of a ground pixel (Ozone CCI ATBD, 3.3).

The state vector is a factor on the prior's ozone in each layer, the temperature of the surface, and
a factor on the water vapour. The fit takes the noise of the channels as independent, as FORLI does.
Apodisation correlates them, so the errors are taken from the gain G and the true covariance Se:
the noise gives G Se G'.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax._base.precision import require_float64
from gomosjax.oe.covariances import exponential_matrix
from gomosjax.oe.levenberg_marquardt import (
    NormalEquations,
    Outcome,
    levenberg_marquardt,
    solve_scaled,
)
from gomosjax.oe.linalg import cholesky
from gomosjax.oe.posterior import Posterior
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.state import StateVector
from gomosjax.thermal.forward_model import ForwardModel, Scene, State
from gomosjax.thermal.layers import LAYERS, Air, Optics
from gomosjax.thermal.recipe import Priors, ThermalRecipe

W_M2_PER_W_CM2 = 100.0
"""From W/(cm2 sr cm-1), which FORLI's limits are in, to W/(m2 sr m-1)."""
SURFACE, WATER = "surface_temperature", "H2O_column_number_density"
_OWN = LAYERS + 2  # the size of FORLI's own state


class Pixel(NamedTuple):
    air: Air
    surface_k: Float[ArrayLike, ""]
    surface_is_guessed: Bool[ArrayLike, ""]
    emissivity: Float[ArrayLike, " channel"]
    view_cosine: Float[ArrayLike, ""]
    radiance: Float[ArrayLike, " channel"]
    used: Bool[ArrayLike, " channel"]
    climatological_covariance: Float[ArrayLike, "layer layer"]


class Diagnostics(NamedTuple):
    fitted: Float[Array, " channel"]


def scene_of(
    recipe: ThermalRecipe, optics: Optics, air: Air, emissivity: ArrayLike, view_cosine: ArrayLike
) -> Scene:
    return Scene(
        emissivity=emissivity,
        view_cosine=view_cosine,
        line_shape=optics.line_shape,
        channel_per_cm=jnp.asarray(recipe.instrument.channels_per_cm(recipe.spectral.range_per_cm)),
        boundary_km=jnp.asarray(air.boundary_km),
    )


def _prior_covariance(settings: Priors, pixel: Pixel) -> Float[Array, "state state"]:
    """Ozone has the spread of the climatology, and a smooth part for what zonal means lack."""
    ozone = pixel.climatological_covariance + exponential_matrix(
        settings.extra_ozone_sigma, pixel.air.layer_km, settings.extra_correlation_km
    )
    widening = jnp.where(pixel.surface_is_guessed, settings.guessed_surface_factor, 1.0)
    sigmas = jnp.array([widening * settings.surface_sigma_k, settings.water_sigma])
    return jnp.diag(jnp.pad(sigmas**2, (LAYERS, 0))).at[:LAYERS, :LAYERS].set(ozone)


@jax.jit
def retrieve_emission(recipe: ThermalRecipe, optics: Optics, pixel: Pixel) -> Result:
    """Retrieve one ground pixel. Map it over the last argument for a batch."""
    require_float64()
    given = scene_of(recipe, optics, pixel.air, pixel.emissivity, pixel.view_cosine)
    added, plain = StateVector.of(recipe.elements, given), ForwardModel.of(optics, pixel.air, given)
    per_sigma = jnp.asarray(pixel.used) / (
        W_M2_PER_W_CM2 * jnp.asarray(recipe.instrument.noise_w_cm2)
    )

    # The unknowns u are free coordinates: first those of x = xa + root u, then the elements'.
    mean = jnp.ones(_OWN).at[LAYERS].set(pixel.surface_k)
    prior_covariance = _prior_covariance(recipe.priors, pixel)
    root = cholesky(prior_covariance)
    basis = jnp.eye(_OWN + added.free_size).at[:_OWN, :_OWN].set(root)
    precision = jnp.eye(len(basis)).at[_OWN:, _OWN:].set(added.precision())

    def model_at(free: Array) -> ForwardModel:
        return (
            ForwardModel.of(optics, pixel.air, added.at_free(free, given)) if free.size else plain
        )

    def whitened(free: Array) -> tuple[Array, Array]:
        """The model, and its Jacobian by x and the elements' free coordinates over the noise."""
        own, rest = mean + root @ free[:_OWN], free[_OWN:]
        state = State(own[:LAYERS], own[LAYERS], own[-1])
        model, jacobian = model_at(rest).linearise(state)
        columns = list(jacobian)
        if rest.size:
            columns.append(jax.jacfwd(lambda rest: model_at(rest).radiance(state))(rest))
        return model, per_sigma[:, None] * jnp.column_stack(columns)

    def linearise(free: Array) -> NormalEquations:
        model, jacobian = whitened(free)
        misfit, rows, pull = (
            per_sigma * (pixel.radiance - model),
            jacobian @ basis,
            precision @ free,
        )
        return NormalEquations(
            misfit @ misfit + free @ pull, misfit @ rows - pull, rows.T @ rows + precision
        )

    solution = levenberg_marquardt(
        linearise,
        jnp.zeros(len(basis)),
        max_iterations=recipe.spectral.max_iterations,
        tolerance=recipe.spectral.tolerance,
    )
    fitted, jacobian = whitened(solution.state)
    rows = jacobian @ basis
    covariance = solve_scaled(rows.T @ rows + precision, jnp.eye(len(basis)), 0.0)
    posterior = Posterior.of(covariance, precision, jacobian, basis)
    gain, correlation = posterior.white_gain, recipe.instrument.noise_correlation(fitted.size)
    noise = gain @ correlation @ gain.T
    whole = Retrieved(
        value=jnp.append(mean + root @ solution.state[:_OWN], solution.state[_OWN:]),
        covariance=noise + posterior.smoothing_covariance,
        noise_covariance=noise,
        averaging_kernel=posterior.averaging_kernel,
        apriori=mean,
        apriori_covariance=prior_covariance,
    )
    water_cm2 = jnp.dot(pixel.air.water_ratio, pixel.air.air_cm2)
    retrieved = added.retrieved_from_free(
        whole.value[_OWN:],
        whole.covariance[_OWN:, _OWN:],
        beside={
            "O3": whole.at(slice(LAYERS)).scaled(pixel.air.prior_du),
            SURFACE: whole.at(LAYERS),
            WATER: whole.at(LAYERS + 1).scaled(water_cm2),
        },
    )
    converged = solution.outcome == Outcome.CONVERGED.value
    return Result(retrieved, converged, solution.cost, solution.iterations, Diagnostics(fitted))
