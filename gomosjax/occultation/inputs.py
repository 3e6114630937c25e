"""The checked, padded arrays that a compiled occultation retrieval takes."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax._base.xla_hints import pick, weighted_sum
from gomosjax.occultation.recipe import Recipe
from gomosjax.physics.line_shapes import slit_weights
from gomosjax.physics.spectroscopy.cross_sections import CrossSection

RAY_BUCKETS = (80, 128, 256, 512, 1024)
"""Occultations are padded to the next of these lengths, so that they share compilations."""

_STRATOSPHERE_K = 225.0
_TABLE_STEP_NM = 0.05
_TABLE_MARGIN_NM = 4.0  # beyond the largest wavelength shift that a file can hold


class Occultation(NamedTuple):
    """One occultation, from its lowest ray upward. Padding repeats the highest ray."""

    used: Bool[ArrayLike, " ray"]
    tangent_km: Float[ArrayLike, " ray"]
    """Lowest point of the refracted ray of wavelength `ray_nm`, during each exposure."""
    elapsed_s: Float[ArrayLike, " ray"]
    """Time from the lowest ray, counted positive whether the star sets or rises."""
    sideways_km_s: Float[ArrayLike, " ray"]
    """Horizontal speed of the tangent point across the line of sight."""
    ray_nm: Float[ArrayLike, ""]
    exposure_s: Float[ArrayLike, ""]
    share_below: Float[ArrayLike, ""]
    """How much of each exposure is spent below `tangent_km`."""
    earth_radius_km: Float[ArrayLike, ""]
    satellite_altitude_km: Float[ArrayLike, ""]

    pixel_nm: Float[ArrayLike, " pixel"]
    shift_nm: Float[ArrayLike, "ray pixel"]
    transmission: Float[ArrayLike, "ray pixel"]
    weight: Float[ArrayLike, "ray pixel"]
    """One over the noise variance; zero leaves a pixel out."""
    photometer: Float[ArrayLike, "ray sample"]
    """The red photometer's electrons, also running upward; zero for an exposure that has none."""

    air_density_cm3: Float[ArrayLike, " background"]
    temperature_k: Float[ArrayLike, " background"]
    tropopause_km: Float[ArrayLike, ""]
    prior_cm3: Float[ArrayLike, "gas background"]
    """The a priori density of each gas; it has no rows if the recipe has no prior."""


class Absorber(NamedTuple):
    """A cross section as the instrument sees it, on the grid of its `Tables`."""

    temperature_k: Float[Array, " _"]
    values: Float[Array, "wavelength _"]


class Tables(NamedTuple):
    """The spectroscopy of a recipe."""

    first_nm: Float[Array, ""]
    absorbers: tuple[Absorber, ...]
    """The gases in the recipe's order, then the interferers."""
    ozone_slit_variance: Float[Array, " wavelength"]
    """Of the cross section of ozone within the slit, over its square."""

    @property
    def wavelength_nm(self) -> Float[Array, " wavelength"]:
        return self.first_nm + _TABLE_STEP_NM * jnp.arange(self.ozone_slit_variance.size)

    def read(
        self,
        table: Float[Array, "wavelength column"],
        shares: Float[Array, " column"],
        wavelength_nm: Float[Array, " pixel"],
    ) -> Float[Array, " pixel"]:
        """Interpolate a weighted sum of the columns of a table."""
        position = (wavelength_nm - self.first_nm) * (1 / _TABLE_STEP_NM)
        left = jnp.clip(position.astype(jnp.int32), 0, table.shape[0] - 2)

        def mixed(rows: Array) -> Array:
            return weighted_sum(shares, [pick(column, rows) for column in table.T])

        low = mixed(left)
        return low + (position - left) * (mixed(left + 1) - low)


def tabulate(recipe: Recipe, chosen: Mapping[str, CrossSection]) -> Tables:
    """Convolve the cross sections with the instrument's slit."""
    slit = slit_weights(_TABLE_STEP_NM, recipe.instrument.slit_fwhm_nm)
    reach = slit.size // 2
    first_nm, last_nm = np.add(recipe.spectral.range_nm, [-_TABLE_MARGIN_NM, _TABLE_MARGIN_NM])
    steps = np.arange(-reach, round((last_nm - first_nm) / _TABLE_STEP_NM) + reach + 1)

    def blur(spectra: np.ndarray) -> np.ndarray:
        return np.array([np.convolve(spectrum, slit, mode="valid") for spectrum in spectra])

    binned = {gas: table.binned(first_nm + _TABLE_STEP_NM * steps) for gas, table in chosen.items()}
    absorbers = tuple(
        Absorber._make((table.temperature_k, blur(binned[gas]).T)) for gas, table in chosen.items()
    )
    # The Huggins bands deepen in the cold, and they are measured in the stratosphere.
    nodes_k = chosen["O3"].temperature_k
    shares = [np.interp(_STRATOSPHERE_K, nodes_k, unit) for unit in np.eye(nodes_k.size)]
    ozone = np.array([shares]) @ binned["O3"]
    variance = np.clip(blur(ozone**2) / (blur(ozone) ** 2 + 1e-60) - 1, 0, 1)[0]
    return jax.device_put(Tables._make((first_nm, absorbers, variance)))
