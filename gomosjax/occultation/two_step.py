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
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gomosjax._base.xla_hints import items_take_turns, last_axis_sum, map_used
from gomosjax.occultation.doas_and_triplet import Columns, refine
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.photometer_correction import Correction
from gomosjax.occultation.recipe import AEROSOL, OccultationRecipe
from gomosjax.occultation.results import AerosolTerms, Diagnostics, TripletEffect
from gomosjax.occultation.scintillation import IsotropicScintillation
from gomosjax.occultation.scintillation_strength import scintillating, score, strengths
from gomosjax.occultation.shared_errors import (
    PATTERNS,
    SharedErrors,
    reference_covariance,
    reference_inflation,
    shift_and_uncertainty,
)
from gomosjax.occultation.shared_fit import RayEquations, SharedFit, fit_shared, shape_patterns
from gomosjax.occultation.spectral_inversion import Spectrum, first_guess, fit_spectrum
from gomosjax.occultation.spectral_model import (
    Patterns,
    Pixels,
    Ray,
    describe_rays,
    full_covariance,
    scintillation_of,
)
from gomosjax.occultation.vertical_inversion import VerticalInversion, tuned_inversions
from gomosjax.oe.implicit_covariances import (
    Covariance,
    DiagonalCovariance,
)
from gomosjax.oe.levenberg_marquardt import Outcome, Solution
from gomosjax.oe.retrieved import Result

_EARLY_SLACK, _SLACK_SIGNAL_TO_NOISE = 2500, 1000
_AEROSOL_SIGMAS = 4.0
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


class _Fitted(NamedTuple):
    """The last spectral fit of one ray, or of each."""

    solution: Solution
    columns: Columns
    shared: RayEquations


def _aerosol_terms(
    gain: Array, value: Array, covariance: Array, grey: Array, shared: SharedFit, first: int
) -> AerosolTerms:
    """The inversion of the aerosol, applied to every term of its spectrum, from the `first` on."""
    response = jnp.tensordot(gain, shared.response[:, first:], 1)
    uncorrected, lacking = (
        gain @ shared.uncorrected[:, first:],
        value.shape[1] - covariance.shape[1],
    )
    own = jnp.tensordot(gain**2, covariance[:, first:, first:], 1)
    own = own.at[:, 0, 0].add(((gain @ grey) * gain).sum(axis=1))
    return AerosolTerms(
        gain @ value[:, first:],
        jnp.pad(own, ((0, 0), (0, lacking), (0, lacking)))
        + jnp.einsum("laf,lbf->lab", response @ shared.covariance, response)
        + uncorrected[:, :, None] * uncorrected[:, None, :],
    )


def _profiles(
    recipe: OccultationRecipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
    inversions: list[VerticalInversion],
    fitted: _Fitted,
) -> Result:
    """Correct the columns for the shared errors, and invert them."""
    settings, (solution, columns, equations) = recipe.spectral, fitted
    unknowns = columns.value.shape[1]
    aerosol = unknowns - settings.aerosol_degree - 1
    good = paths.levels.used & (solution.outcome == Outcome.CONVERGED.value)
    good &= (jnp.isfinite(columns.value) & (columns.variance > 0)).all(axis=1)
    good &= jnp.isfinite(equations.hessian).all(axis=(1, 2))
    counts = last_axis_sum(jnp.where(jnp.asarray(occultation.weight) > 0, 1.0, 0.0))
    chi_square = solution.cost / jnp.maximum(counts - unknowns, 1)
    misfit = jnp.where(good & settings.scale_by_chi_square, jnp.maximum(chi_square, 1.0), 1.0)
    covariance = jnp.where(good[:, None, None], misfit[:, None, None] * columns.covariance, 0.0)

    depth, share = columns.value[:, aerosol], jnp.asarray(occultation.reference_share)
    # Where there is no aerosol, the noise in its depth must not pass for some.
    doubt = _AEROSOL_SIGMAS**2 * covariance[:, aerosol, aerosol]
    depth = jnp.where(good, depth, 0.0)
    depth *= depth**4 / (depth**4 + doubt**2 + 1e-60)
    errors = SharedErrors.of(recipe, tables, occultation, paths)
    shared = fit_shared(
        recipe, errors, paths, equations, columns.sensitivity, depth, 1 / misfit, good
    )
    value = jnp.pad(columns.value, ((0, 0), (0, len(recipe.aerosol.terms)))) + shared.correction
    value = jnp.where(good[:, None], value, 0.0)
    variance = jnp.diagonal(covariance, axis1=1, axis2=2)
    grey = jnp.where(good[:, None] & good[None, :], correction.grey_covariance, 0.0)

    profiles, gains = {}, {}
    profiled = np.r_[: len(settings.gases), aerosol]
    for species, inversion, k in zip(recipe.profiled, inversions, profiled, strict=True):
        noise = jnp.diag(variance[:, k]) + reference_covariance(variance[:, k], share)
        profile = inversion.invert(paths, value[:, k], noise + (k == aerosol) * grey, good)
        gains[species.name] = gain = inversion.gain(paths, good)
        response, uncorrected = gain @ shared.response[:, k], gain @ shared.uncorrected[:, k]
        profiles[species.name] = profile._replace(
            covariance=profile.covariance
            + response @ shared.covariance @ response.T
            + jnp.outer(uncorrected, uncorrected),
            noise_covariance=jnp.diag(profile.covariance)
            + ((response @ shared.noise_covariance) * response).sum(axis=1),
        )

    of_model = ((shared.response @ shared.covariance) * shared.response).sum(axis=2)
    variance += (of_model + shared.uncorrected**2)[:, :unknowns]
    inflation = reference_inflation(
        jnp.where(good, equations.hessian[:, PATTERNS - 1, PATTERNS - 1], 0.0), share
    )
    leaked_cm2 = jnp.where(good, columns.aerosol_leak * depth, 0.0)
    diagnostics = Diagnostics(
        columns=value[:, :unknowns],
        column_variance=variance.at[:, aerosol].add(jnp.diag(grey)),
        reduced_chi_square=chi_square,
        fitted=columns.model,
        triplet=TripletEffect(columns.triplet_share, gains["O3"] @ leaked_cm2),
        aerosol=_aerosol_terms(gains[AEROSOL], value, covariance, grey, shared, aerosol),
        shift_nm=shift_and_uncertainty(recipe, shared.shift_nm, shared.shift_variance, inflation),
    )
    cost = jnp.where(good, solution.cost, 0.0).sum()
    return Result(profiles, good, cost, solution.iterations, diagnostics)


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
    ) -> _Fitted:
        spectrum = pixels.spectrum(settings, tables, ray)
        guess = guessed(spectrum) if start is None else start

        def solve(statistics: IsotropicScintillation | None) -> _Fitted:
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
            return _Fitted(solution, columns, shared)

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
    result = _profiles(recipe, tables, occultation, paths, correction, inversions, fitted)
    return result._replace(
        iterations=iterations + result.iterations,
        diagnostics=result.diagnostics._replace(scintillation_strength=strength),
    )
