"""Simulated OMPS-LP images."""

from datetime import datetime

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError
from gomosjax._files.conventions import OZONE_DENSITY, SUN_NORMALISED, label, quantity
from gomosjax._files.simulated import PROVENANCE, SimulatedSpectra, check_within, parse_time
from gomosjax.limb.optics import LEVEL_KM, Optics, Profiles, Spectroscopy
from gomosjax.limb.paths import Sight
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.weighting_functions import View, log_radiance
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K, modelled_background
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section

_NM = np.r_[290.0:332, 350:366:3, 445:456:5, 492:690:6, 745, 868]
_TANGENT_KM = np.arange(5.5, 69.0)
_STEP_S = 19


@jax.jit
def _radiance(view: View, optics: Optics, albedo: jax.Array) -> jax.Array:
    paths, ones = view.trace(), jnp.ones(jnp.shape(optics.gases_per_km)[:2])
    return jnp.exp(log_radiance(view, paths, optics.light(paths, ones, ones[0]), albedo))


def simulate(
    *,
    time: str | datetime | np.datetime64 = "2016-03-01T13:00",
    latitude_deg: float = 45.0,
    longitude_deg: float = 0.0,
    solar_zenith_deg: float = 55.0,
    relative_azimuth_deg: float = 60.0,
    albedo: float = 0.3,
    ozone_factor: ArrayLike = 1.0,
    aerosol_factor: float = 1.0,
    cloud_top_km: float = 0.0,
    noise: bool = True,
    count: int = 1,
    step_deg: float = 0.0,
    seed: int = 0,
) -> SimulatedSpectra:
    """Simulate images with the retrieval's own model, and give them with their truth.

    All images see the same atmosphere, without horizontal gradients.

    Args:
        ozone_factor: On the climatology: a number, or pairs of an altitude in km and a factor.
        aerosol_factor: On a typical aerosol.
        cloud_top_km: Of a thin grey cloud, 2 km deep; 0 for none.
        count: Images, each with noise of its own.
        step_deg: How far north of the last each lies; OMPS-LP's is 1.1. The sensor looks south.
    """
    when, recipe = parse_time(time), LimbRecipe.load("omps-nasa")
    check_within(
        count=(count, 1, 10_000),
        latitude_deg=(latitude_deg + step_deg * np.array([0, count - 1]), -90, 90),
        longitude_deg=(longitude_deg, -180, 360),
        solar_zenith_deg=(solar_zenith_deg, 0, 89),
        relative_azimuth_deg=(relative_azimuth_deg, -360, 360),
        albedo=(albedo, 0, 1),
        ozone_factor=(ozone_factor, 0, 150),
        aerosol_factor=(aerosol_factor, 0, 100),
        cloud_top_km=(cloud_top_km, 0, 25),
        seed=(seed, 0, 2**63),
    )
    pairs = unmasked([[0, ozone_factor]] if np.ndim(ozone_factor) == 0 else ozone_factor)
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not (np.diff(pairs[:, 0]) > 0).all():
        raise InputError("ozone_factor must be a number, or pairs of increasing km and a factor")
    air = Profiles.typical(
        modelled_background(when, latitude_deg, longitude_deg), when, latitude_deg
    )
    air = air._replace(
        ozone_cm3=air.ozone_cm3 * np.interp(LEVEL_KM, *pairs.T),
        aerosol_per_km=aerosol_factor * air.aerosol_per_km,
    )
    optics = Spectroscopy(
        recipe, {gas: embedded_cross_section(gas) for gas in ("O3", "NO2")}, _NM
    ).optics(air)
    cloud_per_km = 4e-3 * (cloud_top_km > 0) * (np.abs(LEVEL_KM - cloud_top_km + 1) <= 1)
    optics = optics._replace(aerosol_per_km=optics.aerosol_per_km + cloud_per_km[:, None])
    view = View.of(
        Sight(_TANGENT_KM, solar_zenith_deg, relative_azimuth_deg),
        air,
        recipe.instrument.field_of_view_km,
    )
    with jax.enable_x64(True):
        clean = np.asarray(_radiance(view, optics, jnp.asarray(float(albedo))))
    draws = np.random.default_rng(seed).normal(size=(count, *clean.shape))
    rows, index = ["time"], np.arange(count)
    place = {
        "datetime": label(
            rows, (when + index * np.timedelta64(_STEP_S, "s")).astype("M8[ns]"), "simulated"
        ),
        "latitude": quantity(rows, latitude_deg + step_deg * index, "degree_north", "simulated"),
        "longitude": quantity(rows, longitude_deg + 0.0 * index, "degree_east", "simulated"),
    }
    angles = {
        "solar_zenith": solar_zenith_deg,
        "solar_azimuth": -relative_azimuth_deg,
        "sensor_azimuth": 0,
    }
    pressure_pa = BOLTZMANN_PA_CM3_PER_K * air.air_cm3 * air.temperature_k
    radiance = clean * (1 + noise * recipe.instrument.relative_noise * draws)
    images = place | {
        f"{name}_angle": quantity(rows, deg + 0.0 * index, "degree", "simulated")
        for name, deg in angles.items()
    }
    images |= {
        "wavelength": quantity(["spectral"], _NM, "nm", "simulated"),
        "altitude": quantity(["vertical"], _TANGENT_KM, "km", "tangent height"),
        SUN_NORMALISED: quantity([*rows, "vertical", "spectral"], radiance, "1/sr", "simulated"),
        "background_altitude": quantity(
            ["background_level"], LEVEL_KM, "km", "of the air's levels"
        ),
        "background_pressure": quantity(["background_level"], pressure_pa, "Pa", "NRLMSISE-00"),
        "background_temperature": quantity(
            ["background_level"], air.temperature_k, "K", "NRLMSISE-00"
        ),
    }
    truth = {name: variable[:1] for name, variable in place.items()} | {
        "altitude": quantity([*rows, "vertical"], 1e3 * LEVEL_KM[None], "m", "of the level"),
        OZONE_DENSITY: quantity([*rows, "vertical"], air.ozone_cm3[None], "molec/cm3", "true"),
    }
    return SimulatedSpectra(*(xr.Dataset(each, attrs=PROVENANCE) for each in (images, truth)))
