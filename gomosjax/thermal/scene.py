"""The layers of a ground pixel, and the spectrum that they emit."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax.lines.lookup_table import LineTable
from gomosjax.lines.voigt import LineList, LineSpectrum
from gomosjax.physics.atmosphere.climatology import ozone_ppmv
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU, Sounding, Sublayers
from gomosjax.physics.emission import emission, planck
from gomosjax.physics.scattering.columns import in_blocks
from gomosjax.thermal.instrument import in_channels
from gomosjax.thermal.recipe import Priors, ThermalRecipe

ATMOSPHERE_PA = 101325.0
TABLE_PA = ATMOSPHERE_PA * np.exp(-0.2 * np.arange(50, -2, -1))
TABLE_K = 162.8 + 5.0 * np.arange(33)
"""FORLI's grid, and one higher pressure for humid air at the ground."""
LAYERS, _TOP_PARTS = 41, 4
TO_SUBLAYERS = np.eye(LAYERS)[np.minimum(np.arange(LAYERS + _TOP_PARTS - 1), LAYERS - 1)]
_SLICES_PER_E_FOLD = 40
_LEAST_PPMV = 1e-3
_BLOCK = 400  # wavenumbers, so that the layers' work stays in the cache


class Optics(NamedTuple):
    tables: dict[str, LineTable]
    self_broadening: dict[str, Float[Array, ""]]
    """The usual self-broadened width over the air-broadened one."""
    response: Float[Array, "tap point"]

    @classmethod
    def of(
        cls,
        recipe: ThermalRecipe,
        lines: Mapping[str, LineList],
        tabulate: Callable[..., LineTable],
    ) -> "Optics":
        settings, tables, ratios = recipe.spectral, {}, {}
        fine = recipe.instrument.fine_per_cm(settings.range_per_cm, settings.oversampling)
        for gas, own in lines.items():
            spectrum = LineSpectrum(own, fine, settings.wing_per_cm)
            table = tabulate(spectrum, pressure_pa=TABLE_PA, temperature_k=TABLE_K)
            tables[gas] = table._replace(values_cm2=table.values_cm2.astype(np.float32))
            widths = np.average(
                [own.self_width_per_cm, own.air_width_per_cm], 1, np.asarray(own.intensity_cm)
            )
            ratios[gas] = jnp.asarray(widths[0] / widths[1])
        return cls(tables, ratios, jnp.asarray(recipe.instrument.response(settings.oversampling)))


class Air(NamedTuple):
    """On sublayers: the 40 lowest layers, and the last one in parts."""

    boundary_km: Float[ArrayLike, " boundary"]
    boundary_hpa: Float[ArrayLike, " boundary"]
    boundary_k: Float[ArrayLike, " boundary"]
    pressure_pa: Float[ArrayLike, " sublayer"]
    temperature_k: Float[ArrayLike, " sublayer"]
    air_cm2: Float[ArrayLike, " sublayer"]
    ozone_cm2: Float[ArrayLike, " sublayer"]
    """The prior's."""
    water_ratio: Float[ArrayLike, " sublayer"]
    carbon_dioxide_ratio: Float[ArrayLike, ""]

    @classmethod
    def of(
        cls,
        sounding: Sounding,
        water: Callable[[np.ndarray], np.ndarray],
        surface: tuple[float, float],
        latitude_deg: float,
        year: float,
    ) -> "Air":
        """`water` gives the mixing ratio at pressures in hPa; `surface` is in hPa and km."""
        fine_hpa = surface[0] * np.exp(-np.arange(11 * _SLICES_PER_E_FOLD) / _SLICES_PER_E_FOLD)
        fine_km = Sublayers.of(fine_hpa, 1, sounding, latitude_deg).boundary_km
        km = np.r_[np.linspace(surface[1], 40, LAYERS), np.linspace(40, 60, _TOP_PARTS + 1)[1:]]
        hpa = np.exp(np.interp(km, fine_km - fine_km[0] + surface[1], np.log(fine_hpa)))
        layers = Sublayers.of(hpa, 1, sounding, latitude_deg)
        air_cm2 = layers.air_cm2.sum(axis=1)

        def mean(values: np.ndarray) -> np.ndarray:
            return (values * layers.air_cm2).sum(axis=1) / air_cm2

        return cls(
            km,
            hpa,
            np.interp(-np.log(hpa), -np.log(sounding.pressure_hpa), sounding.temperature_k),
            100 * mean(layers.pressure_hpa),
            layers.temperature_k,
            air_cm2,
            1e-6 * air_cm2 * mean(_climatological_ppmv(layers.pressure_hpa).mean(axis=0)),
            mean(water(layers.pressure_hpa)),
            np.float64(1e-6 * (369.5 + 1.85 * (year - 2000) + 0.017 * (year - 2000) ** 2)),
        )

    @property
    def prior_du(self) -> Float[np.ndarray, " layer"]:
        return np.asarray(self.ozone_cm2) @ TO_SUBLAYERS / MOLECULES_CM2_PER_DU

    def prior_covariance(self, settings: Priors) -> Float[np.ndarray, "layer layer"]:
        """Of the factors on the prior: the spread of the climatology, and a smooth part."""
        air_cm2, km = np.asarray(self.air_cm2), np.asarray(self.boundary_km)
        columns = _climatological_ppmv(np.asarray(self.pressure_pa) / 100) * air_cm2 @ TO_SUBLAYERS
        km = (km[1:] + km[:-1]) @ TO_SUBLAYERS / TO_SUBLAYERS.sum(axis=0) / 2
        smooth = np.exp(-np.abs(km[:, None] - km) / settings.extra_correlation_km)
        return np.cov((columns / columns.mean(axis=0)).T) + settings.extra_ozone_sigma**2 * smooth


@cache
def _climatology() -> tuple[np.ndarray, np.ndarray]:
    height = np.arange(-np.log(1100.0), -np.log(0.05), 0.05)
    members = [(month, north) for month in range(1, 13) for north in np.arange(-85.0, 86, 10)]
    ppmv = np.array([ozone_ppmv(*member, 100 * np.exp(-height)) for member in members])
    return height, np.maximum(ppmv, _LEAST_PPMV)


def _climatological_ppmv(pressure_hpa: np.ndarray) -> Float[np.ndarray, "member ..."]:
    height, ppmv = _climatology()
    return np.array([np.interp(-np.log(pressure_hpa), height, member) for member in ppmv])


def typical_water(sounding: Sounding) -> Callable[[np.ndarray], np.ndarray]:
    """Manabe and Wetherald's relative humidity, and 4.5 ppmv at least."""

    def ratio(hpa: np.ndarray) -> np.ndarray:
        celsius = (
            np.interp(-np.log(hpa), -np.log(sounding.pressure_hpa), sounding.temperature_k) - 273.15
        )
        saturated_hpa = 6.112 * np.exp(17.62 * celsius / (243.12 + celsius))
        humidity = 0.77 * (hpa / 1013.25 - 0.02) / 0.98 * (hpa > 100)
        return np.maximum(humidity * saturated_hpa / hpa, 4.5e-6)

    return ratio


class Scene(NamedTuple):
    air: Air
    surface_k: Float[ArrayLike, ""]
    emissivity: Float[ArrayLike, " channel"]
    cosine: Float[ArrayLike, ""]
    """Of the viewing zenith angle."""


def _continuum_cm2(per_cm: Array, air: Air, ratio: Array) -> Float[Array, "sublayer fine"]:
    """Of water vapour in the 8-12 micrometre window (Roberts, Selby and Biberman 1976)."""
    atmospheres = air.pressure_pa / ATMOSPHERE_PA * (ratio + 0.002 * (1 - ratio))
    strength = atmospheres * jnp.exp(1800 * (1 / jnp.asarray(air.temperature_k) - 1 / 296))
    return jnp.outer(strength, 1.25e-22 + 1.67e-19 * jnp.exp(-7.87e-3 * per_cm))


def _water_depth(optics: Optics, air: Air, factor: Array) -> Float[Array, "sublayer fine"]:
    ratio = factor * air.water_ratio
    cm2 = _continuum_cm2(optics.tables["O3"].wavenumber_per_cm, air, ratio)
    if "H2O" in optics.tables:
        # A higher pressure widens the lines as the vapour itself does.
        pressure_pa = air.pressure_pa * (1 + ratio * (optics.self_broadening["H2O"] - 1))
        cm2 += optics.tables["H2O"](pressure_pa, air.temperature_k)
    return (ratio * air.air_cm2)[:, None] * cm2


class Emitter(NamedTuple):
    """A scene on the fine grid. Its state is the factors on ozone, then the surface's temperature
    and the factor on water."""

    optics: Optics
    scene: Scene
    ozone_depth: Float[Array, "sublayer fine"]
    fixed_depth: Float[Array, "sublayer fine"]
    source: Float[Array, "boundary fine"]
    emissivity: Float[Array, " fine"]

    @classmethod
    def of(cls, recipe: ThermalRecipe, optics: Optics, scene: Scene) -> "Emitter":
        air, per_cm = scene.air, optics.tables["O3"].wavenumber_per_cm

        def depth(gas: str, column_cm2: ArrayLike) -> Array:
            return jnp.asarray(column_cm2)[:, None] * optics.tables[gas](
                air.pressure_pa, air.temperature_k
            )

        ozone = depth("O3", air.ozone_cm2)
        fixed = (
            depth("CO2", air.carbon_dioxide_ratio * air.air_cm2)
            if "CO2" in optics.tables
            else 0 * ozone
        )
        channels = recipe.instrument.channels_per_cm(recipe.spectral.range_per_cm)
        source = planck(per_cm[None, :], jnp.asarray(air.boundary_k)[:, None])
        return cls(
            optics, scene, ozone, fixed, source, jnp.interp(per_cm, channels, scene.emissivity)
        )

    def _parts(self, state: Float[Array, " state"]) -> tuple[Array, Array]:
        depth = self.fixed_depth + (TO_SUBLAYERS @ state[:LAYERS])[:, None] * self.ozone_depth
        surface = planck(self.optics.tables["O3"].wavenumber_per_cm, state[LAYERS])
        return depth + _water_depth(self.optics, self.scene.air, state[-1]), surface

    def radiance(self, state: Float[Array, " state"]) -> Float[Array, " channel"]:
        depth, surface = self._parts(state)
        fine = emission(
            depth, self.source, surface, self.emissivity, jnp.asarray(self.scene.cosine)
        )
        return in_channels(fine, self.optics.response)

    def linearise(
        self, state: Float[Array, " state"]
    ) -> tuple[Float[Array, " channel"], Float[Array, "state channel"]]:
        """Each wavenumber depends on its own depths alone, so one reverse pass gives all slopes."""
        both = jnp.zeros_like(state).at[LAYERS:].set(1.0)
        (depth, surface), (wetter, warmer) = jax.jvp(self._parts, (state,), (both,))

        def with_slopes(block: tuple[Array, ...]) -> Array:
            depth, surface, source, emissivity, ozone, wetter, warmer = block
            cosine = jnp.asarray(self.scene.cosine)
            value, pull = jax.vjp(
                lambda d, s: emission(d, source, s, emissivity, cosine), depth, surface
            )
            by_depth, by_surface = pull(jnp.ones_like(value))
            others = by_surface * warmer, (by_depth * wetter).sum(axis=0), value
            return jnp.vstack([TO_SUBLAYERS.T @ (by_depth * ozone), *others])

        inputs = depth, surface, self.source, self.emissivity, self.ozone_depth, wetter, warmer
        rows = in_channels(in_blocks(with_slopes, inputs, _BLOCK), self.optics.response)
        return rows[-1], rows[:-1]
