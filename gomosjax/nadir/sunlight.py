"""The solar spectrum that each ground pixel's radiance is divided by."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr

from gomosjax._files.conventions import IRRADIANCE, IRRADIANCE_UNITS, integers_of
from gomosjax.nadir.instrument import SpectralGrid
from gomosjax.nadir.measurements import Channels, Measurement, channels_of, times_of
from gomosjax.physics.spectroscopy.sun import sun_distance_au

Sunlight = Callable[[Measurement, SpectralGrid, np.ndarray], Channels]
"""Gives the solar pixel that goes with each of these wavelengths; NaN where there is none."""

_FARTHEST_NM = 0.13  # over half of any instrument's sampling in the ultraviolet and visible
_RELATIVE_BELOW = 10.0  # no real irradiance is so small, in photons/s/cm2/nm


@jax.jit
def _seen_sun(spectral: SpectralGrid, pixel_nm: jax.Array) -> jax.Array:
    return spectral.observe(spectral.sun, pixel_nm)


def reference_sunlight(at_1_au: bool) -> Sunlight:
    def sunlight(pixel: Measurement, spectral: SpectralGrid, wavelength_nm: np.ndarray) -> Channels:
        with jax.enable_x64(True):
            value = np.asarray(_seen_sun(spectral, jnp.asarray(wavelength_nm)))
        distance_au = 1.0 if at_1_au else sun_distance_au(pixel.time)
        return Channels(wavelength_nm, value / distance_au**2, 0 * value)

    return sunlight


def _of_own_band(rows: np.ndarray, limits_nm: np.ndarray, radiance_nm: np.ndarray) -> np.ndarray:
    """Bands overlap, and their slits differ. Where one spans the radiance, only that one counts."""
    first_nm, last_nm = np.fmin.reduce(radiance_nm), np.fmax.reduce(radiance_nm)
    spans = (limits_nm[:, 0] < first_nm + 1) & (limits_nm[:, 1] > last_nm - 1)
    return rows[spans] if spans.any() else rows


def measured_sunlight(
    solar: xr.Dataset, at_1_au: bool, own: bool, joins_nm: Sequence[float] = ()
) -> Sunlight:
    """From the rows of the radiance's `own` dataset, or else from those nearest in time.

    No measured spectrum is interpolated, for that would alias the Sun's lines.
    """
    spectra, times = channels_of(solar, IRRADIANCE, IRRADIANCE_UNITS, joins_nm), times_of(solar)
    count = solar.sizes["time"]
    subindex = integers_of(solar, "scan_subindex", np.full(count, -1))
    limits_nm = np.transpose([f.reduce(spectra.wavelength_nm, 1) for f in (np.fmin, np.fmax)])

    @lru_cache(1024)
    def joined(rows: tuple[int, ...]) -> Channels:
        nm, value, sigma = (array[list(rows)].ravel() for array in spectra)
        # GOME's and SCIAMACHY's errors may be relative, though they are labelled otherwise.
        sigma = np.nan_to_num(np.where(sigma < _RELATIVE_BELOW, sigma * value, sigma))
        good = np.flatnonzero(np.isfinite(nm + value) & (value > 0))
        order = good[np.argsort(nm[good])]
        return Channels(nm[order], value[order], sigma[order])

    def sunlight(pixel: Measurement, spectral: SpectralGrid, wavelength_nm: np.ndarray) -> Channels:
        if own:
            rows = np.array([pixel.row])
        else:
            rows = np.flatnonzero((subindex == pixel.subindex) | (subindex < 0))
        scale = 1.0
        if not own and times is not None and (dated := rows[~np.isnat(times[rows])]).size:
            wait = np.abs(times[dated] - pixel.time)
            rows = dated[wait == wait.min()]
            if not at_1_au:
                scale = float(sun_distance_au(times[rows[0]]) / sun_distance_au(pixel.time)) ** 2
        if len(rows) > 1:
            rows = _of_own_band(rows, limits_nm[rows], pixel.radiance.wavelength_nm)
        nm, value, sigma = joined(tuple(rows))
        if not nm.size:
            return Channels(wavelength_nm, np.nan * wavelength_nm, np.nan * wavelength_nm)
        nearest = np.searchsorted((nm[1:] + nm[:-1]) / 2, wavelength_nm)
        near = np.where(np.abs(nm[nearest] - wavelength_nm) < _FARTHEST_NM, scale, np.nan)
        return Channels(nm[nearest], near * value[nearest], near * sigma[nearest])

    return sunlight
