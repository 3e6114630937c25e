"""The ground pixels of a dataset of thermal spectra, with what they lack filled in."""

from collections.abc import Iterator
from enum import IntFlag
from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import needs
from gomosjax._files.conventions import (
    THERMAL_RADIANCE,
    THERMAL_UNITS,
    Status,
    integers_of,
    rows_of,
    values_in,
)
from gomosjax._files.places import Places
from gomosjax.physics.atmosphere.layering import Sounding, modelled_sounding
from gomosjax.physics.emission import brightness_temperature
from gomosjax.thermal.forli import Pixel
from gomosjax.thermal.iasi import with_true_wavenumbers
from gomosjax.thermal.layers import Air, typical_water
from gomosjax.thermal.recipe import ThermalRecipe

_PLAUSIBLE_K, _LEAST_LEVELS, _LEAST_SHARE, _STEEPEST_VIEW_DEG = (120, 350), 5, 0.8, 70.0
_SCALE_HEIGHT_KM, _OZONE_TOP_HPA = 8.0, 10.0


class Fallback(IntFlag):
    """What the input lacked."""

    TEMPERATURE = 1
    HUMIDITY = 2
    CLOUDS = 4
    SURFACE_TEMPERATURE = 8
    SURFACE_PRESSURE = 16
    EMISSIVITY = 32


class Prepared(NamedTuple):
    number: int
    place: Places
    zenith_deg: float
    cloud_fraction: float
    fallback: Fallback
    doubtful: bool
    """FORLI's first flag."""
    pixel: Pixel | None
    status: Status = Status.OK


def _on_channels(dataset: xr.Dataset, channels: np.ndarray, step: float) -> np.ndarray:
    """For each row and channel, its place along `spectral`, or -1."""
    per_cm = np.atleast_2d(values_in(dataset, "wavenumber", "1/cm"))
    if (
        per_cm.shape[1:] != (dataset.sizes["spectral"],)
        or (per_cm != per_cm[0])[np.isfinite(per_cm)].any()
    ):
        raise InputError("wavenumber must lie on spectral, and be the same in all rows")
    apart = np.nan_to_num(np.abs(channels[:, None] - per_cm[0]), nan=np.inf)
    index = np.where(apart.min(axis=1) < 0.01 * step, apart.argmin(axis=1), -1)
    if (index >= 0).mean() < _LEAST_SHARE:
        raise InputError(
            f"it has {(index >= 0).sum()} of the {channels.size} channels at {channels[0]:g}-"
            f"{channels[-1]:g} cm-1, every {step:g}"
        )
    return index


def _profile(hpa: np.ndarray, values: np.ndarray, bounds: tuple[float, float]) -> np.ndarray | None:
    """By falling pressure, if it spans the troposphere."""
    known = (hpa > 0) & (hpa < 1200) & (values >= bounds[0]) & (values <= bounds[1])
    levels, first = np.unique(-hpa[known], return_index=True)
    spans = levels.size >= _LEAST_LEVELS and -levels[0] > 450 and -levels[-1] < 300
    return np.array([-levels, values[known][first]]) if spans else None


def _air(place: Places, given: dict[str, np.ndarray]) -> tuple[Air, Fallback]:
    sounding, lacks = modelled_sounding(*place.single()), Fallback(0)
    if (own := _profile(given["pressure"], given["temperature"], _PLAUSIBLE_K)) is None:
        lacks |= Fallback.TEMPERATURE
    else:
        lacks |= Fallback.TEMPERATURE if own[0, -1] > _OZONE_TOP_HPA else lacks
        above = sounding.pressure_hpa < 0.7 * own[0, -1]
        sounding = Sounding(*np.c_[own, np.array(sounding)[:, above]])
    water = typical_water(sounding)
    if (wet := _profile(given["pressure"], given["H2O_volume_mixing_ratio"], (1e-3, 1e5))) is None:
        lacks |= Fallback.HUMIDITY
    else:

        def water(hpa: np.ndarray) -> np.ndarray:
            ppmv = np.interp(-np.log(hpa), -np.log(wet[0]), np.log(wet[1]), right=np.log(4.5))
            return 1e-6 * np.exp(ppmv)

    hpa, km = float(given["surface_pressure"]), float(given["surface_altitude"])
    km = km if -1 < km < 9 else np.nan
    if not 300 < hpa < 1100:
        hpa, lacks = (
            1013.25 * np.exp(-np.nan_to_num(km) / _SCALE_HEIGHT_KM),
            lacks | Fallback.SURFACE_PRESSURE,
        )
    km = _SCALE_HEIGHT_KM * np.log(1013.25 / hpa) if np.isnan(km) else km
    year = 2000 + float(place.seconds) / 3.15576e7
    return Air.of(sounding, water, (hpa, km), float(place.latitude_deg), year), lacks


def _prepare(
    recipe: ThermalRecipe,
    channels: np.ndarray,
    number: int,
    place: Places,
    given: dict[str, np.ndarray],
) -> Prepared:
    limits, priors = recipe.limits, recipe.priors
    zenith_deg, cloud = abs(float(given["zenith"])), float(given["cloud_fraction"])
    lacks = Fallback(0) if 0 <= cloud <= 1 else Fallback.CLOUDS
    kelvin = brightness_temperature(channels, given["radiance"])
    known = (kelvin > 100) & (kelvin < 400)
    sound = np.isfinite(place.seconds) and zenith_deg < _STEEPEST_VIEW_DEG and not given["flagged"]
    for status, holds in (
        (Status.BAD_GEOLOCATION_OR_FLAG, not sound),
        (Status.TOO_FEW_MEASUREMENTS, known.mean() < _LEAST_SHARE),
        (Status.CLOUDY, limits.cloud_fraction < cloud <= 1),
    ):
        if holds:
            return Prepared(number, place, zenith_deg, cloud, lacks, False, None, status)

    air, missing = _air(place, given)
    surface_k = float(given["surface_temperature"])
    doubtful = bool(missing & (Fallback.TEMPERATURE | Fallback.HUMIDITY) or lacks)
    doubtful |= bool(given["surface_altitude"] < 0)
    if not limits.skin_k[0] < surface_k < limits.skin_k[1]:
        doubtful, missing = True, missing | Fallback.SURFACE_TEMPERATURE
        surface_k = np.median(kelvin[known][-max(4, known.sum() // 20) :])
    emissivity = given["surface_emissivity"]
    if not ((emissivity > 0.3) & (emissivity <= 1)).all():
        emissivity, missing = (
            np.full(channels.size, priors.emissivity),
            missing | Fallback.EMISSIVITY,
        )
    pixel = Pixel(
        air=air,
        surface_k=np.float64(surface_k),
        surface_is_guessed=np.bool(missing & Fallback.SURFACE_TEMPERATURE),
        emissivity=emissivity,
        view_cosine=np.cos(np.radians(zenith_deg)),
        radiance=np.where(known, given["radiance"], 0.0),
        used=known,
        climatological_covariance=air.climatological_covariance(),
    )
    return Prepared(number, place, zenith_deg, cloud, lacks | missing, doubtful, pixel)


def prepared_pixels(
    dataset: xr.Dataset, recipe: ThermalRecipe, first_row: int = 0
) -> Iterator[Prepared]:
    """Raises an `InputError` before the first one if the dataset cannot be used."""
    needs.require(dataset, needs.THERMAL)
    dataset = with_true_wavenumbers(dataset)
    channels = recipe.instrument.channels_per_cm(recipe.spectral.range_per_cm)
    index = _on_channels(dataset, channels, recipe.instrument.channel_step_per_cm)
    dataset, places, count = dataset.isel(spectral=index), Places.of(dataset), dataset.sizes["time"]

    def optional(name: str, units: str, *inner: str) -> np.ndarray:
        if name in dataset:
            return rows_of(dataset, name, units, *inner)
        return np.full((count, *(dataset.sizes.get(dim, 0) for dim in inner)), np.nan)

    zenith = "viewing_zenith_angle" if "viewing_zenith_angle" in dataset else "sensor_zenith_angle"
    spectral = ["spectral"] * (
        "surface_emissivity" in dataset and "spectral" in dataset.surface_emissivity.dims
    )
    emissivity = optional("surface_emissivity", "1", *spectral).reshape(count, -1)
    given = {
        "radiance": np.where(
            index >= 0, rows_of(dataset, THERMAL_RADIANCE, THERMAL_UNITS, "spectral"), np.nan
        ),
        "zenith": rows_of(dataset, zenith, "degree"),
        "flagged": integers_of(dataset, "validity", np.zeros(count)),
        "surface_emissivity": np.broadcast_to(emissivity, (count, channels.size)),
        "pressure": optional("pressure", "hPa", "vertical"),
        "temperature": optional("temperature", "K", "vertical"),
        "H2O_volume_mixing_ratio": optional("H2O_volume_mixing_ratio", "ppmv", "vertical"),
        "surface_pressure": optional("surface_pressure", "hPa"),
        "surface_altitude": optional("surface_altitude", "km"),
        "surface_temperature": optional("surface_temperature", "K"),
        "cloud_fraction": optional("cloud_fraction", "1"),
    }
    return (
        _prepare(
            recipe,
            channels,
            first_row + row,
            places.take(np.array(row)),
            {k: v[row] for k, v in given.items()},
        )
        for row in range(count)
    )
