"""O2 or water vapour from saturated lines, in the two steps of IPF 6.

No one cross section serves a whole ray. Each spectrum is therefore fitted for a factor on the
profile of the last pass. How that factor responds to the density at each height follows from
autodiff, and takes the place of the path lengths in the vertical inversion.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.interpolation import interpolate_cubic
from gomosjax.occultation.inputs import RAY_BUCKETS, Occultation
from gomosjax.occultation.line_absorption import LineOptics
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.recipe import Lines, OccultationRecipe
from gomosjax.occultation.results import Diagnostics
from gomosjax.occultation.vertical_inversion import tuned_inversion
from gomosjax.oe.levenberg_marquardt import NormalEquations, Outcome, Solution, levenberg_marquardt
from gomosjax.oe.retrieved import Result
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K
from gomosjax.physics.rays.refraction import colour_weights

_GROUP = int(np.gcd.reduce(RAY_BUCKETS))  # rays that share one reading of the table
_INSTANTS, _INSTANT_SHARES = np.array([-1.0, 1.0]) / np.sqrt(12), np.array([0.5, 0.5])
_SPIKE_SIGMAS = 6.0
_GUESS_RANGE = (0.1, 1e4)  # of a profile that a pass starts from, over the first one
_LARGEST_BEND = 0.25  # the second-order error of a factor 1 + d is at most about this times d^2


class _Measured(NamedTuple):
    transmission: Float[Array, " *ray pixel"]
    weight: Float[Array, " *ray pixel"]
    wavelength_nm: Float[Array, " *ray pixel"]


class _Fitted(NamedTuple):
    solution: Solution
    """Its state is the factor less one, the wavelength shift, and the continuum's terms."""
    model: Float[Array, " *ray pixel"]
    counts: Float[Array, " *ray"]
    response: Float[Array, " *ray _"]
    """Of the factor, to the blurred transmission."""


def _fit_ray(
    recipe: OccultationRecipe,
    settings: Lines,
    grid_nm: Array,
    measured: _Measured,
    lines: Float[Array, " wavelength"],
    slope: Float[Array, " wavelength"],
) -> _Fitted:
    first_nm, last_nm = recipe.spectral.range_nm
    position = (2 * measured.wavelength_nm - first_nm - last_nm) / (last_nm - first_nm)
    terms = jnp.stack([position**power for power in range(recipe.spectral.aerosol_degree + 1)])
    prior = jnp.zeros(2 + len(terms)).at[1].set(settings.shift_sigma_nm**-2)

    def model(state: Array, lines: Array = lines) -> Array:
        shifted_nm = measured.wavelength_nm + state[1]
        return state[2:] @ terms * interpolate_cubic(shifted_nm, grid_nm, lines + state[0] * slope)

    def linearise(weight: Array, state: Array) -> NormalEquations:
        residual, jacobian = measured.transmission - model(state), jax.jacfwd(model)(state).T
        return NormalEquations(
            weight @ residual**2 + prior @ state**2,
            jacobian @ (weight * residual) - prior * state,
            (jacobian * weight[None, :]) @ jacobian.T + jnp.diag(prior),
        )

    def fit(last: tuple[Array, Array], _: None) -> tuple[tuple, tuple[Solution, Array]]:
        start, weight = last
        solution = levenberg_marquardt(
            partial(linearise, weight),
            start,
            max_iterations=recipe.spectral.max_iterations,
            tolerance=recipe.spectral.tolerance,
        )
        # The spectrum itself is too sharp to tell a cosmic ray by; its residual is not.
        excess = jnp.sqrt(weight) * (measured.transmission - model(solution.state))
        scatter = jnp.sqrt(jnp.maximum(solution.cost / (weight > 0).sum(), 1.0))
        kept = jnp.where(excess > _SPIKE_SIGMAS * scatter, 0.0, weight)
        return (solution.state, kept), (solution, weight)

    level = measured.weight @ measured.transmission / measured.weight.sum()
    _, tries = jax.lax.scan(fit, (jnp.zeros_like(prior).at[2].set(level), measured.weight), None, 3)
    solution, weight = jax.tree.map(lambda each: each[-1], tries)
    fitted, gain = jax.jvp(model, (solution.state,), (solution.covariance[0],))
    response = jax.grad(lambda lines: (weight * gain) @ model(solution.state, lines))(lines)
    solution = solution._replace(iterations=tries[0].iterations.sum())
    return _Fitted(solution, fitted, (weight > 0).sum(dtype=float), response)


def _fit_spectra(
    recipe: OccultationRecipe,
    settings: Lines,
    optics: LineOptics,
    measured: _Measured,
    paths: Paths,
    path_cm: Float[Array, "ray instant fine"],
    density_cm3: Float[Array, " fine"],
) -> tuple[_Fitted, Float[Array, "ray fine"]]:
    """The fits, and the change of each factor for a relative change of each density."""

    def at_nodes(density_cm3: Array) -> Array:
        air_cm3 = paths.air_density_cm3
        if settings.broadening == "retrieved":
            air_cm3 = density_cm3 / settings.mixing_ratio
        pressure_pa = air_cm3 * BOLTZMANN_PA_CM3_PER_K * paths.temperature_k
        return density_cm3[:, None] * optics.table.shares(pressure_pa, paths.temperature_k)

    # Each height depends on its own density alone, so one forward pass gives all derivatives.
    shared_cm3, change_cm3 = jax.jvp(at_nodes, (density_cm3,), (density_cm3,))

    def group(measured: _Measured, path_cm: Array) -> tuple[_Fitted, Array]:
        blurred = partial(optics.blurred, instant_shares=_INSTANT_SHARES)
        lines, push = jax.linearize(blurred, path_cm @ shared_cm3)
        moved = path_cm @ change_cm3
        fit = partial(_fit_ray, recipe, settings, optics.wavelength_nm)
        fitted = jax.vmap(fit)(measured, lines, push(moved))
        (by_node,) = jax.linear_transpose(push, moved)(fitted.response)
        return fitted, (path_cm * (by_node @ change_cm3.T)).sum(axis=1)

    def unless_padding(rays: tuple) -> tuple[_Fitted, Array]:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(traced_once, *rays[1:]))
        return jax.lax.cond(rays[0].any(), traced_once, lambda *_: blank, *rays[1:])

    traced_once = jax.jit(group)
    rays = paths.levels.used, measured, path_cm
    groups = jax.tree.map(lambda array: array.reshape(-1, _GROUP, *array.shape[1:]), rays)
    results = jax.lax.map(unless_padding, groups)
    return jax.tree.map(lambda array: jax.lax.collapse(array, 0, 2), results)


def retrieve_from_lines(
    recipe: OccultationRecipe,
    settings: Lines,
    optics: LineOptics,
    occultation: Occultation,
    paths: Paths,
) -> Result:
    colours = colour_weights(jnp.asarray(np.mean(recipe.spectral.range_nm)))
    mean_cm = jnp.tensordot(colours, paths.mean_cm, axes=1)
    path_cm = mean_cm[:, None] + _INSTANTS[None, :, None] * paths.sweep_cm[:, None]
    measured = _Measured(
        jnp.asarray(occultation.transmission),
        jnp.asarray(occultation.weight),
        jnp.asarray(occultation.pixel_nm)[None, :] + occultation.shift_nm,
    )
    first_cm3 = settings.mixing_ratio * paths.air_density_cm3

    def one_pass(density_cm3: Array, _: None) -> tuple[Array, Result]:
        fitted, response = _fit_spectra(
            recipe, settings, optics, measured, paths, path_cm, density_cm3
        )
        solution, column_cm2 = fitted.solution, mean_cm @ density_cm3
        good = paths.levels.used & (solution.outcome == Outcome.CONVERGED.value)
        good &= jnp.isfinite(response).all(axis=1) & (solution.covariance[:, 0, 0] > 0)
        chi_square = solution.cost / (fitted.counts - solution.state.shape[1] + 1)
        variance = solution.covariance[:, 0, 0]
        if recipe.spectral.scale_by_chi_square:
            variance *= jnp.maximum(chi_square, 1.0)

        # Scaled like this, the responses are path lengths and the factors are columns.
        effective_cm = column_cm2[:, None] * response / density_cm3[None, :]
        effective_cm = jnp.where(good[:, None], effective_cm, mean_cm)
        inversion = tuned_inversion(recipe.profiled[0], paths, effective_cm)
        columns, column_variance = (1 + solution.state[:, 0]) * column_cm2, variance * column_cm2**2
        profile = inversion.invert(paths, columns, jnp.diag(column_variance), good)
        least_cm3, most_cm3 = (bound * first_cm3 for bound in _GUESS_RANGE)
        next_cm3 = jnp.clip(inversion.to_fine @ profile.value, least_cm3, most_cm3)

        step = effective_cm @ next_cm3 / column_cm2 - 1
        settled = _LARGEST_BEND * step**2 < jnp.sqrt(variance)
        # A ray that is flagged must not shape the levels beside it.
        profile = inversion.invert(paths, columns, jnp.diag(column_variance), good & settled)
        return next_cm3, Result(
            retrieved={recipe.spectral.gases[0]: profile},
            converged=good & settled,
            cost=jnp.where(good, solution.cost, 0.0).sum(),
            iterations=solution.iterations,
            diagnostics=Diagnostics(
                columns[:, None], column_variance[:, None], chi_square, fitted.model
            ),
        )

    _, passes = jax.lax.scan(one_pass, first_cm3, None, recipe.spectral.passes)
    last = jax.tree.map(lambda each: each[-1], passes)
    return last._replace(iterations=passes.iterations.sum(axis=0))
