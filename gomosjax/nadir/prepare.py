"""From one ground pixel's measurement to the checked, padded arrays of its retrieval."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

from gomosjax._files.conventions import Status
from gomosjax.nadir.forward_model import Air, Window
from gomosjax.nadir.inputs import GroundPixel, OzonePrior, Spectrum
from gomosjax.nadir.measurements import Measurement
from gomosjax.nadir.recipe import Fit, NadirRecipe
from gomosjax.nadir.setup import Context
from gomosjax.physics.atmosphere.climatology import month_of
from gomosjax.physics.atmosphere.layering import Sounding, Sublayers, adapt_grid, modelled_sounding
from gomosjax.physics.scattering.beams import Angles
from gomosjax.physics.scattering.medium import Cloud

_PADDING = 64
_LEAST_PIXELS, _LEAST_COVER, _PARTS = 20, 0.7, 10  # pixels must lie in so many parts of a window
_STEEPEST_VIEW_DEG = 80.0
_SPIKE_SIGMAS, _LEAST_SHARE = 3, 0.85
_PLAUSIBLE_K, _LEAST_LEVELS = (120, 350), 5
_SEA_LEVEL_HPA = 1013.25


class Fallback(IntFlag):
    """What the input lacked."""

    TEMPERATURE = 1
    SURFACE_PRESSURE = 2
    ALBEDO = 4
    CLOUDS = 8
    NOISE = 16
    AZIMUTH_CONVENTION = 32


class Prepared(NamedTuple):
    pixel: GroundPixel
    boundary_hpa: np.ndarray
    fallback: Fallback


def screen_geometry(recipe: NadirRecipe, measurement: Measurement) -> Status:
    sun_deg, view_deg, azimuth_deg = measurement.angles_deg
    if sun_deg > recipe.selection.most_solar_zenith_deg:
        return Status.NIGHT
    placed = abs(measurement.latitude_deg) <= 90 and abs(measurement.longitude_deg) <= 360
    seen = view_deg <= _STEEPEST_VIEW_DEG and np.isfinite(sun_deg + azimuth_deg)
    good = placed and seen and not np.isnat(measurement.time) and not measurement.flagged
    return Status.OK if good else Status.BAD_GEOLOCATION_OR_FLAG


def saa_filter(
    wavelength_nm: np.ndarray, ratio: np.ndarray, sigma: np.ndarray, below_nm: float
) -> np.ndarray:
    """OPERA's filter for the South Atlantic Anomaly, on increasing wavelengths."""
    kept, start = np.ones(ratio.size, bool), np.searchsorted(wavelength_nm, below_nm)
    if start < ratio.size:
        # A spike on the reference pixel itself would reject all the rest.
        last = np.median(ratio[start : start + 5])
        for index in reversed(range(start)):
            # In noisy spectra, a bound that is tighter below would keep only the high pixels.
            reach = _SPIKE_SIGMAS * sigma[index]
            kept[index] = min(_LEAST_SHARE * last, last - reach) <= ratio[index] <= last + reach
            last = ratio[index] if kept[index] else last
    return kept


def _spectrum(
    context: Context, fit: Fit, window: Window, measurement: Measurement
) -> tuple[Spectrum | None, bool]:
    """The pixels of a fit, if there are enough, and whether their noise is assumed."""
    nm, radiance, sigma = measurement.radiance
    inside = np.flatnonzero((nm >= fit.range_nm[0]) & (nm <= fit.range_nm[1]))
    if inside.size < _LEAST_PIXELS:
        return None, False
    # The size must not depend on flags, or each ground pixel would be compiled anew.
    pixels = np.pad(inside[np.argsort(nm[inside])], (0, -inside.size % _PADDING), "edge")
    nm, radiance, sigma = nm[pixels], radiance[pixels], sigma[pixels]
    sun_nm, irradiance, sun_sigma = context.sunlight(measurement, window.spectral, nm)
    divisor = 1.0 if context.sun_normalised else irradiance
    ratio, sigma = radiance / divisor, sigma / divisor
    if context.soft_calibration:
        ratio /= np.interp(nm, *context.soft_calibration)
    used = np.isfinite(ratio) & (np.arange(pixels.size) < inside.size)
    if used.sum() < _LEAST_PIXELS:
        return None, False
    # Noise in proportion to the measured values themselves would favour the low ones.
    around = np.lib.stride_tricks.sliding_window_view(np.pad(ratio[used], 7, "reflect"), 15)
    size = np.interp(nm, nm[used], np.abs(np.median(around, axis=1)))
    if assumed := not (sigma[used] > 0).any():
        sigma = size * np.interp(nm, *np.transpose(context.instrument.relative_noise))
        sigma *= np.broadcast_to(measurement.noise_share, measurement.radiance.value.shape)[pixels]
    used &= np.isfinite(sigma) & (sigma > 0)
    noise = np.hypot(sigma, size * sun_sigma / irradiance)
    floor = fit.noise_floor * context.instrument.noise_floor * size
    spectrum = Spectrum(nm, sun_nm, ratio, noise, floor, irradiance, used, size)
    sigma = spectrum.sigma(fit)

    box = context.recipe.selection
    (south, north), (west, east) = box.anomaly_latitude_deg, box.anomaly_longitude_deg
    if (
        south <= measurement.latitude_deg <= north
        and (measurement.longitude_deg - west) % 360 <= east - west
    ):
        used[used] = saa_filter(nm[used], ratio[used], sigma[used], box.anomaly_below_nm)
    cover = np.mean(np.histogram(nm[used], _PARTS, fit.range_nm)[0] > 0)
    if used.sum() < _LEAST_PIXELS or cover < _LEAST_COVER:
        return None, assumed
    return spectrum._replace(
        sun_nm=np.where(used, sun_nm, nm),
        ratio=np.where(used, ratio, 1.0),
        noise=np.where(used, noise, 1.0),
        irradiance=np.where(used, irradiance, 1.0),
        used=used,
    ), assumed


def _sounding(measurement: Measurement, top_hpa: float) -> tuple[Sounding, bool]:
    """The input's levels, continued by NRLMSISE-00, and whether it had too few."""
    hpa, kelvin = measurement.sounding
    good = (hpa > 0) & (hpa < 1200) & (kelvin > _PLAUSIBLE_K[0]) & (kelvin < _PLAUSIBLE_K[1])
    hpa, first = np.unique(hpa[good], return_index=True)
    hpa, kelvin = hpa[::-1], kelvin[good][first][::-1]
    if hpa.size >= _LEAST_LEVELS and hpa[-1] < 2 * top_hpa and hpa[0] > 250:
        return Sounding(hpa, kelvin), False
    model = modelled_sounding(measurement.time, measurement.latitude_deg, measurement.longitude_deg)
    if hpa.size < _LEAST_LEVELS:
        return model, True
    below, above = model.pressure_hpa > 1.5 * hpa[0], model.pressure_hpa < hpa[-1] / 1.5
    joined = (np.r_[m[below], own, m[above]] for m, own in zip(model, (hpa, kelvin), strict=True))
    return Sounding._make(joined), bool(hpa[-1] > 10)  # the bulk of the ozone is lower


def prepare(context: Context, measurement: Measurement) -> Prepared | Status:
    recipe, given = context.recipe, measurement.scene
    if (status := screen_geometry(recipe, measurement)) != Status.OK:
        return status
    windows = zip(recipe.fits, context.tables.windows, strict=True)
    spectra, assumed = zip(
        *(_spectrum(context, *pair, measurement) for pair in windows), strict=True
    )
    if any(spectrum is None for spectrum in spectra):
        return Status.TOO_FEW_MEASUREMENTS

    defaults = {
        "surface_hpa": _SEA_LEVEL_HPA,
        "albedo": recipe.clouds.default_surface_albedo,
        "cloud_albedo": recipe.clouds.default_cloud_albedo,
    }
    scene = given | {key: value for key, value in defaults.items() if np.isnan(given[key])}
    snow = scene["albedo"] >= recipe.clouds.snow_from_albedo
    unknown_cloud = scene["cloud_fraction"] != 0 and np.isnan(
        scene["cloud_fraction"] + scene["cloud_hpa"]
    )
    cloudy = 0.0 if snow or unknown_cloud else scene["cloud_fraction"]
    boundary_hpa, top = adapt_grid(
        np.array(recipe.grid.pressure_hpa),
        scene["surface_hpa"],
        scene["cloud_hpa"] if cloudy else None,
    )
    sounding, modelled = _sounding(measurement, boundary_hpa[-1])
    parts, latitude_deg = recipe.grid.sublayers, measurement.latitude_deg
    sublayers = Sublayers.of(boundary_hpa, parts, sounding, latitude_deg)
    cloud = Cloud(np.float64(cloudy), np.int64(top * parts), np.float64(scene["cloud_albedo"]))
    prior = OzonePrior.of(
        recipe.ozone, boundary_hpa, sublayers, month_of(measurement.time), latitude_deg
    )
    lacks = (
        modelled,
        np.isnan(given["surface_hpa"]),
        np.isnan(given["albedo"]),
        unknown_cloud and not snow,
        any(assumed),
        measurement.azimuth_assumed,
    )
    fallback = Fallback(sum(flag for flag, lacked in zip(Fallback, lacks, strict=True) if lacked))
    pixel = GroundPixel(
        Angles(*measurement.angles_deg),
        Air.of(sublayers),
        np.float64(scene["albedo"]),
        cloud,
        prior,
        spectra,
    )
    return Prepared(pixel, boundary_hpa, fallback)
