"""The retrieval of one occultation by any recipe, as one pure function."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gomosjax._base.precision import require_float64
from gomosjax.occultation.elements import retrieve_with_elements
from gomosjax.occultation.infrared import retrieve_from_lines
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.line_absorption import LineOptics
from gomosjax.occultation.one_step import retrieve_jointly
from gomosjax.occultation.paths import Paths, trace_paths
from gomosjax.occultation.photometer_correction import Correction, correct_scintillation
from gomosjax.occultation.recipe import AEROSOL, OccultationRecipe
from gomosjax.occultation.two_step import retrieve_in_two_steps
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


@jax.jit
def retrieve_occultation(
    recipe: OccultationRecipe, tables: Tables | LineOptics, occultation: Occultation
) -> Result:
    """Retrieve one occultation. Map it over the last argument for a batch."""
    require_float64()
    paths = trace_paths(occultation)
    used = paths.levels.used
    correction = Correction(
        jnp.ones_like(occultation.weight), jnp.zeros((used.size,) * 2), jnp.zeros_like(used)
    )
    if recipe.photometer.enabled:
        smoothing_km = recipe.photometer.smoothing_km
        correction = correct_scintillation(occultation, paths, recipe.instrument, smoothing_km)
    if isinstance(tables, LineOptics):
        assert recipe.lines
        result = retrieve_from_lines(recipe, recipe.lines, tables, occultation, paths)
    else:
        method = retrieve_jointly if recipe.joint else retrieve_in_two_steps
        if recipe.elements:
            result = retrieve_with_elements(method, recipe, tables, occultation, paths, correction)
        else:
            result = method(recipe, tables, occultation, paths, correction)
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
