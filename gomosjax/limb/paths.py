"""Lines of sight through spherical shells, and the Sun's paths to the points along them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.interpolation import linear_weights, node_slopes
from gomosjax.limb.shells import legendre_functions
from gomosjax.physics.rays.refraction import half_path_km, safe_root
from gomosjax.physics.scattering.beams import EARTH_RADIUS_KM
from gomosjax.physics.scattering.field import MODE

_EDGES_RAD = np.radians(np.linspace(-10.0, 10.0, 81))
POINT_RAD = (_EDGES_RAD[1:] + _EDGES_RAD[:-1]) / 2
"""The angle at the Earth's centre from the tangent point; the sensor is on the positive side."""
_SUN_RAD = np.radians([-5.0, 0.0, 5.0])
_FURTHEST_SUN_RAD = np.radians(7.5)
_SHADOW_KM = 1e6


class Sight(NamedTuple):
    """Where the lines of sight pass, and where the Sun stands at their tangent points.

    Attributes:
        tangent_km: Of the straight lines; from 2 to 1000 km.
        solar_zenith_deg: Below 90.
        relative_azimuth_deg: The azimuth of the sensor less that of the Sun. At 0 they are on the
            same side, and the light is scattered backward.
    """

    tangent_km: Float[ArrayLike, " ray"]
    solar_zenith_deg: Float[ArrayLike, ""]
    relative_azimuth_deg: Float[ArrayLike, ""]


class RayPaths(NamedTuple):
    """Weights on the levels, for a profile that is linear between them."""

    cell_km: Float[Array, "*ray point level"]
    """Within the stretch of the ray that a point stands for."""
    near_km: Float[Array, "*ray point level"]
    """Within the sensor's half of that stretch."""
    sun_km: Float[Array, "*ray point level"]
    turn: Float[Array, "*ray point"]
    """What the bending adds to the cosine of the scattering angle."""
    diffuse: Float[Array, "*ray point boundary"]
    """The share of each boundary of the diffuse field."""


class Paths(NamedTuple):
    rays: RayPaths
    scattering_cosine: Float[Array, ""]
    sun_cosine: Float[Array, " sun"]
    """The cosines of the solar zenith angles for which the diffuse field is solved."""
    moments: Float[Array, "point moment sun"]
    """What each of its moments adds to the light towards the sensor."""


def _sun_path_km(radius_km: Array, start_km: Array, cosine: Array) -> Array:
    """Weights on the levels for the straight path to the Sun; huge in the Earth's shadow."""
    impact_km = start_km * safe_root(1 - cosine**2)
    radius_km, impact_km = radius_km[None, None, :], impact_km[..., None]
    whole = half_path_km(radius_km, impact_km)
    before = half_path_km(radius_km, impact_km, (start_km * jnp.abs(cosine))[..., None])
    sets = (cosine < 0)[..., None]
    shadow = sets & (impact_km < radius_km[..., :1])
    return jnp.where(sets, whole + before, whole - before) + _SHADOW_KM * shadow


def trace(
    level_km: Float[Array, " level"],
    refractivity: Float[Array, " level"],
    sight: Sight,
    boundary_km: Float[Array, " boundary"],
) -> Paths:
    """Refraction lowers the lines of sight and lengthens their paths. Sunlight goes straight."""
    radius_km = EARTH_RADIUS_KM + level_km
    x_km = radius_km * (1 + refractivity)
    stretch = 1 / (1 + node_slopes(level_km, radius_km * refractivity))
    impact_km = EARTH_RADIUS_KM + jnp.asarray(sight.tangent_km)[:, None]

    def from_tangent(angle: np.ndarray) -> Array:
        reach_km = (impact_km * np.abs(np.tan(angle))[None])[..., None]
        path_km = half_path_km(x_km[None, None], impact_km[..., None], reach_km)
        return np.sign(angle)[None, :, None] * path_km * stretch[None, None]

    edges, points = from_tangent(_EDGES_RAD), from_tangent(POINT_RAD)
    point_km = jnp.interp(impact_km / np.cos(POINT_RAD)[None], x_km, radius_km)
    zenith, azimuth = (jnp.radians(angle) for angle in sight[1:])
    towards_sensor, upward = jnp.sin(zenith) * jnp.cos(azimuth), jnp.cos(zenith)

    def sun_cosine(angle: ArrayLike) -> Array:
        return upward * jnp.cos(angle) + towards_sensor * jnp.sin(angle)

    sun = sun_cosine(POINT_RAD)
    bent = (points - edges[:, -1:]) @ node_slopes(level_km, refractivity)
    diffuse = linear_weights(point_km.ravel() - EARTH_RADIUS_KM, boundary_km)
    rays = RayPaths(
        jnp.diff(edges, axis=1),
        edges[:, 1:] - points,
        _sun_path_km(radius_km, point_km, sun_cosine(POINT_RAD[None] - bent)),
        -upward * bent,
        diffuse.reshape(*point_km.shape, -1),
    )
    # At each point, the line of sight has the zenith cosine `up`, and `along` is the cosine of its
    # azimuth from the direction in which the sunlight travels.
    up, level = np.sin(POINT_RAD), np.cos(POINT_RAD)
    along = (sun * up - towards_sensor) / (level * jnp.sqrt(jnp.maximum(1 - sun**2, 1e-12)))
    azimuth_factors = jnp.stack([jnp.ones_like(along), 2 * along, 2 * (2 * along**2 - 1)])[MODE]
    at = np.clip(POINT_RAD, -_FURTHEST_SUN_RAD, _FURTHEST_SUN_RAD)
    by_sun = np.vander(at, _SUN_RAD.size) @ np.linalg.inv(np.vander(_SUN_RAD))
    moments = (legendre_functions(up) * azimuth_factors).T[:, :, None] * by_sun[:, None, :]
    return Paths(rays, -towards_sensor, sun_cosine(_SUN_RAD), moments)
