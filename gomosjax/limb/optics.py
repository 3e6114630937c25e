"""The air of one image, and its optics at the wavelengths of a retrieval."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax.limb.forward_model import (
    Light,
    Medium,
)
from gomosjax.limb.paths import Paths
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.physics.atmosphere import climatology
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, Background
from gomosjax.physics.line_shapes import EvenGrid, Gaussian
from gomosjax.physics.rays.refraction import CM_PER_KM
from gomosjax.physics.spectroscopy import air as air_optics
from gomosjax.physics.spectroscopy.cross_sections import CrossSection
from gomosjax.physics.spectroscopy.mie import lognormal_spheres

LEVEL_KM = np.r_[0.0:71, 75:101:5]
_SULPHATE_INDEX = 1.44
_STEP_NM, _REACH_WIDTHS = 0.05, 1.7  # of the grid under the slit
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


class Optics(NamedTuple):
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
    ) -> "Optics":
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
    optics: Optics, ozone: Float[Array, " level"], others: Float[ArrayLike, " *gas"] = 1.0
) -> Float[Array, "gas level"]:
    each = jnp.broadcast_to(others, jnp.shape(optics.gases_per_km)[0] - 1)
    return jnp.vstack([ozone, jnp.outer(each, jnp.ones_like(ozone))])


class Spectroscopy:
    """Cross sections through the slit, and the aerosol's optics, at some wavelengths."""

    def __init__(
        self, recipe: LimbRecipe, tables: Mapping[str, CrossSection], nm: np.ndarray
    ) -> None:
        slit = Gaussian.of(recipe.instrument.slit_fwhm_nm)
        reach_nm = _REACH_WIDTHS * slit.fwhm(nm)
        first_nm, last_nm = (nm - reach_nm).min(), (nm + reach_nm).max()
        grid = EvenGrid(first_nm, _STEP_NM, math.ceil((last_nm - first_nm) / _STEP_NM))
        observe, self.nm = slit.operator(grid, nm), nm
        self._tables = {
            gas: (table.temperature_k, observe(table.binned(grid.points)))
            for gas, table in tables.items()
        }
        size = recipe.aerosol.median_radius_nm, recipe.aerosol.width, _SULPHATE_INDEX
        nm2, expansion = lognormal_spheres(np.r_[climatology.AEROSOL_REFERENCE_NM, nm], *size)
        self.aerosol_spectrum, self._expansion = nm2[1:] / nm2[0], expansion[:, 1:]

    def _absorption_per_km(self, gas: str, profiles: Profiles, warming_k: float = 0) -> np.ndarray:
        (nodes_k, values), kelvin = self._tables[gas], profiles.temperature_k + warming_k
        shares = np.array([np.interp(kelvin, nodes_k, unit) for unit in np.eye(nodes_k.size)])
        return CM_PER_KM * profiles.density(gas)[:, None] * (shares.T @ values)

    def optics(self, profiles: Profiles) -> Optics:
        gases = [self._absorption_per_km(gas, profiles) for gas in self._tables]
        warm, cold = (self._absorption_per_km("O3", profiles, k) for k in (_WARMING_K, -_WARMING_K))
        rayleigh = CM_PER_KM * np.outer(
            profiles.air_cm3, air_optics.rayleigh_cross_section_cm2(self.nm)
        )
        aerosol = np.outer(profiles.aerosol_per_km, self.aerosol_spectrum)
        slope = (warm - cold) / (2 * _WARMING_K)
        return Optics(self.nm, np.array(gases), rayleigh, aerosol, self._expansion, slope)
