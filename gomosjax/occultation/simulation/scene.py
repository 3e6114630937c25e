"""The atmosphere and the viewing geometry of a simulated occultation."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import REFERENCE_ALTITUDE_M
from gomosjax.occultation.forward_model import Atmosphere, Optics
from gomosjax.occultation.instrument import Instrument
from gomosjax.physics.atmosphere import climatology
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, modelled_background
from gomosjax.physics.atmosphere.geodesy import (
    curvature_radius_km,
    geodetic,
    local_axes,
    surface_position_km,
)
from gomosjax.physics.rays.refraction import Geometry, bend, line_of_sight_km
from gomosjax.physics.spectroscopy.air import standard_refractivity

RAY_NM = 500.0
TOP_KM = 120.0
_EARTH_GM_KM3_S2 = 398600.4


class Track(NamedTuple):
    """A setting star, seen towards the north. Places are latitude, longitude and height in km."""

    geometry: Geometry
    elapsed_s: Float[np.ndarray, " ray"]
    """At the middle of each exposure; zero where the ray is nearest 30 km."""
    sideways_km_s: float
    tangent: tuple[np.ndarray, np.ndarray, np.ndarray]
    satellite: tuple[np.ndarray, np.ndarray, np.ndarray]
    satellite_axes: tuple[np.ndarray, np.ndarray]
    """Unit vectors there: away from the centre of curvature, and level towards the star."""


def typical_atmosphere(
    time: np.datetime64, latitude_deg: float, longitude_deg: float, aerosol: str
) -> Atmosphere:
    background = modelled_background(time, latitude_deg, longitude_deg)
    gases = climatology.typical_gases_cm3(time, latitude_deg, background)
    extinction = climatology.aerosol_extinction_per_km(latitude_deg, aerosol)
    return Atmosphere(*jax.tree.map(jnp.asarray, (ALTITUDE_KM, *background, gases, extinction)))


def typical_optics(instrument: Instrument, latitude_deg: float, aerosol: str) -> Optics:
    optics = Optics.tabulate(slit_fwhm_nm=instrument.slit_fwhm_nm)
    spectrum = climatology.aerosol_spectrum(latitude_deg, aerosol, np.asarray(optics.wavelength_nm))
    return eqx.tree_at(lambda tree: tree.aerosol_spectrum, optics, jnp.asarray(spectrum))


_bend = eqx.filter_jit(bend)


def traced_levels(
    instrument: Instrument, atmosphere: Atmosphere, earth_km: float, wavelength_nm: float
) -> tuple[np.ndarray, np.ndarray]:
    """For the ray that grazes each level: the altitude of the straight line, and the bending."""
    level_km, radius_km = atmosphere.altitude_km, jnp.asarray(earth_km)
    refractivity = jnp.asarray(standard_refractivity(wavelength_nm))
    rays = _bend(level_km, level_km, atmosphere.air_density_cm3, refractivity, radius_km)
    satellite_km = jnp.asarray(instrument.satellite_altitude_km)
    straight_km = np.asarray(line_of_sight_km(*rays, radius_km, satellite_km))
    if not (np.diff(straight_km) > 0).all():
        raise InputError("air_density_cm3 must be positive, and so smooth that rays do not cross")
    return straight_km, np.asarray(rays[1])


def setting_star(
    instrument: Instrument,
    atmosphere: Atmosphere,
    latitude_deg: float,
    longitude_deg: float,
    obliquity_deg: float,
    lowest_km: float,
) -> Track:
    """Follow a star from a circular orbit, from `TOP_KM` until its ray sinks to `lowest_km`."""
    earth_km = curvature_radius_km(latitude_deg, 0.0)
    orbit_km = earth_km + instrument.satellite_altitude_km
    range_km = np.sqrt(orbit_km**2 - earth_km**2)
    # A star off the orbit's plane sets more slowly, while the orbit carries its ray sideways.
    turn_rad_s = np.sqrt(_EARTH_GM_KM3_S2 / orbit_km**3)
    off_plane = np.arctan(np.tan(np.radians(obliquity_deg)) * range_km / earth_km)
    step_km = instrument.exposure_s * turn_rad_s * range_km * np.cos(off_plane)
    sideways_km_s = turn_rad_s * earth_km * np.sin(off_plane)

    level_km = atmosphere.altitude_km
    straight_km, _ = traced_levels(instrument, atmosphere, earth_km, RAY_NM)
    middle_km = np.arange(TOP_KM, np.interp(lowest_km, level_km, straight_km), -step_km)
    tangent_km = PchipInterpolator(straight_km, level_km)(middle_km)
    reference = np.abs(tangent_km - REFERENCE_ALTITUDE_M / 1e3).argmin()
    elapsed_s = instrument.exposure_s * (np.arange(middle_km.size) - reference)

    east, north, up = local_axes(latitude_deg, longitude_deg)
    centre_km = surface_position_km(latitude_deg, longitude_deg) - earth_km * up
    drift = (sideways_km_s * elapsed_s / earth_km)[:, None]
    up = np.cos(drift) * up + np.sin(drift) * east
    behind = np.arccos((earth_km + middle_km) / orbit_km)[:, None]
    outward = np.cos(behind) * up - np.sin(behind) * north
    radius_km, satellite_km = jnp.asarray(earth_km), jnp.asarray(instrument.satellite_altitude_km)
    return Track(
        Geometry(middle_km + step_km / 2, middle_km - step_km / 2, radius_km, satellite_km),
        elapsed_s,
        float(sideways_km_s),
        tangent=(*geodetic(centre_km + earth_km * up)[:2], tangent_km),
        satellite=geodetic(centre_km + orbit_km * outward),
        satellite_axes=(outward, np.sin(behind) * up + np.cos(behind) * north),
    )
