"""The layers of a ground pixel, and the tables of the lines in them."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax.lines.lookup_table import LineTable
from gomosjax.lines.voigt import LineList, LineSpectrum
from gomosjax.physics.atmosphere.climatology import ozone_ppmv
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU, Sounding, Sublayers
from gomosjax.physics.line_shapes import EvenGrid, LineShape
from gomosjax.thermal.recipe import ThermalRecipe

ATMOSPHERE_PA = 101325.0
TABLE_PA = ATMOSPHERE_PA * np.exp(-0.2 * np.arange(50, -2, -1))
TABLE_K = 162.8 + 5.0 * np.arange(33)
"""FORLI's grid, and one higher pressure for humid air at the ground."""
LAYERS, _TOP_PARTS = 41, 4
TO_SUBLAYERS = np.eye(LAYERS)[np.minimum(np.arange(LAYERS + _TOP_PARTS - 1), LAYERS - 1)]
_SLICES_PER_E_FOLD = 40
_LEAST_PPMV = 1e-3


class Optics(NamedTuple):
    tables: dict[str, LineTable]
    self_broadening: dict[str, Float[Array, ""]]
    """The usual self-broadened width over the air-broadened one."""
    grid: EvenGrid
    line_shape: LineShape

    @classmethod
    def of(
        cls,
        recipe: ThermalRecipe,
        lines: Mapping[str, LineList],
        tabulate: Callable[..., LineTable],
    ) -> "Optics":
        settings, tables, ratios = recipe.spectral, {}, {}
        grid = recipe.instrument.fine_grid(settings.range_per_cm, settings.oversampling)
        for gas, own in lines.items():
            spectrum = LineSpectrum(own, grid.points, settings.wing_per_cm)
            table = tabulate(spectrum, pressure_pa=TABLE_PA, temperature_k=TABLE_K)
            tables[gas] = table._replace(values_cm2=table.values_cm2.astype(np.float32))
            widths = np.average(
                [own.self_width_per_cm, own.air_width_per_cm], 1, np.asarray(own.intensity_cm)
            )
            ratios[gas] = jnp.asarray(widths[0] / widths[1])
        line_shape = jax.device_put(recipe.instrument.line_shape(settings.oversampling))
        return cls(tables, ratios, grid, line_shape)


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
    def prior_du(self) -> Any:
        return self.ozone_cm2 @ TO_SUBLAYERS / MOLECULES_CM2_PER_DU

    @property
    def layer_km(self) -> Any:
        km: Any = self.boundary_km
        return (km[1:] + km[:-1]) @ TO_SUBLAYERS / TO_SUBLAYERS.sum(axis=0) / 2

    def climatological_covariance(self) -> Float[np.ndarray, "layer layer"]:
        """Of the factors on the prior's ozone, over all months and latitudes."""
        ppmv = _climatological_ppmv(np.asarray(self.pressure_pa) / 100)
        columns = ppmv * self.air_cm2 @ TO_SUBLAYERS
        return np.cov((columns / columns.mean(axis=0)).T)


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
