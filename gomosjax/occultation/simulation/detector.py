"""From transmissions to electrons and back, with the noise of counting them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from gomosjax.occultation.instrument import Instrument

_SECOND_RADIATION_CONSTANT_NM_K = 1.438777e7
_VISUAL_NM = 500.0


class Star(NamedTuple):
    magnitude: float
    temperature_k: float

    def photons(self, wavelength_nm: Float[np.ndarray, " pixel"]) -> Float[np.ndarray, " pixel"]:
        """A black body's flux, over that of a star of magnitude 0 at 500 nm."""
        exponent_nm = _SECOND_RADIATION_CONSTANT_NM_K / self.temperature_k
        colour = np.expm1(exponent_nm / _VISUAL_NM) / np.expm1(exponent_nm / wavelength_nm)
        return 10 ** (-0.4 * self.magnitude) * colour * (_VISUAL_NM / wavelength_nm) ** 4


class Readout(NamedTuple):
    transmission: Float[np.ndarray, "ray pixel"]
    uncertainty: Float[np.ndarray, "ray pixel"]
    reference_electrons: Float[np.ndarray, " pixel"]


def _count(random: np.random.Generator | None, mean: np.ndarray, read_noise: float) -> np.ndarray:
    if random is None:
        return mean
    return random.poisson(np.maximum(mean, 0)) + random.normal(0, read_noise, mean.shape)


def read_spectrometer(
    random: np.random.Generator | None,
    instrument: Instrument,
    star: Star,
    transmission: Float[np.ndarray, "ray pixel"],
    infrared: Bool[np.ndarray, " pixel"],
) -> Readout:
    """Divide by a noisy reference spectrum, and estimate the variance from the counts.

    Without `random` the counts are exact, and the uncertainty is what it would have been.
    """
    noise, pixel_nm = instrument.noise, instrument.pixel_nm
    response = np.interp(pixel_nm, *np.transpose(noise.relative_response))
    response[infrared] = np.interp(pixel_nm[infrared], *np.transpose(noise.infrared_response))
    unattenuated = noise.electrons_at_magnitude_0 * response * star.photons(pixel_nm)
    above = np.tile(unattenuated, (noise.reference_spectra, 1))
    reference = _count(random, above, noise.read_noise_electrons).mean(axis=0)
    counted = _count(random, unattenuated * transmission, noise.read_noise_electrons)

    def variance(electrons: np.ndarray) -> np.ndarray:
        return np.maximum(electrons, 0) + noise.read_noise_electrons**2

    divisor = np.where(reference > 0, reference, np.inf)
    ratio = counted / divisor
    spread = np.sqrt(variance(counted) + ratio**2 * variance(reference) / noise.reference_spectra)
    return Readout(ratio, spread / divisor, reference)


def read_photometers(
    random: np.random.Generator | None,
    instrument: Instrument,
    star: Star,
    transmission: Float[np.ndarray, "ray 2 sample"],
) -> Float[np.ndarray, "ray 2 sample"]:
    noise = instrument.noise
    electrons = noise.photometer_electrons_at_magnitude_0 * star.photons(instrument.photometer_nm)
    return _count(random, electrons[:, None] * transmission, noise.photometer_read_noise_electrons)
