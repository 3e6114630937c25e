"""Simulated IASI spectra."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import RecipeLike
from gomosjax._files.conventions import (
    OZONE_COLUMN,
    THERMAL_RADIANCE,
    THERMAL_UNITS,
    label,
    quantity,
)
from gomosjax._files.simulated import PROVENANCE, SimulatedSpectra, check_within, parse_time
from gomosjax.lines.bands import read_bands
from gomosjax.lines.table_cache import tabulate
from gomosjax.physics.atmosphere.climatology import month_of, ozone_ppmv
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU, modelled_sounding
from gomosjax.thermal.forli import W_M2_PER_W_CM2, scene_of
from gomosjax.thermal.forward_model import ForwardModel, State
from gomosjax.thermal.layers import TO_SUBLAYERS, Air, Optics, typical_water
from gomosjax.thermal.recipe import GASES, ThermalRecipe

_MOST_COUNT = 100_000


def simulate(
    lines: str | os.PathLike[str],
    *,
    recipe: RecipeLike = "forli",
    time: str | np.datetime64 = "2008-04-04T09:30",
    latitude_deg: float = 50.0,
    longitude_deg: float = 5.0,
    viewing_zenith_deg: float = 20.0,
    surface_k: float | None = None,
    emissivity: float = 0.98,
    ozone_factor: ArrayLike = 1.0,
    water_factor: float = 1.0,
    noise: bool = True,
    count: int = 1,
    seed: int = 0,
) -> SimulatedSpectra:
    """Simulate clear-sky spectra with the retrieval's own model, and give them with their truth.

    The air is NRLMSISE-00, and the ozone the climatology of that month and latitude.

    Args:
        lines: A HITRAN `.par` file.
        recipe: It sets the instrument and the range.
        surface_k: By default 3 K above the lowest air.
        ozone_factor: On the climatology: one number, or one for each of the 41 layers.
        water_factor: On the humidity that the dataset states.
        count: Copies, each with noise of its own.
    """
    settings, when = ThermalRecipe.load(recipe), parse_time(time)
    check_within(
        latitude_deg=(latitude_deg, -90, 90),
        longitude_deg=(longitude_deg, -180, 360),
        viewing_zenith_deg=(viewing_zenith_deg, 0, 70),
        surface_k=(surface_k or 280, 150, 360),
        emissivity=(emissivity, 0.3, 1),
        ozone_factor=(ozone_factor, 0, 100),
        water_factor=(water_factor, 0, 10),
        count=(count, 1, _MOST_COUNT),
        seed=(seed, 0, 2**63),
    )
    if np.shape(ozone_factor) not in ((), TO_SUBLAYERS.shape[1:]):
        raise InputError("ozone_factor must be one number, or 41")
    spectral, instrument = settings.spectral, settings.instrument
    bands = read_bands(lines, GASES, spectral.range_per_cm, spectral.wing_per_cm)
    sounding, year = (
        modelled_sounding(when, latitude_deg, longitude_deg),
        1970 + when.astype("M8[D]").astype(int) / 365.25,
    )
    water, channels = typical_water(sounding), instrument.channels_per_cm(spectral.range_per_cm)
    ppmv = 1e6 * water(sounding.pressure_hpa)

    def stated_water(hpa: np.ndarray) -> np.ndarray:
        return 1e-6 * np.exp(np.interp(-np.log(hpa), -np.log(sounding.pressure_hpa), np.log(ppmv)))

    air = Air.of(sounding, stated_water, (sounding.pressure_hpa[0], 0.0), latitude_deg, year)
    ozone = 1e-6 * ozone_ppmv(month_of(when), latitude_deg, np.asarray(air.pressure_pa)).clip(1e-3)
    true_du = ozone_factor * (ozone * air.air_cm2 @ TO_SUBLAYERS) / MOLECULES_CM2_PER_DU
    surface_k = surface_k or sounding.temperature_k[0] + 3
    with jax.enable_x64(True):
        optics = Optics.of(settings, {gas: band.lines for gas, band in bands.items()}, tabulate)
        scene = scene_of(settings, optics, air, emissivity, np.cos(np.radians(viewing_zenith_deg)))
        state = State(*map(jnp.asarray, (true_du / air.prior_du, surface_k, water_factor)))
        radiance = np.asarray(_radiance(optics, air, scene, state))
    root = np.linalg.cholesky(instrument.noise_correlation(channels.size))
    errors = np.random.default_rng(seed).normal(size=(count, channels.size)) @ root.T
    radiance = radiance + noise * W_M2_PER_W_CM2 * instrument.noise_w_cm2 * errors

    def each(values: ArrayLike, units: str, description: str, *dims: str) -> xr.Variable:
        return quantity(
            ["time", *dims],
            np.repeat(np.asarray(values, float)[None], count, 0),
            units,
            description,
        )

    place = {
        "datetime": label(["time"], np.full(count, when, "datetime64[ns]"), "UTC"),
        "latitude": each(latitude_deg, "degree_north", "of the ground pixel"),
        "longitude": each(longitude_deg, "degree_east", "of the ground pixel"),
    }
    low = sounding.pressure_hpa > 0.01
    spectra = place | {
        "wavenumber": quantity(["spectral"], channels, "1/cm", "of the channel"),
        THERMAL_RADIANCE: quantity(["time", "spectral"], radiance, THERMAL_UNITS, "simulated"),
        "sensor_zenith_angle": each(viewing_zenith_deg, "degree", "at the ground"),
        "cloud_fraction": each(0, "1", "clear"),
        "surface_pressure": each(sounding.pressure_hpa[0], "hPa", "at sea level"),
        "surface_altitude": each(0, "km", "sea level"),
        "surface_temperature": each(surface_k, "K", "of the skin"),
        "surface_emissivity": each(emissivity, "1", "at all wavenumbers"),
        "pressure": each(sounding.pressure_hpa[low], "hPa", "of the levels", "vertical"),
        "temperature": each(sounding.temperature_k[low], "K", "of the air", "vertical"),
        "H2O_volume_mixing_ratio": each(ppmv[low], "ppmv", "without water_factor", "vertical"),
    }
    hpa = np.asarray(air.boundary_hpa)[np.r_[: true_du.size, -1]]
    truth = place | {
        OZONE_COLUMN: each(true_du, "DU", "of each layer", "vertical"),
        "pressure_bounds": each(
            np.c_[hpa[:-1], hpa[1:]], "hPa", "of each layer", "vertical", "independent_2"
        ),
    }
    measured, true = (xr.Dataset(each, attrs=PROVENANCE) for each in (spectra, truth))
    return SimulatedSpectra(measured, true.isel(time=[0]))


_radiance = jax.jit(
    lambda optics, air, scene, state: ForwardModel.of(optics, air, scene).radiance(state)
)
