"""Bending angles from the delay between the blue and the red photometer.

Blue light is bent about 1 % more than red, so it meets each layer at another time. The delay is
proportional to the bending angle.
"""

import numpy as np
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import BAD_PIXEL_FLAGS, TRANSMITTANCE
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.level1.records import Records
from gomosjax.occultation.metadata import of_occultation
from gomosjax.occultation.photometer_model import band_offset_nm, band_refractivity
from gomosjax.occultation.temperature.delay import measure_delays
from gomosjax.occultation.temperature.recipe import Delay, TemperatureRecipe
from gomosjax.occultation.temperature.sightline import Sightline
from gomosjax.occultation.temperature.soundings import Measured, sounding_of
from gomosjax.physics.spectroscopy.air import standard_refractivity

_BLUR_KM, _LEAST_BLUR_SAMPLES = 0.003, 0.8
_LEAST_WINDOWS = 8
_LEAST_SCALE_ERROR = 0.003  # of all delays alike; a correlation peaks near a band's mean, not at it
_COLOUR_PIECES = 40.0
_JUMP_WINDOWS = 2.0
_OVERLAP = 1.3  # neighbouring windows share samples; this widens their variances to match


def _signals(line: Sightline) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Seconds, blue and red, as unbroken series with NaN in their gaps."""
    records = line.view.records
    if "photometer_signal" not in records or "photometer_wavelength" not in records:
        raise InputError("it has no photometer signals; they are in N1 files, not in the HARP form")
    signal = records["photometer_signal"].astype(float)
    order = np.argsort(records.values_in("photometer_wavelength", "nm"))
    if signal.ndim != 3 or signal.shape[1] != 2 or order.shape != (2,):
        raise InputError("photometer_signal must lie on time, two photometers and their samples")
    valid = (np.abs(signal) < 1e12).all(axis=2)
    if "photometer_validity" in records:
        valid &= records["photometer_validity"] == 0
    samples = signal.shape[2]
    step_s = line.view.exposure_s / samples
    index = np.round(line.start_s / step_s).astype(int)[:, None] + np.arange(samples)
    series = np.full((2, index.max() + 1), np.nan)
    series[:, index] = np.where(valid[..., None], signal, np.nan).swapaxes(0, 1)[order]
    return step_s * (np.arange(series.shape[1]) + 0.5), series[0], series[1]


def _dispersion(records: Records, instrument: Instrument) -> tuple[np.ndarray, float]:
    """Blue's refractivity less red's in each record, and the error that all records share.

    The star and the air colour both bands, and the true bands need not be the nominal ones.
    """
    pixel_nm, transmission = records.values_in("wavelength", "nm"), records[TRANSMITTANCE]
    if records.level1b[TRANSMITTANCE].dims[0] != "time":
        transmission = transmission.T
    if f"{TRANSMITTANCE}_validity" in records:
        flags = records[f"{TRANSMITTANCE}_validity"].astype(np.int32).reshape(transmission.shape)
        transmission = np.where(flags & BAD_PIXEL_FLAGS, np.nan, transmission)
    has_star = "reference_spectrum" in records
    star = records["reference_spectrum"] if has_star else np.ones(pixel_nm.size)
    order = np.argsort(records.values_in("photometer_wavelength", "nm"))
    counted = records["photometer_signal"].astype(float).mean(axis=2)
    if "photometer_validity" in records:
        counted = np.where(records["photometer_validity"] == 0, counted, np.nan)

    refractivities, errors = [], []
    bands_nm = instrument.blue_photometer_nm, instrument.red_photometer_nm
    for band_nm, counts in zip(bands_nm, counted.T[order], strict=True):
        offset_nm, error_nm = band_offset_nm(band_nm, pixel_nm, star, transmission, counts)
        per_nm = np.diff(standard_refractivity(np.array(band_nm)))[0] / np.ptp(band_nm)
        nominal = band_refractivity(band_nm, pixel_nm, star * transmission)
        # Flicker tilts each spectrum, but says nothing of the colour within one window.
        nominal = gaussian_filter1d(nominal, nominal.size / _COLOUR_PIECES, mode="nearest")
        refractivities.append(nominal + per_nm * offset_nm)
        errors.append(per_nm * error_nm)
    return refractivities[0] - refractivities[1], float(np.hypot(*errors))


def _smearing(instrument: Instrument) -> float:
    bands_nm = np.array([instrument.blue_photometer_nm, instrument.red_photometer_nm])
    refractivity = standard_refractivity(bands_nm)
    blue, red = np.ptp(refractivity, axis=1) / np.ptp(refractivity.mean(axis=1))
    return float(np.sqrt(max(blue**2 - red**2, 0)))


def _jumps(height_km: np.ndarray, good: np.ndarray, window_km: float) -> np.ndarray:
    """Where a window's ray lies far from that of the one before, as happens when rays cross."""
    steps = np.diff(height_km) / window_km
    jumped = good[1:] & good[:-1] & (np.abs(steps - 1) > _JUMP_WINDOWS)
    return np.append(jumped, False) | np.append(False, jumped)


def from_photometers(level1b: xr.Dataset, recipe: TemperatureRecipe, settings: Delay) -> Measured:
    line, instrument = Sightline.of(level1b, recipe.instrument), recipe.instrument
    view, refractivity = line.view, standard_refractivity(instrument.photometer_nm)
    seconds, *signals = _signals(line)
    blue, red = map(line.refraction, refractivity)
    model_km, step_s = line.altitude_km(red, seconds), seconds[1] - seconds[0]
    bottom_km, top_km = settings.range_km
    near = np.flatnonzero((model_km > bottom_km - 2) & (model_km < top_km + 2))
    window_km = np.arange(bottom_km, top_km, settings.window_km)
    window_km = window_km[(window_km > model_km.min()) & (window_km < model_km.max())]
    if window_km.size < _LEAST_WINDOWS:
        raise InputError(f"its rays cover too little of {bottom_km:g}-{top_km:g} km")
    part = slice(near[0], near[-1] + 1)
    seconds, model_km, samples = seconds[part], model_km[part], np.arange(near[-1] + 1 - near[0])

    orbit_km, straight_rad = line.orbit_km(seconds), line.straight_rad(seconds)
    apart_rad = blue.straight_rad(model_km, orbit_km) - red.straight_rad(model_km, orbit_km)
    order = np.argsort(line.start_s)
    dispersion, dispersion_error = _dispersion(view.records, instrument)
    dispersion = dispersion[order] / (refractivity[0] - refractivity[1])
    scale_error = np.hypot(
        dispersion_error / (refractivity[0] - refractivity[1]), _LEAST_SCALE_ERROR
    )
    apart_rad *= np.interp(seconds, line.start_s[order] + view.exposure_s / 2, dispersion)
    fall_km = np.gradient(line.height_km(seconds, 0 * seconds))
    if abs(np.sign(fall_km).sum()) < fall_km.size:
        raise InputError("its star both sets and rises within the range of the delay")
    range_km = orbit_km * np.cos(straight_rad)
    model = apart_rad * range_km / fall_km

    upward = slice(None, None, int(np.sign(fall_km[0])))
    centre, lower, upper = (
        np.interp(window_km + side * settings.window_km / 2, model_km[upward], samples[upward])
        for side in (0, -1, 1)
    )
    blur = max(_BLUR_KM / np.abs(np.median(fall_km)), _LEAST_BLUR_SAMPLES)
    found = measure_delays(
        signals[1][part],
        signals[0][part],
        model,
        _smearing(instrument),
        blur,
        centre,
        np.abs(upper - lower),
    )

    def at_windows(values: np.ndarray) -> np.ndarray:
        return np.interp(np.where(np.isnan(found.centre), centre, found.centre), samples, values)

    expected, at_km, at_s = at_windows(model), at_windows(model_km), at_windows(seconds)
    model_rad, magnification = (
        red.bending_rad(at_km),
        red.magnification(at_km, at_windows(orbit_km)),
    )
    error = np.hypot(found.error / expected, settings.model_error)
    good = (found.correlation >= settings.least_correlation) & (error <= settings.largest_error)
    bending_rad = model_rad * (1 + np.where(good, found.excess / expected, 0.0))
    measured = {
        "height_km": line.height_km(at_s, bending_rad),
        "spread_km": found.spread * np.abs(at_windows(fall_km)) / magnification,
        "bending_rad": bending_rad,
        "common_rad": np.outer(model_rad * magnification, [scale_error, 0.0]),
        "weight": np.where(good, (error * model_rad * magnification) ** -2 / _OVERLAP, 0.0),
    }
    sounding = sounding_of(
        measured, view.earth_km, view.place[0], refractivity[1], view.air.background
    )
    model_s = step_s * np.abs(expected)
    windows = {
        "height_km": measured["height_km"],
        "good": good,
        "jumps": _jumps(measured["height_km"], good, settings.window_km),
        "correlation": found.correlation,
        "delay_s": np.where(good, model_s * bending_rad / model_rad, np.nan),
        "error_s": np.where(good, model_s * error, np.nan),
        "model_s": model_s,
    }
    order = np.argsort(measured["height_km"])
    return Measured(
        sounding._replace(range_km=measured["height_km"][order[[0, -1]]]),
        of_occultation(view, line.obliquity_deg),
        {name: values[order] for name, values in windows.items()},
    )
