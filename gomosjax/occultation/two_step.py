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

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from gomosjax._base.stages import Stages
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.paths import Paths
from gomosjax.occultation.photometer_correction import Correction
from gomosjax.occultation.ray_fits import (
    FittedRays,
    early_fit,
    last_fit,
    last_fit_with_shortcut,
    strength_score,
)
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.scintillation import IsotropicScintillation
from gomosjax.occultation.scintillation_strength import scintillating, strengths
from gomosjax.occultation.spectral_model import (
    Patterns,
    Pixels,
    Ray,
    describe_rays,
    scintillation_of,
)
from gomosjax.occultation.two_step_profiles import profiles_of
from gomosjax.occultation.vertical_inversion import VerticalInversion, stacked_inversions
from gomosjax.oe.levenberg_marquardt import Outcome, Solution
from gomosjax.oe.retrieved import Result


class _Given(NamedTuple):
    recipe: OccultationRecipe
    tables: Tables
    occultation: Occultation
    paths: Paths
    correction: Correction

    def rays(self, fine_profiles: list[Array] | None) -> Ray:
        """Without their spectra, which a stage would only copy."""
        rays = describe_rays(*self[:4], self.correction.factor, fine_profiles)  # type: ignore[call-arg]
        blanks: dict[str, Any] = dict.fromkeys(Ray._fields[:4])
        return rays._replace(**blanks)

    def with_spectra(self, rays: Any) -> Any:
        given = self.occultation
        spectra = given.transmission, given.weight, given.shift_nm, self.correction.factor
        return Ray._make([*spectra, *rays[4:]])


class _Pass(NamedTuple):
    """What the next pass starts from."""

    rays: Ray
    columns: Float[Array, "ray unknown"] | None
    iterations: Int[Array, " ray"]
    scintillating: Bool[Array, " ray"] | None
    """The rays that tell of the strength."""


class _Setting(NamedTuple):
    patterns: Patterns
    statistics: IsotropicScintillation | None
    above_tropopause_km: Float[Array, " ray"]


def _tuned(recipe: OccultationRecipe, paths: Paths) -> VerticalInversion:
    return stacked_inversions(recipe.profiled, paths)


def _first_pass(given: _Given) -> tuple[_Setting, _Pass]:
    recipe, tables, occultation, paths, correction = given
    level_km, used = paths.levels
    statistics = None
    if recipe.spectral.covariance == "full":
        statistics = scintillation_of(recipe, occultation, paths, correction.applied)
    # The triplet is left out if the occultation ends above the tropopause, or has none.
    above_km = level_km - occultation.tropopause_km
    setting = _Setting(
        Patterns.of(Pixels.of(recipe.spectral, occultation), tables, occultation),
        statistics,
        jnp.where(above_km[0] <= 0, above_km, jnp.inf),
    )
    counts = statistics and scintillating(statistics, used)
    return setting, _Pass(given.rays(None), None, jnp.zeros(used.size, int), counts)


def _next_pass(
    given: _Given, inversions: VerticalInversion, last: _Pass, start: Array, solution: Solution
) -> _Pass:
    paths, gases = given.paths, len(given.recipe.spectral.gases)
    good = paths.levels.used & (solution.outcome == Outcome.CONVERGED.value)
    columns = jnp.where(good[:, None], solution.state, start)
    profiled = columns[:, np.r_[:gases, len(given.tables.absorbers)]].T
    fine = jax.lax.map(
        lambda each: each[0].fine_profile(paths, each[1], good), (inversions, profiled)
    )
    counts = None if last.scintillating is None else last.scintillating & good
    return _Pass(given.rays(list(fine)), columns, last.iterations + solution.iterations, counts)


def _strengths(paths: Paths, counts: Array, scores: Array | None) -> Float[Array, " ray"]:
    if scores is None:
        return jnp.ones(counts.size)
    return strengths(jnp.where(counts[:, None], scores, 0.0), paths)


def _profiles(
    given: _Given,
    inversions: VerticalInversion,
    fitted: FittedRays,
    iterations: Array,
    strength: Array | None,
) -> Result:
    result = profiles_of(*given, inversions, fitted)
    return result._replace(
        iterations=iterations + result.iterations,
        diagnostics=result.diagnostics._replace(scintillation_strength=strength),
    )


def two_steps_in_stages(stages: Stages, *arguments: Any) -> Any:
    """The arguments are those of `retrieve_in_two_steps`."""
    given = _Given(*arguments)
    recipe, paths, used = given.recipe, given.paths, given.paths.levels.used
    inversions = stages.run(_tuned, recipe, paths)
    (patterns, statistics, above_km), now = stages.run(_first_pass, given)
    shared = recipe, given.tables, patterns
    for _ in range(recipe.spectral.passes - 1):
        early = stages.each(early_fit, shared, used, given.with_spectra(now.rays), now.columns)
        now = stages.run(_next_pass, given, inversions, now, *early)

    rays, strength, scores = (given.with_spectra(now.rays), now.columns, statistics), None, None
    if statistics is not None:
        if recipe.scintillation.estimate_strength:
            scores = stages.each(strength_score, shared, now.scintillating, *rays)
        strength = stages.run(_strengths, paths, now.scintillating, scores)
    fit: Any = last_fit if stages.is_one_program else last_fit_with_shortcut
    fitted = stages.each(fit, shared, used, *rays, strength, above_km)
    return stages.run(_profiles, given, inversions, fitted, now.iterations, strength)


def retrieve_in_two_steps(
    recipe: OccultationRecipe,
    tables: Tables,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
) -> Result:
    return two_steps_in_stages(Stages(), recipe, tables, occultation, paths, correction)
