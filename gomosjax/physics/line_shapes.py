"""Slit functions: Gaussian ones on an even grid, and tabulated ones."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.interpolate import CubicSpline

from gomosjax._base.interpolation import interpolate_cubic

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH_SIGMAS = 5
_OFFSETS = 2001
_NEGLIGIBLE = 1e-6  # of the peak


def slit_weights(step_nm: float, fwhm_nm: float) -> Float[np.ndarray, " tap"]:
    """The slit on an even grid: an odd number of weights that sum to one."""
    sigma_steps = fwhm_nm / _FWHM_PER_SIGMA / step_nm
    reach = math.ceil(_REACH_SIGMAS * sigma_steps)
    weights = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma_steps) ** 2)
    return weights / weights.sum()


def observe_through_slit(
    spectra: Float[Array, "spectrum wavelength"],
    wavelength_nm: Float[Array, " wavelength"],
    weights: Float[Array, " tap"],
    pixel_nm: Float[Array, "spectrum pixel"],
) -> Float[Array, "spectrum pixel"]:
    """Convolve evenly sampled spectra and read each at its own pixel centres.

    A pixel whose slit reaches beyond the spectrum is NaN.
    """
    reach = weights.size // 2
    covered_nm = wavelength_nm[reach : wavelength_nm.size - reach]

    def observe(spectrum: Array, centres_nm: Array) -> Array:
        blurred = jnp.convolve(spectrum, weights, mode="valid")
        return interpolate_cubic(centres_nm, covered_nm, blurred)

    covered = (pixel_nm >= covered_nm[0]) & (pixel_nm <= covered_nm[-1])
    return jnp.where(covered, jax.vmap(observe)(spectra, pixel_nm), jnp.nan)


class Slit(NamedTuple):
    """The response of pixels to light at evenly spaced offsets from their centres.

    It is linear between the centres and constant beyond them.
    """

    centre_nm: Float[np.ndarray, " centre"]
    reach_nm: float
    response: Float[np.ndarray, "centre offset"]

    @classmethod
    def gaussian(cls, centre_nm: np.ndarray, fwhm_nm: np.ndarray) -> "Slit":
        sigma_nm = fwhm_nm[:, None] / _FWHM_PER_SIGMA
        offset_nm = _REACH_SIGMAS * sigma_nm.max() * np.linspace(-1, 1, _OFFSETS)
        return cls(centre_nm, offset_nm[-1], np.exp(-0.5 * (offset_nm / sigma_nm) ** 2))

    @classmethod
    def tabulated(
        cls, centre_nm: np.ndarray, offset_nm: np.ndarray, response: np.ndarray
    ) -> "Slit":
        """From any increasing offsets, with a row of `response` for each centre."""
        response = response / response.max(axis=1, keepdims=True)
        reach_nm = np.abs(offset_nm[response.max(axis=0) > _NEGLIGIBLE]).max()
        spline = CubicSpline(offset_nm, response, axis=1, extrapolate=False)
        return cls(
            centre_nm, reach_nm, np.nan_to_num(spline(reach_nm * np.linspace(-1, 1, _OFFSETS)))
        )

    def fwhm_nm(self, wavelength_nm: np.ndarray) -> np.ndarray:
        widths = (self.response > 0.5).mean(axis=1) * 2 * self.reach_nm
        return np.interp(wavelength_nm, self.centre_nm, widths)

    def at(
        self, pixel_nm: Float[Array, " pixel"], offset_nm: Float[Array, "pixel tap"]
    ) -> Float[Array, "pixel tap"]:
        row = jnp.interp(pixel_nm, self.centre_nm, jnp.arange(1.0 * len(self.centre_nm)))
        column = (offset_nm / self.reach_nm + 1) * (_OFFSETS - 1) / 2
        where = [jnp.broadcast_to(row[:, None], column.shape), column]
        return jax.scipy.ndimage.map_coordinates(jnp.asarray(self.response), where, order=1)
