"""Whether a fit's residual holds the Ring effect or a wavelength shift that its recipe left out.

Both print the Sun's lines on the ratio of radiance to irradiance. To first order, the logarithm of
that ratio gains the Raman share times (Raman light / sunlight - 1), and the shift times the slope
of the logarithm of the sunlight. The residual is regressed on these two patterns and a polynomial.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from gomosjax.nadir.inputs import Spectrum
from gomosjax.nadir.instrument import Slit, SpectralGrid
from gomosjax.nadir.recipe import Fit
from gomosjax.physics.spectroscopy.raman import REACH_PER_CM, redistribution

_SIGMAS, _POLYNOMIAL_TERMS = 5.0, 5
_HARMLESS_RING, _HARMLESS_SHIFT_NM = 0.003, 0.001  # a tenth or less of what real spectra have


class SolarPatterns(NamedTuple):
    """Those that a fit leaves out, each for the largest amount that is harmless."""

    wavelength_nm: Float[np.ndarray, " grid"]
    patterns: Float[np.ndarray, "pattern grid"]

    @classmethod
    def left_out_of(cls, fit: Fit, slit: Slit) -> "SolarPatterns":
        grid_nm = np.arange(fit.range_nm[0], fit.range_nm[1] + fit.step_nm / 2, fit.step_nm)
        if fit.ring_sigma and fit.shift_sigma_nm:
            return cls(grid_nm, np.empty((0, grid_nm.size)))
        margin_nm = REACH_PER_CM * 1e-7 * fit.range_nm[1] ** 2
        spectral = SpectralGrid.of(fit.range_nm, fit.step_nm, slit, margin_nm)
        sun = np.asarray(spectral.sun)
        raman = redistribution(np.asarray(spectral.wavelength_nm)) @ sun
        sun, raman = np.asarray(_observe(spectral, jnp.array([sun, raman]), jnp.asarray(grid_nm)))
        patterns = []
        if not fit.ring_sigma:
            patterns.append(_HARMLESS_RING * (raman / sun - 1))
        if not fit.shift_sigma_nm:
            patterns.append(_HARMLESS_SHIFT_NM * np.gradient(np.log(sun), grid_nm))
        return cls(grid_nm, np.array(patterns))

    def show_in(self, spectrum: Spectrum, fit: Fit, fitted: Float[np.ndarray, " pixel"]) -> bool:
        """Whether one is more than harmless, and stands out from the rest of the residual."""
        if not len(self.patterns):
            return False
        used = np.asarray(spectrum.used)
        nm, ratio, sigma, fitted = (
            np.asarray(values)[used]
            for values in (spectrum.pixel_nm, spectrum.ratio, spectrum.sigma(fit), fitted)
        )
        position = 2 * (nm - nm.min()) / np.ptp(nm) - 1
        design = np.c_[
            np.transpose([np.interp(nm, self.wavelength_nm, each) for each in self.patterns]),
            np.polynomial.legendre.legvander(position, _POLYNOMIAL_TERMS - 1),
        ]
        design, residual = design * (fitted / sigma)[:, None], (ratio - fitted) / sigma
        gain = np.linalg.pinv(design)
        amounts = gain @ residual
        # Each pixel's own misfit stands for its noise, for a noise floor overstates that unevenly.
        errors = np.sqrt(gain**2 @ (residual - design @ amounts) ** 2)
        needed = np.abs(amounts) > np.maximum(_SIGMAS * errors, 1.0)
        return bool(needed[: len(self.patterns)].any())


_observe = jax.jit(jax.vmap(SpectralGrid.observe, (None, 0, None)))
