"""Which pixels of a Level 1b dataset may be fitted, and with what weight."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax.conventions import BAD_PIXEL_FLAGS, TRANSMITTANCE, UNUSABLE_RANGE_FLAG, values_in
from gomosjax.errors import InputError
from gomosjax.retrievals.recipe import Recipe

_PIXEL_MULTIPLE = 118  # GOMOS has 12 times this; masking a few then needs no new compilation
_MOST_PIXELS = 4096
_CHANNEL_REACH_NM = 1.0
_LARGEST_SHIFT_NM = 3.3
_LARGEST_TRANSMISSION = 1e3
_ERROR_RANGE = (1e-8, 1e6)
_SPIKE_SIGMAS = 6.0
_SPIKE_SHARES = {1: 0.03, 2: 0.2}  # by distance in pixels: what a real spectrum may stand out by


class Spectra(NamedTuple):
    pixel_nm: Float[np.ndarray, " pixel"]
    shift_nm: Float[np.ndarray, "ray pixel"]
    transmission: Float[np.ndarray, "ray pixel"]
    weight: Float[np.ndarray, "ray pixel"]

    @property
    def signal_to_noise(self) -> Float[np.ndarray, " ray"]:
        """Of the mean transmission, whose best weights favour the pixels that see light."""
        normalised = self.transmission * np.sqrt(self.weight)
        # Products of neighbours, unlike squares, average to zero on noise.
        return np.sqrt(np.maximum((normalised[:, 1:] * normalised[:, :-1]).sum(axis=1), 0))

    def nearest(self, channels_nm: Sequence[float]) -> "Spectra":
        """One pixel for each channel, passing over those that are mostly unusable."""
        usable_nm = np.where((self.weight > 0).mean(axis=0) > 0.5, self.pixel_nm, np.inf)
        distance_nm = np.abs(np.subtract.outer(channels_nm, usable_nm))
        for channel in np.compress(distance_nm.min(axis=1) > _CHANNEL_REACH_NM, channels_nm):
            raise InputError(
                f"it has no usable pixel within {_CHANNEL_REACH_NM:g} nm of {channel:g} nm"
            )
        pixels = np.unique(distance_nm.argmin(axis=1))
        return Spectra(*(array[..., pixels] for array in self))


def _spikes(transmission: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Pixels that stand above both neighbours by more than the slit allows: cosmic rays."""
    found = np.zeros(transmission.shape, bool)
    for step, share in _SPIKE_SHARES.items():
        around = np.fmax(transmission[:, : -2 * step], transmission[:, 2 * step :])
        noise = np.fmax(error[:, : -2 * step], error[:, 2 * step :])
        excess = transmission[:, step:-step] - around
        found[:, step:-step] |= excess > _SPIKE_SIGMAS * noise + share * np.abs(around)
    return found


def usable_spectra(level1b: xr.Dataset, recipe: Recipe) -> Spectra:
    """The fitted range by increasing wavelength; a pixel that cannot be used has no weight."""
    nominal_nm = values_in(level1b, "wavelength", "nm")
    first_nm, last_nm = recipe.spectral.range_nm
    pixels = np.flatnonzero((nominal_nm >= first_nm) & (nominal_nm <= last_nm))
    pixels = pixels[np.argsort(nominal_nm[pixels], kind="stable")]
    if not 0 < pixels.size <= _MOST_PIXELS:
        raise InputError(
            f"it has {pixels.size} pixels at {first_nm:g}-{last_nm:g} nm; "
            f"1 to {_MOST_PIXELS} can be fitted"
        )
    if (np.diff(nominal_nm[pixels]) == 0).any():
        raise InputError("two of its pixels have the same wavelength")
    if f"{TRANSMITTANCE}_uncertainty" not in level1b:
        raise InputError(f"it has no variable {TRANSMITTANCE}_uncertainty")
    real = np.arange(pixels.size + -pixels.size % _PIXEL_MULTIPLE) < pixels.size
    pixels = np.pad(pixels, (0, real.size - pixels.size), mode="edge")
    pixel_nm = nominal_nm[pixels]

    def chosen(name: str, dtype: type) -> np.ndarray:
        if name not in level1b:
            return np.zeros((level1b.sizes["time"], pixels.size), dtype)
        return level1b.variables[name].transpose("time", "spectral").values[:, pixels].astype(dtype)

    transmission, error = (
        chosen(TRANSMITTANCE, float),
        chosen(f"{TRANSMITTANCE}_uncertainty", float),
    )
    flags, shift_nm = chosen(f"{TRANSMITTANCE}_validity", int), chosen("wavelength_shift", float)
    shift_nm = np.nan_to_num(shift_nm)
    usable = real & (flags & BAD_PIXEL_FLAGS == 0) & (np.abs(shift_nm) <= _LARGEST_SHIFT_NM)
    usable &= (
        (np.abs(transmission) < _LARGEST_TRANSMISSION)
        & (error > _ERROR_RANGE[0])
        & (error < _ERROR_RANGE[1])
    )
    if not (flags & UNUSABLE_RANGE_FLAG).any():
        usable &= (pixel_nm < recipe.instrument.unusable_nm[0]) | (
            pixel_nm > recipe.instrument.unusable_nm[1]
        )
    usable &= ~_spikes(np.where(usable, transmission, np.nan), np.where(usable, error, np.nan))
    return Spectra(
        pixel_nm,
        np.where(usable, shift_nm, 0.0),
        np.where(usable, transmission, 0.0),
        usable / np.where(usable, error, 1.0) ** 2,
    )
