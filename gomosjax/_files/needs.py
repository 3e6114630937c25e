"""The variables that a dataset of measurements must have, and what to say if it lacks some."""

from collections.abc import Sequence
from typing import NamedTuple

import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    BENDING,
    IMPACT,
    NORMALISED,
    RADIANCE,
    RADIANCE_UNITS,
    SUN_NORMALISED,
    THERMAL_RADIANCE,
    THERMAL_UNITS,
    TRANSMITTANCE,
)
from gomosjax._files.times import TIME_UNITS


class Need(NamedTuple):
    name: str
    dims: tuple[str, ...]
    units: str
    """Or any multiple."""
    others: tuple[str, ...] = ()
    """Variables that serve instead."""
    only_on_dims: bool = False
    """Whether it counts as missing on any other dimensions. Their order is free."""

    def is_met(self, dataset: xr.Dataset) -> bool:
        if self.only_on_dims and self.name in dataset.variables:
            return set(dataset.variables[self.name].dims) == set(self.dims)
        return any(name in dataset.variables for name in (self.name, *self.others))

    def __str__(self) -> str:
        return f"{self.name} (on {' x '.join(self.dims)}, in {self.units!r})"


_ROW, _SPECTRA, _LEVELS = ("time",), ("time", "spectral"), ("time", "vertical")
_WAVELENGTH = Need("wavelength", ("spectral",), "nm")
_PLACE = tuple(Need(name, _ROW, "degree") for name in ("latitude", "longitude"))
_ANY_PLACE = (
    Need("datetime", _ROW, TIME_UNITS, ("datetime_start",)),
    *(need._replace(others=(f"sensor_{need.name}",)) for need in _PLACE),
)


def _nadir_angle(which: str, whose: tuple[str, ...], *others: str) -> Need:
    names = [f"{one}_{which}_angle{end}" for one in whose for end in ("", "_toa")]
    return Need(names[0], _ROW, "degree", (*names[1:], *others))


OCCULTATION = (
    Need("altitude", _ROW, "km", only_on_dims=True),
    _WAVELENGTH,
    Need(TRANSMITTANCE, _SPECTRA, "1", only_on_dims=True),
    Need(f"{TRANSMITTANCE}_uncertainty", _SPECTRA, "1", only_on_dims=True),
)
GEOLOCATION = tuple(
    Need(name, _ROW, units, only_on_dims=True)
    for name, units in (
        ("datetime_start", TIME_UNITS),
        ("latitude", "degree"),
        ("longitude", "degree"),
        ("sensor_latitude", "degree"),
        ("sensor_longitude", "degree"),
        ("sensor_altitude", "km"),
    )
)
"""Of each record of an occultation. GOMOS's must have it."""
BENDING_TABLE = (
    Need(IMPACT, _LEVELS, "km"),
    Need(BENDING, _LEVELS, "rad"),
    Need("datetime", _ROW, TIME_UNITS),
    *_PLACE,
    Need("wavelength", _ROW, "nm"),
    Need("earth_radius", _ROW, "km"),
)
NADIR = (
    Need(RADIANCE, _SPECTRA, RADIANCE_UNITS, ("photon_radiance", SUN_NORMALISED)),
    _WAVELENGTH,
    Need("datetime", _ROW, TIME_UNITS, ("datetime_start", "datetime_stop")),
    *_PLACE,
    _nadir_angle("zenith", ("solar",)),
    _nadir_angle("zenith", ("viewing", "sensor")),
    _nadir_angle("azimuth", ("solar",), "relative_azimuth_angle"),
    _nadir_angle("azimuth", ("viewing", "sensor"), "relative_azimuth_angle"),
)
LIMB = (
    Need(SUN_NORMALISED, (*_LEVELS, "spectral"), "1/sr", (NORMALISED,), only_on_dims=True),
    _WAVELENGTH,
    Need("altitude", _LEVELS, "km"),
    *_ANY_PLACE,
    Need("solar_zenith_angle", _ROW, "degree"),
    Need("solar_azimuth_angle", _ROW, "degree"),
    Need("sensor_azimuth_angle", _ROW, "degree"),
)
THERMAL = (
    Need(THERMAL_RADIANCE, _SPECTRA, THERMAL_UNITS),
    Need("wavenumber", ("spectral",), "1/cm"),
    *_ANY_PLACE,
    Need("sensor_zenith_angle", _ROW, "degree", ("viewing_zenith_angle",)),
)


def lacking(dataset: xr.Dataset, needs: Sequence[Need]) -> str:
    """One line that names all that is missing; empty if nothing is."""
    missing = [str(need) for need in needs if not need.is_met(dataset)]
    return "it has no variable " + ", nor ".join(missing) if missing else ""


def require(dataset: xr.Dataset, needs: Sequence[Need]) -> None:
    if message := lacking(dataset, needs):
        raise InputError(message)
