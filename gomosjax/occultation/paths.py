"""The rays of a measured occultation, and the fine grid on which columns are summed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.interpolation import interpolate_cubic
from gomosjax._base.xla_hints import weighted_sum
from gomosjax.occultation.inputs import Occultation
from gomosjax.oe.target_resolution import Levels
from gomosjax.physics.atmosphere.background import ALTITUDE_KM
from gomosjax.physics.rays.refraction import (
    COLOUR_REFRACTIVITY,
    EXPOSURE_FRACTIONS,
    EXPOSURE_WEIGHTS,
    Geometry,
    Rays,
    bend,
    line_of_sight_km,
    path_weights_cm,
    trace,
)
from gomosjax.physics.spectroscopy.air import standard_refractivity

_BELOW_KM = np.array([-3.0, -2.0, -1.4, -0.9, -0.5, -0.2])  # an exposure dips under its level
_ABOVE_KM = 72  # in steps of 1 km
_PENCIL_KM = 1e-3


class Paths(NamedTuple):
    """Everything about the geometry that the retrieval needs."""

    levels: Levels
    """The tangent altitudes, which are the levels of the profiles."""
    geometry: Geometry
    """Each exposure starts at its lower edge."""
    rays: Rays
    fine_km: Float[Array, " fine"]
    air_density_cm3: Float[Array, " fine"]
    temperature_k: Float[Array, " fine"]
    mean_cm: Float[Array, "colour ray fine"]
    """Turns a fine profile into columns, averaged over each exposure."""
    sweep_cm: Float[Array, "ray fine"]
    """Turns it into the change of the column during each exposure."""

    @property
    def subdivisions(self) -> int:
        """Steps of the fine grid from one level to the next: 3, or fewer for close rays."""
        return (self.fine_km.size - _BELOW_KM.size - _ABOVE_KM) // (self.levels.used.size - 1)


def _pointing(occultation: Occultation, used: Array) -> tuple[Geometry, Rays]:
    """Where the instrument looks during each record, and the rays that it gets from there.

    A star is a point. Its colours share the straight line to it, which sweeps during an exposure,
    and refraction spreads its light.

    The Sun fills the field of view. Radiance over n^2 is kept along a ray, and n is 1 at both ends,
    so nothing is diluted. The colours now share the direction of arrival, and so the impact
    parameter a. A field of view of the angle w at the range L spans a evenly over L w.
    """
    earth_km = jnp.asarray(occultation.earth_radius_km)
    satellite_km = jnp.asarray(occultation.satellite_altitude_km)
    impact_km, bending = bend(
        jnp.asarray(occultation.tangent_km),
        jnp.asarray(ALTITUDE_KM),
        jnp.asarray(occultation.air_density_cm3),
        standard_refractivity(jnp.asarray(occultation.ray_nm)),
        earth_km,
    )
    # Unlike the refracted ray, the straight line moves at an almost constant speed.
    straight_km = line_of_sight_km(impact_km, bending, earth_km, satellite_km)
    if occultation.field_of_view_km is not None:
        height_km = jnp.maximum(occultation.field_of_view_km, _PENCIL_KM)
        edges_km = impact_km[None, :] + height_km * np.array([[-0.5], [0.5]])
        shape = (COLOUR_REFRACTIVITY.size, *edges_km.shape)
        rays = Rays(
            impact_km=jnp.broadcast_to(edges_km, shape),
            bending_rad=jnp.broadcast_to(bending, shape),
            dilution=jnp.ones((shape[0], used.size)),
        )
        return Geometry(straight_km, straight_km, earth_km, satellite_km), rays
    seconds = jnp.where(used, Levels(jnp.asarray(occultation.elapsed_s), used).thickness, 1.0)
    motion_km = occultation.exposure_s * Levels(straight_km, used).thickness / seconds
    motion_km = jnp.where(used, motion_km, motion_km[used.sum() - 1])
    lower_km = straight_km - occultation.share_below * motion_km
    geometry = Geometry(lower_km, lower_km + motion_km, earth_km, satellite_km)
    air_cm3 = jnp.asarray(occultation.air_density_cm3)
    return geometry, trace(jnp.asarray(ALTITUDE_KM), air_cm3, geometry)


def trace_paths(occultation: Occultation) -> Paths:
    used, tangent_km = jnp.asarray(occultation.used), jnp.asarray(occultation.tangent_km)
    background_km, air_cm3 = jnp.asarray(ALTITUDE_KM), jnp.asarray(occultation.air_density_cm3)
    geometry, rays = _pointing(occultation, used)

    # Padding continues the levels upward, where it serves as the top of the fine grid.
    steps = np.size(occultation.subdivisions)
    past_top = jnp.cumsum(jnp.pad(~used, (0, _ABOVE_KM // steps), constant_values=True))
    coarse_km = jnp.pad(tangent_km, (0, _ABOVE_KM // steps), mode="edge") + steps * past_top
    parts = jnp.arange(steps)[None, :] / steps
    between_km = (coarse_km[:-1, None] + parts * jnp.diff(coarse_km)[:, None]).ravel()
    fine_km = jnp.concatenate([tangent_km[0] + _BELOW_KM, between_km])
    fine_air_cm3 = jnp.exp(interpolate_cubic(fine_km, background_km, jnp.log(air_cm3)))

    weights_cm = path_weights_cm(rays, fine_km, fine_air_cm3, geometry.earth_radius_km)
    # Ending at a fixed height above the top ray makes the amount of padding immaterial.
    inside = fine_km < tangent_km[-1] + _ABOVE_KM - 1.5
    weights_cm = jnp.where(inside[None, None, None, :], weights_cm, 0.0)
    return Paths(
        levels=Levels(coarse_km[: used.size], used),
        geometry=geometry,
        rays=rays,
        fine_km=fine_km,
        air_density_cm3=fine_air_cm3,
        temperature_k=jnp.interp(fine_km, background_km, occultation.temperature_k),
        mean_cm=weighted_sum(EXPOSURE_WEIGHTS, weights_cm.swapaxes(0, 1)),
        sweep_cm=(weights_cm[1, -1] - weights_cm[1, 0]) / np.ptp(EXPOSURE_FRACTIONS),
    )
