"""The recipe one-step, on our own simulations."""

import numpy as np
import pytest
from support import between, smoothed_truth

import gomosjax
from gomosjax import retrieve, simulate
from gomosjax._files.conventions import TRANSMITTANCE, profile_name

pytestmark = pytest.mark.slow
QUIET = {"noise": False, "scintillation": False}


def test_one_step_gives_back_the_truth_far_from_its_prior(measured):
    truth = simulate(aerosol="extreme", **QUIET).truth.isel(time=0)
    km = truth.altitude.values / 1e3
    hole, polar = 1 - 0.9 * np.exp(-(((km - 18) / 4) ** 2)), 5e8 * np.exp(-(((km - 55) / 6) ** 2))
    gases = {
        "O3": hole * truth.O3_number_density.values,
        "NO2": truth.NO2_number_density.values + polar,
    }
    air = truth.number_density.values, truth.temperature.values
    atmosphere = gomosjax.occultation.Atmosphere(
        km, *air, gases, truth.aerosol_extinction_coefficient.values
    )
    level1b, truth = simulate(atmosphere=atmosphere, aerosol="extreme", **QUIET)
    row = retrieve(level1b, recipe="one-step").isel(time=0)
    assert row.status == 0
    for species, span_km in {"O3": (13, 100), "NO2": (20, 65), "aerosol": (13, 35)}.items():
        name = profile_name(species)
        error = (row[name] - smoothed_truth(row, truth, species)) / row[f"{name}_uncertainty"]
        worst = np.abs(error.values[between(row, *span_km)]).max()
        measured(f"{species} within {worst:.2f} sigma")
        assert worst < 1.5


def test_one_step_flags_a_spoilt_spectrum_and_is_not_misled_by_it():
    level1b = simulate(**QUIET).level1b
    spoilt = level1b.copy(deep=True)
    spoilt[TRANSMITTANCE][50, 600:900] *= 0.5
    before, after = (retrieve(d, recipe="one-step").isel(time=0) for d in (level1b, spoilt))
    (level,) = np.flatnonzero(after.O3_number_density_validity)
    assert after.altitude[level] == level1b.altitude[50]
    change = (
        after.O3_number_density - before.O3_number_density
    ) / after.O3_number_density_uncertainty
    far = np.abs(after.altitude - after.altitude[level]) > 3e3
    assert np.abs(change[far]).max() < 3
