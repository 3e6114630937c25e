"""From the arrays of a retrieval to one labelled row of the output."""

from collections.abc import Mapping
from enum import IntFlag
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import ArrayLike

from gomosjax._driver.spectroscopy import COLUMN_UNITS, Spectroscopy
from gomosjax._files.conventions import (
    FITTED_TRANSMITTANCE,
    KERNEL_DIMENSION,
    TRANSMITTANCE,
    Variables,
    bit_field,
    enumeration,
    label,
    profile_name,
    quantity,
)
from gomosjax.occultation.level1.geolocation import LEAST_RAYS
from gomosjax.occultation.level1.prepare import Prepared
from gomosjax.occultation.metadata import of_occultation, of_outcome
from gomosjax.occultation.recipe import AEROSOL, Recipe
from gomosjax.occultation.results import Fit, Profile, Retrieval
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, BOLTZMANN_PA_CM3_PER_K
from gomosjax.physics.rays.refraction import CM_PER_KM

_LEVELS, _MATRIX, _SPECTRA = ("vertical",), ("vertical", KERNEL_DIMENSION), ("vertical", "spectral")
_RANDOM = "1 sigma of noise, and of scintillation as far as the recipe models it"


class LevelFlag(IntFlag):
    NOT_CONVERGED = 1
    HIGH_CHI_SQUARE = 2


class Extras(NamedTuple):
    """The large variables that are written only on request."""

    covariance: bool
    fits: bool


def _units(name: str) -> tuple[float, str, str]:
    """The factor to a profile's unit, the unit, and its square."""
    return (CM_PER_KM, "1/km", "1/km2") if name == AEROSOL else (1, "molec/cm3", "molec2/cm6")


def _profile(name: str, profile: Profile, flags: np.ndarray, covariance: bool) -> Variables:
    scale, units, squared = _units(name)
    count, base = flags.size, profile_name(name)
    kept = np.where(flags & LevelFlag.NOT_CONVERGED, np.nan, 1.0)
    errors = scale**2 * kept[:, None] * np.asarray(profile.covariance)[:count, :count] * kept
    kernel = kept[:, None] * np.asarray(profile.averaging_kernel)[:count, :count]
    variables = {
        base: quantity(
            _LEVELS,
            scale * kept * profile.value[:count],
            units,
            "at 500 nm" if name == AEROSOL else f"{name} density",
        ),
        f"{base}_uncertainty": quantity(
            _LEVELS,
            np.sqrt(np.diag(errors)),
            units,
            _RANDOM if profile.random_variance is None else f"{_RANDOM}, and what the priors leave",
        ),
        f"{base}_validity": bit_field(_LEVELS, flags, LevelFlag, "state of the level"),
        f"{base}_avk": quantity(
            _MATRIX, kernel.astype(np.float32), "1", "averaging kernel, a row for each level"
        ),
        f"{base}_vertical_resolution": quantity(
            _LEVELS,
            1e3 * kept * profile.resolution_km[:count],
            "m",
            "full width of the kernel at half maximum",
        ),
    }
    if covariance:
        variables[f"{base}_covariance"] = quantity(
            _MATRIX, errors, squared, f"of {base}_uncertainty"
        )
    if profile.random_variance is not None:
        random = scale * kept * np.sqrt(np.maximum(profile.random_variance[:count], 0))
        variables[f"{base}_uncertainty_random"] = quantity(_LEVELS, random, units, _RANDOM)
    if profile.apriori is not None:
        mean = scale * profile.apriori[:count]
        variables[f"{base}_apriori"] = quantity(_LEVELS, mean, units, "prior mean")
    return variables


def _systematic(name: str, errors: Mapping[str, ArrayLike], good: np.ndarray) -> Variables:
    base, (scale, units, _) = profile_name(name), _units(name)
    scaled = {source: np.where(good, scale, np.nan) * error for source, error in errors.items()}
    variables = {
        f"{base}_bias_{source}": quantity(
            _LEVELS, error, units, f"signed error if the assumed {source} is one sigma too high"
        )
        for source, error in scaled.items()
    }
    total = np.linalg.norm(list(scaled.values()), axis=0)
    variables[f"{base}_uncertainty_systematic"] = quantity(
        _LEVELS, total, units, f"root sum of squares of {base}_bias_*; not in {base}_uncertainty"
    )
    return variables


def _columns(
    result: Fit, tables: Mapping[str, Spectroscopy], good: np.ndarray, aerosol: bool
) -> Variables:
    names = {
        f"{gas}_slant_column_number_density": COLUMN_UNITS[t.unit] for gas, t in tables.items()
    }
    values, variances = (
        np.where(good[:, None], array[: good.size], np.nan)
        for array in (result.columns, result.column_variance)
    )
    if aerosol:
        names["aerosol_slant_optical_depth"] = "1"
    variables, ray = {}, "along the ray of 500 nm, or of the centre of an infrared band"
    for index, (name, units) in enumerate(names.items()):
        variables[name] = quantity(_LEVELS, values[:, index], units, ray)
        variables[f"{name}_uncertainty"] = quantity(
            _LEVELS, np.sqrt(variances[:, index]), units, "1 sigma"
        )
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
        "altitude": quantity(_LEVELS, 1e3 * altitude_km, "m", "tangent point of the refracted ray"),
        "temperature": quantity(_LEVELS, temperature_k, "K", "background, not retrieved"),
        "pressure": quantity(
            _LEVELS,
            air_cm3 * BOLTZMANN_PA_CM3_PER_K * temperature_k,
            "Pa",
            "background, not retrieved",
        ),
        "number_density": quantity(_LEVELS, air_cm3, "molec/cm3", "background air, not retrieved"),
    }


def _fits(prepared: Prepared, result: Fit, good: np.ndarray) -> Variables:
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
    retrieval: Retrieval,
    recipe: Recipe,
    tables: Mapping[str, Spectroscopy],
    source: str,
    extras: Extras,
) -> Variables:
    """Label a result whose arrays are on the host."""
    count, result = len(prepared.view.records), retrieval.fit
    good = np.asarray(result.good)[:count]
    finite = all(np.isfinite(array[:count]).all() for array in jax.tree.leaves(result.profiles))
    good = good & (good.sum() >= LEAST_RAYS and finite)
    chi_square = np.asarray(result.reduced_chi_square)[:count]
    flags = np.where(good, 0, LevelFlag.NOT_CONVERGED)
    flags |= np.where(chi_square > recipe.spectral.chi_square_limit, LevelFlag.HIGH_CHI_SQUARE, 0)

    variables = {
        **of_outcome(source, failed=not good.any(), flagged=bool(flags.any())),
        **of_occultation(prepared.view, float(retrieval.obliquity_deg)),
        **_background(prepared),
        "chi_square": quantity(
            _LEVELS, chi_square, "1", "of the spectral fit, per degree of freedom"
        ),
        "iterations": label(
            _LEVELS,
            result.iterations[:count].astype(np.int16),
            "of the spectral fit, in all passes",
        ),
        "scintillation_correction": enumeration(
            _LEVELS,
            retrieval.scintillation_corrected[:count],
            ("none", "photometer"),
            "applied to the spectrum",
        ),
    }
    if result.triplet is not None:
        variables |= {
            "triplet_share": quantity(
                _LEVELS,
                np.where(good, result.triplet.share[:count], np.nan),
                "1",
                "weight of the triplet in the ozone column",
            ),
            "triplet_aerosol_bias": quantity(
                _LEVELS,
                np.where(good, result.triplet.bias_cm3[:count], np.nan),
                "molec/cm3",
                "ozone error from the triplet if aerosol goes as 1/wavelength; "
                "not in the uncertainty",
            ),
        }
    for index, (species, profile) in enumerate(zip(recipe.retrieved, result.profiles, strict=True)):
        variables |= _profile(species.name, profile, flags, extras.covariance)
        if retrieval.systematic is not None:
            errors = {key: rows[index, :count] for key, rows in retrieval.systematic.items()}
            variables |= _systematic(species.name, errors, good)
    variables |= _columns(result, tables, good, aerosol=recipe.retrieved[-1].name == AEROSOL)
    for gas in recipe.spectral.gases:
        variables[profile_name(gas)].attrs["cross_section"] = tables[gas].source
    if extras.fits:
        variables |= _fits(prepared, result, good)
    return variables
