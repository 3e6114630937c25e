"""The two-step retrieval of IPF 6 and ALGOM2s, as one pure function of an occultation.

The spectral inversion fits each transmission spectrum for the columns N along its ray,

    T(wavelength) = known(wavelength) exp(-sum over species of N sigma(wavelength)),

and the vertical inversion turns each species' columns into a profile (ALGOM2s ATBD, 2.2 and 2.3).
The factor `known` and the cross sections sigma depend a little on the profiles: through the
temperature where a gas lies, the different paths of different colours, the motion during an
exposure, and the width of the slit. So both steps are repeated, with the profiles of one pass in
the model of the next. The early passes need only be rough. They give every ray the mean wavelength
shift, and take the noise as the only error. Their residuals give the strength of the scintillation.
Before the last vertical inversion, `shared_fit` corrects the columns for the errors of the model.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gomosjax._base.xla_hints import items_take_turns, map_used
from gomosjax.occultation.doas_and_triplet import Columns, refine
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.photometer_correction import Correction
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.scintillation import IsotropicScintillation
from gomosjax.occultation.scintillation_strength import scintillating, score, strengths
from gomosjax.occultation.shared_fit import RayEquations, shape_patterns
from gomosjax.occultation.spectral_inversion import Spectrum, first_guess, fit_spectrum
from gomosjax.occultation.spectral_model import (
    Patterns,
    Pixels,
    Ray,
    describe_rays,
    full_covariance,
    scintillation_of,
)
from gomosjax.occultation.two_step_profiles import FittedRays, profiles_of
from gomosjax.occultation.vertical_inversion import tuned_inversions
from gomosjax.oe.implicit_covariances import (
    Covariance,
    DiagonalCovariance,
)
from gomosjax.oe.levenberg_marquardt import Outcome, Solution
from gomosjax.oe.retrieved import Result

_EARLY_SLACK, _SLACK_SIGNAL_TO_NOISE = 2500, 1000
_LEAST_KEPT = 1e-9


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


def retrieve_in_two_steps(
    recipe: OccultationRecipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
) -> Result:
    settings = recipe.spectral
    used, pixel_nm = paths.levels.used, jnp.asarray(occultation.pixel_nm)
    inversions = tuned_inversions(recipe.profiled, paths)
    aerosol = len(tables.absorbers)
    profiled = np.r_[: len(settings.gases), aerosol]
    fit = partial(
        fit_spectrum, max_iterations=settings.max_iterations, tolerance=settings.tolerance
    )
    precision = _precision(recipe, aerosol + settings.aerosol_degree + 1)
    guessed = partial(first_guess, precision=precision, separate=bool(recipe.instrument.channels))
    pixels = Pixels.of(settings, occultation)
    patterns, shape = Patterns.of(pixels, tables, occultation), shape_patterns(recipe, pixel_nm)
    rough_spectrum = partial(patterns.pixels.spectrum, settings, tables)

    def early_pass(ray: Ray, start: Array | None) -> tuple[Array, Solution]:
        spectrum = rough_spectrum(ray)
        start = guessed(spectrum) if start is None else start
        slack = _slack(spectrum)
        eased = None if precision is None else precision / slack
        noise = DiagonalCovariance(spectrum.weight / slack)
        return start, fit(spectrum, noise, start, precision=eased)

    def strength_score(ray: Ray, start: Array | None, statistics: IsotropicScintillation) -> Array:
        spectrum = rough_spectrum(ray)
        guess = guessed(spectrum) if start is None else start
        return score(recipe.scintillation, statistics, spectrum, guess)

    def last_pass(
        ray: Ray, start: Array | None, statistics: IsotropicScintillation | None, above_km: Array
    ) -> FittedRays:
        spectrum = pixels.spectrum(settings, tables, ray)
        guess = guessed(spectrum) if start is None else start

        def solve(statistics: IsotropicScintillation | None) -> FittedRays:
            covariance: Covariance = DiagonalCovariance(spectrum.weight)
            if statistics is not None:
                covariance = full_covariance(recipe.scintillation, statistics, spectrum, guess)
            solution = fit(spectrum, covariance, guess, precision=precision)
            lacking = jnp.vstack([patterns.of_ray(ray, solution.state), shape])
            shared = RayEquations.of(spectrum, covariance, solution.state, lacking, precision)
            columns = refine(
                recipe, spectrum, covariance, solution, pixel_nm, above_km, lacking, shared.fitted
            )
            if precision is not None:
                columns = _without_own_prior(columns, solution, precision)
            return FittedRays(solution, columns, shared)

        if statistics is None or not items_take_turns():
            return solve(statistics)
        # Nearly half the rays pass too high to scintillate, and need no sweeps.
        return jax.lax.cond(statistics.amplitude.any(), solve, lambda _: solve(None), statistics)

    rays_given = partial(describe_rays, recipe, tables, occultation, paths, correction.factor)
    rays, start, good, iterations = rays_given(None), None, used, jnp.zeros(used.size, int)
    for _ in range(settings.passes - 1):
        start, solution = map_used(early_pass, used, rays, start)
        iterations += solution.iterations
        good = used & (solution.outcome == Outcome.CONVERGED.value)
        start = jnp.where(good[:, None], solution.state, start)
        rays = rays_given(
            [
                inversion.to_fine
                @ (inversion.gain(paths, good) @ jnp.where(good, start[:, k], 0.0))
                for inversion, k in zip(inversions, profiled, strict=True)
            ]
        )

    statistics, strength = None, None
    if settings.covariance == "full":
        statistics = scintillation_of(recipe, occultation, paths, correction.applied)
        strength = jnp.ones(used.size)
        if recipe.scintillation.estimate_strength:
            counts = scintillating(statistics, good)
            scores = map_used(strength_score, counts, rays, start, statistics)
            strength = strengths(jnp.where(counts[:, None], scores, 0.0), paths)
            statistics = statistics.times(strength)

    # The triplet is left out if the occultation ends above the tropopause, or has none.
    reaches = paths.levels.position[0] <= occultation.tropopause_km
    above_km = jnp.where(reaches, paths.levels.position - occultation.tropopause_km, jnp.inf)
    fitted = map_used(last_pass, used, rays, start, statistics, above_km)
    result = profiles_of(recipe, tables, occultation, paths, correction, inversions, fitted)
    return result._replace(
        iterations=iterations + result.iterations,
        diagnostics=result.diagnostics._replace(scintillation_strength=strength),
    )
