"""From the arrays of a retrieval to one labelled row of the output."""

import warnings
from collections.abc import Mapping
from enum import IntFlag
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import RetrievalWarning
from gomosjax._driver.spectroscopy import COLUMN_UNITS, Spectroscopy
from gomosjax._files.conventions import (
    FITTED_TRANSMITTANCE,
    TRANSMITTANCE,
    Variables,
    bit_field,
    enumeration,
    label,
    profile_name,
    quantity,
)
from gomosjax._files.layout import LEVELS, retrieved_variables, with_elements
from gomosjax.occultation.aerosol_spectrum import spectrum_variables
from gomosjax.occultation.level1.geolocation import LEAST_RAYS, View
from gomosjax.occultation.level1.prepare import Prepared
from gomosjax.occultation.metadata import is_doubted, of_occultation, of_outcome
from gomosjax.occultation.recipe import AEROSOL, OccultationRecipe
from gomosjax.occultation.results import Diagnostics
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.state import Variable
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, BOLTZMANN_PA_CM3_PER_K
from gomosjax.physics.atmosphere.climatology import AEROSOL_REFERENCE_NM
from gomosjax.physics.rays.refraction import AIR_PATH_CM
from gomosjax.physics.spectroscopy.air import rayleigh_cross_section_cm2

SHIFT, STRENGTH = "fitted_wavelength_shift", "scintillation_strength"
_SPECTRA = ("vertical", "spectral")
_SLANT_DEPTH = "aerosol_slant_optical_depth"
_RANDOM = "1 sigma of noise, and of scintillation as far as the recipe models it"
_LARGE_SHIFT_NM, _SHIFT_SIGMAS = 0.05, 4.0
_NEGATIVE_SHARE, _NEGATIVE_SIGMAS = 0.15, 2.0
_NEGATIVE_LAYER_KM, _NEGATIVE_TOP_KM, _NEGATIVE_RAYS = 8.0, 45.0, 5


class LevelFlag(IntFlag):
    NOT_CONVERGED = 1
    HIGH_CHI_SQUARE = 2
    NEGATIVE_AEROSOL = 4
    """Like the next, it marks all levels of the aerosol, and no gas."""
    UNPLACED_AIR = 8


_DOUBTS = {
    LevelFlag.NEGATIVE_AEROSOL: "have strongly negative aerosol, which is flagged. If the source "
    'is the Sun, say source = "sun" in the instrument\'s file; else check the air density, the '
    "tangent altitudes, and that the transmission is 1 above the atmosphere",
    LevelFlag.UNPLACED_AIR: "have no usable air density, nor a time and place to model it for, so "
    "their aerosol is flagged and their pressure and temperature are only typical. Give "
    "background_altitude and background_air_density, or datetime_start, latitude and longitude",
}


class Extras(NamedTuple):
    """The large variables that are written only on request."""

    covariance: bool = False
    fits: bool = False
    error_budget: bool = False


def _variable(species: str) -> Variable:
    if species == AEROSOL:
        return Variable(profile_name(species), "1/km", "at 500 nm")
    return Variable(profile_name(species), "molec/cm3", f"{species} density")


def _profile(species: str, profile: Retrieved, flags: np.ndarray, covariance: bool) -> Variables:
    variable = _variable(species)
    profile = profile.at(slice(flags.size)).where(flags & LevelFlag.NOT_CONVERGED == 0)
    profile = profile._replace(averaging_kernel=profile.averaging_kernel.astype(np.float32))
    parts, described = ["avk", "vertical_resolution"], {"uncertainty": _RANDOM}
    if covariance:
        parts.append("covariance")
    if profile.apriori is not None:
        parts.append("apriori")
    if profile.noise_covariance is not None:
        described["uncertainty"] += ", with the errors of the air and the model, and of any priors"
        described["uncertainty_random"] = _RANDOM
    return retrieved_variables(variable, profile, *parts, **described) | {
        f"{variable.name}_validity": bit_field(LEVELS, flags, LevelFlag, "state of the level")
    }


def _is_negative(
    altitude_km: np.ndarray, air_cm3: np.ndarray, depth: np.ndarray, sigma: np.ndarray
) -> bool:
    """Whether the aerosol's slant depth is clearly negative in every ray through a deep layer.

    The Sun, taken for a star, lacks a dilution of a third to a half of the Rayleigh depth at
    500 nm. Neither a fair air density nor noise gives a good part of that, and scintillation
    changes its sign from ray to ray.
    """
    rayleigh = rayleigh_cross_section_cm2(AEROSOL_REFERENCE_NM) * AIR_PATH_CM * air_cm3
    negative = depth < -np.maximum(_NEGATIVE_SHARE * rayleigh, _NEGATIVE_SIGMAS * sigma)
    negative &= altitude_km < _NEGATIVE_TOP_KM
    runs = np.flatnonzero(np.diff(negative, prepend=False, append=False)).reshape(-1, 2)
    return any(
        end - start >= _NEGATIVE_RAYS
        and altitude_km[end - 1] - altitude_km[start] >= _NEGATIVE_LAYER_KM
        for start, end in runs
    )


def _aerosol_doubts(view: View, variables: Variables) -> LevelFlag:
    doubts = LevelFlag.UNPLACED_AIR if view.air_is_unplaced else LevelFlag(0)
    if _SLANT_DEPTH not in variables:
        return doubts
    names = "altitude", "number_density", _SLANT_DEPTH, f"{_SLANT_DEPTH}_uncertainty"
    altitude_m, *others = (variables[name].data for name in names)
    return (
        doubts | LevelFlag.NEGATIVE_AEROSOL if _is_negative(altitude_m / 1e3, *others) else doubts
    )


def warn_of_aerosol(results: xr.Dataset) -> None:
    """Say what to do about the flags that come from how a user's own instrument was described."""
    name = f"{profile_name(AEROSOL)}_validity"
    if "sensor_name" not in results or name not in results:
        return
    flags = results[name].isel(vertical=0).values
    for flag, doubt in _DOUBTS.items():
        if count := np.count_nonzero(flags & flag.value):
            warnings.warn(f"{count} occultation(s) {doubt}", RetrievalWarning, stacklevel=3)


def _systematic(species: str, errors: Mapping[str, np.ndarray], good: np.ndarray) -> Variables:
    name, units = _variable(species).name, _variable(species).units
    errors = {source: np.where(good, error, np.nan) for source, error in errors.items()}
    variables = {
        f"{name}_bias_{source}": quantity(
            LEVELS, error, units, f"signed error if the assumed {source} is one sigma too high"
        )
        for source, error in errors.items()
    }
    total = np.linalg.norm(list(errors.values()), axis=0)
    variables[f"{name}_uncertainty_systematic"] = quantity(
        LEVELS, total, units, f"root sum of squares of {name}_bias_*; not in {name}_uncertainty"
    )
    return variables


def _columns(
    result: Diagnostics, tables: Mapping[str, Spectroscopy], good: np.ndarray, aerosol: bool
) -> Variables:
    names = {
        f"{gas}_slant_column_number_density": COLUMN_UNITS[t.unit] for gas, t in tables.items()
    }
    values, variances = (
        np.where(good[:, None], array[: good.size], np.nan)
        for array in (result.columns, result.column_variance)
    )
    if aerosol:
        names[_SLANT_DEPTH] = "1"
    variables, ray = {}, "along the ray of 500 nm, or of the centre of an infrared band"
    for index, (name, units) in enumerate(names.items()):
        variables[name] = quantity(LEVELS, values[:, index], units, ray)
        variables[f"{name}_uncertainty"] = quantity(
            LEVELS, np.sqrt(variances[:, index]), units, "1 sigma"
        )
    return variables


def is_shifted(shift_nm: ArrayLike, sigma_nm: ArrayLike) -> np.ndarray:
    """Whether a fitted shift is too large for a linear correction, and beyond doubt."""
    return np.abs(shift_nm) > np.maximum(_LARGE_SHIFT_NM, _SHIFT_SIGMAS * np.asarray(sigma_nm))


def _of_model(result: Diagnostics, recipe: OccultationRecipe, good: np.ndarray) -> Variables:
    """What was fitted beside the profiles."""
    variables = spectrum_variables(recipe, result.aerosol, good) if result.aerosol else {}
    if result.shift_nm is not None and recipe.spectral.shift_sigma_nm:
        shift_nm, sigma_nm = np.where(good.any(), result.shift_nm, np.nan)
        meaning = "to add to the input's wavelengths; about +0.1 if they are in air, not vacuum"
        variables[SHIFT] = quantity((), shift_nm, "nm", meaning)
        variables[f"{SHIFT}_uncertainty"] = quantity((), sigma_nm, "nm", "1 sigma")
    if result.scintillation_strength is not None:
        strength = np.where(good, result.scintillation_strength[: good.size], np.nan)
        meaning = "of what the photometer leaves, over the recipe's amplitude"
        variables[STRENGTH] = quantity(LEVELS, strength, "1", meaning)
    return variables


def _background(prepared: Prepared) -> Variables:
    occultation, background = prepared.occultation, prepared.view.air.background
    altitude_km = prepared.view.records.values_in("altitude", "km")
    air_cm3 = np.exp(np.interp(altitude_km, ALTITUDE_KM, np.log(background.air_density_cm3)))
    temperature_k = np.interp(altitude_km, ALTITUDE_KM, background.temperature_k)
    return {
        "tropopause_altitude": quantity(
            (), 1e3 * np.asarray(occultation.tropopause_km), "m", "lapse rate"
        ),
        "altitude": quantity(LEVELS, 1e3 * altitude_km, "m", "tangent point of the refracted ray"),
        "temperature": quantity(LEVELS, temperature_k, "K", "background, not retrieved"),
        "pressure": quantity(
            LEVELS,
            air_cm3 * BOLTZMANN_PA_CM3_PER_K * temperature_k,
            "Pa",
            "background, not retrieved",
        ),
        "number_density": quantity(LEVELS, air_cm3, "molec/cm3", "background air, not retrieved"),
    }


def _fits(prepared: Prepared, result: Diagnostics, good: np.ndarray) -> Variables:
    occultation, count = prepared.occultation, good.size
    weight = np.asarray(occultation.weight)[:count]
    fitted = np.where(weight > 0, 1, np.nan)

    def spectra(values: np.ndarray, description: str, units: str = "1") -> xr.Variable:
        return quantity(_SPECTRA, (fitted * values[:count]).astype(np.float32), units, description)

    return {
        "wavelength": quantity(
            ["spectral"], np.asarray(occultation.pixel_nm), "nm", "nominal centre of the pixel"
        ),
        TRANSMITTANCE: spectra(np.asarray(occultation.transmission), "measured; NaN if not fitted"),
        f"{TRANSMITTANCE}_uncertainty": spectra((fitted * weight) ** -0.5, "noise, 1 sigma"),
        FITTED_TRANSMITTANCE: spectra(
            np.where(good[:, None], result.fitted[:count], np.nan), "the global fit"
        ),
    }


def profile_row(
    prepared: Prepared,
    retrieval: Result,
    recipe: OccultationRecipe,
    tables: Mapping[str, Spectroscopy],
    source: str,
    extras: Extras,
    systematic: Mapping[str, np.ndarray] | None,
) -> Variables:
    """Label a result whose arrays are on the host.

    `systematic` has the signed errors of all profiles, by source, if they were asked for.
    """
    count, result = len(prepared.view.records), retrieval.diagnostics
    good = np.asarray(retrieval.converged)[:count]
    profiles = [retrieval.retrieved[species.name] for species in recipe.retrieved]
    finite = all(np.isfinite(array[:count]).all() for array in jax.tree.leaves(profiles))
    good = good & (good.sum() >= LEAST_RAYS and finite)
    chi_square = np.asarray(result.reduced_chi_square)[:count]
    flags = np.where(good, 0, LevelFlag.NOT_CONVERGED)
    flags |= np.where(chi_square > recipe.spectral.chi_square_limit, LevelFlag.HIGH_CHI_SQUARE, 0)

    background = _background(prepared)
    columns = _columns(result, tables, good, aerosol=recipe.retrieved[-1].name == AEROSOL)
    doubts = _aerosol_doubts(prepared.view, background | columns)

    shifted = result.shift_nm is not None and is_shifted(*np.asarray(result.shift_nm))
    flagged = bool(flags.any() or doubts or shifted or is_doubted(prepared.view))

    variables = {
        **of_outcome(
            source,
            failed=not good.any(),
            flagged=flagged,
        ),
        **of_occultation(prepared.view, float(result.obliquity_deg)),
        **background,
        "chi_square": quantity(
            LEVELS, chi_square, "1", "of the spectral fit, per degree of freedom"
        ),
        "iterations": label(
            LEVELS,
            retrieval.iterations[:count].astype(np.int16),
            "of the spectral fit, in all passes",
        ),
        "scintillation_correction": enumeration(
            LEVELS,
            result.scintillation_corrected[:count],
            ("none", "photometer"),
            "applied to the spectrum",
        ),
    }
    if result.triplet is not None:
        variables |= {
            "triplet_share": quantity(
                LEVELS,
                np.where(good, result.triplet.share[:count], np.nan),
                "1",
                "weight of the triplet in the ozone column",
            ),
            "triplet_aerosol_bias": quantity(
                LEVELS,
                np.where(good, result.triplet.bias_cm3[:count], np.nan),
                "molec/cm3",
                "ozone error from the triplet if aerosol goes as 1/wavelength; it is "
                "corrected, unless the recipe's triplet.aerosol_error is false",
            ),
        }
    for index, (species, profile) in enumerate(zip(recipe.retrieved, profiles, strict=True)):
        own_flags = flags | doubts.value if species.name == AEROSOL else flags
        variables |= _profile(species.name, profile, own_flags, extras.covariance)
        if systematic is not None:
            errors = {key: rows[index, :count] for key, rows in systematic.items()}
            variables |= _systematic(species.name, errors, good)
    variables |= columns | _of_model(result, recipe, good)
    for gas in recipe.spectral.gases:
        variables[profile_name(gas)].attrs["cross_section"] = tables[gas].source
    if extras.fits:
        variables |= _fits(prepared, result, good)
    return with_elements(variables, recipe.elements, retrieval.retrieved if good.any() else {})
