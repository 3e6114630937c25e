"""A Fourier spectrometer such as IASI: its channels, its line shape and its noise."""

from typing import ClassVar

import numpy as np
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._base.settings import require_within, settings_table, traced
from gomosjax.physics.line_shapes import EvenGrid, Fourier

REACH_CHANNELS = 16
"""Of the line shape, either way."""
_PATHS = 2001


@settings_table
class Interferometer:
    default_parent: ClassVar[str] = "iasi"

    channel_step_per_cm: float
    apodisation_fwhm_per_cm: float
    noise_w_cm2: float = traced()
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

    def _offsets_per_cm(self, oversampling: int) -> Float[np.ndarray, " offset"]:
        within = (np.arange(oversampling) + 0.5) / oversampling - 0.5
        return (
            self.channel_step_per_cm
            * (np.arange(-REACH_CHANNELS, REACH_CHANNELS + 1)[:, None] + within).ravel()
        )

    def fine_grid(self, range_per_cm: tuple[float, float], oversampling: int) -> EvenGrid:
        """So many points for each channel, and for those that the line shape reaches."""
        channels, offsets = self.channels_per_cm(range_per_cm), self._offsets_per_cm(oversampling)
        count = (channels.size + 2 * REACH_CHANNELS) * oversampling
        return EvenGrid(
            float(channels[0] + offsets[0]), self.channel_step_per_cm / oversampling, count
        )

    def line_shape(self, oversampling: int) -> Fourier:
        offsets = self._offsets_per_cm(oversampling)
        table = self._transform(offsets, 1)[None]
        return Fourier(
            centres=np.zeros(1), table=table, reach=float(offsets[-1]), oversampling=oversampling
        )
