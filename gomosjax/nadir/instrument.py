"""A nadir spectrometer: what `models/gome2.toml` says of it, and what its pixels see."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.errors import InputError
from gomosjax._base.settings import (
    Curve,
    require_curve,
    require_within,
    settings_table,
)
from gomosjax.physics.line_shapes import EvenGrid, Gaussian, LineShape, Tabulated
from gomosjax.physics.spectroscopy.sun import solar_spectrum

Slit = Gaussian | Tabulated
MOST_SHIFT_NM = 0.15
_LEAST_STEPS_IN_SLIT = 2.5


@settings_table
class Spectrometer:
    default_parent: ClassVar[str] = "gome2"

    product_prefixes: tuple[str, ...]
    slit_fwhm_nm: Curve
    channel_joins_nm: tuple[float, ...] | None
    relative_noise: Curve
    noise_floor: float
    angles_at_km: float
    azimuth_points_to_sensor: bool | None
    normalised_to_1_au: bool
    coadding: tuple[int, int]

    def __post_init__(self) -> None:
        require_curve(self, "slit_fwhm_nm", 0.05, 3)
        require_curve(self, "relative_noise", 1e-6, 10)
        require_within(self, noise_floor=(0, 1), angles_at_km=(0, 2000))
        if not all(1 <= count <= 64 for count in self.coadding):
            raise InputError("coadding must be two counts from 1 to 64")


class SpectralGrid(eqx.Module):
    """An even grid that covers a window, the Sun on it, and the instrument's line shape."""

    grid: EvenGrid
    sun: Float[Array, " grid"]
    line_shape: LineShape

    @classmethod
    def of(
        cls, range_nm: tuple[float, float], step_nm: float, slit: Slit, margin_nm: float = 0.0
    ) -> "SpectralGrid":
        width_nm = slit.fwhm(np.linspace(*range_nm)).min()
        if width_nm < _LEAST_STEPS_IN_SLIT * step_nm:
            raise InputError(
                f"a slit of {width_nm:.2f} nm needs a recipe whose step_nm is at most "
                f"{width_nm / _LEAST_STEPS_IN_SLIT:.3f}, not {step_nm:g}"
            )
        reach = math.ceil((slit.reach + MOST_SHIFT_NM) / step_nm)
        beyond = reach + 1 + math.ceil(margin_nm / step_nm)
        size = round(np.ptp(range_nm) / step_nm) + 2 * beyond + 1
        grid = EvenGrid(range_nm[0] - step_nm * beyond, step_nm, size)
        sun = solar_spectrum().binned(grid.points)[0]
        return cls(grid, jnp.asarray(sun), jax.tree.map(jnp.asarray, slit))

    @property
    def wavelength_nm(self) -> Float[np.ndarray, " grid"]:
        return self.grid.points

    def observe(
        self,
        spectrum: Float[Array, " grid"],
        pixel_nm: Float[Array, " pixel"],
        shift_nm: Float[ArrayLike, " *pixels"] = 0.0,
    ) -> Float[Array, " pixel"]:
        """What pixels see that are truly at `pixel_nm + shift_nm`."""
        return self.line_shape.operator(self.grid, pixel_nm, shift_nm)(spectrum)
