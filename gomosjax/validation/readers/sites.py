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
    OZONE_DENSITY,
    OZONE_PRESSURE,
    bit_field,
    enumeration,
    label,
    quantity,
)
from gomosjax._files.limits import (
    OZONE_LIMITS,
    TOTAL_DU,
    is_fill,
    possible,
    repeats,
    without_fills,
)
from gomosjax.physics.atmosphere.geodesy import geometric_altitude_m

CELSIUS_K = 273.15
LEVELS = ("time", "vertical")
_PRESSURE_HPA, _TEMPERATURE_K, _HEIGHT_M = (0.3, 1100.0), (150.0, 340.0), (-500.0, 55e3)
_LEAST_LEVELS = 5
_METRES_PER_K = 29.271  # the scale height
_ABORTED_HPA = 30.0
_WIDEST_BRIDGE = 0.3  # in the logarithm of pressure: 2 km
_WIDEST_HOLD = 0.06  # in that logarithm too: 500 m
_SPIKE = 0.2  # and this
_GAP_STEPS = 8  # of the usual step; old flights have few levels
_MOST_COLUMN_DU, _LEAST_PEAK_MPA = 700.0, 0.05
_NEVER_EMPTY_HPA, _TROPOSPHERE_HPA, _HOLE_DEG = 25.0, 150.0, -50.0
"""In the stratosphere, a cell that reads zero has stopped, unless it is in the Antarctic hole."""
_SCALE_HEIGHT_M = 7000.0
_PLAUSIBLE_DU = {10.0: (50, 700), 30.0: (25, 600), 100.0: (4, 350), 300.0: (0, 100)}
"""The least and the most ozone from the ground up to each pressure in hPa, with a wide margin."""
_COLUMN_AGREEMENT, _TOTAL_AGREEMENT = 1.15, 1.4
"""Ratios to the file's own column, and to a total whose part above the burst we must estimate."""


class FlightFlag(IntFlag):
    ABORTED = 1
    WIDE_GAP = 2
    IMPLAUSIBLE_COLUMN = 4
    CONTRADICTS_ITS_OWN_TOTAL = 8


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


def _possible_values(
    flight: Flight, others: Mapping[str, np.ndarray], latitude_deg: float
) -> Flight:
    copies = [name for name, values in others.items() if (values == flight.ozone_mpa).mean() > 0.9]
    hint = f"; that column repeats {' and '.join(copies)}" if copies else ""
    # 999.9 hPa and 9999 m can be true, but a rising balloon does not keep coming back to them.
    hpa, metres = (
        np.where(is_fill(values, 999) & repeats(values), np.nan, values)
        for values in (flight.pressure_hpa, flight.geopotential_m)
    )
    may_be_empty = (hpa > _NEVER_EMPTY_HPA) & (
        (hpa > _TROPOSPHERE_HPA) | (latitude_deg < _HOLE_DEG)
    )
    mpa = np.where(
        (flight.ozone_mpa <= 0) & ~may_be_empty & (flight.ozone_mpa > -1), np.nan, flight.ozone_mpa
    )
    # Any real height is near that of its pressure in a standard air; zero or km are not.
    usual_m = _SCALE_HEIGHT_M * np.log(1013 / np.where(hpa > 0, hpa, np.nan))
    is_astray = (np.abs(metres - usual_m) > 2000 + 0.25 * usual_m) & (metres < usual_m)
    metres = np.where(is_astray, np.nan, metres)
    return Flight(
        possible(hpa, _PRESSURE_HPA, "pressure", "hPa"),
        possible(mpa, OZONE_LIMITS[OZONE_PRESSURE], "ozone partial pressure", "mPa", hint),
        possible(flight.temperature_k, _TEMPERATURE_K, "temperature", "K"),
        possible(metres, _HEIGHT_M, "height", "m"),
    )


def _ascent(flight: Flight) -> Flight:
    """From the ground to the burst, with NaN for stray pressures."""
    usable = np.flatnonzero(np.isfinite(flight.pressure_hpa + flight.ozone_mpa))
    if usable.size < _LEAST_LEVELS:
        raise InputError(f"only {usable.size} of its levels have a pressure and ozone")
    known = np.flatnonzero(np.isfinite(flight.pressure_hpa))
    height = np.log(flight.pressure_hpa[known])
    spikes = known[np.abs(height - median_filter(height, 5, mode="nearest")) > _SPIKE]
    flight.pressure_hpa[spikes], usable = np.nan, np.setdiff1d(usable, spikes)
    hpa = flight.pressure_hpa[usable]
    if not hpa.size:
        raise InputError("its pressures jump about at every level with ozone")
    if hpa.argmin() < hpa.argmax():  # listed from the top down
        return _ascent(Flight(*(values[::-1] for values in flight)))
    burst = usable[np.flatnonzero(hpa == hpa.min())[-1]]
    return Flight(*(values[: burst + 1] for values in flight))


def _bridged(height: np.ndarray, values: np.ndarray, held: float = 0.0) -> np.ndarray:
    """With gaps interpolated, and the ends held for a short way."""
    known = np.flatnonzero(np.isfinite(values + height))
    if not known.size:
        return values
    order = known[np.argsort(height[known])]
    near = (height >= height[order[0]] - held) & (height <= height[order[-1]] + held)
    between = np.interp(height, height[order], values[order])
    return np.where(np.isnan(values) & near, between, values)


def _with_heights(flight: Flight, ground_m: float) -> Flight:
    """Missing heights come from the hypsometric equation for dry air, as far as temperatures go."""
    height = -np.log(flight.pressure_hpa)
    metres, kelvin = (_bridged(height, v) for v in (flight.geopotential_m, flight.temperature_k))
    if np.nanmax(metres, initial=0) < 100:  # what is left of heights in km
        metres = np.full_like(metres, np.nan)
    if np.isnan(metres).all():
        metres[np.isfinite(height).argmax()] = ground_m
    held_k = _bridged(height, kelvin, _WIDEST_HOLD)
    if (known := np.isfinite(held_k + height)).any():
        risen_m = np.full_like(height, np.nan)
        risen_m[known] = _METRES_PER_K * cumulative_trapezoid(
            held_k[known], height[known], initial=0
        )
        metres = np.where(
            np.isnan(metres), risen_m + _bridged(height, metres - risen_m, 99), metres
        )
    return flight._replace(temperature_k=kelvin, geopotential_m=metres)


def _doubts(
    column_du: float, gaps_du: float, top: Flight, reported_du: float, total_du: float
) -> FlightFlag:
    """A flight's column against what is possible, and against the file's own figures.

    Stations differ in whether their column has the gaps in it, or the ozone above the burst. That
    is estimated from a constant mixing ratio.
    """

    def differ(ours: float, theirs: float, ratio: float) -> bool:
        return bool(ours > ratio * theirs + 2 or theirs > ratio * ours + 2)

    top_hpa, flags = top.pressure_hpa.min(), FlightFlag(0)
    heights, limits = np.log(list(_PLAUSIBLE_DU)), np.transpose(list(_PLAUSIBLE_DU.values()))
    least, most = (np.interp(np.log(top_hpa), heights, each) for each in limits)
    if not least <= column_du <= most:
        flags |= FlightFlag.IMPLAUSIBLE_COLUMN
    whole_du = column_du + DU_PER_MPA * np.median(top.ozone_mpa)
    against = all(
        differ(du, reported_du, _COLUMN_AGREEMENT) for du in (column_du, column_du - gaps_du)
    )
    is_total = column_du < reported_du < _COLUMN_AGREEMENT * whole_du and top_hpa <= _ABORTED_HPA
    if (against and not is_total) or (
        top_hpa <= 20 and differ(whole_du, total_du, _TOTAL_AGREEMENT)
    ):
        flags |= FlightFlag.CONTRADICTS_ITS_OWN_TOTAL
    return flags


def sonde(
    site: Site,
    time: np.ndarray | np.datetime64,
    flight: Flight,
    reported_du: float,
    others: Mapping[str, np.ndarray] | None = None,
    total_du: float = np.nan,
) -> xr.Dataset:
    """The ascent. Levels without ozone are left out, but for one that marks each wide gap.

    `reported_du` is the file's own column up to the burst, and `total_du` its total of that day.
    """
    given = np.isfinite(flight.pressure_hpa + flight.ozone_mpa).sum()
    flight = _possible_values(flight, others or {}, site.latitude_deg)
    removed = given - np.isfinite(flight.pressure_hpa + flight.ozone_mpa).sum()
    ground_m = site.height_m if _HEIGHT_M[0] < site.height_m < 9e3 else np.nan
    flight = _with_heights(_ascent(flight), ground_m)
    usable = np.flatnonzero(np.isfinite(flight.pressure_hpa + flight.ozone_mpa))
    table = np.array(flight)[:, usable]
    step = np.diff(-np.log(table[0]))
    layers_du = DU_PER_MPA * step * (table[1, 1:] + table[1, :-1]) / 2
    column_du = layers_du.sum()
    if column_du > _MOST_COLUMN_DU or table[1].max() < _LEAST_PEAK_MPA:
        raise InputError(f"its ozone is impossible: the column is {column_du:.4g} DU")
    skips = np.diff(usable) > 1
    lost = skips | (step > _GAP_STEPS * np.median(np.abs(step)))
    gaps = np.flatnonzero(lost & (step > _WIDEST_BRIDGE)) + 1
    markers = (table[:, gaps - 1] + table[:, gaps]) / 2 * np.array([[1], [np.nan], [1], [1]])
    hpa, mpa, kelvin, geopotential_m = np.insert(table, gaps, markers, axis=1)[:, None]

    reported_du = float(without_fills(np.array(reported_du), 99.9)) if reported_du > 0 else np.nan
    total_du = float(without_fills(np.array(total_du), 99))
    total_du = total_du if TOTAL_DU[0] <= total_du <= TOTAL_DU[1] else np.nan
    top = Flight(*table[:, -3:])
    flags = _doubts(column_du, layers_du[lost].sum(), top, reported_du, total_du)
    flags |= FlightFlag.ABORTED * bool(hpa.min() > _ABORTED_HPA)
    flags |= FlightFlag.WIDE_GAP * (gaps.size > 0)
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
            "removed_levels": label(
                rows, np.array([removed], np.int32), "for fills or impossible values"
            ),
            "validity": bit_field(rows, [flags], FlightFlag, "why the flight is flagged"),
            "status": enumeration(rows, [bool(flags)], ("ok", "flagged"), "of the flight"),
        }
    )


def lidar(site: Site, time: np.ndarray | np.datetime64, **profiles: np.ndarray) -> xr.Dataset:
    """One profile, from altitude_m, ozone_cm3, error_cm3, resolution_m and any air."""
    name, most_cm3 = OZONE_DENSITY, OZONE_LIMITS[OZONE_DENSITY][1]
    limits = {
        "altitude_m": ((_HEIGHT_M[0], 1e5), "altitude", "m"),
        "ozone_cm3": ((-most_cm3, most_cm3), "ozone density", "per cm3"),
        "air_cm3": ((1e14, 4e19), "air", "per cm3"),
        "temperature_k": ((130.0, 340.0), "temperature", "K"),
    }
    profiles |= {key: possible(profiles[key], *limits[key]) for key in limits.keys() & profiles}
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
