"""Bending angles, from the pointing data or from a table, as the arrays of a retrieval."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    BENDING,
    IMPACT,
    MIRROR_ELEVATION,
    TRACKING_ERROR,
    Variables,
    values_in,
)
from gomosjax.occultation.metadata import of_occultation, of_place
from gomosjax.occultation.temperature.recipe import BOTTOM_KM, TOP_KM, Pointing, TemperatureRecipe
from gomosjax.occultation.temperature.retrieval import Sounding
from gomosjax.occultation.temperature.sightline import Refraction, Sightline
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, Background, modelled_background
from gomosjax.physics.atmosphere.geodesy import gravity_m_s2
from gomosjax.physics.spectroscopy.air import standard_refractivity

LEAST_SAMPLES, MOST_SAMPLES = 20, 16384
_LEAST_BUCKET = 512
_CALIBRATION_KM = 65.0
_PLAUSIBLE_RATIO = (0.7, 1.4)  # of a measured bending to the background's
_CLEAR_SIGMAS = 10.0


class Measured(NamedTuple):
    """One profile of bending, with what its row of the output needs."""

    sounding: Sounding
    variables: Variables
    windows: Mapping[str, np.ndarray] | None = None
    """Of the cross-correlation, by increasing `height_km`."""


def sounding_of(
    samples: Mapping[str, np.ndarray],
    earth_km: float,
    latitude_deg: float,
    refractivity: float,
    background: Background,
) -> Sounding:
    """Pad the samples that lie on the grid and have a weight."""
    height_km = samples["height_km"]
    kept = (samples["weight"] > 0) & (height_km > BOTTOM_KM) & (height_km < TOP_KM)
    if (count := int(kept.sum())) > MOST_SAMPLES:
        raise InputError(f"it has {count} bending angles; the limit is {MOST_SAMPLES}")
    size = max(_LEAST_BUCKET, 1 << (count - 1).bit_length())
    arrays = {"spread_km": np.zeros(kept.size), "common_rad": np.zeros((kept.size, 2)), **samples}
    padded = {name: np.zeros((size, *values.shape[1:])) for name, values in arrays.items()}
    padded["height_km"][:] = TOP_KM
    for name, values in arrays.items():
        padded[name][:count] = values[kept]
    return Sounding(
        **padded,
        range_km=np.array([height_km[kept].min(initial=TOP_KM), height_km[kept].max(initial=0.0)]),
        earth_radius_km=np.float64(earth_km),
        surface_gravity_m_s2=gravity_m_s2(latitude_deg, np.zeros(())),
        refractivity=np.float64(refractivity),
        air_density_cm3=background.air_density_cm3,
        temperature_k=background.temperature_k,
    )


def _check_count(sounding: Sounding) -> None:
    if (count := np.count_nonzero(sounding.weight)) < LEAST_SAMPLES:
        raise InputError(
            f"only {count} usable bending angles lie {BOTTOM_KM:g}-{TOP_KM:g} km above "
            f"the Earth's radius; {LEAST_SAMPLES} are needed"
        )


def _check_scale(measured: np.ndarray, model: np.ndarray, noise: np.ndarray, doubt: str) -> None:
    clear = model > _CLEAR_SIGMAS * noise
    if not clear.any():
        raise InputError("its rays are too high, or too noisy, for their bending to be seen")
    ratio = np.median(measured[clear] / model[clear])
    if not _PLAUSIBLE_RATIO[0] < ratio < _PLAUSIBLE_RATIO[1]:
        raise InputError(
            f"its bending angles are {ratio:.3g} times those of the background; {doubt}"
        )


def _elevation_rad(line: Sightline, settings: Pointing) -> np.ndarray:
    records = line.view.records
    elevation_rad = records.values_in(MIRROR_ELEVATION, "rad")
    if elevation_rad.ndim != 2 or len(elevation_rad) != len(records):
        raise InputError(f"{MIRROR_ELEVATION} must have the dimensions time and pointing_sample")
    if settings.tracker_axis == "none":
        return elevation_rad
    name = f"{TRACKING_ERROR}_{settings.tracker_axis}"
    error_rad = records.values_in(name, "rad")
    if error_rad.ndim != 2 or error_rad.size % elevation_rad.size:
        raise InputError(f"{name} must have a whole number of samples for each of the mirror's")
    return elevation_rad + settings.tracker_sign * error_rad.reshape(*elevation_rad.shape, -1).mean(
        2
    )


def from_pointing(level1b: xr.Dataset, recipe: TemperatureRecipe) -> Measured:
    if MIRROR_ELEVATION not in level1b or not (np.abs(level1b[MIRROR_ELEVATION].values) > 0).any():
        raise InputError(
            "it has no pointing data; they are in N1 files of format versions 1 and 2, and not "
            "in the HARP form"
        )
    line, settings = Sightline.of(level1b, recipe.instrument), recipe.pointing
    view, refractivity = line.view, standard_refractivity(settings.wavelength_nm)
    elevation_rad = _elevation_rad(line, settings)
    phase = (np.arange(elevation_rad.shape[1]) + 0.5) / elevation_rad.shape[1]
    known = (elevation_rad > 0) & (elevation_rad < np.pi)
    seconds = (line.start_s[:, None] + view.exposure_s * phase)[known]
    bending_rad = elevation_rad[known] - line.tilt_rad(seconds) - line.straight_rad(seconds)

    refraction = line.refraction(refractivity)
    model_km = line.altitude_km(refraction, seconds)
    model_rad, high = refraction.bending_rad(model_km), model_km > _CALIBRATION_KM
    if high.sum() < LEAST_SAMPLES:
        raise InputError(
            f"it has {high.sum()} pointing samples above {_CALIBRATION_KM:g} km, and "
            f"{LEAST_SAMPLES} are needed to find the unbent star"
        )
    # This removes most of the offset, so that the heights are right. The rest is fitted later.
    bending_rad -= np.median((bending_rad - model_rad)[high])
    magnification = refraction.magnification(model_km, line.orbit_km(seconds))
    noise_rad = np.full(seconds.size, 1e-6 * settings.noise_urad)
    doubt = "its pointing fields do not mean what we take them to"
    _check_scale(bending_rad, model_rad, noise_rad, doubt)
    drift = settings.drift_urad_per_s * (seconds - seconds[high].mean())
    common_urad = np.stack([np.full(seconds.size, settings.offset_urad), drift], axis=1)
    samples = {
        "height_km": line.height_km(seconds, bending_rad),
        "bending_rad": bending_rad,
        "weight": (noise_rad * magnification) ** -2,
        "common_rad": 1e-6 * common_urad * magnification[:, None],
    }
    sounding = sounding_of(samples, view.earth_km, view.place[0], refractivity, view.air.background)
    _check_count(sounding)
    return Measured(sounding, of_occultation(view, line.obliquity_deg))


def _scalar(row: xr.Dataset, name: str, units: str, least: float, most: float) -> float:
    value = values_in(row, name, units)
    if value.ndim or not least <= value <= most:
        raise InputError(f"{name} must be one number from {least:g} to {most:g} {units}")
    return float(value)


def from_table(row: xr.Dataset, recipe: TemperatureRecipe) -> Measured:
    """From one row of a dataset of bending angles."""
    if "datetime" not in row or row.datetime.dtype.kind != "M" or row.datetime.isnull().any():
        raise InputError("it has no datetime")
    latitude = _scalar(row, "latitude", "degree", -90, 90)
    longitude = _scalar(row, "longitude", "degree", -360, 360)
    refractivity = standard_refractivity(_scalar(row, "wavelength", "nm", 240, 1690))
    earth_km = _scalar(row, "earth_radius", "km", 6300, 6450)
    impact_km, bending_rad = values_in(row, IMPACT, "km"), values_in(row, BENDING, "rad")
    noise_rad = np.full(bending_rad.shape, 1e-6 * recipe.pointing.noise_urad)
    if f"{BENDING}_uncertainty" in row:
        noise_rad = values_in(row, f"{BENDING}_uncertainty", "rad")
    if bending_rad.ndim != 1 or not impact_km.shape == bending_rad.shape == noise_rad.shape:
        raise InputError(f"{IMPACT}, {BENDING} and its uncertainty must lie on time and vertical")
    known = np.isfinite(impact_km + bending_rad + noise_rad)
    if (noise_rad[known] < 1e-12).any():
        raise InputError(f"{BENDING}_uncertainty must be positive")
    samples = {
        "height_km": impact_km[known] - earth_km,
        "bending_rad": bending_rad[known],
        "weight": noise_rad[known] ** -2,
    }
    time = row.datetime.values.ravel()[0]
    background = modelled_background(time, latitude, longitude)
    sounding = sounding_of(samples, earth_km, latitude, refractivity, background)
    _check_count(sounding)
    rays = Refraction.of(background, refractivity, earth_km)
    table = rays.impact_km(ALTITUDE_KM), rays.bending_rad(ALTITUDE_KM)
    model_rad = np.interp(impact_km[known], *table, left=0.0)
    doubt = "check their sign and unit, and the Earth's radius"
    _check_scale(bending_rad[known], model_rad, noise_rad[known], doubt)
    return Measured(sounding, of_place(time, latitude, longitude))
