"""The air that an occultation passes through: from its file where it has it, else modelled."""

from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

from gomosjax._files.conventions import SummaryFlag
from gomosjax.occultation.level1.records import Records
from gomosjax.physics.atmosphere.background import (
    ALTITUDE_KM,
    Background,
    hydrostatic_temperature_k,
    modelled_background,
)

_LEAST_LEVELS = 10
_PLAUSIBLE_TEMPERATURE_K = (100.0, 2500.0)
_PLAUSIBLE_LOG_RATIO = 2.5  # of air density to the model's
_FADE_KM = 10.0


class Air(NamedTuple):
    background: Background
    from_file: bool
    """Whether the file gave both density and temperature."""
    density_from_file: bool = True


def _profile(
    records: Records, altitude: str, name: str, units: str
) -> tuple[np.ndarray, np.ndarray]:
    """The positive values of a variable, by increasing altitude in km."""
    if name not in records or altitude not in records:
        return np.array([]), np.array([])
    altitude_km, values = records.values_in(altitude, "km"), records.values_in(name, units)
    known = (
        np.isfinite(values) & (values > 0) & (altitude_km >= 0) & (altitude_km <= ALTITUDE_KM[-1])
    )
    altitude_km, first = np.unique(altitude_km[known], return_index=True)
    return altitude_km, values[known][first]


def air_of(records: Records, time: np.datetime64, latitude_deg: float, longitude_deg: float) -> Air:
    """Continue the file's profiles with NRLMSISE-00."""
    model = modelled_background(time, latitude_deg, longitude_deg)
    log_model = np.log(model.air_density_cm3)
    level_km, density_cm3 = _profile(
        records, "background_altitude", "background_air_density", "molec/cm3"
    )
    log_ratio = np.log(density_cm3) - np.interp(level_km, ALTITUDE_KM, log_model)
    falls = (np.diff(density_cm3) < 0).all()
    if level_km.size < _LEAST_LEVELS or not falls or np.abs(log_ratio).max() > _PLAUSIBLE_LOG_RATIO:
        return Air(model, from_file=False, density_from_file=False)
    inside_km = np.clip(ALTITUDE_KM, level_km[0], level_km[-1])
    log_density = CubicSpline(level_km, np.log(density_cm3))(inside_km)
    density_cm3 = np.exp(log_density + log_model - np.interp(inside_km, ALTITUDE_KM, log_model))

    ray_km, ray_k = _profile(records, "altitude", "temperature", "K")
    plausible = (ray_k > _PLAUSIBLE_TEMPERATURE_K[0]) & (ray_k < _PLAUSIBLE_TEMPERATURE_K[1])
    ray_km, ray_k = ray_km[plausible], ray_k[plausible]
    if ray_km.size < 3:
        return Air(Background(density_cm3, model.temperature_k), from_file=False)
    temperature_k = np.interp(ALTITUDE_KM, ray_km, ray_k)
    fade = np.clip((ALTITUDE_KM - ray_km[-1]) / _FADE_KM, 0, 1)
    temperature_k += fade * (model.temperature_k - temperature_k)
    # The rays may end above the tropopause, but the density profile reaches the ground.
    below = slice(np.searchsorted(ALTITUDE_KM, ray_km[0]) + 1)
    temperature_k[below] = hydrostatic_temperature_k(
        ALTITUDE_KM[below], density_cm3[below], temperature_k[below][-1], latitude_deg
    )
    # Its rays were traced in this air, so it is kept even if it is only a model's.
    analysed = SummaryFlag.MODELLED_AIR not in records.summary
    return Air(Background(density_cm3, temperature_k), analysed, density_from_file=analysed)
