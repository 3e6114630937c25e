"""What a two-step retrieval does with each ray by itself: a rough fit, a score and the last fit."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax.occultation.doas_and_triplet import Columns, refine
from gomosjax.occultation.inputs import Tables
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.scintillation import IsotropicScintillation
from gomosjax.occultation.scintillation_strength import score
from gomosjax.occultation.shared_fit import RayEquations, shape_patterns
from gomosjax.occultation.spectral_inversion import Spectrum, first_guess, fit_spectrum
from gomosjax.occultation.spectral_model import Patterns, Ray, full_covariance
from gomosjax.oe.implicit_covariances import Covariance, DiagonalCovariance
from gomosjax.oe.levenberg_marquardt import Solution

_EARLY_SLACK, _SLACK_SIGNAL_TO_NOISE = 2500, 1000
_LEAST_KEPT = 1e-9
_MANY_PIXELS, _STRIDE = 1000, 3


class FittedRays(NamedTuple):
    """The last spectral fit of one ray, or of each."""

    solution: Solution
    columns: Columns
    shared: RayEquations


def _slack(spectrum: Spectrum) -> Array:
    """What multiplies the tolerance of an early pass, which only feeds small corrections.

    A bright ray may end with a step of 5 sigma, not 0.1, for that leaves an error of second order.
    In a dim one such a step is far from linear.
    """
    normalised = jax.lax.stop_gradient(jnp.sqrt(spectrum.weight) * spectrum.measured)
    brightness = normalised[1:] @ normalised[:-1] / _SLACK_SIGNAL_TO_NOISE**2
    return jnp.clip(_EARLY_SLACK * brightness, 1, _EARLY_SLACK)


def _precision(recipe: OccultationRecipe, unknowns: int) -> Array | None:
    """Of the priors that keep weak absorbers from fitting the noise of a black band."""
    sigmas = [species.column_sigma_cm2 for species in recipe.profiled[:-1]]
    if all(sigma is None for sigma in sigmas):
        return None
    precisions = jnp.array([0.0 if sigma is None else sigma**-2 for sigma in sigmas])
    return jnp.pad(precisions, (0, unknowns - len(sigmas)))


def _without_own_prior(columns: Columns, solution: Solution, precision: Array) -> Columns:
    """Undo each column's pull towards zero, so that kernels hold and averages are unbiased."""
    fitted = jnp.diag(solution.covariance)
    kept = jnp.maximum(1 - precision * fitted, _LEAST_KEPT)
    variance = fitted / kept + jnp.maximum(columns.variance - fitted, 0.0) / kept**2
    added = jnp.where(precision > 0, variance - columns.variance, 0.0)
    return columns._replace(
        value=columns.value / kept,
        covariance=columns.covariance + jnp.diag(added),
        sensitivity=columns.sensitivity / kept[:, None],
    )


def _start(recipe: OccultationRecipe, spectrum: Spectrum, given: Array | None) -> Array:
    if given is not None:
        return given
    precision = _precision(recipe, len(spectrum.basis))
    return first_guess(spectrum, precision, separate=bool(recipe.instrument.channels))


def _fit(
    recipe: OccultationRecipe,
    spectrum: Spectrum,
    covariance: Covariance,
    start: Array,
    precision: Array | None,
) -> Solution:
    settings = recipe.spectral
    return fit_spectrum(
        spectrum,
        covariance,
        start,
        max_iterations=settings.max_iterations,
        tolerance=settings.tolerance,
        precision=precision,
    )


def early_fit(
    recipe: OccultationRecipe, tables: Tables, patterns: Patterns, ray: Ray, start: Array | None
) -> tuple[Array, Solution]:
    """Its start, and a rough solution for the noise alone."""
    spectrum = patterns.pixels.spectrum(recipe.spectral, tables, ray)
    start, slack = _start(recipe, spectrum, start), _slack(spectrum)
    precision = _precision(recipe, start.size)
    eased = None if precision is None else precision / slack
    return start, _fit(recipe, spectrum, DiagonalCovariance(spectrum.weight / slack), start, eased)


def strength_score(
    recipe: OccultationRecipe,
    tables: Tables,
    patterns: Patterns,
    ray: Ray,
    start: Array | None,
    statistics: IsotropicScintillation,
) -> Float[Array, " 2"]:
    spectrum = patterns.pixels.spectrum(recipe.spectral, tables, ray)
    start = _start(recipe, spectrum, start)
    # Any part of the pixels gives an unbiased estimate, and a third of them a close enough one.
    if spectrum.weight.size >= _MANY_PIXELS:
        spectrum, statistics = jax.tree.map(lambda x: x[..., ::_STRIDE], (spectrum, statistics))
    return score(recipe.scintillation, statistics, spectrum, start)


def last_fit(
    recipe: OccultationRecipe,
    tables: Tables,
    patterns: Patterns,
    ray: Ray,
    start: Array | None,
    statistics: IsotropicScintillation | None,
    strength: Array | None,
    above_tropopause_km: Array,
) -> FittedRays:
    pixel_nm = patterns.pixels.nominal_nm
    spectrum = patterns.pixels._replace(cross_sections=None).spectrum(recipe.spectral, tables, ray)
    guess = _start(recipe, spectrum, start)
    precision, shape = _precision(recipe, guess.size), shape_patterns(recipe, pixel_nm)
    covariance: Covariance = DiagonalCovariance(spectrum.weight)
    if statistics is not None:
        assert strength is not None
        statistics = statistics._replace(amplitude=strength * statistics.amplitude)
        covariance = full_covariance(recipe.scintillation, statistics, spectrum, guess)
    solution = _fit(recipe, spectrum, covariance, guess, precision)
    lacking = jnp.vstack([patterns.of_ray(ray, solution.state), shape])
    shared = RayEquations.of(spectrum, covariance, solution.state, lacking, precision)
    fit = recipe, spectrum, covariance, solution
    columns = refine(*fit, pixel_nm, above_tropopause_km, lacking, shared.fitted)
    if precision is not None:
        columns = _without_own_prior(columns, solution, precision)
    return FittedRays(solution, columns, shared)


def last_fit_with_shortcut(*arguments: Any) -> FittedRays:
    """`last_fit`, but with the noise alone for the many rays that pass too high to scintillate.

    The branch saves nothing under `vmap`, and would make a derivative longer to compile.
    """
    *given, statistics, strength, above_km = arguments
    if statistics is None:
        return last_fit(*arguments)
    steady: Any = *given, None, None, above_km
    scintillates = (strength * statistics.amplitude).any()
    return jax.lax.cond(scintillates, lambda: last_fit(*arguments), lambda: last_fit(*steady))
