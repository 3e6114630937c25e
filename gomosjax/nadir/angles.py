"""The Sun and the sensor as seen from the ground, whatever convention an input has.

Products differ in whether an azimuth points towards the sensor or away from it, and in the height
at which their angles hold. A reversed azimuth moves ozone by tens of per cent in a layer, and
still fits well. So the convention is taken from the geometry wherever the input holds enough.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float

from gomosjax._files.conventions import rows_of
from gomosjax._files.places import Places
from gomosjax.physics.atmosphere.geodesy import local_axes, solar_angles_deg, surface_position_km
from gomosjax.physics.scattering.beams import EARTH_RADIUS_KM

_OFF_NADIR_DEG = 3.0  # nearer the nadir an azimuth is ill defined, and does not matter
_ALONG = np.cos(np.radians(30.0))  # two directions closer than this lie on one line
_SAME_SCAN_S, _NEIGHBOUR_KM, _LEAST_STEP_DEG = 2.0, (1.0, 500.0), 0.05
_LEAST_VOTES, _MAJORITY = 3, 0.9
_SUN_ZENITH_DEG, _SUN_AZIMUTH_DEG = 1.0, 3.0  # how well an ephemeris must agree to be believed
_ORBIT_KM = (200.0, 40_000.0)
Rows = Float[np.ndarray, " time"]


class GroundAngles(NamedTuple):
    degrees: Float[np.ndarray, "time 3"]
    """As in `Angles`; NaN where the input contradicts itself."""
    assumed: Bool[np.ndarray, " time"]
    """Whether nothing showed which way the sensor's azimuth points."""


def _angle(dataset: xr.Dataset, whose: tuple[str, ...], which: str) -> Rows:
    names = [f"{one}_{which}_angle{end}" for one in whose for end in ("", "_toa")]
    return rows_of(dataset, next((n for n in names if n in dataset), names[0]), "degree")


def _optional(dataset: xr.Dataset, name: str, units: str) -> Rows:
    if name not in dataset:
        return np.full(dataset.sizes["time"], np.nan)
    return rows_of(dataset, name, units)


def _bearing_deg(start: tuple[Rows, Rows], end: tuple[Rows, Rows]) -> Rows:
    """Between places of latitude and longitude."""
    east, north, _ = (local_axes(*start) * local_axes(*end)[2]).sum(axis=-1)
    return np.degrees(np.arctan2(east, north))


def _sense(azimuth_deg: Rows, towards_deg: Rows) -> Rows:
    """1 if they agree, -1 if they are opposed, 0 if they cross, and NaN if one is unknown."""
    cosine = np.cos(np.radians(azimuth_deg - towards_deg))
    return np.sign(cosine) * (np.abs(cosine) > _ALONG)


def _majority(senses: Rows) -> float:
    """The sense that nearly all agree on, or NaN."""
    known = senses[np.isfinite(senses)]
    for sense in (1.0, -1.0):
        if known.size >= _LEAST_VOTES and np.mean(known == sense) >= _MAJORITY:
            return sense
    return np.nan


def _sense_from_scan(places: Places, off_nadir_deg: Rows, azimuth_deg: Rows) -> float:
    """Along a scan, the viewing zenith angle falls towards the sensor."""
    first, second = ((places.latitude_deg[s], places.longitude_deg[s]) for s in np.s_[:-1, 1:])
    step_km = np.linalg.norm(surface_position_km(*first) - surface_position_km(*second), axis=-1)
    rise_deg = np.diff(off_nadir_deg)
    neighbours = (
        (np.abs(np.diff(places.seconds)) < _SAME_SCAN_S)
        & (step_km > _NEIGHBOUR_KM[0])
        & (step_km < _NEIGHBOUR_KM[1])
        & (np.abs(rise_deg) > _LEAST_STEP_DEG)
        & (np.minimum(off_nadir_deg[1:], off_nadir_deg[:-1]) > _OFF_NADIR_DEG)
        # A step over the nadir, or back to the start of a scan, turns the azimuth round.
        & (_sense(azimuth_deg[1:], azimuth_deg[:-1]) == 1)
    )
    towards_deg = _bearing_deg(first, second) + 180 * (rise_deg > 0)
    return _majority(_sense(azimuth_deg[:-1], towards_deg)[neighbours])


def _sense_of_sun(places: Places, zenith_deg: Rows, azimuth_deg: Rows) -> float:
    """-1 if an ephemeris gives these zenith angles and the opposite azimuths, else 1."""
    true_zenith_deg, true_azimuth_deg = solar_angles_deg(*places[:3])
    opposed = np.abs((azimuth_deg - true_azimuth_deg) % 360 - 180) < _SUN_AZIMUTH_DEG
    opposed &= np.abs(zenith_deg - true_zenith_deg) < _SUN_ZENITH_DEG
    known = np.isfinite(true_zenith_deg + zenith_deg + azimuth_deg) & (zenith_deg > _OFF_NADIR_DEG)
    return -1.0 if known.any() and opposed[known].mean() >= _MAJORITY else 1.0


def _height_km(dataset: xr.Dataset, places: Places, off_nadir_deg: Rows, usual_km: float) -> Rows:
    """Where the angles hold: at the sensor if its position says so, else at the `usual_km`."""
    sensor = [_optional(dataset, f"sensor_{name}", "degree") for name in ("latitude", "longitude")]
    sensor_km = _optional(dataset, "sensor_altitude", "km")
    sensor_km = np.where((sensor_km > _ORBIT_KM[0]) & (sensor_km < _ORBIT_KM[1]), sensor_km, np.nan)
    above, below = local_axes(*sensor)[2], local_axes(*places[1:3])[2]
    sight = surface_position_km(*sensor) + sensor_km[:, None] * above
    sight -= surface_position_km(*places[1:3])
    sight /= np.linalg.norm(sight, axis=-1, keepdims=True)
    at_sensor, at_ground = (
        np.abs(np.degrees(np.arccos((sight * up).sum(axis=-1).clip(-1, 1))) - off_nadir_deg)
        for up in (above, below)
    )
    telling = np.isfinite(at_sensor) & (off_nadir_deg > 3 * _OFF_NADIR_DEG)
    if not telling.any():
        return np.full(sensor_km.shape, usual_km)
    if np.median(at_sensor[telling]) < np.median(at_ground[telling]):
        return np.where(np.isfinite(sensor_km), sensor_km, np.nanmedian(sensor_km))
    return np.full(sensor_km.shape, usual_km if usual_km < _ORBIT_KM[0] else 0.0)


def _at_ground_deg(
    sun_deg: Rows, off_nadir_deg: Rows, azimuth_deg: Rows, height_km: Rows | float
) -> Float[np.ndarray, "time 3"]:
    """Follow the line of sight down, and turn the Sun's direction with the local vertical."""
    zenith, azimuth, view = np.radians([sun_deg, azimuth_deg, off_nadir_deg])
    ground = np.arcsin(np.sin(view) * (1 + height_km / EARTH_RADIUS_KM))
    towards, across = np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth)
    cosine, sine = np.cos(ground - view), np.sin(ground - view)
    along = towards * cosine + np.cos(zenith) * sine
    up = np.cos(zenith) * cosine - towards * sine
    sun = np.arctan2(np.hypot(along, across), up)
    return np.degrees([sun, ground, np.abs(np.arctan2(across, along))]).T


@np.errstate(invalid="ignore")
def ground_angles(dataset: xr.Dataset, places: Places, usual_km: float) -> GroundAngles:
    """`usual_km` is the height at which this instrument's angles hold, if nothing shows it."""
    solar, viewing = ("solar",), ("viewing", "sensor")
    sun_deg, view_deg = _angle(dataset, solar, "zenith"), _angle(dataset, viewing, "zenith")
    sun_deg = np.where(np.abs(sun_deg - 90) <= 90, sun_deg, np.nan)
    off_nadir_deg = np.where(np.abs(view_deg - 90) <= 90, 90 - np.abs(view_deg - 90), np.nan)
    height_km = _height_km(dataset, places, off_nadir_deg, usual_km)
    # A line of sight below the horizon points away from the sensor.
    sense = np.where(view_deg > 90, -1.0, 1.0)
    assumed = np.zeros(view_deg.shape, bool)

    if "relative_azimuth_angle" in dataset and "solar_azimuth_angle" not in dataset:
        azimuth_deg = rows_of(dataset, "relative_azimuth_angle", "degree")
    else:
        of_sun, of_view = _angle(dataset, solar, "azimuth"), _angle(dataset, viewing, "azimuth")
        sensor = [_optional(dataset, f"sensor_{n}", "degree") for n in ("latitude", "longitude")]
        own = _sense(of_view, _bearing_deg(places[1:3], (sensor[0], sensor[1])))
        own = np.where(off_nadir_deg > _OFF_NADIR_DEG, own, np.nan)
        shared = _majority(own)
        shared = _sense_from_scan(places, off_nadir_deg, of_view) if np.isnan(shared) else shared
        found = np.where(np.isnan(own), shared, own)
        assumed = np.isnan(found) & (view_deg <= 90) & (off_nadir_deg > _OFF_NADIR_DEG)
        sense = np.where(np.isnan(found), sense, found)
        azimuth_deg = np.where(sense == 0, np.nan, of_view - of_sun)
        sense *= _sense_of_sun(places, sun_deg, of_sun)

    azimuth_deg = azimuth_deg + 180 * (sense < 0)
    return GroundAngles(_at_ground_deg(sun_deg, off_nadir_deg, azimuth_deg, height_km), assumed)
