"""Straight paths of sunlight and of the line of sight through spherical shells."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

Sphericity = Literal["spherical", "pseudo-spherical", "plane-parallel"]
EARTH_RADIUS_KM = 6371.0
_SPENT_DEPTH = 40.0  # it leaves 4e-18 of a beam


class Angles(NamedTuple):
    """Where the Sun and the sensor stand, seen from the ground.

    Attributes:
        solar_zenith_deg: From 0 up to 90.
        viewing_zenith_deg: Likewise.
        relative_azimuth_deg: The azimuth of the sensor less that of the Sun. At 0 they are on the
            same side, and the light is scattered backward.
    """

    solar_zenith_deg: Float[ArrayLike, ""]
    viewing_zenith_deg: Float[ArrayLike, ""]
    relative_azimuth_deg: Float[ArrayLike, ""]


class Beams(NamedTuple):
    """Air masses: the length of a path in a layer over its thickness."""

    sun: Float[Array, "boundary layer"]
    """Of the sunlight that reaches each boundary where the line of sight crosses it."""
    sight: Float[Array, " layer"]

    @property
    def view(self) -> Float[Array, "boundary layer"]:
        """From each boundary to the sensor."""
        return jnp.triu(jnp.broadcast_to(self.sight[None, :], self.sun.shape))

    def depths(self, extinction: Float[Array, "layer wavelength"]) -> tuple[Array, Array]:
        """The optical depths from each boundary to the Sun and to the sensor."""
        return self.sun @ extinction, self.view @ extinction

    def steepest_layer(self, extinction: Float[Array, "layer wavelength"]) -> Array:
        """At each wavelength, the largest slant depth of a layer that either beam still reaches."""
        depths = jnp.stack(self.depths(extinction))
        bottom, top = depths[:, :-1], depths[:, 1:]
        reached = jnp.minimum(bottom, top) < _SPENT_DEPTH
        return jnp.where(reached, jnp.abs(bottom - top), 0.0).max(axis=(0, 1))


def air_mass(
    boundary_km: Float[Array, " boundary"], cosine: Float[Array, " boundary"]
) -> Float[Array, "boundary layer"]:
    """Of rays that leave each boundary upward with these zenith cosines."""
    radius_km, index = EARTH_RADIUS_KM + boundary_km, jnp.arange(boundary_km.size)
    above = index[None, :] >= index[:, None]
    gain_km2 = jnp.where(above, radius_km[None, :] ** 2 - radius_km[:, None] ** 2, 1.0)
    along_km = jnp.sqrt(gain_km2 + (radius_km * cosine)[:, None] ** 2)
    # The difference of `along_km` over that of the radius, in a form that suits empty layers.
    ratio = (radius_km[1:] + radius_km[:-1])[None, :] / (along_km[:, 1:] + along_km[:, :-1])
    return jnp.where(above[:, :-1], ratio, 0.0)


def trace(boundary_km: Float[Array, " boundary"], angles: Angles, sphericity: Sphericity) -> Beams:
    sun, view, azimuth = map(jnp.radians, angles)
    each = jnp.ones_like(boundary_km)
    flat_sight = each[1:] / jnp.cos(view)
    if sphericity == "plane-parallel":
        return Beams(jnp.triu(jnp.outer(each, each[1:])) / jnp.cos(sun), flat_sight)
    if sphericity == "pseudo-spherical":
        return Beams(air_mass(boundary_km, each * jnp.cos(sun)), flat_sight)
    sight = air_mass(boundary_km, each * jnp.cos(view))[0]
    distance_km = jnp.cumulative_sum(sight * jnp.diff(boundary_km), include_initial=True)
    between = jnp.cos(sun) * jnp.cos(view) + jnp.sin(sun) * jnp.sin(view) * jnp.cos(azimuth)
    radius_km = EARTH_RADIUS_KM + boundary_km
    cosine = (radius_km[0] * jnp.cos(sun) + distance_km * between) / radius_km
    # Within a degree of the terminator the Sun may set along the line of sight; it is then taken
    # as far above the horizon as it is below.
    return Beams(air_mass(boundary_km, cosine), sight)
