"""The sound records of an occultation, and the sphere that best fits the Earth beneath them."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import needs
from gomosjax._files.conventions import REFERENCE_ALTITUDE_M, values_in
from gomosjax._files.times import to_seconds
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.level1.background import Air, air_of
from gomosjax.occultation.level1.records import LONGEST_GAP_S, Records
from gomosjax.physics.atmosphere.geodesy import curvature_radius_km, local_axes, surface_position_km

LEAST_RAYS = 8
_LEAST_STEP_KM = 0.01
_FASTEST_KM_S = 5.0  # of a tangent point's fall, seen from a low orbit
_DEFAULT_RAY_NM = 500.0
# The air of this time and place is near the mean over the globe and the year.
_USUAL_TIME, _USUAL_PLACE = np.datetime64("2000-04-15T12:00", "ns"), (45.0, 0.0)


class Fallback(IntFlag):
    """What the input lacked."""

    AIR = 1
    TEMPERATURE = 2
    TIME = 4
    PLACE = 8
    SATELLITE_ALTITUDE = 16
    """Like the next, it matters only for a star."""
    RAY_MOTION = 32


def is_tracked(level1b: xr.Dataset, instrument: Instrument) -> bool:
    """Whether it follows a star, and each record has its time and its line of sight."""
    return instrument.source == "star" and not needs.lacking(level1b, needs.GEOLOCATION)


def ordered_records(level1b: xr.Dataset, top_km: float) -> np.ndarray:
    """As `located_records`, where there are only the altitudes to go by."""
    altitude_km = values_in(level1b, "altitude", "km")
    usable = (altitude_km > 0) & (altitude_km <= top_km)
    if "validity" in level1b:
        usable &= level1b.variables["validity"].values == 0
    rows = np.flatnonzero(usable)
    if rows.size and altitude_km[rows[0]] > altitude_km[rows[-1]]:
        rows = rows[::-1]
    # Sorting would mix two occultations into one profile.
    if (np.diff(altitude_km[rows]) < _LEAST_STEP_KM).any():
        raise InputError(
            f"its altitudes must rise or fall by at least {1e3 * _LEAST_STEP_KM:g} m from record "
            "to record; sort and bin the scans of one occultation, and give several occultations "
            "as several datasets, or with a datetime_start for each record"
        )
    return rows


def located_records(level1b: xr.Dataset, top_km: float) -> np.ndarray:
    """The unflagged records under the top whose place makes sense, from the lowest upward."""
    seconds, altitude_km = (
        to_seconds(level1b.variables["datetime_start"].values),
        values_in(level1b, "altitude", "km"),
    )
    usable = np.isfinite(seconds) & (altitude_km > 0) & (altitude_km <= top_km)
    if "validity" in level1b:
        usable &= level1b.variables["validity"].values == 0
    for name, most in (("latitude", 90), ("longitude", 360)):
        for prefix in ("", "sensor_"):
            usable &= np.abs(values_in(level1b, prefix + name, "degree")) <= most
    usable &= np.abs(values_in(level1b, "sensor_altitude", "km") - 1100) < 900
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(seconds[rows], kind="stable")]
    if rows.size < 2:
        return rows
    rows = rows[::-1] if np.median(np.diff(altitude_km[rows])) < 0 else rows

    # Keep the longest chain in which the ray climbs at a possible speed. That drops a record
    # with a wrong time or altitude, and the return leg of a star that sets and rises again.
    altitude_km, seconds = altitude_km[rows], seconds[rows]

    def possible(rise_km: np.ndarray, wait_s: np.ndarray) -> np.ndarray:
        slow_enough = rise_km <= _FASTEST_KM_S * np.abs(wait_s)
        return (rise_km >= _LEAST_STEP_KM) & slow_enough & (np.abs(wait_s) < LONGEST_GAP_S)

    if possible(np.diff(altitude_km), np.diff(seconds)).all():
        return rows
    length, previous = np.ones(rows.size, int), np.full(rows.size, -1)
    for row in range(1, rows.size):
        follows = possible(altitude_km[row] - altitude_km[:row], seconds[row] - seconds[:row])
        if follows.any():
            previous[row] = np.argmax(follows * length[:row])
            length[row] = length[previous[row]] + 1
    chain = [int(length.argmax())]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return rows[chain[::-1]]


def _setting(
    records: Records, name: str, units: str, default: float, bounds: tuple[float, float]
) -> float:
    value = float(records.values_in(name, units)) if name in records else np.nan
    if np.isnan(value):
        return default
    if not bounds[0] <= value <= bounds[1]:
        raise InputError(f"{name} is {value:g} {units}, outside {bounds[0]:g} to {bounds[1]:g}")
    return value


def _angle(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.arccos(np.vecdot(one, other) / np.sqrt(np.vecdot(one, one) * np.vecdot(other, other)))


def _lacks_of(air: Air) -> Fallback:
    lacks = Fallback(0) if air.from_file else Fallback.TEMPERATURE
    return lacks if air.density_from_file else lacks | Fallback.AIR


class View(NamedTuple):
    """How some records see the atmosphere. Make it with `of` or `assumed`."""

    records: Records
    reference: int
    """The record whose time and place stand for the profile."""
    time: np.datetime64
    place: tuple[float, float]
    """Its latitude and longitude. They and the time are stand-ins if `fallback` says so."""
    fallback: Fallback
    instrument: Instrument
    elapsed_s: np.ndarray
    """From the first record; negative if the source sets."""
    air: Air
    earth_km: float
    """The radius of curvature along the line of sight."""
    orbit_km: np.ndarray
    """From the centre of curvature to the satellite."""
    tilt_rad: np.ndarray
    """The angle of the line of sight from the geodetic nadir, less that from the centre."""
    sideways_km_s: np.ndarray
    exposure_s: float
    ray_delay_s: float
    ray_nm: float

    @classmethod
    def of(cls, records: Records, instrument: Instrument) -> "View":
        def both(name: str, units: str) -> np.ndarray:
            return np.array([records.values_in(prefix + name, units) for prefix in ("", "sensor_")])

        places = both("latitude", "degree"), both("longitude", "degree")
        altitude_km, axes = both("altitude", "km"), local_axes(*places)
        reference = int(np.abs(altitude_km[0] - REFERENCE_ALTITUDE_M / 1e3).argmin())
        place = places[0][0, reference], places[1][0, reference]
        tangent_km, satellite_km = surface_position_km(*places) + altitude_km[..., None] * axes[2]
        east, north, up = axes[:, 0]
        sight_km = tangent_km - satellite_km
        across = np.cross(up, sight_km)
        range_km = np.linalg.norm(across, axis=1)
        if (range_km < 500).any():
            raise InputError(
                "its geolocation is not that of a limb view: the satellite is over the ray"
            )
        azimuth = np.arctan2(*(sight_km[reference] @ axis[reference] for axis in (east, north)))
        earth_km = curvature_radius_km(place[0], np.degrees(azimuth))
        inward_km = sight_km - (earth_km + altitude_km[0])[:, None] * up
        times = records["datetime_start"]
        velocity_km_s = np.gradient(tangent_km, to_seconds(times), axis=0)
        exposure_s = _setting(records, "datetime_length", "s", instrument.exposure_s, (0.01, 1))
        air = air_of(records, times[reference], *place)
        return cls(
            records,
            reference,
            times[reference],
            place,
            _lacks_of(air),
            instrument,
            to_seconds(times) - to_seconds(times)[0],
            air,
            earth_km,
            orbit_km=np.linalg.norm(inward_km, axis=1),
            tilt_rad=_angle(sight_km, -axes[2, 1]) - _angle(sight_km, inward_km),
            sideways_km_s=np.abs(np.vecdot(velocity_km_s, across)) / range_km,
            exposure_s=exposure_s,
            ray_delay_s=_setting(records, "ray_delay", "s", exposure_s / 2, (0, exposure_s)),
            ray_nm=_setting(records, "ray_wavelength", "nm", _DEFAULT_RAY_NM, (240, 1000)),
        )

    @classmethod
    def assumed(cls, records: Records, instrument: Instrument) -> "View":
        """For records that are not `is_tracked`. It takes what they have, and assumes the rest.

        The Earth has its mean curvature at the latitude. A star sets vertically, and without times
        one exposure follows another without a pause.
        """
        count, altitude_km = len(records), records.values_in("altitude", "km")
        reference = int(np.abs(altitude_km - REFERENCE_ALTITUDE_M / 1e3).argmin())

        def given(name: str, units: str, least: float, most: float) -> float | None:
            values = records.values_in(name, units) if name in records else np.nan
            value = float(np.broadcast_to(values, count)[reference])
            if value < least or value > most:
                raise InputError(f"{name} is {value:g} {units}, outside {least:g} to {most:g}")
            return None if np.isnan(value) else value

        times = np.full(count, np.datetime64("NaT", "ns"))
        if "datetime_start" in records:
            times[:] = records["datetime_start"]
        time, lacks = times[reference], Fallback(0)
        if np.isnat(time):
            time, lacks = _USUAL_TIME, Fallback.TIME
        north, east = given("latitude", "degree", -90, 90), given("longitude", "degree", -360, 360)
        if north is None or east is None:
            (north, east), lacks = _USUAL_PLACE, lacks | Fallback.PLACE

        satellite_km, exposure_s = instrument.satellite_altitude_km, instrument.exposure_s
        elapsed_s = exposure_s * np.arange(count)
        if instrument.source == "star":
            exposure_s = _setting(records, "datetime_length", "s", exposure_s, (0.01, 1))
            elapsed_s = to_seconds(times) - to_seconds(times[0])
            if not (np.diff(elapsed_s) * elapsed_s[-1] > 0).all():
                elapsed_s, lacks = exposure_s * np.arange(count), lacks | Fallback.RAY_MOTION
            if (stated_km := given("sensor_altitude", "km", 200, 2000)) is None:
                lacks |= Fallback.SATELLITE_ALTITUDE
            else:
                satellite_km = stated_km
        air, earth_km = air_of(records, time, north, east), curvature_radius_km(north, 45.0)
        return cls(
            records,
            reference,
            time,
            (north, east),
            lacks | _lacks_of(air),
            instrument,
            elapsed_s,
            air,
            earth_km,
            orbit_km=np.full(count, earth_km + satellite_km),
            tilt_rad=np.zeros(count),
            sideways_km_s=np.zeros(count),
            exposure_s=exposure_s,
            ray_delay_s=exposure_s / 2,
            ray_nm=_setting(records, "ray_wavelength", "nm", _DEFAULT_RAY_NM, (240, 1000)),
        )

    @property
    def air_is_unplaced(self) -> bool:
        """Whether the air density is the model's for a time or a place that was only assumed."""
        unknown = self.fallback & (Fallback.TIME | Fallback.PLACE)
        return bool(unknown) and Fallback.AIR in self.fallback
