"""The two-step retrieval of IPF 6 and ALGOM2s, as one pure function of an occultation.

The spectral inversion fits each transmission spectrum for the columns N along its ray,

    T(wavelength) = known(wavelength) exp(-sum over species of N sigma(wavelength)),

and the vertical inversion turns each species' columns into a profile (ALGOM2s ATBD, 2.2 and 2.3).
The factor `known` and the cross sections sigma depend a little on the profiles: through the
temperature where a gas lies, the different paths of different colours, the motion during an
exposure, and the width of the slit. So both steps are repeated, with the profiles of one pass in
the model of the next. The early passes need only be rough. They give every ray the mean wavelength
shift, and take the noise as the only error.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gomosjax._base.xla_hints import items_take_turns, last_axis_sum, map_used
from gomosjax.occultation.doas_and_triplet import Columns, refine
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.photometer_correction import Correction
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.results import Diagnostics, TripletEffect
from gomosjax.occultation.scintillation import IsotropicScintillation
from gomosjax.occultation.spectral_inversion import Spectrum, first_guess, fit_spectrum
from gomosjax.occultation.spectral_model import (
    Pixels,
    Ray,
    air_error_covariance,
    describe_rays,
    full_covariance,
    scintillation_of,
)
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
    return columns._replace(
        value=columns.value / kept, variance=jnp.where(precision > 0, variance, columns.variance)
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
    rough_pixels = pixels.with_mean_shift(tables, occultation)

    def early_pass(ray: Ray, start: Array | None) -> tuple[Array, Solution]:
        spectrum = rough_pixels.spectrum(settings, tables, ray)
        start = guessed(spectrum) if start is None else start
        slack = _slack(spectrum)
        eased = None if precision is None else precision / slack
        noise = DiagonalCovariance(spectrum.weight / slack)
        return start, fit(spectrum, noise, start, precision=eased)

    def last_pass(
        ray: Ray, start: Array | None, statistics: IsotropicScintillation | None, above_km: Array
    ) -> tuple[Solution, Columns]:
        spectrum = pixels.spectrum(settings, tables, ray)
        guess = guessed(spectrum) if start is None else start

        def solve(statistics: IsotropicScintillation | None) -> tuple[Solution, Columns]:
            covariance: Covariance = DiagonalCovariance(spectrum.weight)
            if statistics is not None:
                covariance = full_covariance(recipe.scintillation, statistics, spectrum, guess)
            solution = fit(spectrum, covariance, guess, precision=precision)
            columns = refine(recipe, spectrum, covariance, solution, pixel_nm, above_km)
            if precision is not None:
                columns = _without_own_prior(columns, solution, precision)
            return solution, columns

        if statistics is None or not items_take_turns():
            return solve(statistics)
        # Nearly half the rays pass too high to scintillate, and need no sweeps.
        return jax.lax.cond(statistics.amplitude.any(), solve, lambda _: solve(None), statistics)

    rays_given = partial(describe_rays, recipe, tables, occultation, paths, correction.factor)
    fine_profiles, start, iterations = None, None, jnp.zeros(used.size, int)
    for _ in range(settings.passes - 1):
        start, solution = map_used(early_pass, used, rays_given(fine_profiles), start)
        iterations += solution.iterations
        good = used & (solution.outcome == Outcome.CONVERGED.value)
        start = jnp.where(good[:, None], solution.state, start)
        fine_profiles = [
            inversion.to_fine @ (inversion.gain(paths, good) @ jnp.where(good, start[:, k], 0.0))
            for inversion, k in zip(inversions, profiled, strict=True)
        ]

    # The triplet is left out if the occultation ends above the tropopause, or has none.
    reaches = paths.levels.position[0] <= occultation.tropopause_km
    above_km = jnp.where(reaches, paths.levels.position - occultation.tropopause_km, jnp.inf)
    statistics = (
        scintillation_of(recipe, occultation, paths, correction.applied)
        if settings.covariance == "full"
        else None
    )
    solution, columns = map_used(
        last_pass, used, rays_given(fine_profiles), start, statistics, above_km
    )
    iterations += solution.iterations
    good = used & (solution.outcome == Outcome.CONVERGED.value)
    good &= (jnp.isfinite(columns.value) & (columns.variance > 0)).all(axis=1)
    counts = last_axis_sum(jnp.where(jnp.asarray(occultation.weight) > 0, 1.0, 0.0))
    chi_square = solution.cost / jnp.maximum(counts - columns.value.shape[1], 1)
    variance = columns.variance
    if settings.scale_by_chi_square:
        variance *= jnp.maximum(chi_square, 1.0)[:, None]

    aerosol_covariance = correction.grey_covariance
    if occultation.air_sigma is not None:
        correlation_km = recipe.background.correlation_km
        aerosol_covariance += air_error_covariance(occultation.air_sigma, correlation_km, paths)
    profiles = {
        species.name: inversion.invert(
            paths,
            columns.value[:, k],
            jnp.diag(variance[:, k]) + (k == aerosol) * aerosol_covariance,
            good,
        )
        for species, inversion, k in zip(recipe.profiled, inversions, profiled, strict=True)
    }
    leaked_cm2 = jnp.where(good, columns.aerosol_leak * columns.value[:, aerosol], 0.0)
    diagnostics = Diagnostics(
        columns=columns.value,
        column_variance=variance.at[:, aerosol].add(jnp.diag(aerosol_covariance)),
        reduced_chi_square=chi_square,
        fitted=columns.model,
        triplet=TripletEffect(
            columns.triplet_share,
            inversions[settings.gases.index("O3")].gain(paths, good) @ leaked_cm2,
        ),
    )
    cost = jnp.where(good, solution.cost, 0.0).sum()
    return Result(profiles, good, cost, iterations, diagnostics)
