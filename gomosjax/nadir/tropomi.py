"""TROPOMI Level 1B radiance and irradiance, read into the form that HARP gives GOME's."""

import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import stack
from gomosjax._files.conventions import (
    IRRADIANCE,
    IRRADIANCE_UNITS,
    RADIANCE,
    RADIANCE_UNITS,
    label,
    quantity,
)
from gomosjax._files.lazy import ReadBy, Rows, in_memory
from gomosjax._files.netcdf import NETCDF_MAGIC, opened
from gomosjax._files.places import Region
from gomosjax._files.products import Wanted
from gomosjax._files.times import to_datetime, to_seconds
from gomosjax._files.units import scale_between

_MOST_IN_MEMORY = 100_000
"""The spectra of more ground pixels are read when they are used."""
_MOST_SWATH, _MOST_CHANNELS = 20_000_000, 4096
_GROUP = re.compile(r"BAND([1-8])_(IR)?RADIANCE")
_EPOCH_S = to_seconds(np.datetime64("2010-01-01", "ns"))
_BAD_GROUND = 1 | 32 | 128  # an eclipse, and the two bits that readers take for bad geolocation
_GOOD_MEASUREMENT = (0, 16)
_SPECTRA = ("time", "spectral")
_GEODATA = ["latitude", "longitude"]
_GEODATA += [f"{a}_{b}_angle" for a in ("solar", "viewing") for b in ("zenith", "azimuth")]


def within(
    region: Region | None, latitude_deg: np.ndarray, longitude_deg: np.ndarray
) -> np.ndarray:
    if region is None:
        return np.ones(latitude_deg.shape, bool)
    south, north, west, east = region
    eastward = (longitude_deg - west) % 360 <= ((east - west) % 360 or 360)
    return (latitude_deg >= south) & (latitude_deg <= north) & eastward


def is_tropomi(path: Path) -> bool:
    with opened(path) as file:
        return any(map(_GROUP.fullmatch, file.groups))


def read_tropomi(path: Path, region: Region | None, lazily: bool = False) -> xr.Dataset:
    with opened(path) as file:
        names = sorted(filter(_GROUP.fullmatch, file.groups))
        try:
            if "IRRADIANCE" in names[0]:
                dataset = _irradiance([file[f"{name}/STANDARD_MODE"] for name in names])
            else:
                dataset = _radiance(path.resolve(), file[f"{names[0]}/STANDARD_MODE"], region)
        except (IndexError, KeyError) as error:
            raise InputError(f"not laid out as TROPOMI Level 1B: {error}") from None
    if not lazily and dataset.sizes["time"] <= _MOST_IN_MEMORY:
        dataset = in_memory(dataset)
    return dataset.assign_attrs(instrument="tropomi")


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(np.float32), np.nan)


def _spectra(
    group: netCDF4.Group, name: str, units: str, where: tuple[Any, ...]
) -> dict[str, np.ndarray]:
    """The signal and its noise, with NaN for a filled or flagged channel."""
    variable = group[name]
    given = getattr(variable, "units", None)
    if (scale := scale_between(str(given), units)) is None:
        raise InputError(f"{name} has the units {given!r}, not mol.m-2.nm-1.s-1, per sr or not")
    if variable.shape[-1] > _MOST_CHANNELS:
        raise InputError(f"it has {variable.shape[-1]} channels; the limit is {_MOST_CHANNELS}")
    signal = np.float32(scale) * _floats(variable[where])
    # The stored number is the ratio of signal to noise, in decibels.
    noise = np.abs(signal) * 10 ** (-_floats(group[f"{name}_noise"][where]) / 10)
    bad = np.isnan(noise)
    if "spectral_channel_quality" in group.variables:
        bad |= np.ma.filled(group["spectral_channel_quality"][where], 1) != 0
    return {"": np.where(bad, np.nan, signal), "_uncertainty": np.where(bad, np.nan, noise)}


def _wavelength_nm(variable: netCDF4.Variable) -> np.ndarray:
    if (given := getattr(variable, "units", None)) not in ("nm", "1e-09 m"):
        raise InputError(f"{variable.name} has the units {given!r}, not nm")
    return _floats(variable[0])


def _seconds(observations: netCDF4.Group) -> np.ndarray:
    delta_ms = np.ma.filled(observations["delta_time"][0].astype(float), np.nan)
    return _EPOCH_S + float(observations["time"][0]) + delta_ms / 1e3


def _line(path: Path, group: str, suffix: str, line: int) -> np.ndarray:
    with opened(path) as file:
        return _spectra(file[group], "radiance", RADIANCE_UNITS, (0, line))[suffix]


def _radiance(path: Path, mode: netCDF4.Group, region: Region | None) -> xr.Dataset:
    observations = mode["OBSERVATIONS"]
    if (size := mode["GEODATA/latitude"].size) > _MOST_SWATH:
        raise InputError(f"it has {size} ground pixels; the limit is {_MOST_SWATH}")
    place = {name: _floats(mode["GEODATA"][name][0]) for name in _GEODATA}
    chosen = within(region, place["latitude"], place["longitude"])
    if not chosen.any():
        raise InputError("0 ground pixels are in the region")
    lines, pixels = (index.astype(np.int32) for index in np.nonzero(chosen))
    first = _spectra(observations, "radiance", RADIANCE_UNITS, (0, lines[0]))
    shape, nominal = observations["radiance"].shape, mode["INSTRUMENT/nominal_wavelength"].shape
    if shape[1:3] != chosen.shape or shape[2:] != nominal[1:]:
        raise InputError("its spectra, its wavelengths and its places differ in shape")

    def on_demand(
        read: Callable[[int], np.ndarray], places: np.ndarray, *about: str
    ) -> xr.Variable:
        array = ReadBy(
            read, (lines.size, first[""].shape[1]), first[""].dtype, Rows(places, pixels)
        )
        return array.variable(quantity(_SPECTRA, first[""], *about))

    bad = np.ma.filled(observations["ground_pixel_quality"][0], 1) & _BAD_GROUND != 0
    bad |= ~np.isin(observations["measurement_quality"][0], _GOOD_MEASUREMENT)[:, None]
    wavelength_nm = _wavelength_nm(mode["INSTRUMENT/nominal_wavelength"])
    variables = {
        name: quantity(["time"], values[chosen], "degree", name.replace("_", " "))
        for name, values in place.items()
    }
    for name in sorted({"latitude_bounds", "longitude_bounds"} & set(mode["GEODATA"].variables)):
        corners = _floats(mode["GEODATA"][name][0])[chosen]
        variables[name] = quantity(["time", "independent_4"], corners, "degree", "of the corners")
    for suffix in first:
        read = partial(_line, path, observations.path, suffix)
        variables[RADIANCE + suffix] = on_demand(read, lines, RADIANCE_UNITS, "earthshine")
    return xr.Dataset(
        variables
        | {
            "datetime": label(
                ["time"], to_datetime(_seconds(observations)[lines]), "of the scan line"
            ),
            "wavelength": on_demand(
                wavelength_nm[None].__getitem__, 0 * lines, "nm", "nominal, in vacuum"
            ),
            "index": label(["time"], np.flatnonzero(chosen).astype(np.int32), "place in the swath"),
            "scan_subindex": label(["time"], pixels.astype(np.int16), "row of the detector"),
            "validity": label(["time"], bad[chosen].astype(np.int8), "0 if good"),
        }
    )


def _irradiance(modes: list[netCDF4.Group]) -> xr.Dataset:
    """Each row of the detector in each band is a row on `time`."""
    rows = []
    for mode in modes:
        if (size := mode["OBSERVATIONS/irradiance"].size) > _MOST_SWATH:
            raise InputError(f"a band has {size} values; the limit is {_MOST_SWATH}")
        spectra = _spectra(mode["OBSERVATIONS"], "irradiance", IRRADIANCE_UNITS, (0, 0))
        wavelength_nm = _wavelength_nm(mode["INSTRUMENT/calibrated_wavelength"])
        variables = {
            IRRADIANCE + suffix: quantity(_SPECTRA, values, IRRADIANCE_UNITS, "sunlight")
            for suffix, values in spectra.items()
        }
        variables["wavelength"] = quantity(_SPECTRA, wavelength_nm, "nm", "calibrated, in vacuum")
        pixels = np.arange(len(wavelength_nm), dtype=np.int16)
        variables["scan_subindex"] = label(["time"], pixels, "row of the detector")
        rows.append(xr.Dataset(variables))
    return stack(rows)


def read_if_tropomi(path: Path, start: bytes, wanted: Wanted) -> xr.Dataset | None:
    if start.startswith(NETCDF_MAGIC) and is_tropomi(path):
        return read_tropomi(path, wanted.region, wanted.lazily)
    return None
