"""What sondes, lidars and ground totals share, and the checks of a sonde's flight."""

from collections.abc import Mapping
from enum import IntFlag
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid
from scipy.ndimage import median_filter

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    DU_PER_MPA,
    OZONE_COLUMN,
    OZONE_PRESSURE,
    bit_field,
    enumeration,
    label,
    quantity,
)
from gomosjax.physics.atmosphere.geodesy import geometric_altitude_m

CELSIUS_K = 273.15
LEVELS = ("time", "vertical")
_OZONE_MPA, _PRESSURE_HPA, _TEMPERATURE_K = (-1.0, 40.0), (0.3, 1100.0), (150.0, 340.0)
_HEIGHT_M = (-500.0, 55e3)
_MOST_IMPOSSIBLE_SHARE = 0.05
_LEAST_LEVELS = 5
_METRES_PER_K = 29.271  # the scale height
_ABORTED_HPA = 30.0
_WIDEST_BRIDGE = 0.3  # in the logarithm of pressure: 2 km
_GAP_STEPS = 8  # of the usual step; old flights have few levels
_SPIKE = 0.2  # in that logarithm too
_MOST_COLUMN_DU, _LEAST_PEAK_MPA = 700.0, 0.05


class FlightFlag(IntFlag):
    ABORTED = 1
    WIDE_GAP = 2


class Site(NamedTuple):
    name: str
    sensor: str
    latitude_deg: float
    longitude_deg: float
    height_m: float = np.nan

    def variables(self, time: np.ndarray | np.datetime64) -> dict[str, xr.Variable]:
        if not (abs(self.latitude_deg) <= 90 and -180 <= self.longitude_deg <= 360):
            raise InputError(
                f"latitude {self.latitude_deg:g} and longitude {self.longitude_deg:g} are no place"
            )
        times = np.atleast_1d(time).astype("datetime64[ns]")
        east = self.longitude_deg - 360 * (self.longitude_deg > 180)
        rows, ones = ["time"], np.ones(times.size)
        return {
            "datetime": label(rows, times, "UTC"),
            "latitude": quantity(rows, self.latitude_deg * ones, "degree_north", "of the site"),
            "longitude": quantity(rows, east * ones, "degree_east", "of the site"),
            "site_name": label(rows, np.full(times.size, self.name[:100]), "the station"),
            "sensor_name": label(rows, np.full(times.size, self.sensor[:100]), "the instrument"),
        }


class Flight(NamedTuple):
    """In the order of the file, with NaN for what is missing."""

    pressure_hpa: Float[np.ndarray, " level"]
    ozone_mpa: Float[np.ndarray, " level"]
    temperature_k: Float[np.ndarray, " level"]
    geopotential_m: Float[np.ndarray, " level"]


def possible(
    values: np.ndarray, bounds: tuple[float, float], what: str, units: str, hint: str = ""
) -> np.ndarray:
    """A few impossible values are stray fills, and become NaN. Many mean a wrong column."""
    wrong = (values < bounds[0]) | (values > bounds[1])
    if wrong.sum() > max(1, _MOST_IMPOSSIBLE_SHARE * np.isfinite(values).sum()):
        raise InputError(
            f"its {what} is impossible: {wrong.sum()} of {values.size} values lie outside "
            f"{bounds[0]:g} to {bounds[1]:g} {units}, such as {values[wrong][0]:g}{hint}"
        )
    return np.where(wrong, np.nan, values)


def _cleaned(flight: Flight, others: Mapping[str, np.ndarray]) -> Flight:
    copies = [name for name, values in others.items() if (values == flight.ozone_mpa).mean() > 0.9]
    hint = f"; that column repeats {' and '.join(copies)}" if copies else ""
    flight = Flight(
        possible(flight.pressure_hpa, _PRESSURE_HPA, "pressure", "hPa"),
        possible(flight.ozone_mpa, _OZONE_MPA, "ozone partial pressure", "mPa", hint),
        possible(flight.temperature_k, _TEMPERATURE_K, "temperature", "K"),
        possible(flight.geopotential_m, _HEIGHT_M, "height", "m"),
    )
    usable = np.flatnonzero(np.isfinite(flight.pressure_hpa + flight.ozone_mpa))
    if usable.size < _LEAST_LEVELS:
        raise InputError(f"only {usable.size} of its levels have a pressure and ozone")
    height = np.log(flight.pressure_hpa[usable])
    spikes = np.abs(height - median_filter(height, 5, mode="nearest")) > _SPIKE
    flight.pressure_hpa[usable[spikes]], usable = np.nan, usable[~spikes]
    hpa = flight.pressure_hpa[usable]
    if hpa.argmin() < hpa.argmax():  # listed from the top down
        return _cleaned(Flight(*(values[::-1] for values in flight)), {})
    burst = usable[np.flatnonzero(hpa == hpa.min())[-1]]
    return Flight(*(values[usable[0] : burst + 1] for values in flight))


def sonde(
    site: Site,
    time: np.ndarray | np.datetime64,
    flight: Flight,
    reported_du: float,
    others: Mapping[str, np.ndarray] | None = None,
) -> xr.Dataset:
    """The ascent. Levels without ozone are left out, but for one that marks each wide gap."""
    flight = _cleaned(flight, others or {})
    usable = np.flatnonzero(np.isfinite(flight.pressure_hpa + flight.ozone_mpa))
    height = -np.log(flight.pressure_hpa[usable])
    column_du = DU_PER_MPA * np.trapezoid(flight.ozone_mpa[usable], height)
    if column_du > _MOST_COLUMN_DU or flight.ozone_mpa[usable].max() < _LEAST_PEAK_MPA:
        raise InputError(f"its ozone is impossible: the column is {column_du:.4g} DU")
    step = np.diff(height)
    lost = (np.diff(usable) > 1) | (step > _GAP_STEPS * np.median(np.abs(step)))
    gaps = np.flatnonzero(lost & (step > _WIDEST_BRIDGE)) + 1
    table = np.array(flight)[:, usable]
    for values in table[2:]:
        known = np.flatnonzero(np.isfinite(values))
        if known.size:
            order = known[np.argsort(height[known])]
            between = np.interp(height, height[order], values[order], left=np.nan, right=np.nan)
            values[:] = np.where(np.isnan(values), between, values)
    if np.isnan(table[3]).all():  # the hypsometric equation, for dry air
        table[3] = site.height_m + _METRES_PER_K * cumulative_trapezoid(table[2], height, initial=0)
    markers = (table[:, gaps - 1] + table[:, gaps]) / 2 * np.array([[1], [np.nan], [1], [1]])
    hpa, mpa, kelvin, geopotential_m = np.insert(table, gaps, markers, axis=1)[:, None]
    flags = FlightFlag.ABORTED * bool(hpa.min() > _ABORTED_HPA) | FlightFlag.WIDE_GAP * (
        gaps.size > 0
    )
    altitude_m = geometric_altitude_m(site.latitude_deg, geopotential_m)
    rows = ["time"]
    return xr.Dataset(
        site.variables(time)
        | {
            "pressure": quantity(LEVELS, hpa, "hPa", "in the order of the ascent"),
            "altitude": quantity(LEVELS, altitude_m, "m", "from the geopotential height"),
            "temperature": quantity(LEVELS, kelvin, "K", "of the air"),
            OZONE_PRESSURE: quantity(LEVELS, mpa, "mPa", "without any correction factor"),
            OZONE_COLUMN: quantity(rows, [column_du], "DU", "up to the burst, across any gaps"),
            f"{OZONE_COLUMN}_reported": quantity(
                rows, [reported_du], "DU", "the same, as the file's heading gives it"
            ),
            "burst_pressure": quantity(rows, [hpa.min()], "hPa", "of the last level with ozone"),
            "validity": bit_field(rows, [flags], FlightFlag, "why the flight is flagged"),
            "status": enumeration(rows, [bool(flags)], ("ok", "flagged"), "of the flight"),
        }
    )


def lidar(site: Site, time: np.ndarray | np.datetime64, **profiles: np.ndarray) -> xr.Dataset:
    """One profile, from altitude_m, ozone_cm3, error_cm3, resolution_m and any air."""
    name = "O3_number_density"
    possible(profiles["ozone_cm3"], (-2e13, 2e13), "ozone density", "per cm3")
    if not np.nanmax(profiles["ozone_cm3"], initial=0) > 1e9:
        raise InputError("its ozone density is impossible: no value exceeds 1e9 per cm3")
    if not 200 < np.nanmax(profiles["altitude_m"], initial=0) < 1e5:
        raise InputError("its altitudes cannot be in metres")
    layout = {
        "altitude_m": ("altitude", "m", "above sea level"),
        "ozone_cm3": (name, "molec/cm3", "by lidar"),
        "error_cm3": (f"{name}_uncertainty", "molec/cm3", "1 sigma"),
        "resolution_m": (f"{name}_vertical_resolution", "m", "as the file gives it"),
        "air_cm3": ("number_density", "molec/cm3", "of the air"),
        "temperature_k": ("temperature", "K", "of the air"),
    }
    variables = site.variables(time)
    for key, values in profiles.items():
        if np.isfinite(values).any():
            variables[layout[key][0]] = quantity(LEVELS, values[None], *layout[key][1:])
    return xr.Dataset(variables)
