"""Simulated nadir spectra."""

from datetime import datetime
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError
from gomosjax._base.keys import load_instrument
from gomosjax._base.settings import require_within
from gomosjax._files.conventions import (
    IRRADIANCE,
    IRRADIANCE_UNITS,
    OZONE_COLUMN,
    RADIANCE,
    RADIANCE_UNITS,
    label,
    quantity,
)
from gomosjax._files.simulated import PROVENANCE, SimulatedSpectra, parse_time
from gomosjax.nadir.forward_model import Absorption, Air, Window
from gomosjax.nadir.instrument import SpectralGrid, Spectrometer
from gomosjax.physics.atmosphere.climatology import month_of
from gomosjax.physics.atmosphere.layering import Sublayers, adapt_grid, modelled_sounding
from gomosjax.physics.line_shapes import Gaussian
from gomosjax.physics.scattering.beams import Angles
from gomosjax.physics.scattering.medium import Cloud, Surface
from gomosjax.physics.scattering.radiance import Solver, radiance
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section
from gomosjax.physics.spectroscopy.raman import REACH_PER_CM, redistribution

_LIMITS = {
    "latitude_deg": (-90, 90),
    "longitude_deg": (-180, 360),
    "solar_zenith_deg": (0, 89),
    "viewing_zenith_deg": (0, 80),
    "relative_azimuth_deg": (-360, 360),
    "surface_pressure_hpa": (250, 1100),
    "albedo": (0, 1),
    "cloud_fraction": (0, 1),
    "cloud_top_pressure_hpa": (50, 1100),
    "ring": (0, 0.5),
    "wavelength_shift_nm": (-0.1, 0.1),
    "count": (1, 10_000),
    "seed": (0, 2**63),
}
_UPPER_HPA = 1000 * 10 ** (-np.arange(1, 41) / 8)
_SOLVER = Solver(merged_layers=2, thickest=100.0)
_STEPS_IN_SLIT, _PIXELS_IN_SLIT, _WIDEST_NM = 8, 2.5, 120
_CLOUD_ALBEDO = 0.8


def simulate(
    *,
    instrument: str = "gome",
    range_nm: tuple[float, float] = (265.0, 340.0),
    time: str | datetime | np.datetime64 = "2008-04-04T09:30",
    latitude_deg: float = 50.0,
    longitude_deg: float = 5.0,
    solar_zenith_deg: float = 45.0,
    viewing_zenith_deg: float = 20.0,
    relative_azimuth_deg: float = 60.0,
    surface_pressure_hpa: float = 1013.25,
    albedo: float = 0.05,
    cloud_fraction: float = 0.0,
    cloud_top_pressure_hpa: float = 700.0,
    ozone_factor: ArrayLike = 1.0,
    ring: float = 0.0,
    wavelength_shift_nm: float = 0.0,
    noise: bool = True,
    count: int = 1,
    seed: int = 0,
) -> SimulatedSpectra:
    """Simulate a ground pixel's spectrum, with polarisation and at every wavelength in full.

    Args:
        instrument: `gome`, `gome2`, `sciamachy`, `tropomi` or a path; it gives the slit and noise.
        range_nm: Of the pixels; at most 120 nm within 250-700 nm.
        time: In UTC. With the place it chooses the climatologies, but not the angles.
        ozone_factor: Times the climatology: a number, or pairs of a pressure in hPa and a factor.
        ring: The share of the light that is Raman scattered; about 0.04 in the ultraviolet.
        wavelength_shift_nm: Of the radiance; the dataset does not state it.
        noise: Add noise. The stated uncertainty includes it either way.
        count: Copies of the ground pixel, each with noise of its own.

    Raises:
        InputError: An argument is out of range.
    """
    require_within(SimpleNamespace(**locals()), **_LIMITS)
    if not (250 <= range_nm[0] < range_nm[1] <= 700 and np.ptp(range_nm) <= _WIDEST_NM):
        raise InputError(f"range_nm must span at most {_WIDEST_NM} nm within 250-700 nm")
    moment, spectrometer = parse_time(time), load_instrument(Spectrometer, instrument)
    fwhm_nm = float(np.interp(np.mean(range_nm), *np.transpose(spectrometer.slit_fwhm_nm)))
    sounding = modelled_sounding(moment, latitude_deg, longitude_deg)
    cloud_hpa = cloud_top_pressure_hpa if cloud_fraction else None
    boundary_hpa, top = adapt_grid(_UPPER_HPA, surface_pressure_hpa, cloud_hpa)
    sublayers = Sublayers.of(boundary_hpa, _SOLVER.merged_layers, sounding, latitude_deg)
    ozone_du = sublayers.typical_ozone_du(month_of(moment), latitude_deg)
    ozone_du *= _factor(ozone_factor, sublayers.pressure_hpa.mean(axis=1))

    pixel_nm = np.arange(*range_nm, fwhm_nm / _PIXELS_IN_SLIT)
    angles = Angles(*np.array([solar_zenith_deg, viewing_zenith_deg, relative_azimuth_deg], float))
    cloud = Cloud(float(cloud_fraction), top * _SOLVER.merged_layers, _CLOUD_ALBEDO)
    surface = Surface(float(albedo), cloud)
    with jax.enable_x64(True):
        slit = Gaussian.of(fwhm_nm)
        margin_nm = REACH_PER_CM * 1e-7 * range_nm[1] ** 2
        spectral = SpectralGrid.of(range_nm, fwhm_nm / _STEPS_IN_SLIT, slit, margin_nm)
        grid_nm = np.asarray(spectral.wavelength_nm)
        ozone = Absorption.of(embedded_cross_section("O3"), grid_nm, "quadratic")
        window = Window(
            spectral, ozone, None, jnp.asarray(redistribution(grid_nm)) if ring else None
        )
        reflected = radiance(
            window.layers(Air.of(sublayers), jnp.asarray(ozone_du)), surface, angles, _SOLVER
        )
        light = window.earthshine(reflected, angles, float(ring))
        clean = np.asarray(spectral.observe(light, jnp.asarray(pixel_nm), wavelength_shift_nm))
        sun = np.asarray(spectral.observe(spectral.sun, jnp.asarray(pixel_nm)))
    sigma = clean * np.interp(pixel_nm, *np.transpose(spectrometer.relative_noise))
    draws = noise * np.random.default_rng(seed).normal(size=(count, pixel_nm.size))

    def each(value: ArrayLike, units: str, *inner: str) -> xr.Variable:
        values = np.repeat(np.asarray(value, float)[None], count, axis=0)
        return quantity(["time", *inner], values, units, "simulated")

    place = {
        "datetime": label(["time"], np.full(count, moment, "datetime64[ns]"), "simulated"),
        "latitude": each(latitude_deg, "degree_north"),
        "longitude": each(longitude_deg, "degree_east"),
    }
    low = sounding.pressure_hpa > 1e-3
    spectra = place | {
        "solar_zenith_angle": each(solar_zenith_deg, "degree"),
        "viewing_zenith_angle": each(viewing_zenith_deg, "degree"),
        "relative_azimuth_angle": each(relative_azimuth_deg, "degree"),
        "wavelength": each(pixel_nm, "nm", "spectral"),
        RADIANCE: quantity(
            ["time", "spectral"], clean + sigma * draws, RADIANCE_UNITS, "simulated"
        ),
        f"{RADIANCE}_uncertainty": each(sigma, RADIANCE_UNITS, "spectral"),
        IRRADIANCE: each(sun, IRRADIANCE_UNITS, "spectral"),
        "pressure": each(sounding.pressure_hpa[low], "hPa", "vertical"),
        "temperature": each(sounding.temperature_k[low], "K", "vertical"),
        "surface_pressure": each(surface_pressure_hpa, "hPa"),
        "surface_albedo": each(albedo, "1"),
        "cloud_fraction": each(cloud_fraction, "1"),
        "cloud_top_pressure": each(cloud_top_pressure_hpa, "hPa"),
        "cloud_top_albedo": each(_CLOUD_ALBEDO, "1"),
    }
    bounds_hpa = np.c_[boundary_hpa[:-1], boundary_hpa[1:]]
    truth = place | {
        "pressure_bounds": each(bounds_hpa, "hPa", "vertical", "independent_2"),
        OZONE_COLUMN: each(ozone_du.reshape(len(bounds_hpa), -1).sum(axis=1), "DU", "vertical"),
    }
    return SimulatedSpectra(
        xr.Dataset(spectra, attrs=PROVENANCE | {"slit_fwhm_nm": fwhm_nm}),
        xr.Dataset(truth, attrs=PROVENANCE).isel(time=[0]),
    )


def _factor(given: ArrayLike, pressure_hpa: np.ndarray) -> np.ndarray:
    pairs = unmasked([[1.0, given]] if np.ndim(given) == 0 else given)
    if pairs.shape[1:] != (2,) or not (
        np.isfinite(pairs).all()
        and (pairs[:, 0] > 0).all()
        and (np.abs(pairs[:, 1] - 1.5) <= 1.5).all()
    ):
        raise InputError(
            "ozone_factor must be from 0 to 3, alone or in pairs after a pressure in hPa"
        )
    nodes_hpa, factors = pairs[np.argsort(pairs[:, 0])].T
    return np.interp(np.log(pressure_hpa), np.log(nodes_hpa), factors)
