"""`simulate`: one stellar occultation and its truth."""

import os
from datetime import datetime
from types import SimpleNamespace
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._base.settings import require_within
from gomosjax._files.simulated import PROVENANCE, parse_time
from gomosjax.occultation.forward_model import Atmosphere, Optics
from gomosjax.occultation.readers.common import label_identity
from gomosjax.occultation.recipe import DEFAULT_RECIPE, OccultationRecipe
from gomosjax.occultation.simulation.datasets import level1b_dataset, truth_dataset
from gomosjax.occultation.simulation.detector import Star, read_photometers, read_spectrometer
from gomosjax.occultation.simulation.infrared import infrared_spectra
from gomosjax.occultation.simulation.pointing import read_pointing
from gomosjax.occultation.simulation.scene import (
    TOP_KM,
    setting_star,
    typical_atmosphere,
    typical_optics,
)
from gomosjax.occultation.simulation.signals import observe

_LIMITS = {
    "latitude_deg": (-90, 90),
    "longitude_deg": (-180, 360),
    "star_magnitude": (-3, 6),
    "star_temperature_k": (2000, 60000),
    "star_id": (0, 9999),
    "orbit": (0, 99999),
    "obliquity_deg": (0, 85),
    "lowest_km": (5, 60),
    "wavelength_shift_nm": (-2, 2),
    "seed": (0, 2**63),
}


class Simulation(NamedTuple):
    """What `simulate` returns."""

    level1b: xr.Dataset
    """The measurement, as `read` gives a `GOM_TRA_1P` file."""
    truth: xr.Dataset
    """The atmosphere, with the names and units of retrieved profiles."""


def simulate(
    *,
    time: str | datetime | np.datetime64 = "2007-01-11T23:00",
    latitude_deg: float = 45.0,
    longitude_deg: float = 0.0,
    star_magnitude: float = 0.0,
    star_temperature_k: float = 11000.0,
    star_id: int = 0,
    orbit: int = 0,
    obliquity_deg: float = 10.0,
    lowest_km: float = 12.0,
    aerosol: str = "typical",
    noise: bool = True,
    scintillation: bool = True,
    wavelength_shift_nm: float = 0.0,
    seed: int = 0,
    atmosphere: Atmosphere | None = None,
    optics: Optics | None = None,
    lines: str | os.PathLike[str] | None = None,
    oxygen: bool = True,
) -> Simulation:
    """Simulate what GOMOS measures as one star sets behind a dark limb.

    Args:
        time: When the ray passes 30 km, in UTC. With the place it chooses the climatologies.
        latitude_deg: Of the tangent point then.
        longitude_deg: Of the tangent point then.
        star_magnitude: Visual magnitude.
        star_temperature_k: Of the star, a black body.
        star_id: A label, as in the GOMOS catalogue; `screen` uses it.
        orbit: A label.
        obliquity_deg: Between the tangent point's motion and the vertical, without refraction.
        lowest_km: Where the star is lost.
        aerosol: `low`, `typical`, `elevated` or `extreme`.
        noise: Add photon, detector and pointing noise. The stated uncertainty has it either way.
        scintillation: Let the star flicker, in spectra and photometers.
        wavelength_shift_nm: Of the spectrum on the detector; the product states it.
        seed: Of all random draws.
        atmosphere: Profiles from 0 to at least 125 km, instead of the climatologies.
        optics: Instead of the embedded cross sections and the spectrum of `aerosol`.
        lines: A HITRAN file, for the infrared bands of O2 and H2O that it has lines in. Without
            it those pixels are flagged as unusable.
        oxygen: Add the B and gamma bands of O2, near 688 and 629 nm.

    Raises:
        InputError: An argument is out of range.
    """
    require_within(SimpleNamespace(**locals()), **_LIMITS)
    moment, recipe = parse_time(time), OccultationRecipe.load(DEFAULT_RECIPE)
    instrument, star = recipe.instrument, Star(star_magnitude, star_temperature_k)
    flicker, counting, steering = np.random.default_rng(seed).spawn(3)
    with jax.enable_x64(True):
        atmosphere = atmosphere or typical_atmosphere(moment, latitude_deg, longitude_deg, aerosol)
        if atmosphere.altitude_km[0] > 0 or atmosphere.altitude_km[-1] < TOP_KM + 5:
            raise InputError(f"the atmosphere must reach from 0 to at least {TOP_KM + 5:g} km")
        track = setting_star(
            instrument, atmosphere, latitude_deg, longitude_deg, obliquity_deg, lowest_km
        )
        infrared, gases = infrared_spectra(
            lines, instrument, atmosphere, track, wavelength_shift_nm
        )
        signals = observe(
            flicker if scintillation else None,
            instrument,
            recipe.scintillation,
            atmosphere,
            optics or typical_optics(instrument, latitude_deg, aerosol),
            track,
            wavelength_shift_nm,
            infrared,
            star,
            oxygen,
        )
        if not signals.modelled.any():
            raise InputError("no pixel has a spectrum: the atmosphere or the optics hold NaN")
        random = counting if noise else None
        level1b = level1b_dataset(
            instrument,
            atmosphere,
            track,
            moment,
            read_spectrometer(random, instrument, star, signals.spectra, np.isfinite(infrared[0])),
            signals.modelled,
            read_photometers(random, instrument, star, signals.photometers),
            read_pointing(steering if noise else None, instrument, atmosphere, track),
            wavelength_shift_nm,
        )
        truth = truth_dataset(atmosphere, gases, moment, latitude_deg, longitude_deg)
    level1b = level1b.assign(label_identity(orbit, star_id, *star))
    return Simulation(level1b.assign_attrs(PROVENANCE), truth.assign_attrs(PROVENANCE))
