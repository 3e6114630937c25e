"""Which pixels of a Level 1b dataset may be fitted, and with what weight."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    BAD_PIXEL_FLAGS,
    TRANSMITTANCE,
    UNUSABLE_RANGE_FLAG,
    scale_of,
)
from gomosjax._files.units import scale_between
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.level1.records import Records
from gomosjax.occultation.line_absorption import MARGIN_NM
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.physics.spectroscopy.air import air_to_vacuum_nm

_PIXEL_MULTIPLE = 118  # GOMOS has 12 times this; masking a few then needs no new compilation
_MOST_PIXELS = 4096
_CHANNEL_REACH_NM = 1.0
_LARGEST_SHIFT_NM = 3.3
_LARGEST_TRANSMISSION = 1e3
_ERROR_RANGE = (1e-8, 1e6)
_HARP_RATIO = "(count/s/cm2/nm)/(count/s/cm2/nm)"
_SPIKE_SIGMAS = 6.0
_DENSE_STEP_NM = 0.5  # pixels that are closer than this, or than half the slit, adjoin
_SPIKE_SHARES = {1: 0.03, 2: 0.2}  # by distance in pixels: what a real spectrum may stand out by


class Spectra(NamedTuple):
    pixel_nm: Float[np.ndarray, " pixel"]
    shift_nm: Float[np.ndarray, "ray pixel"]
    transmission: Float[np.ndarray, "ray pixel"]
    weight: Float[np.ndarray, "ray pixel"]

    @property
    def signal_to_noise(self) -> Float[np.ndarray, " ray"]:
        """Of the mean transmission, whose best weights favour the pixels that see light."""
        normalised = np.sqrt(self.weight)
        normalised *= self.transmission
        # Products of neighbours, unlike squares, average to zero on noise.
        return np.sqrt(np.maximum(np.vecdot(normalised[:, 1:], normalised[:, :-1]), 0))

    @property
    def channel_signal_to_noise(self) -> Float[np.ndarray, "ray pixel"]:
        return np.sqrt(self.weight) * self.transmission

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


def _spikes(
    transmission: np.ndarray,
    error: np.ndarray,
    usable: np.ndarray,
    pixel_nm: np.ndarray,
    slit_nm: float,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pixels that stand above both neighbours by more than the slit allows: cosmic rays.

    The slit sets no such limit across a gap, or where the pixels sample it too coarsely.
    """
    ceiling = _SPIKE_SIGMAS * error
    ceiling += transmission
    ceiling[~usable] = -np.inf
    for step, share in _SPIKE_SHARES.items():
        # Few pixels pass this cheap test against one neighbour.
        high = usable[:, step:-step] & (transmission[:, step:-step] > ceiling[:, : -2 * step])
        ray, left = np.divmod(np.flatnonzero(high), high.shape[1])
        sides = ray, np.stack([left, left + 2 * step])
        around, noise = (
            np.fmax(*np.where(usable[sides], values[sides], np.nan))
            for values in (transmission, error)
        )
        excess = transmission[ray, left + step] - around
        found = excess > _SPIKE_SIGMAS * noise + share * np.abs(around)
        span_nm = pixel_nm[left + 2 * step] - pixel_nm[left]
        found &= span_nm <= 2 * step * max(_DENSE_STEP_NM, slit_nm / 2)
        yield ray[found], left[found] + step


def _vacuum_nm(records: Records, instrument: Instrument) -> np.ndarray:
    if records.level1b.variables["wavelength"].dims != ("spectral",):
        raise InputError("wavelength must lie on spectral")
    nominal_nm = records.values_in("wavelength", "nm")
    medium = str(
        records.level1b.attrs.get("wavelength_medium", instrument.wavelength_medium)
    ).lower()
    if medium not in ("air", "vacuum"):
        raise InputError(f"its wavelength_medium must be air or vacuum, not {medium!r}")
    return air_to_vacuum_nm(nominal_nm) if medium == "air" else nominal_nm


def _ratio_scale(records: Records, name: str, instrument: Instrument) -> float:
    """What turns a transmission into a ratio. GOMOS's is known to be one, and needs no units."""
    units = str(records.level1b.variables[name].attrs.get("units"))
    if units == _HARP_RATIO or (instrument.is_gomos and scale_between(units, "1") is None):
        return 1.0
    return scale_of(records.level1b, name, "1")


def _check_listed(pixel_nm: np.ndarray, instrument: Instrument) -> None:
    centres_nm, widths_nm = np.transpose(instrument.channels)
    listed = (np.abs(pixel_nm[:, None] - centres_nm[None, :]) <= widths_nm[None, :] / 2).any(axis=1)
    if (unlisted_nm := pixel_nm[~listed & ~instrument.is_unusable(pixel_nm)]).size:
        raise InputError(
            f"{unlisted_nm.size} of its channels, the first at {unlisted_nm[0]:g} nm, are not "
            f"among the channels of {instrument.sensor}; give their widths there, or leave them out"
        )


def usable_spectra(records: Records, recipe: OccultationRecipe) -> Spectra:
    """The fitted range by increasing wavelength; a pixel that cannot be used has no weight."""
    nominal_nm, instrument = _vacuum_nm(records, recipe.instrument), recipe.instrument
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
    if instrument.channels:
        _check_listed(nominal_nm[pixels], instrument)
    padding = 0 if instrument.channels else -pixels.size % _PIXEL_MULTIPLE
    real = np.arange(pixels.size + padding) < pixels.size
    pixels = np.pad(pixels, (0, real.size - pixels.size), mode="edge")
    pixel_nm = nominal_nm[pixels]

    in_one_piece = (np.diff(pixels) == 1).all()
    columns = slice(pixels[0], pixels[-1] + 1) if in_one_piece else pixels[None, :]
    rows = records.rows if in_one_piece else records.rows[:, None]

    def chosen(name: str, dtype: type) -> np.ndarray:
        """A copy, which may be changed."""
        if name not in records:
            return np.zeros((len(records), pixels.size), dtype)
        variable = records.level1b.variables[name]
        if variable.dims != ("time", "spectral"):
            variable = variable.transpose("time", "spectral")
        return variable.values[rows, columns].astype(dtype, copy=False)

    transmission = chosen(TRANSMITTANCE, float)
    error = chosen(f"{TRANSMITTANCE}_uncertainty", float)
    for values, name in ((transmission, TRANSMITTANCE), (error, f"{TRANSMITTANCE}_uncertainty")):
        if (scale := _ratio_scale(records, name, instrument)) != 1:
            values *= scale
    flags = chosen(f"{TRANSMITTANCE}_validity", np.int32)
    shift_nm = chosen("wavelength_shift", float)
    if "wavelength_shift" in records:
        shift_nm *= scale_of(records.level1b, "wavelength_shift", "nm")
    shift_nm[np.isnan(shift_nm) | (not instrument.add_stated_shift)] = 0.0
    # Some of GOMOS's flags are harmless. What those of another sensor mean is not known.
    usable = real & ((flags & BAD_PIXEL_FLAGS if instrument.is_gomos else flags) == 0)
    most_nm = MARGIN_NM / 2 if recipe.lines else _LARGEST_SHIFT_NM
    for values, most in ((shift_nm, most_nm), (transmission, _LARGEST_TRANSMISSION)):
        usable &= (values >= -most) & (values <= most)
    usable &= (error > _ERROR_RANGE[0]) & (error < _ERROR_RANGE[1])
    if not (instrument.is_gomos and (flags & UNUSABLE_RANGE_FLAG).any()):
        usable &= ~instrument.is_unusable(pixel_nm)
    for first_nm, last_nm in recipe.spectral.masked_nm:
        usable &= (pixel_nm < first_nm) | (pixel_nm > last_nm)
    unusable = ~usable
    transmission[unusable], error[unusable] = 0.0, 1.0
    if not (recipe.lines or instrument.channels):
        for spikes in _spikes(transmission, error, usable, pixel_nm, instrument.slit_fwhm_nm):
            unusable[spikes] = True
    transmission[unusable], shift_nm[unusable], error[unusable] = 0.0, 0.0, np.inf
    weight = np.reciprocal(np.square(error, out=error), out=error)
    return Spectra(pixel_nm, shift_nm, transmission, weight)
