"""The WGS-84 ellipsoid, and the Sun as seen from it."""

from typing import TypeVar

import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

Heights = TypeVar("Heights", np.ndarray, Array)

EQUATORIAL_RADIUS_KM = 6378.137
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY2 = _FLATTENING * (2 - _FLATTENING)


def _prime_vertical_radius_km(latitude_deg: ArrayLike) -> np.ndarray:
    return EQUATORIAL_RADIUS_KM / np.sqrt(
        1 - _ECCENTRICITY2 * np.sin(np.radians(latitude_deg)) ** 2
    )


def curvature_radius_km(latitude_deg: float, azimuth_deg: float) -> float:
    """The radius of the ellipsoid's section along an azimuth (Euler's formula)."""
    east_km = _prime_vertical_radius_km(latitude_deg)
    north_km = east_km**3 * (1 - _ECCENTRICITY2) / EQUATORIAL_RADIUS_KM**2
    azimuth = np.radians(azimuth_deg)
    return float(1 / (np.cos(azimuth) ** 2 / north_km + np.sin(azimuth) ** 2 / east_km))


def local_axes(latitude_deg: ArrayLike, longitude_deg: ArrayLike) -> Float[np.ndarray, "3 ... 3"]:
    """Earth-fixed unit vectors that point east, north and up."""
    lat, lon = np.radians(latitude_deg), np.radians(longitude_deg)
    sin_lat, cos_lat, sin_lon, cos_lon = np.sin(lat), np.cos(lat), np.sin(lon), np.cos(lon)
    east = -sin_lon, cos_lon, 0.0
    north = -sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat
    up = cos_lat * cos_lon, cos_lat * sin_lon, sin_lat
    axes = np.empty((3, *np.shape(up[0]), 3))
    for axis, parts in zip(axes, (east, north, up), strict=True):
        axis[..., 0], axis[..., 1], axis[..., 2] = parts
    return axes


def surface_position_km(
    latitude_deg: ArrayLike, longitude_deg: ArrayLike
) -> Float[np.ndarray, "... 3"]:
    """Earth-fixed coordinates of points on the ellipsoid."""
    up = local_axes(latitude_deg, longitude_deg)[2]
    return _prime_vertical_radius_km(latitude_deg)[..., None] * up * [1, 1, 1 - _ECCENTRICITY2]


def gravity_m_s2(latitude_deg: float, altitude_km: np.ndarray) -> np.ndarray:
    """Normal gravity (Somigliana), falling with the square of the distance."""
    sine2 = np.sin(np.radians(latitude_deg)) ** 2
    surface = 9.7803253359 * (1 + 0.00193185265241 * sine2) / np.sqrt(1 - _ECCENTRICITY2 * sine2)
    return surface * gravity_share(altitude_km)


def gravity_share(altitude_km: Heights) -> Heights:
    """Of its value at the surface."""
    return 1 / (1 + altitude_km / EQUATORIAL_RADIUS_KM) ** 2


def geometric_altitude_m(latitude_deg: float, geopotential_m: np.ndarray) -> np.ndarray:
    """The height at which that gravity gives this geopotential height."""
    at_surface_gravity_m = geopotential_m * 9.80665 / gravity_m_s2(latitude_deg, np.zeros(()))
    return at_surface_gravity_m / (1 - 1e-3 * at_surface_gravity_m / EQUATORIAL_RADIUS_KM)


def solar_zenith_angle_deg(
    seconds_since_2000: ArrayLike, latitude_deg: ArrayLike, longitude_deg: ArrayLike
) -> np.ndarray:
    return solar_angles_deg(seconds_since_2000, latitude_deg, longitude_deg)[0]


def solar_angles_deg(
    seconds_since_2000: ArrayLike, latitude_deg: ArrayLike, longitude_deg: ArrayLike
) -> tuple[np.ndarray, np.ndarray]:
    """Zenith angle and azimuth, from the low-precision Sun of the Astronomical Almanac."""
    days = np.asarray(seconds_since_2000) / 86400 - 0.5
    anomaly = np.radians(357.528 + 0.9856003 * days)
    ecliptic_longitude = np.radians(
        280.460 + 0.9856474 * days + 1.915 * np.sin(anomaly) + 0.020 * np.sin(2 * anomaly)
    )
    tilt = np.radians(23.439 - 4e-7 * days)
    sine = np.sin(ecliptic_longitude)
    sun = np.stack([np.cos(ecliptic_longitude), np.cos(tilt) * sine, np.sin(tilt) * sine], axis=-1)
    sidereal_deg = 280.46061837 + 360.98564736629 * days
    axes = local_axes(latitude_deg, np.asarray(longitude_deg) + sidereal_deg)
    east, north, up = ((sun * axis).sum(axis=-1) for axis in axes)
    return np.degrees(np.arccos(np.clip(up, -1, 1))), np.degrees(np.arctan2(east, north))


def geodetic(position_km: Float[np.ndarray, "... 3"]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Latitude and longitude in degrees, and height in km, of Earth-fixed points."""
    x, y, z = np.moveaxis(position_km, -1, 0)
    latitude = np.arctan2(z, np.hypot(x, y))
    for _ in range(6):
        lift_km = (
            _ECCENTRICITY2 * _prime_vertical_radius_km(np.degrees(latitude)) * np.sin(latitude)
        )
        latitude = np.arctan2(z + lift_km, np.hypot(x, y))
    place = np.degrees(latitude), np.degrees(np.arctan2(y, x))
    offset_km = position_km - surface_position_km(*place)
    return *place, (offset_km * local_axes(*place)[2]).sum(axis=-1)
