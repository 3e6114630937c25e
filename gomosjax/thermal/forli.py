"""FORLI's optimal estimation, as one pure function of a ground pixel (Ozone CCI ATBD, 3.3)."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from gomosjax._base.precision import require_float64
from gomosjax.oe.levenberg_marquardt import NormalEquations, levenberg_marquardt
from gomosjax.oe.linalg import cholesky, solve_lower
from gomosjax.thermal.recipe import ThermalRecipe
from gomosjax.thermal.scene import LAYERS, Emitter, Optics, Scene

W_M2_PER_W_CM2 = 100.0
"""From W/(cm2 sr cm-1), which FORLI's limits are in, to W/(m2 sr m-1)."""
_TOLERANCE = 0.01


class Pixel(NamedTuple):
    scene: Scene
    radiance: Float[ArrayLike, " channel"]
    weight: Float[ArrayLike, " channel"]
    """One over the variance; zero for a missing channel."""
    prior_covariance: Float[ArrayLike, "state state"]


class Estimate(NamedTuple):
    """Of the state that `Emitter` takes."""

    state: Float[Array, " state"]
    covariance: Float[Array, "state state"]
    noise: Float[Array, "state state"]
    kernel: Float[Array, "state state"]
    fitted: Float[Array, " channel"]
    iterations: Int[Array, ""]
    outcome: Int[Array, ""]


@partial(jax.jit, static_argnames="recipe")
def retrieve_emission(recipe: ThermalRecipe, optics: Optics, pixel: Pixel) -> Estimate:
    """Retrieve one ground pixel. Map it over the last argument for a batch."""
    require_float64()
    emitter, root = (
        Emitter.of(recipe, optics, pixel.scene),
        cholesky(jnp.asarray(pixel.prior_covariance)),
    )
    prior, unit = jnp.ones(LAYERS + 2).at[LAYERS].set(pixel.scene.surface_k), jnp.eye(LAYERS + 2)
    per_sigma = jnp.sqrt(pixel.weight)

    def whitened(free: Array) -> tuple[Array, Array]:
        model, jacobian = emitter.linearise(prior + root @ free)
        return model, root.T @ jacobian * per_sigma[None, :]

    def linearise(free: Array) -> NormalEquations:
        model, rows = whitened(free)
        misfit = per_sigma * (pixel.radiance - model)
        return NormalEquations(
            misfit @ misfit + free @ free, rows @ misfit - free, rows @ rows.T + unit
        )

    solution = levenberg_marquardt(
        linearise, 0 * prior, max_iterations=recipe.spectral.max_iterations, tolerance=_TOLERANCE
    )
    fitted, rows = whitened(solution.state)
    gain = solution.covariance @ rows
    # The fit takes the noise as diagonal, as FORLI does. Its errors are those of the true noise.
    noise = root @ gain @ recipe.instrument.noise_correlation(fitted.size) @ (root @ gain).T
    lost = root @ (unit - gain @ rows.T)
    return Estimate(
        state=prior + root @ solution.state,
        covariance=noise + lost @ lost.T,
        noise=noise,
        kernel=unit - lost @ solve_lower(root, unit),
        fitted=fitted,
        iterations=solution.iterations,
        outcome=solution.outcome,
    )
