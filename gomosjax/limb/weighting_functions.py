"""The radiances of one image, and their derivatives by what lies along each ray."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax.limb.forward_model import (
    BOUNDARY_KM,
    Light,
    along_ray,
    at_points,
    diffuse_field,
    layer_weights_km,
    towards_sensor,
)
from gomosjax.limb.optics import LEVEL_KM, Profiles
from gomosjax.limb.paths import Paths, RayPaths, Sight, trace
from gomosjax.physics.line_shapes import FWHM_PER_SIGMA
from gomosjax.physics.scattering.field import DEGREES
from gomosjax.physics.spectroscopy import air as air_optics

_REFRACTION_NM = 600.0


class View(NamedTuple):
    sight: Sight
    air_cm3: Float[ArrayLike, " level"]
    blur: Float[ArrayLike, "ray ray"]
    """The field of view."""

    @classmethod
    def of(cls, sight: Sight, profiles: Profiles, fwhm_km: float) -> "View":
        km = np.asarray(sight.tangent_km)
        above_km = km - km[:, None]
        blur = np.exp(-0.5 * (above_km / max(fwhm_km / FWHM_PER_SIGMA, 1e-3)) ** 2)
        blur /= blur.sum(axis=1, keepdims=True)
        # At the ends of an image and beside a gap, the neighbours lie to one side. Tilting the
        # weights puts their centre back on the ray.
        centre_km = (blur * above_km).sum(axis=1, keepdims=True)
        variance_km2 = (blur * (above_km - centre_km) ** 2).sum(axis=1, keepdims=True)
        blur *= 1 - centre_km * (above_km - centre_km) / (variance_km2 + 1e-12)
        return cls(sight, profiles.air_cm3, blur)

    def trace(self) -> Paths:
        per_cm3 = (
            air_optics.standard_refractivity(_REFRACTION_NM) / air_optics.STANDARD_AIR_DENSITY_CM3
        )
        return trace(
            jnp.asarray(LEVEL_KM),
            per_cm3 * jnp.asarray(self.air_cm3),
            self.sight,
            jnp.asarray(BOUNDARY_KM),
        )


def _local_depth(
    ray: RayPaths, excess: Float[Array, "point level"], ozone_per_km: ArrayLike
) -> Array:
    cell = ray.cell_km * excess
    seen = jnp.cumsum(cell[::-1], axis=0)[::-1] - cell + ray.near_km * excess
    return jnp.stack([seen, ray.sun_km * excess]) @ ozone_per_km


def _field(
    paths: Paths, light: Light, albedo: Array, absorption: Array, scattering: Array | float = 0.0
) -> Array:
    """`absorption` and `scattering` are added to the optical depths of each layer."""
    layers = layer_weights_km(LEVEL_KM)
    added = jnp.broadcast_to(scattering, (DEGREES, len(layers), light.extinction.shape[1]))
    extinction = layers @ light.extinction + absorption[:, None] + added[0]
    moments = layers @ light.scattering + added
    # Noise can make ozone negative, but the diffuse light must not grow without end.
    extinction = jnp.maximum(extinction, 0.999 * moments[0])
    return diffuse_field(extinction, moments, albedo + jnp.zeros(extinction.shape[1]), paths)


def log_radiance(
    view: View, paths: Paths, light: Light, albedo: Array
) -> Float[Array, "ray wavelength"]:
    turned = towards_sensor(_field(paths, light, albedo, jnp.zeros(BOUNDARY_KM.size - 1)), paths)
    return jnp.log(
        view.blur @ jax.lax.map(lambda r: along_ray(r, light, at_points(r, turned)), paths.rays)
    )


class Across(NamedTuple):
    """Ozone that varies along the line of sight."""

    hats: Float[Array, "point column"]
    excess: Float[Array, "column level"]
    """The factor on the prior, less that at the tangent point."""
    ozone_per_km: Float[Array, "level wavelength"]


class WeightingFunctions(NamedTuple):
    """The logarithm of the radiance, and its derivatives."""

    value: Float[Array, "ray wavelength"]
    absorption: Float[Array, "ray level wavelength"]
    albedo: Float[Array, "ray wavelength"]
    across: Float[Array, "ray wavelength column level"] | None
    """By `Across.excess`."""
    air: Float[Array, "ray level wavelength"] | None
    """By the logarithm of its density. The rays' refraction is held."""


def linearise(
    view: View,
    paths: Paths,
    light: Light,
    albedo: Array,
    across: Across | None = None,
    air: Light | None = None,
) -> WeightingFunctions:
    """Wavelengths do not mix, so one reverse pass serves a ray, and one forward pass a layer.

    `air` is the part of `light` that is the air's; give it for the derivative by that.
    """
    layers, count = layer_weights_km(LEVEL_KM), BOUNDARY_KM.size - 1

    def field_of(change: Array) -> tuple[Array, Array]:
        """The changes are of each layer's absorption, the albedo, and each layer's air."""
        scattering: Array | float = 0.0
        if air:
            phase = air.scattering[:, :1] / air.scattering[:1, :1]  # the same at all levels
            scattering = phase * change[None, count + 1 :, None]
        field = _field(paths, light, albedo + change[count], change[:count], scattering)
        return field, field

    changes = jnp.zeros(2 * count + 1 if air else count + 1)
    moves, field = jax.jacfwd(field_of, has_aux=True)(changes)
    turned, back = jax.vjp(lambda field: towards_sensor(field, paths), field)

    def of_ray(ray: RayPaths) -> tuple[Array, Array, Array, Array | None, Array | None]:
        def seen(light: Light, turned: Array, local: Array | None) -> Array:
            return along_ray(ray, light, at_points(ray, turned), local)

        def by_columns(ozone_per_km: ArrayLike, slope: Array) -> Array:
            assert across
            return jax.grad(
                lambda x: jnp.vdot(slope, _local_depth(ray, across.hats @ x, ozone_per_km))
            )(across.excess)

        local = by_excess = by_air = None
        if across:
            local = _local_depth(ray, across.hats @ across.excess, across.ozone_per_km)
        value, pull = jax.vjp(seen, light, turned, local)
        by_light, by_turned, by_local = pull(jnp.ones_like(value))
        if across:
            by_excess = jax.vmap(by_columns, (1, 2))(across.ozone_per_km, by_local)
        if air:
            by_air = by_light.extinction * air.extinction + (by_light.once * air.once).sum(axis=0)
            by_air += (by_light.scattering * air.scattering).sum(axis=0)
        return value, by_light.extinction, back(by_turned)[0], by_excess, by_air

    value, by_extinction, by_field, by_excess, by_air = jax.lax.map(of_ray, paths.rays)
    by_change = jnp.einsum("rbksw,bkswc->rcw", by_field, moves)
    by_extinction += jnp.einsum("cl,rcw->rlw", layers, by_change[:, :count])
    if air:
        by_air += jnp.einsum("cl,rcw,lw->rlw", layers, by_change[:, count + 1 :], air.extinction)
    value, by_extinction, by_albedo, by_excess, by_air = jax.tree.map(
        lambda rays: jnp.tensordot(view.blur, rays, 1),
        (value, by_extinction, by_change[:, count], by_excess, by_air),
    )
    return WeightingFunctions(
        jnp.log(value),
        by_extinction / value[:, None],
        by_albedo / value,
        None if by_excess is None else by_excess / value[:, :, None, None],
        None if by_air is None else by_air / value[:, None],
    )


@jax.custom_jvp
def linearised(
    view: View, paths: Paths, light: Light, albedo: Array, air: Light | None
) -> WeightingFunctions:
    """As `linearise`, but a derivative of it holds the weighting functions fixed.

    Theirs is a second derivative of the diffuse light, which takes too long to compile.
    """
    return linearise(view, paths, light, albedo, air=air)


@linearised.defjvp
def _value_alone(primals: tuple, tangents: tuple) -> tuple[WeightingFunctions, WeightingFunctions]:
    found = linearised(*primals)
    _, change = jax.jvp(log_radiance, primals[:4], tangents[:4])
    return found, jax.tree.map(jnp.zeros_like, found)._replace(value=change)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def value_and_held_jacobian(model: Callable, state: Array, scene: Any) -> tuple[Array, Array]:
    """`model(state, scene)` and its Jacobian by the state, which a derivative holds likewise."""
    jacobian, value = jax.jacfwd(lambda x: (model(x, scene),) * 2, has_aux=True)(state)
    return value, jacobian


@value_and_held_jacobian.defjvp
def _without_jacobian(model: Callable, primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    value, jacobian = value_and_held_jacobian(model, *primals)
    return (value, jacobian), (jax.jvp(model, primals, tangents)[1], jnp.zeros_like(jacobian))
