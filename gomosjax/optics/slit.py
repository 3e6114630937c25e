"""The Gaussian slit function."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax.interpolation import interpolate_cubic

_FWHM_PER_SIGMA = math.sqrt(8 * math.log(2))
_REACH_SIGMAS = 5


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
