"""The end of a two-step retrieval: from the last spectral fits to profiles and their errors."""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from gomosjax._base.xla_hints import last_axis_sum
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.photometer_correction import Correction
from gomosjax.occultation.ray_fits import FittedRays
from gomosjax.occultation.recipe import AEROSOL, OccultationRecipe
from gomosjax.occultation.results import AerosolTerms, Diagnostics, TripletEffect
from gomosjax.occultation.shared_errors import (
    PATTERNS,
    SharedErrors,
    reference_covariance,
    reference_inflation,
    shift_and_uncertainty,
)
from gomosjax.occultation.shared_fit import SharedFit, fit_shared
from gomosjax.occultation.vertical_inversion import VerticalInversion
from gomosjax.oe.levenberg_marquardt import Outcome
from gomosjax.oe.retrieved import Result, Retrieved

_AEROSOL_SIGMAS = 4.0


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


def profiles_of(
    recipe: OccultationRecipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
    inversions: VerticalInversion,
    fitted: FittedRays,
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

    def invert(each: tuple[VerticalInversion, Array]) -> tuple[Retrieved, Array]:
        inversion, k = each
        noise = jnp.diag(variance[:, k]) + reference_covariance(variance[:, k], share)
        gain = inversion.gain(paths, good)
        profile = inversion.invert(paths, value[:, k], noise + (k == aerosol) * grey, good, gain)
        response, uncorrected = gain @ shared.response[:, k], gain @ shared.uncorrected[:, k]
        return profile._replace(
            covariance=profile.covariance
            + response @ shared.covariance @ response.T
            + jnp.outer(uncorrected, uncorrected),
            noise_covariance=jnp.diag(profile.covariance)
            + ((response @ shared.noise_covariance) * response).sum(axis=1),
        ), gain

    # A loop is compiled once for all species.
    inverted = jax.lax.map(invert, (inversions, np.r_[: len(settings.gases), aerosol]))
    profiles, gains = {}, {}
    for index, species in enumerate(recipe.profiled):
        profiles[species.name], gains[species.name] = jax.tree.map(itemgetter(index), inverted)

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
