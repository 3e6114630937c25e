"""Limb radiance: exact single scattering, and the diffuse light of the nadir solver's layers.

The source function is integrated along each line of sight s:

    I = int exp(-tau_sensor) (k_s P exp(-tau_sun) / (4 pi) + J) ds.

The optical depths tau run from s to the sensor and to the Sun. k_s P is the scattering coefficient
times the phase function, summed over air and particles. J is the diffuse light scattered towards
the sensor, with the phase function's Legendre degrees 0 to 2 (`shells.py`).
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.errors import InputError
from gomosjax._base.interpolation import linear_weights
from gomosjax._base.precision import as_float64
from gomosjax.limb.paths import Paths, RayPaths, Sight, trace
from gomosjax.limb.shells import diffuse_moments
from gomosjax.physics.scattering.field import DEGREE, DEGREES, diffuse_streams

BOUNDARY_KM = np.r_[0.0:12:2, 12:60:4, 60, 70, 100]
"""The boundaries of the layers in which the diffuse field is solved."""
_SLICES = 16


class Medium(NamedTuple):
    """Coefficients on levels from the ground up, linear between them.

    Attributes:
        level_km: Increasing, from 0 to at most 100.
        absorption_per_km: Of gases and particles.
        rayleigh_per_km: Scattering by air.
        aerosol_per_km: Scattering by particles.
        aerosol_expansion: The Legendre coefficients of their phase function, the first of them 1.
        depolarisation: The depolarisation ratio of air; about 0.03.
        refractivity: n - 1, for all wavelengths; zero gives straight lines of sight.
    """

    level_km: Float[ArrayLike, " level"]
    absorption_per_km: Float[ArrayLike, "level wavelength"]
    rayleigh_per_km: Float[ArrayLike, "level wavelength"]
    aerosol_per_km: Float[ArrayLike, "level wavelength"]
    aerosol_expansion: Float[ArrayLike, "degree wavelength"]
    depolarisation: Float[ArrayLike, " *wavelength"] = 0.0
    refractivity: Float[ArrayLike, " *level"] = 0.0


def _legendre(count: int, cosine: Array) -> Float[Array, " degree"]:
    def rise(known: tuple[Array, Array], degree: Array) -> tuple[tuple[Array, Array], Array]:
        following = ((2 * degree + 1) * cosine * known[1] - degree * known[0]) / (degree + 1)
        return (known[1], following), known[1]

    return jax.lax.scan(
        rise, (jnp.zeros_like(cosine), jnp.ones_like(cosine)), jnp.arange(float(count))
    )[1]


class Light(NamedTuple):
    """What a line of sight needs of a medium."""

    extinction: Float[Array, "level wavelength"]
    once: Float[Array, "2 level wavelength"]
    """The sunlight scattered towards the sensor in a km, and its slope by the angle's cosine."""
    scattering: Float[Array, "3 level wavelength"]
    """The scattering coefficient times the first three Legendre coefficients."""

    @classmethod
    def of(cls, medium: Medium, cosine: Array) -> "Light":
        air, particles = jnp.asarray(medium.rayleigh_per_km), jnp.asarray(medium.aerosol_per_km)
        expansion = jnp.pad(medium.aerosol_expansion, ((0, DEGREES), (0, 0)))
        ratio = jnp.broadcast_to(medium.depolarisation, air.shape[1:])
        of_air = jnp.stack([jnp.ones_like(ratio), jnp.zeros_like(ratio), (1 - ratio) / (2 + ratio)])

        legendre = jnp.stack(
            jax.jvp(partial(_legendre, len(expansion)), (cosine,), (jnp.ones_like(cosine),))
        )
        once = air[None] * (legendre[:, :DEGREES] @ of_air)[:, None]
        once += particles[None] * (legendre @ expansion)[:, None]
        scattering = air[None] * of_air[:, None] + particles[None] * expansion[:DEGREES, None]
        return cls(medium.absorption_per_km + air + particles, once / (4 * np.pi), scattering)


def layer_weights_km(level_km: Float[ArrayLike, " level"]) -> Float[Array, "layer level"]:
    """Turns coefficients into the optical depths of the diffuse field's layers."""
    level_km, depth_km = jnp.asarray(level_km), np.diff(BOUNDARY_KM)[:, None]
    km = (BOUNDARY_KM[:-1, None] + depth_km * (np.arange(_SLICES) + 0.5) / _SLICES).ravel()
    weights = linear_weights(jnp.asarray(km), level_km) * (km < level_km[-1])[:, None]
    return depth_km * weights.reshape(len(depth_km), _SLICES, -1).mean(axis=1)


def diffuse_field(
    extinction: Float[Array, "layer wavelength"],
    scattering: Float[Array, "3 layer wavelength"],
    albedo: Float[Array, " wavelength"],
    paths: Paths,
) -> Float[Array, "boundary moment sun wavelength"]:
    flat = diffuse_streams(
        jnp.asarray(BOUNDARY_KM), extinction, scattering, albedo, paths.sun_cosine
    )
    return diffuse_moments(BOUNDARY_KM, flat)


def towards_sensor(
    field: Float[Array, "boundary moment sun wavelength"], paths: Paths
) -> Float[Array, "3 point boundary wavelength"]:
    """The diffuse light that each Legendre coefficient turns towards the sensor."""
    by_degree = 1.0 * (np.arange(DEGREES)[:, None] == DEGREE)
    return jnp.einsum("dk,pks,bksw->dpbw", by_degree, paths.moments, field)


def along_ray(
    ray: RayPaths,
    light: Light,
    diffuse: Float[Array, "3 point wavelength"],
    local_depth: Float[Array, "2 point wavelength"] | None = None,
) -> Float[Array, " wavelength"]:
    """The radiance of one ray. `local_depth` adds to the depths towards the sensor and the Sun."""
    beyond_km = jnp.cumsum(ray.cell_km[::-1], axis=0)[::-1] - ray.cell_km
    depth = jnp.stack([beyond_km + ray.near_km, ray.sun_km]) @ light.extinction
    seen, lit = jnp.exp(-jnp.maximum(depth if local_depth is None else depth + local_depth, -5.0))
    # The midpoint rule converges fast, but needs the source at the point, not its mean around it.
    # The mean exceeds that by a 24th of the second difference.
    point_km = (
        ray.cell_km - jnp.diff(jnp.pad(ray.cell_km, ((1, 1), (0, 0)), "edge"), 2, axis=0) / 24
    )
    multiple_source = ((point_km @ light.scattering) * diffuse).sum(axis=0)
    once, slope = point_km @ light.once
    return jnp.ones(len(seen)) @ (
        seen * (lit * (once + ray.turn[:, None] * slope) + multiple_source)
    )


def at_points(ray: RayPaths, turned: Float[Array, "3 point boundary wavelength"]) -> Array:
    return jnp.einsum("pb,dpbw->dpw", ray.diffuse, turned)


@eqx.filter_jit
def _radiance(medium: Medium, albedo: Array, sight: Sight, multiple: bool) -> Array:
    level_km = jnp.asarray(medium.level_km)
    refractivity = jnp.broadcast_to(medium.refractivity, level_km.shape)
    paths = trace(level_km, refractivity, sight, jnp.asarray(BOUNDARY_KM))
    light, layers = Light.of(medium, paths.scattering_cosine), layer_weights_km(level_km)
    size = light.extinction.shape[1]
    field = jnp.zeros((BOUNDARY_KM.size, DEGREE.size, paths.sun_cosine.size, size))
    if multiple:
        depths = layers @ light.extinction, layers @ light.scattering
        field = diffuse_field(*depths, albedo + jnp.zeros(size), paths)
    turned = towards_sensor(field, paths)
    found = jax.lax.map(lambda ray: along_ray(ray, light, at_points(ray, turned)), paths.rays)
    tangent_km, zenith_deg = map(jnp.asarray, sight[:2])
    valid = (zenith_deg >= 0) & (zenith_deg < 90) & (level_km[-1] <= 100)
    valid &= (jnp.diff(level_km) > 0).all() & (level_km[0] == 0)
    valid &= (tangent_km >= 2) & (tangent_km <= 1000)
    return found * jnp.where(valid, 1.0, jnp.nan)[:, None]


def radiance(
    medium: Medium,
    albedo: Float[ArrayLike, " *wavelength"],
    sight: Sight,
    multiple_scattering: bool = True,
) -> Float[Array, "ray wavelength"]:
    """The scalar limb radiance in 1/sr, for a unit irradiance, over a Lambertian surface.

    It can be differentiated in the medium's coefficients, the albedo, the tangent heights and the
    Sun's angles. It is NaN where a limit that `medium` or `sight` states is broken.

    The source is summed over cells 28 km long, which must each be optically thin. Below a layer of
    particles 1 km thick, with an extinction of 0.01, 0.03 or 0.1 per km, the radiance is up to 0.5,
    3 or 20 % off. It is therefore not for clouds.
    """
    medium, sight = Medium._make(map(as_float64, medium)), Sight._make(map(as_float64, sight))
    shape = jnp.shape(medium.absorption_per_km)
    shapes = {jnp.shape(medium.rayleigh_per_km), jnp.shape(medium.aerosol_per_km), shape}
    if len(shapes) > 1 or len(shape) != 2 or jnp.shape(medium.level_km) != shape[:1]:
        raise InputError(f"the coefficients must all be (level, wavelength), and are {shapes}")
    if jnp.shape(medium.aerosol_expansion)[1:] != shape[1:] or jnp.ndim(sight.tangent_km) != 1:
        raise InputError("aerosol_expansion must be (degree, wavelength), and tangent_km a row")
    return _radiance(medium, as_float64(albedo), sight, multiple_scattering)
