"""A Fourier spectrometer such as IASI: its channels, its instrument function and its noise."""

from dataclasses import dataclass
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.errors import InputError
from gomosjax._base.presets import build, find_preset, read_preset, require_within

REACH_CHANNELS = 16
"""Of the instrument function, either way."""
_PATHS = 2001


@dataclass(frozen=True)
class Interferometer:
    channel_step_per_cm: float
    apodisation_fwhm_per_cm: float
    noise_w_cm2: float
    apodised_noise: bool

    def __post_init__(self) -> None:
        require_within(self, channel_step_per_cm=(0.01, 5), noise_w_cm2=(1e-12, 1e-5))
        if not 1.5 <= self.apodisation_fwhm_per_cm / self.channel_step_per_cm <= 3:
            raise InputError("apodisation_fwhm_per_cm must be 1.5 to 3 steps of the channels")

    def _transform(self, offset_per_cm: np.ndarray, power: int) -> np.ndarray:
        """Of the Gaussian apodisation, which ends at the longest path that the sampling allows."""
        path_cm = np.linspace(0, 0.5 / self.channel_step_per_cm, _PATHS)
        width = np.pi * self.apodisation_fwhm_per_cm * path_cm
        waves = np.cos(2 * np.pi * offset_per_cm[:, None] * path_cm)
        return np.trapezoid(waves * np.exp(-power * width**2 / np.log(16)), path_cm)

    def noise_correlation(self, count: int) -> Float[np.ndarray, "channel channel"]:
        """Apodisation makes neighbours alike."""
        lag = np.arange(count)
        by_lag = (
            self._transform(self.channel_step_per_cm * lag, 2) if self.apodised_noise else lag == 0
        )
        return (by_lag / by_lag[0])[np.abs(lag[:, None] - lag)]

    def channels_per_cm(self, range_per_cm: tuple[float, float]) -> Float[np.ndarray, " channel"]:
        first, last = np.array(range_per_cm) / self.channel_step_per_cm
        return self.channel_step_per_cm * np.arange(
            np.ceil(first - 1e-9), np.floor(last + 1e-9) + 1
        )

    def _offsets_per_cm(self, oversampling: int) -> Float[np.ndarray, "tap point"]:
        within = (np.arange(oversampling) + 0.5) / oversampling - 0.5
        return self.channel_step_per_cm * (
            np.arange(-REACH_CHANNELS, REACH_CHANNELS + 1)[:, None] + within
        )

    def fine_per_cm(self, range_per_cm: tuple[float, float], oversampling: int) -> np.ndarray:
        """So many points for each channel, and for those that the instrument function reaches."""
        channels, offsets = self.channels_per_cm(range_per_cm), self._offsets_per_cm(oversampling)
        count = (channels.size + 2 * REACH_CHANNELS) * oversampling
        return (
            channels[0] + offsets[0, 0] + self.channel_step_per_cm / oversampling * np.arange(count)
        )

    def response(self, oversampling: int) -> Float[np.ndarray, "tap point"]:
        offsets = self._offsets_per_cm(oversampling)
        weights = self._transform(offsets.ravel(), 1).reshape(offsets.shape)
        return weights / weights.sum()


def in_channels(
    fine: Float[Array, " *rows fine"], response: Float[Array, "tap point"]
) -> Float[Array, " *rows channel"]:
    """Of spectra on `fine_per_cm`."""
    parts = fine.reshape(*fine.shape[:-1], -1, response.shape[1]) @ response.T
    taps = np.arange(len(response))
    return jnp.sum(parts[..., np.arange(parts.shape[-2] - taps[-1])[:, None] + taps, taps], axis=-1)


def load_interferometer(name: str, beside: Path = Path()) -> Interferometer:
    path = find_preset("models", name, beside)
    return build(Interferometer, read_preset("models", path, "iasi"), path)
