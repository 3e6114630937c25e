"""The retrieval of one occultation by any recipe, as one pure function."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gomosjax._base.precision import require_float64
from gomosjax._base.stages import Stages
from gomosjax.occultation.elements import retrieve_with_elements
from gomosjax.occultation.infrared import retrieve_from_lines
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.line_absorption import LineOptics
from gomosjax.occultation.one_step import retrieve_jointly
from gomosjax.occultation.paths import Paths, trace_paths
from gomosjax.occultation.photometer_correction import Correction, correct_scintillation
from gomosjax.occultation.recipe import AEROSOL, OccultationRecipe
from gomosjax.occultation.two_step import retrieve_in_two_steps, two_steps_in_stages
from gomosjax.occultation.vertical_inversion import lower_end_error
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.physics.rays.refraction import CM_PER_KM

_OBLIQUITY_ALTITUDE_KM = 35.0


def _obliquity_deg(occultation: Occultation, paths: Paths) -> Array:
    vertical_km_s = (paths.geometry.end_km - paths.geometry.start_km) / occultation.exposure_s
    obliquity = jnp.degrees(jnp.arctan2(occultation.sideways_km_s, vertical_km_s))
    return jnp.interp(_OBLIQUITY_ALTITUDE_KM, paths.levels.position, obliquity)


def _with_error(profile: Retrieved, error: Array) -> Retrieved:
    return profile._replace(covariance=profile.covariance + jnp.outer(error, error))


def _flicker(recipe: OccultationRecipe, occultation: Occultation, paths: Paths) -> Correction:
    if recipe.photometer.enabled:
        smoothing_km = recipe.photometer.smoothing_km
        return correct_scintillation(occultation, paths, recipe.instrument, smoothing_km)
    used = paths.levels.used
    return Correction(
        jnp.ones_like(occultation.weight), jnp.zeros((used.size,) * 2), jnp.zeros_like(used)
    )


def _inversion(
    recipe: OccultationRecipe,
    tables: Tables | LineOptics,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
) -> Result:
    if isinstance(tables, LineOptics):
        assert recipe.lines
        return retrieve_from_lines(recipe, recipe.lines, tables, occultation, paths)
    method = retrieve_jointly if recipe.joint else retrieve_in_two_steps
    if recipe.elements:
        return retrieve_with_elements(method, recipe, tables, occultation, paths, correction)
    return method(recipe, tables, occultation, paths, correction)


def _last_errors(
    recipe: OccultationRecipe,
    tables: Tables | LineOptics,
    occultation: Occultation,
    paths: Paths,
    correction: Correction,
    result: Result,
) -> Result:
    profiles = dict(result.retrieved)
    if not recipe.lines and not (recipe.joint and recipe.joint.own_prior == "kept"):
        for name in (species.name for species in recipe.retrieved):
            error = lower_end_error(profiles[name], paths.levels.position)
            profiles[name] = _with_error(profiles[name], error)
    if AEROSOL in profiles:
        profiles[AEROSOL] = profiles[AEROSOL].scaled(CM_PER_KM)
    if isinstance(tables, Tables) and "NO2" in profiles:
        share = tables.is_embedded["NO2"] * recipe.systematic.embedded_no2
        profiles["NO2"] = _with_error(profiles["NO2"], share * profiles["NO2"].value)
    return result._replace(
        retrieved=profiles,
        diagnostics=result.diagnostics._replace(
            scintillation_corrected=correction.applied,
            obliquity_deg=_obliquity_deg(occultation, paths),
        ),
    )


def retrieve_in_stages(recipe: Any, tables: Any, occultation: Any, stages: Stages) -> Any:
    """`retrieve_occultation`. Between the stages, shapes may stand for the arrays."""
    paths = stages.run(trace_paths, occultation)
    given = recipe, tables, occultation, paths, stages.run(_flicker, recipe, occultation, paths)
    if recipe.lines or recipe.joint or recipe.elements:
        result = stages.run(_inversion, *given)
    else:
        result = two_steps_in_stages(stages, *given)
    return stages.run(_last_errors, *given, result)


@jax.jit
def retrieve_occultation(
    recipe: OccultationRecipe, tables: Tables | LineOptics, occultation: Occultation
) -> Result:
    """Retrieve one occultation. Map it over the last argument for a batch."""
    require_float64()
    return retrieve_in_stages(recipe, tables, occultation, Stages())
