"""The two-step retrieval of IPF 6 and ALGOM2s, as one pure function of an occultation.

Each pass fits every spectrum and then inverts the columns. The profiles of one pass give the next
its effective cross sections and its corrections for colour, motion and slit.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from gomosjax.inversion.covariance import (
    Covariance,
    DiagonalCovariance,
)
from gomosjax.inversion.solver import Outcome
from gomosjax.retrievals.inputs import Occultation, Tables
from gomosjax.retrievals.paths import Paths
from gomosjax.retrievals.photometer import Correction
from gomosjax.retrievals.recipe import Recipe
from gomosjax.retrievals.refinement import Columns, refine
from gomosjax.retrievals.results import Fit, TripletEffect
from gomosjax.retrievals.spectral import first_guess, fit_spectrum, map_rays
from gomosjax.retrievals.spectral_model import build_spectra, full_covariance
from gomosjax.retrievals.vertical import VerticalInversion


def retrieve_in_two_steps(
    recipe: Recipe, tables: Tables, occultation: Occultation, paths: Paths, correction: Correction
) -> Fit:
    settings = recipe.spectral
    used, pixel_nm = paths.levels.used, jnp.asarray(occultation.pixel_nm)
    inversions = [VerticalInversion.tune(species, paths) for species in recipe.profiled]
    aerosol = len(tables.absorbers)
    profiled = np.r_[: len(settings.gases), aerosol]
    fit = partial(
        fit_spectrum, max_iterations=settings.max_iterations, tolerance=settings.tolerance
    )

    fine_profiles, iterations = None, jnp.zeros(used.size, int)
    for number in range(1, settings.passes + 1):
        last = number == settings.passes
        spectra = build_spectra(
            recipe, tables, occultation, paths, correction.factor, fine_profiles
        )
        if number == 1:
            start = jax.vmap(first_guess)(spectra)
        covariance: Covariance = DiagonalCovariance(spectra.weight)
        if last and settings.covariance == "full":
            covariance = full_covariance(recipe, occultation, paths, spectra, start)
        solution = map_rays(fit, spectra, covariance, start)
        iterations += solution.iterations
        good = used & (solution.outcome == Outcome.CONVERGED.value)
        start = jnp.where(good[:, None], solution.state, start)
        if not last:
            fine_profiles = [
                inversion.to_fine
                @ (inversion.gain(paths, good) @ jnp.where(good, start[:, k], 0.0))
                for inversion, k in zip(inversions, profiled, strict=True)
            ]

    # The triplet is left out if the occultation ends above the tropopause, or has none.
    reaches = paths.levels.position[0] <= occultation.tropopause_km
    above_km = jnp.where(reaches, paths.levels.position - occultation.tropopause_km, jnp.inf)
    columns: Columns = jax.vmap(partial(refine, recipe), (0, 0, 0, None, 0))(
        spectra, covariance, solution, pixel_nm, above_km
    )
    good &= (jnp.isfinite(columns.value) & (columns.variance > 0)).all(axis=1)
    chi_square = solution.cost / ((spectra.weight > 0).sum(axis=1) - start.shape[1])
    variance = columns.variance
    if settings.scale_by_chi_square:
        variance *= jnp.maximum(chi_square, 1.0)[:, None]

    profiles = tuple(
        inversion.invert(
            paths,
            columns.value[:, k],
            jnp.diag(variance[:, k]) + (k == aerosol) * correction.grey_covariance,
            good,
        )
        for inversion, k in zip(inversions, profiled, strict=True)
    )
    leaked_cm2 = jnp.where(good, columns.aerosol_leak * columns.value[:, aerosol], 0.0)
    return Fit(
        profiles=profiles,
        columns=columns.value,
        column_variance=variance.at[:, aerosol].add(jnp.diag(correction.grey_covariance)),
        good=good,
        reduced_chi_square=chi_square,
        cost=jnp.where(good, solution.cost, 0.0).sum(),
        iterations=iterations,
        fitted=columns.model,
        triplet=TripletEffect(
            columns.triplet_share,
            inversions[settings.gases.index("O3")].gain(paths, good) @ leaked_cm2,
        ),
    )
