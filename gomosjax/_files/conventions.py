"""The names, units and flags that all datasets share. They follow HARP where it has a name."""

import re
from collections.abc import Sequence
from enum import IntEnum, IntFlag
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax._files.units import converted, is_per_cent, scale_between

KERNEL_DIMENSION = "vertical_2"
"""The second axis of kernels and covariances; xarray cannot repeat a dimension as HARP does."""

TRANSMITTANCE = "wavelength_photon_transmittance"
FITTED_TRANSMITTANCE = "fitted_transmittance"
AEROSOL_EXTINCTION = "aerosol_extinction_coefficient"
RADIANCE, RADIANCE_UNITS = "wavelength_photon_radiance", "count/s/cm2/sr/nm"
IRRADIANCE, IRRADIANCE_UNITS = "wavelength_photon_irradiance", "count/s/cm2/nm"
THERMAL_RADIANCE, THERMAL_UNITS = "wavenumber_radiance", "W/m^2.sr.m^-1"
SUN_NORMALISED = "sun_normalised_radiance"
"""Radiance over irradiance, in 1/sr."""
NORMALISED = "normalised_radiance"
"""Limb radiance with an unknown factor at each wavelength of an image."""
OZONE_COLUMN, OZONE_TOTAL = "O3_column_number_density", "O3_total_column_number_density"
OZONE_DENSITY, OZONE_RATIO = "O3_number_density", "O3_volume_mixing_ratio"
OZONE_PRESSURE = "O3_partial_pressure"
OZONE_UNITS = {
    OZONE_DENSITY: "molec/cm3",
    OZONE_RATIO: "ppmv",
    OZONE_PRESSURE: "mPa",
    OZONE_COLUMN: "DU",
}
DU_PER_MPA = 7.891
"""Of a partial pressure that holds over a factor of e in the air's pressure."""
BENDING, IMPACT, PHOTOMETER_DELAY = "bending_angle", "impact_parameter", "photometer_delay"
RETRIEVED_TEMPERATURE = "temperature_validity"
"""Only a retrieved temperature has this; a background's does not."""
MIRROR_ELEVATION, TRACKING_ERROR = "mirror_elevation_angle", "tracking_error"
SCENE_TYPES = ("dark", "bright", "twilight", "straylight", "twilight_straylight")
REFERENCE_ALTITUDE_M = 30e3
"""Where the time and place of a whole profile are taken."""

SUMMARY = "input_validity"
NO_REFERENCE_FLAG = 0x0800
UNUSABLE_RANGE_FLAG = 0x2000
BAD_PIXEL_FLAGS = 0x7892
"""Saturation, bad pixel or cosmic ray under the star; no reference; the unusable range; resampled
from flagged data."""


class Status(IntEnum):
    """What became of a row, in any recipe. Only the first two have results."""

    OK = 0
    FLAGGED = 1
    FAILED = 2
    """The fit did not converge, or gave nothing physical."""
    NIGHT = 3
    BAD_GEOLOCATION_OR_FLAG = 4
    TOO_FEW_MEASUREMENTS = 5
    CLOUDY = 6


class RecordFlag(IntFlag):
    """Why a Level 1b measurement cannot be used."""

    EMPTY = 1
    INVALID = 2
    BAD_GEOLOCATION = 4
    STAR_OFF_BAND = 8
    NO_REFERENCE_SPECTRUM = 16


class SummaryFlag(IntFlag):
    """What the summary of a Level 1b product says against the whole occultation."""

    FEW_REFERENCE_SPECTRA = 1
    REFERENCE_FROM_DATABASE = 2
    NO_SOUND_DARK_CORRECTION = 4
    SECOND_HALF_OF_TANGENT_OCCULTATION = 8
    MODELLED_AIR = 16


def quantity(dims: Sequence[str], values: ArrayLike, units: str, description: str) -> xr.Variable:
    return label(dims, values, description, units=units)


def label(dims: Sequence[str], values: ArrayLike, description: str, **attrs: Any) -> xr.Variable:
    """A variable without units: a count, a name or a time."""
    attrs["description"] = description
    return xr.Variable(tuple(dims), np.asarray(values), attrs, fastpath=True)


def enumeration(
    dims: Sequence[str], values: ArrayLike, meanings: Sequence[str], description: str
) -> xr.Variable:
    codes = np.arange(len(meanings), dtype=np.int8)
    values = np.asarray(values).astype(np.int8)
    return label(dims, values, description, flag_values=codes, flag_meanings=" ".join(meanings))


def status_of(dims: Sequence[str], values: ArrayLike) -> xr.Variable:
    return enumeration(dims, values, [code.name.lower() for code in Status], "results if under 2")


def bit_field(
    dims: Sequence[str], values: ArrayLike, flags: type[IntFlag], description: str
) -> xr.Variable:
    bits = ", ".join(f"{flag.value} {str(flag.name).lower()}" for flag in flags)
    return label(
        dims, np.asarray(values).astype(np.int16), f"{description}: 0 if good, else a sum of {bits}"
    )


def profile_name(species: str) -> str:
    return AEROSOL_EXTINCTION if species == "aerosol" else f"{species}_number_density"


def species_in(profiles: xr.Dataset) -> list[str]:
    """The gases, and `aerosol`, that have a profile in the dataset."""
    names = [re.fullmatch("([A-Za-z0-9]+)_number_density", str(name)) for name in profiles]
    gases = [name[1] for name in names if name]
    return [*gases, "aerosol"] if AEROSOL_EXTINCTION in profiles else gases


def spectrum_name(dataset: xr.Dataset, name: str) -> str | None:
    """`RADIANCE` or `IRRADIANCE` as the dataset calls it; HARP shortens them for TROPOMI."""
    return next((n for n in (name, name.removeprefix("wavelength_")) if n in dataset), None)


def limb_radiance_name(dataset: xr.Dataset) -> str | None:
    """Which kind of limb radiance a dataset or one of its images has, if any."""
    names = (name for name in (SUN_NORMALISED, NORMALISED) if name in dataset.variables)
    return next((n for n in names if len(set(dataset.variables[n].dims) - {"time"}) == 2), None)


def limb_radiance_units(name: str) -> str:
    return "1" if name == NORMALISED else "1/sr"


def scale_of(dataset: xr.Dataset, name: str, units: str) -> float:
    """What turns a variable into the given units. Missing or unknown units are refused."""
    if name not in dataset.variables:
        raise InputError(f"it has no variable {name}")
    variable = dataset.variables[name]
    given = variable.attrs.get("units")
    scale = scale_between(str(given), units)
    if name.startswith("O3_") and is_per_cent(given) and units != "1":
        scale = None  # of the value, and not of the air
    if scale is None or variable.dtype.kind not in "fiu":
        stated = f"the units {given!r}" if given else "no units"
        raise InputError(f"{name} has {stated}; it must be numbers in {units} or a multiple")
    return scale


def values_in(dataset: xr.Dataset, name: str, units: str) -> np.ndarray:
    scale, variable = scale_of(dataset, name, units), dataset.variables[name]
    if "_uncertainty" in name:  # a difference, to which the zero of Celsius does not matter
        return scale * np.asarray(variable.values, float)
    return np.asarray(converted(variable.values, str(variable.attrs["units"]), units))


Variables = dict[str, xr.Variable]


def rows_of(dataset: xr.Dataset, name: str, units: str, *inner: str) -> np.ndarray:
    """A variable on `time` and the `inner` dimension, though it may be the same at all times."""
    values, dims = values_in(dataset, name, units), dataset.variables[name].dims
    if dims not in (inner, ("time", *inner)):
        raise InputError(f"{name} is on {dims}, not on {('time', *inner)}")
    return np.broadcast_to(values, [dataset.sizes[dim] for dim in ("time", *inner)])


def integers_of(dataset: xr.Dataset, name: str, default: np.ndarray) -> np.ndarray:
    usable = (
        name in dataset and dataset[name].dims == ("time",) and dataset[name].dtype.kind in "iu"
    )
    return dataset[name].values if usable else default
