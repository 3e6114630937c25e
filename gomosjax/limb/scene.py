"""The air of one image at a retrieval's wavelengths, its radiances and their Jacobians."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax.limb.forward_model import (
    BOUNDARY_KM,
    Light,
    Medium,
    along_ray,
    at_points,
    diffuse_field,
    layer_weights_km,
    towards_sensor,
)
from gomosjax.limb.paths import Paths, RayPaths, Sight, trace
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.physics.atmosphere import climatology
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, Background
from gomosjax.physics.rays.refraction import CM_PER_KM
from gomosjax.physics.scattering.field import DEGREES
from gomosjax.physics.spectroscopy import air as air_optics
from gomosjax.physics.spectroscopy.cross_sections import CrossSection
from gomosjax.physics.spectroscopy.mie import lognormal_spheres

LEVEL_KM = np.r_[0.0:71, 75:101:5]
_SULPHATE_INDEX, _REFRACTION_NM, _FWHM_PER_SIGMA, _STEP_NM = 1.44, 600.0, 2.3548, 0.05
_O2_SHARE = 0.20946
_WARMING_K = 5.0  # either way, for the slope of the cross section


def to_levels(node_km: np.ndarray) -> Float[np.ndarray, "level node"]:
    """Linear interpolation to `LEVEL_KM`. Beyond the nodes, their values hold."""
    return np.transpose([np.interp(LEVEL_KM, node_km, unit) for unit in np.eye(node_km.size)])


class Profiles(NamedTuple):
    """On `LEVEL_KM`."""

    air_cm3: Float[np.ndarray, " level"]
    temperature_k: Float[np.ndarray, " level"]
    ozone_cm3: Float[np.ndarray, " level"]
    aerosol_per_km: Float[np.ndarray, " level"]
    """At 500 nm."""

    @classmethod
    def typical(
        cls, background: Background, time: np.datetime64, latitude_deg: float
    ) -> "Profiles":
        ozone = climatology.ozone_density_cm3(climatology.month_of(time), latitude_deg, background)
        aerosol = climatology.aerosol_extinction_per_km(latitude_deg, "typical")
        return cls._make(
            np.interp(LEVEL_KM, ALTITUDE_KM, each) for each in (*background, ozone, aerosol)
        )

    def density(self, gas: str) -> np.ndarray:
        """NO2 is an idealised layer of the day, and O4 counts pairs of O2."""
        no2 = 7e-9 * np.exp(-0.5 * ((LEVEL_KM - 33) / 7) ** 2) * self.air_cm3
        return {"O3": self.ozone_cm3, "NO2": no2, "O4": (_O2_SHARE * self.air_cm3) ** 2}[gas]


class Scene(NamedTuple):
    """Each coefficient is that of the prior."""

    nm: Float[ArrayLike, " wavelength"]
    gases_per_km: Float[ArrayLike, "gas level wavelength"]
    """Ozone is the first."""
    rayleigh_per_km: Float[ArrayLike, "level wavelength"]
    aerosol_per_km: Float[ArrayLike, "level wavelength"]
    expansion: Float[ArrayLike, "degree wavelength"]
    ozone_per_km_k: Float[ArrayLike, "level wavelength"]
    """How ozone's absorption grows with the temperature."""

    def with_air(
        self, factor: Float[ArrayLike, " *level"], warming_k: Float[ArrayLike, " *level"] = 0.0
    ) -> "Scene":
        """Denser and warmer air, that holds as many molecules of ozone as before."""
        more_per_km = jnp.reshape(warming_k, (-1, 1)) * self.ozone_per_km_k
        return self._replace(
            gases_per_km=jnp.asarray(self.gases_per_km).at[0].add(more_per_km),
            rayleigh_per_km=jnp.reshape(factor, (-1, 1)) * self.rayleigh_per_km,
        )

    def air_alone(self, paths: Paths) -> Light:
        none = jnp.zeros(jnp.shape(self.gases_per_km)[:2])
        return self.light(paths, none, none[0])

    def light(self, paths: Paths, factors: Float[Array, "gas level"], aerosol: Array) -> Light:
        medium = Medium(
            LEVEL_KM,
            (factors[..., None] * self.gases_per_km).sum(axis=0),
            self.rayleigh_per_km,
            aerosol[:, None] * self.aerosol_per_km,
            self.expansion,
            air_optics.depolarisation_ratio(jnp.asarray(self.nm)),
        )
        return Light.of(medium, paths.scattering_cosine)


def gas_factors(
    scene: Scene, ozone: Float[Array, " level"], others: Float[ArrayLike, " *gas"] = 1.0
) -> Float[Array, "gas level"]:
    each = jnp.broadcast_to(others, jnp.shape(scene.gases_per_km)[0] - 1)
    return jnp.vstack([ozone, jnp.outer(each, jnp.ones_like(ozone))])


class Spectroscopy:
    """Cross sections through the slit, and the aerosol's optics, at some wavelengths."""

    def __init__(
        self, recipe: LimbRecipe, tables: Mapping[str, CrossSection], nm: np.ndarray
    ) -> None:
        sigma_nm = np.interp(nm, *np.transpose(recipe.instrument.slit_fwhm_nm)) / _FWHM_PER_SIGMA
        fine_nm = np.arange((nm - 4 * sigma_nm).min(), (nm + 4 * sigma_nm).max(), _STEP_NM)
        slit = np.exp(-0.5 * ((fine_nm[:, None] - nm) / sigma_nm) ** 2)
        self.nm, self._tables = (
            nm,
            {
                gas: (table.temperature_k, table.binned(fine_nm) @ (slit / slit.sum(axis=0)))
                for gas, table in tables.items()
            },
        )
        size = recipe.aerosol.median_radius_nm, recipe.aerosol.width, _SULPHATE_INDEX
        nm2, expansion = lognormal_spheres(np.r_[climatology.AEROSOL_REFERENCE_NM, nm], *size)
        self.aerosol_spectrum, self._expansion = nm2[1:] / nm2[0], expansion[:, 1:]

    def _absorption_per_km(self, gas: str, profiles: Profiles, warming_k: float = 0) -> np.ndarray:
        (nodes_k, values), kelvin = self._tables[gas], profiles.temperature_k + warming_k
        shares = np.array([np.interp(kelvin, nodes_k, unit) for unit in np.eye(nodes_k.size)])
        return CM_PER_KM * profiles.density(gas)[:, None] * (shares.T @ values)

    def scene(self, profiles: Profiles) -> Scene:
        gases = [self._absorption_per_km(gas, profiles) for gas in self._tables]
        warm, cold = (self._absorption_per_km("O3", profiles, k) for k in (_WARMING_K, -_WARMING_K))
        rayleigh = CM_PER_KM * np.outer(
            profiles.air_cm3, air_optics.rayleigh_cross_section_cm2(self.nm)
        )
        aerosol = np.outer(profiles.aerosol_per_km, self.aerosol_spectrum)
        slope = (warm - cold) / (2 * _WARMING_K)
        return Scene(self.nm, np.array(gases), rayleigh, aerosol, self._expansion, slope)


class View(NamedTuple):
    sight: Sight
    air_cm3: Float[ArrayLike, " level"]
    blur: Float[ArrayLike, "ray ray"]
    """The field of view."""

    @classmethod
    def of(cls, sight: Sight, profiles: Profiles, fwhm_km: float) -> "View":
        km = np.asarray(sight.tangent_km)
        above_km = km - km[:, None]
        blur = np.exp(-0.5 * (above_km / max(fwhm_km / _FWHM_PER_SIGMA, 1e-3)) ** 2)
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


def _local_depth(ray: RayPaths, excess: Float[Array, "point level"], ozone_per_km: Array) -> Array:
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


class Slopes(NamedTuple):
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
) -> Slopes:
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

        def by_columns(ozone_per_km: Array, slope: Array) -> Array:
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
    return Slopes(
        jnp.log(value),
        by_extinction / value[:, None],
        by_albedo / value,
        None if by_excess is None else by_excess / value[:, :, None, None],
        None if by_air is None else by_air / value[:, None],
    )
