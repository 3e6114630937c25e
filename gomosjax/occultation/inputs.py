"""The checked, padded arrays that a compiled occultation retrieval takes."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax._base.arrays import array_module
from gomosjax._base.xla_hints import pick, weighted_sum
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.physics.line_shapes import EvenGrid, LineShape, Operator
from gomosjax.physics.spectroscopy.cross_sections import CrossSection, embedded_cross_section

RAY_BUCKETS = (80, 112, 160, 224, 320, 448, 640, 1024)
"""Occultations are padded to the next of these lengths, so that they share compilations."""

_STRATOSPHERE_K = 225.0
_TABLE_STEP_NM = 0.05
_STEPS_PER_CHANNEL = 16  # across the narrowest of separate channels
_MOST_WEIGHTS = 4_000_000  # of the line shape, held in memory at once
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
    least_air_sigma: Float[ArrayLike, ""]
    """The relative error of air that is only modelled; zero if the input brought its own."""
    reference_share: Float[ArrayLike, " ray"]
    """The part of each ray's noise variance that comes from the reference spectrum."""
    subdivisions: Float[ArrayLike, " part"]
    """Only its length counts: the parts into which columns cut the step between two rays."""
    field_of_view_km: Float[ArrayLike, ""] | None = None
    """Of an instrument that images a part of the Sun. It is None for a star."""


class Absorber(NamedTuple):
    """A cross section as the instrument sees it, on the grid of its `Tables`."""

    temperature_k: Float[Any, " _"]
    values: Float[Any, "wavelength _"]


class Unconvolved(NamedTuple):
    """Cross sections before the slit, on a grid that reaches beyond that of their `Tables`."""

    grid: EvenGrid
    values: dict[str, Float[ArrayLike, "_ fine"]]
    """By absorber, with a row for each temperature."""
    temperature_k: dict[str, Float[ArrayLike, " _"]]
    line_shape: LineShape


def _observer(fine: Unconvolved, grid: EvenGrid) -> Operator:
    """The convolution onto the grid. Wide channels take it in parts, which bounds the memory."""
    shape, taps = fine.line_shape, 2 * fine.line_shape.reach / fine.grid.step
    parts = math.ceil(grid.size * taps / _MOST_WEIGHTS)
    if parts == 1 or array_module(fine) is not np:
        return shape.operator(fine.grid, grid.points)
    return lambda spectra: np.concatenate(
        [shape.operator(fine.grid, part)(spectra) for part in np.array_split(grid.points, parts)],
        axis=-1,
    )


class Tables(eqx.Module):
    """The spectroscopy of a recipe. Make it with `tabulate`."""

    grid: EvenGrid
    absorbers: tuple[Absorber, ...]
    """The gases in the recipe's order, then the interferers."""
    ozone_slit_variance: Float[Any, " wavelength"]
    """Of the cross section of ozone within the slit, over its square."""
    names: tuple[str, ...] = eqx.field(static=True)
    is_embedded: dict[str, Float[Any, ""]]
    """For O3 and NO2, one or zero. As a number, it needs no compilation of its own."""
    unconvolved: Unconvolved | None = None
    """Kept only for a recipe whose elements may change it."""

    @classmethod
    def of(
        cls, grid: EvenGrid, names: tuple[str, ...], fine: Unconvolved, is_embedded: dict[str, Any]
    ) -> "Tables":
        xp, observe = array_module(fine), _observer(fine, grid)
        absorbers = tuple(
            Absorber(fine.temperature_k[name], observe(fine.values[name]).T) for name in names
        )
        # The Huggins bands deepen in the cold, and they are measured in the stratosphere.
        nodes_k = fine.temperature_k["O3"]
        shares = [xp.interp(_STRATOSPHERE_K, nodes_k, unit) for unit in np.eye(np.size(nodes_k))]
        ozone = xp.asarray(shares) @ fine.values["O3"]
        variance = xp.clip(observe(ozone**2) / (observe(ozone) ** 2 + 1e-60) - 1, 0, 1)
        return cls(grid, absorbers, variance, names, is_embedded)

    def read(
        self,
        table: Float[Array, "wavelength column"],
        shares: Float[Array, " column"],
        wavelength_nm: Float[Array, " pixel"],
    ) -> Float[Array, " pixel"]:
        """Interpolate a weighted sum of the columns of a table."""
        position = (wavelength_nm - self.grid.first) * (1 / self.grid.step)
        left = jnp.clip(position.astype(jnp.int32), 0, table.shape[0] - 2)

        def mixed(rows: Array) -> Array:
            return weighted_sum(shares, [pick(column, rows) for column in table.T])

        low = mixed(left)
        return low + (position - left) * (mixed(left + 1) - low)


def tabulate(recipe: OccultationRecipe, chosen: Mapping[str, CrossSection]) -> Tables:
    """Convolve the cross sections with the instrument's slit."""
    slit = recipe.instrument.line_shape
    narrowest_nm = min((width_nm for _, width_nm in recipe.instrument.channels), default=0.0)
    step_nm = max(_TABLE_STEP_NM, narrowest_nm / _STEPS_PER_CHANNEL)
    first_nm, last_nm = recipe.spectral.range_nm
    size = round((last_nm - first_nm + 2 * _TABLE_MARGIN_NM) / step_nm) + 1
    grid, beyond = (
        EvenGrid(first_nm - _TABLE_MARGIN_NM, step_nm, size),
        math.ceil(slit.reach / step_nm),
    )
    wider = EvenGrid(grid.first - beyond * step_nm, step_nm, size + 2 * beyond)
    fine = Unconvolved(
        wider,
        {gas: table.binned(wider.points) for gas, table in chosen.items()},
        {gas: table.temperature_k for gas, table in chosen.items()},
        slit,
    )
    is_embedded = {
        gas: np.float64(
            gas in chosen and chosen[gas].source.startswith(embedded_cross_section(gas).source)
        )
        for gas in ("O3", "NO2")
    }
    tables = Tables.of(grid, tuple(chosen), fine, is_embedded)
    return jax.device_put(replace(tables, unconvolved=fine) if recipe.elements else tables)
