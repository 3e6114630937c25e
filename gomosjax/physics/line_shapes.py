"""Instrument line shapes, also called slit functions or spectral response functions (ISRF).

A channel with the centre c measures the mean of the spectrum I under its line shape R:

    y(c) = integral of R(c, x - c) I(x) dx / integral of R(c, x - c) dx.

The spectral coordinate x is a wavelength in nm or a wavenumber in 1/cm, and the spectrum is given
on an even grid that resolves R.
"""

import abc
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.interpolate import CubicSpline

from gomosjax._base.arrays import array_module
from gomosjax._base.interpolation import interpolate_cubic

FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH_SIGMAS = 5
_OFFSETS = 2001
_NEGLIGIBLE = 1e-6  # of the peak
_MOST_WIDENING = 1.25

Operator = Callable[[Any], Any]
"""From spectra with the grid as their last axis to the same with the channels there."""


@jax.tree_util.register_static
@dataclass(frozen=True)
class EvenGrid:
    first: float
    step: float
    size: int

    @property
    def points(self) -> Float[np.ndarray, " point"]:
        return self.first + self.step * np.arange(self.size)


class LineShape(eqx.Module):
    """The response of an instrument's channels to light near their centres."""

    reach: eqx.AbstractVar[float]
    """The offset beyond which the response is negligible."""

    @abc.abstractmethod
    def response(self, centres: Any, offsets: Any) -> Any:
        """R at `offsets` (channel, tap) from the `centres` (channel), in any scale."""

    def widened(self, factor: Float[ArrayLike, " *channel"]) -> "LineShape":
        """The same shape, so many times as wide. Beyond 1.25 times, its wings are cut."""
        return _Widened(shape=self, factor=factor, reach=_MOST_WIDENING * self.reach)

    def operator(self, grid: EvenGrid, centres: Any, shift: Any = None) -> Operator:
        """What channels see that lie at `centres`, plus any `shift`.

        The part of a line shape that lies beyond the grid is left out.
        """
        xp = array_module(self, centres, shift)
        true_centres = centres if shift is None else centres + shift
        either_way = math.ceil(self.reach / grid.step)
        nearest = xp.round((true_centres - grid.first) / grid.step).astype(int)
        taps = nearest[:, None] + np.arange(-either_way, either_way + 1)[None, :]
        weights = self.response(centres, grid.first + grid.step * taps - true_centres[:, None])
        weights = xp.where((taps >= 0) & (taps < grid.size), weights, 0.0)
        weights, taps = weights / weights.sum(axis=1, keepdims=True), taps.clip(0, grid.size - 1)

        def observe(spectra: Any) -> Any:
            rows = weights.reshape((1,) * (spectra.ndim - 1) + weights.shape)
            return (rows * array_module(spectra, taps).asarray(spectra)[..., taps]).sum(axis=-1)

        return observe

    def weights(self, step: float) -> Float[np.ndarray, " tap"]:
        """For `convolved`, if all channels are alike: an odd number of weights that sum to one."""
        either_way = math.ceil(self.reach / step)
        weights = self.response(np.zeros(1), step * np.arange(-either_way, either_way + 1)[None])[0]
        return weights / weights.sum()


class _Widened(LineShape):
    shape: LineShape
    factor: Float[ArrayLike, " *channel"]
    reach: float = eqx.field(static=True)

    def response(self, centres: Any, offsets: Any) -> Any:
        return self.shape.response(centres, offsets / jnp.reshape(self.factor, (-1, 1)))


class Gaussian(LineShape):
    """Its width is linear between some centres, and constant beyond them.

    Separate channels with widths of their own are the case where each channel is such a centre.
    """

    centres: Float[ArrayLike, " centre"]
    widths: Float[ArrayLike, " centre"]
    """Full, at half the maximum."""
    reach: float = eqx.field(static=True)

    @classmethod
    def of(cls, fwhm: float | tuple[tuple[float, float], ...]) -> "Gaussian":
        """From one width, or from pairs of a centre and a width."""
        centres, widths = np.transpose(fwhm if np.ndim(fwhm) else [(0.0, fwhm)])
        reach = float(_REACH_SIGMAS * widths.max() / FWHM_PER_SIGMA)
        return cls(centres=centres, widths=widths, reach=reach)

    def fwhm(self, centres: Any) -> Any:
        return array_module(self, centres).interp(centres, self.centres, self.widths)

    def response(self, centres: Any, offsets: Any) -> Any:
        sigma = self.fwhm(centres)[:, None] / FWHM_PER_SIGMA
        return array_module(sigma, offsets).exp(-0.5 * (offsets / sigma) ** 2)


class Tabulated(LineShape):
    """Responses at even offsets from -reach to reach, for each of some centres.

    They are linear between the centres, and constant beyond them.
    """

    centres: Float[Any, " centre"]
    table: Float[Any, "centre offset"]
    reach: float = eqx.field(static=True)

    @classmethod
    def of(cls, centres: np.ndarray, offsets: np.ndarray, response: np.ndarray) -> "Tabulated":
        """From any increasing offsets, with a row of `response` for each centre."""
        response = response / response.max(axis=1, keepdims=True)
        reach = float(np.abs(offsets[response.max(axis=0) > _NEGLIGIBLE]).max())
        spline = CubicSpline(offsets, response, axis=1, extrapolate=False)
        table = np.nan_to_num(spline(reach * np.linspace(-1, 1, _OFFSETS)))
        return cls(centres=centres, table=table, reach=reach)

    def fwhm(self, centres: np.ndarray) -> np.ndarray:
        return np.interp(centres, self.centres, (self.table > 0.5).mean(axis=1) * 2 * self.reach)

    def response(self, centres: Any, offsets: Any) -> Any:
        row = jnp.interp(centres, self.centres, jnp.arange(1.0 * len(self.centres)))
        column = (offsets / self.reach + 1) * (self.table.shape[1] - 1) / 2
        where = [jnp.broadcast_to(row[:, None], column.shape), column]
        return jax.scipy.ndimage.map_coordinates(jnp.asarray(self.table), where, order=1)


class Fourier(Tabulated):
    """That of an interferometer, whose channels are evenly spaced and all alike.

    The table is on the step of the grid, which has `oversampling` points for each channel and ends
    where the outer channels' line shapes do. The convolution is then one matrix product.
    """

    oversampling: int = eqx.field(static=True, kw_only=True)

    def operator(self, grid: EvenGrid, centres: Any, shift: Any = None) -> Operator:
        if shift is not None:
            return super().operator(grid, centres, shift)
        weights = (self.table / self.table.sum()).reshape(-1, self.oversampling)
        taps = np.arange(len(weights))

        def observe(spectra: Any) -> Any:
            parts = spectra.reshape(*spectra.shape[:-1], -1, self.oversampling) @ weights.T
            return parts[..., np.arange(len(centres))[:, None] + taps, taps].sum(axis=-1)

        return observe


def convolved(
    spectra: Float[Array, "spectrum point"], weights: Float[Array, " tap"]
) -> Float[Array, "spectrum covered"]:
    """What channels on the points of the grid see, as far as the grid covers their `weights`."""
    return jax.vmap(lambda spectrum: jnp.convolve(spectrum, weights, mode="valid"))(spectra)


def observe_through_slit(
    spectra: Float[Array, "spectrum wavelength"],
    wavelength_nm: Float[Array, " wavelength"],
    weights: Float[Array, " tap"],
    pixel_nm: Float[Array, "spectrum pixel"],
) -> Float[Array, "spectrum pixel"]:
    """Read `convolved` spectra each at its own pixel centres; NaN where they do not reach."""
    reach = weights.size // 2
    covered_nm = wavelength_nm[reach : wavelength_nm.size - reach]
    read = jax.vmap(interpolate_cubic, (0, None, 0))
    covered = (pixel_nm >= covered_nm[0]) & (pixel_nm <= covered_nm[-1])
    return jnp.where(covered, read(pixel_nm, covered_nm, convolved(spectra, weights)), jnp.nan)
