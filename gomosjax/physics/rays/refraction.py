"""Rays of starlight through a spherically symmetric atmosphere.

A ray keeps its impact parameter a = n r sin(zenith angle). It is bent by alpha(a), and so
reaches a satellite at radius r_s for which the straight line to the star makes the angle
asin(a / r_s) - alpha with the nadir.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.interpolation import interpolate_cubic, node_slopes
from gomosjax.physics.spectroscopy.air import STANDARD_AIR_DENSITY_CM3, standard_refractivity

# Rays are traced at three wavelengths. All else about them is so nearly linear in the
# refractivity that a parabola through these serves every other wavelength.
COLOUR_REFRACTIVITY = standard_refractivity(np.array([690.0, 500.0, 330.0]))

_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)
EXPOSURE_FRACTIONS = (_GAUSS_NODES + 1) / 2
EXPOSURE_WEIGHTS = _GAUSS_WEIGHTS / 2

_BENDING_NODES = 64
_BENDING_DEPTH_KM = 100.0
_LEAST_MOTION_KM = 1e-3
_LEAST_ANGLE_STEP_RAD = 1e-9
CM_PER_KM = 1e5
AIR_PATH_CM = 5.2e7  # a slant column over the density at its tangent point: root of 2 pi R H


class Geometry(eqx.Module):
    """Where the instrument looks during each exposure.

    Attributes:
        start_km: Lowest altitude of the straight line from satellite to star as an exposure
            begins. Refraction lifts the real ray, so this is negative for the lowest ones.
        end_km: The same as it ends; equal to `start_km` for a snapshot.
        earth_radius_km: Curvature radius of the ellipsoid along the line of sight.
        satellite_altitude_km: Height of the satellite above that sphere.
    """

    start_km: Float[Array, " ray"] = eqx.field(converter=jnp.asarray)
    end_km: Float[Array, " ray"] = eqx.field(converter=jnp.asarray)
    earth_radius_km: Float[Array, ""] = eqx.field(converter=jnp.asarray, default=6371.0)
    satellite_altitude_km: Float[Array, ""] = eqx.field(converter=jnp.asarray, default=800.0)


class Rays(NamedTuple):
    """The bent rays at the start and end of each exposure, for each traced colour."""

    impact_km: Float[Array, "colour 2 ray"]
    bending_rad: Float[Array, "colour 2 ray"]
    dilution: Float[Array, "colour ray"]
    """Share of the flux that refraction leaves, averaged over the exposure."""


def colour_weights(wavelength_nm: Float[Array, " *shape"]) -> Float[Array, " colour *shape"]:
    """Lagrange weights that carry a quantity from the traced colours to any wavelength."""
    return refractivity_weights(standard_refractivity(wavelength_nm))


def refractivity_weights(refractivity: Float[Array, " *shape"]) -> Float[Array, " colour *shape"]:
    """The same, for the refractivity of standard air."""
    weights = []
    for colour, node in enumerate(COLOUR_REFRACTIVITY):
        one, other = np.delete(COLOUR_REFRACTIVITY, colour)
        weights.append(
            (refractivity - one) * (refractivity - other) / ((node - one) * (node - other))
        )
    return jnp.stack(weights)


def bend(
    tangent_km: Float[Array, " ray"],
    altitude_km: Float[Array, " level"],
    air_density_cm3: Float[Array, " level"],
    refractivity_at_standard: Float[Array, ""],
    earth_radius_km: Float[Array, ""],
) -> tuple[Float[Array, " ray"], Float[Array, " ray"]]:
    """Impact parameter (km) and bending angle (rad) of the rays with these lowest points.

    alpha = -2 a int (d ln n / dr) / sqrt(n^2 r^2 - a^2) dr. With r = r_t + u^2 the integrand is
    smooth and even in u, which suits the midpoint rule.

    Its 64 nodes alias short waves in the density: the bending that a wave adds is 0.1 % off at a
    vertical wavelength of 2 km, 7 % at 1.5 km and 45 % at 1 km. In a duct, where n r falls with
    height, no ray from space has its lowest point; the result there is finite but has no meaning.
    """
    log_density = jnp.log(air_density_cm3 / STANDARD_AIR_DENSITY_CM3)

    def refractivity_at(height_km: Array) -> Array:
        relative_density = jnp.exp(interpolate_cubic(height_km, altitude_km, log_density))
        return refractivity_at_standard * relative_density

    step = np.sqrt(_BENDING_DEPTH_KM) / _BENDING_NODES
    root = step * (jnp.arange(_BENDING_NODES)[:, None] + 0.5)
    height_km = tangent_km[None, :] + root**2
    refractivity, gradient = jax.jvp(refractivity_at, (height_km,), (jnp.ones_like(height_km),))
    lowest = refractivity_at(tangent_km)[None, :]
    radius_km = earth_radius_km + tangent_km[None, :]
    impact_km = radius_km * (1 + lowest)
    # This is n r - a, written so that nothing cancels. The floor acts only in or near a duct.
    excess_km = root**2 * (1 + refractivity) + radius_km * (refractivity - lowest)
    excess_km = jnp.maximum(excess_km, 0.05 * root**2)
    integrand = (
        root * gradient / (1 + refractivity) / jnp.sqrt(excess_km * (excess_km + 2 * impact_km))
    )
    return impact_km[0], -4 * step * impact_km[0] * (jnp.ones(_BENDING_NODES) @ integrand)


def line_of_sight_km(
    impact_km: Float[Array, " ray"],
    bending_rad: Float[Array, " ray"],
    earth_radius_km: Float[Array, ""],
    satellite_altitude_km: Float[Array, ""],
) -> Float[Array, " ray"]:
    """Lowest altitude of the straight line to the star when these rays reach the satellite."""
    orbit_km = earth_radius_km + satellite_altitude_km
    return orbit_km * jnp.sin(jnp.arcsin(impact_km / orbit_km) - bending_rad) - earth_radius_km


def _bending_at(
    angle: Float[Array, " *shape"],
    level_angle: Float[Array, " level"],
    level_bending: Float[Array, " level"],
) -> Float[Array, " *shape"]:
    """The bending of the rays that arrive at these nadir angles, from that of each level's ray.

    Under a sharp inversion rays cross, so that several arrive at one angle. The highest of them is
    taken. The light of the others arrives all at once where that branch ends, which conserves it.
    """
    ramp = _LEAST_ANGLE_STEP_RAD * jnp.arange(level_angle.size)
    held = jax.lax.stop_gradient(level_angle) - ramp
    index = jnp.arange(level_angle.size)
    # A level's ray is hidden if one above it arrives at a lower angle. It then takes that angle.
    visible = held <= jax.lax.cummin(held, reverse=True)
    above = jax.lax.cummin(jnp.where(visible, index, index[-1]), reverse=True)
    nodes = level_angle[above] - _LEAST_ANGLE_STEP_RAD * (above - index)
    # The impact parameter is the orbit's radius times sin(angle + bending), and must rise with the
    # angle. A cubic is sure to if its end slopes are from 0 to 3 times the secant; else use a line.
    values = level_bending + (level_angle - nodes)
    secant, slope = jnp.diff(values) / jnp.diff(nodes), node_slopes(nodes, values)
    ratios = (1 + jnp.stack([slope[:-1], slope[1:]])) / (1 + secant[None, :])
    monotonic = ((ratios >= 0) & (ratios <= 3)).all(axis=0)
    left = jnp.clip(jnp.searchsorted(nodes, angle) - 1, 0, nodes.size - 2)
    line = values[left] + secant[left] * (angle - nodes[left])
    return jnp.where(monotonic[left], interpolate_cubic(angle, nodes, values), line)


def trace(
    altitude_km: Float[Array, " level"], air_density_cm3: Float[Array, " level"], geometry: Geometry
) -> Rays:
    """Find the ray that reaches the satellite, and how far refraction has spread its light.

    Light that enters between impact parameters a and a + da arrives over the nadir angles
    d(theta). Conserving it gives the mean dilution (a / p) da / (L d(theta)), with p the radius
    of the straight line and L the range. This holds for an exposure of any length.
    """
    earth_km = geometry.earth_radius_km
    orbit_km = earth_km + geometry.satellite_altitude_km
    middle_km = earth_km + (geometry.start_km + geometry.end_km) / 2
    motion_km = geometry.end_km - geometry.start_km
    motion_km = jnp.where(jnp.abs(motion_km) < _LEAST_MOTION_KM, -_LEAST_MOTION_KM, motion_km)
    angle = jnp.arcsin(jnp.stack([middle_km - motion_km / 2, middle_km + motion_km / 2]) / orbit_km)

    def trace_colour(refractivity: Array) -> tuple[Array, Array, Array]:
        level_impact_km, level_bending = bend(
            altitude_km, altitude_km, air_density_cm3, refractivity, earth_km
        )
        level_angle = jnp.arcsin(level_impact_km / orbit_km) - level_bending
        bending = _bending_at(angle, level_angle, level_bending)
        impact_km = orbit_km * jnp.sin(angle + bending)
        mean_km = impact_km.mean(axis=0)
        range_km = jnp.sqrt(orbit_km**2 - mean_km**2)
        spread = (impact_km[1] - impact_km[0]) / (range_km * (angle[1] - angle[0]))
        return impact_km, bending, spread * mean_km / middle_km

    return Rays(*jax.vmap(trace_colour)(jnp.asarray(COLOUR_REFRACTIVITY)))


def safe_root(square: Array) -> Array:
    """Zero below zero. It masks before the root, or the derivative would be NaN there."""
    return jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1.0)), 0.0)


def half_path_km(x_km: Array, impact_km: Array, reach_km: Array | None = None) -> Array:
    """Weights on the levels, the last axis, from the tangent point outward or for so far."""
    s2 = (x_km - impact_km) * (x_km + impact_km)
    s = safe_root(s2)
    if reach_km is None:
        integral = 2 / 3 * s**3
    else:
        s = jnp.minimum(s, reach_km)
        integral = s * s2 - s**3 / 3
    layer_mean_s = jnp.diff(integral) / (jnp.diff(x_km) * (x_km[..., 1:] + x_km[..., :-1]))
    return jnp.diff(jnp.concatenate([s[..., :1], layer_mean_s, s[..., -1:]], axis=-1))


def path_weights_cm(
    rays: Rays,
    altitude_km: Float[Array, " level"],
    air_density_cm3: Float[Array, " level"],
    earth_radius_km: Float[Array, ""],
) -> Float[Array, "colour instant ray level"]:
    """Weights that turn a density profile into columns along the bent rays.

    With x = n r and s = sqrt(x^2 - a^2), a column is 2 int density (dr/dx) ds. Taking the
    integrand as linear in x^2 between levels makes the weights second differences of s^3, which
    has a continuous derivative as a tangent point crosses a level. The instants are Gauss nodes
    in impact parameter, where starlight is spread evenly.
    """
    radius_km = earth_radius_km + altitude_km

    def weigh_colour(refractivity: Array, edges_km: Array) -> Array:
        lift_km = radius_km * refractivity * air_density_cm3 / STANDARD_AIR_DENSITY_CM3
        x_km = radius_km + lift_km
        stretch = 1 / (1 + node_slopes(altitude_km, lift_km))
        fractions = jnp.asarray(EXPOSURE_FRACTIONS)[:, None]
        impact_km = (edges_km[:1] + fractions * (edges_km[1:] - edges_km[:1]))[..., None]
        return 2 * CM_PER_KM * half_path_km(x_km[None, None, :], impact_km) * stretch[None, None, :]

    return jax.vmap(weigh_colour)(jnp.asarray(COLOUR_REFRACTIVITY), rays.impact_km)
