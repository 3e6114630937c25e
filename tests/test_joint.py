"""The recipes graz and one-step, on our own simulations."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import between, correlated, smoothed_truth, write_recipe

import gomosjax
from gomosjax import InputError, InputWarning, retrieve, simulate
from gomosjax.conventions import TRANSMITTANCE, profile_name

pytestmark = pytest.mark.slow
QUIET = {"noise": False, "scintillation": False}


@pytest.fixture(scope="module")
def without_aerosol():
    """The Graz set-up: no aerosol, and rays about 1.5 km apart."""
    truth = simulate(**QUIET).truth.isel(time=0)
    gases = {gas: truth[profile_name(gas)].values for gas in ("O3", "NO2", "NO3")}
    km = truth.altitude.values / 1e3
    air = truth.number_density.values, truth.temperature.values
    return simulate(
        atmosphere=gomosjax.Atmosphere(km, *air, gases, 0 * km),
        obliquity_deg=45.0,
        lowest_km=15.0,
        **QUIET,
    )


def test_graz_in_its_published_setup(without_aerosol, tmp_path, measured):
    text = 'extends = "graz"\njoint.priors.aerosol.sigma = [[0, 0]]'
    function, inputs = gomosjax.differentiable(
        without_aerosol.level1b, recipe=write_recipe(tmp_path, text)
    )
    assert function.pixel_nm.size == 11
    truth, km = without_aerosol.truth.isel(time=0), np.asarray(function.background_km)
    random, clean = np.random.default_rng(0), np.asarray(inputs.transmission)
    root = np.linalg.cholesky(correlated(0.2 + 0 * km, km, 6))

    def draw():
        prior = {
            gas: truth[profile_name(gas)].values * (1 + root @ random.normal(size=km.size))
            for gas in ("O3", "NO2")
        }
        noisy = clean + random.normal(0, np.sqrt(1e-4 * np.abs(clean) + 1e-12))
        return function(
            inputs._replace(transmission=noisy, weight=1e12 + 0 * clean, prior_cm3=prior)
        )

    results = jax.tree.map(lambda *draws: np.array(draws), *(draw() for _ in range(200)))
    level_km = results.altitude_km[0]
    assert results.valid[:, np.isfinite(level_km)].all()
    true = np.interp(level_km, km, truth.O3_number_density)
    error, stated = (
        100 * np.sqrt(np.mean((x / true) ** 2, axis=0))
        for x in (results.value["O3"] - true, results.uncertainty["O3"])
    )
    rms = {}
    for span in [(15, 20), (20, 25), (25, 30), (30, 40), (40, 50), (50, 65), (20, 50)]:
        inside = (level_km >= span[0]) & (level_km < span[1])
        rms[span] = np.sqrt(np.mean(error[inside] ** 2))
        ratio = np.mean(error[inside] / stated[inside])
        measured(f"{span[0]}-{span[1]} km: rms {rms[span]:.1f} %, {ratio:.2f} of the stated")
        assert 0.85 < ratio < 1.15
    assert rms[20, 50] < 2


def test_graz_kernel_prior_and_held_aerosol(without_aerosol):
    clear, hazy = (
        retrieve(s.level1b, recipe="graz").isel(time=0)
        for s in (without_aerosol, simulate(obliquity_deg=45.0, lowest_km=15.0, **QUIET))
    )
    assert "aerosol_extinction_coefficient" not in clear and "triplet_share" not in clear
    low = between(clear, 16, 22)
    excess = (hazy.O3_number_density - clear.O3_number_density).values[low]
    assert (excess > 2 * hazy.O3_number_density_uncertainty_random.values[low]).any()
    assert (np.abs(excess) < 2 * hazy.O3_number_density_uncertainty.values[low]).all()

    # What the kernel does not take from the truth, it takes from the prior.
    function, inputs = gomosjax.differentiable(without_aerosol.level1b, recipe="graz")
    raised = inputs._replace(prior_cm3=inputs.prior_cm3 | {"O3": 1.01 * inputs.prior_cm3["O3"]})
    prior = clear.O3_number_density_apriori.values
    response = (
        (function(raised).value["O3"] - function(inputs).value["O3"])[: prior.size] / prior / 0.01
    )
    assert_allclose(response, 1 - clear.O3_number_density_avk.values @ prior / prior, atol=0.03)
    # The top is mostly prior, and the stratosphere hardly at all.
    assert response[-1] > 0.5 and abs(response[10]) < 0.05


def test_missing_channel_is_named(without_aerosol):
    with pytest.warns(InputWarning), pytest.raises(InputError, match="within 1 nm of 260 nm"):
        retrieve(without_aerosol.level1b.isel(spectral=slice(100, None)), recipe="graz")


def test_one_step_gives_back_the_truth_far_from_its_prior(measured):
    truth = simulate(aerosol="extreme", **QUIET).truth.isel(time=0)
    km = truth.altitude.values / 1e3
    hole, polar = 1 - 0.9 * np.exp(-(((km - 18) / 4) ** 2)), 5e8 * np.exp(-(((km - 55) / 6) ** 2))
    gases = {
        "O3": hole * truth.O3_number_density.values,
        "NO2": truth.NO2_number_density.values + polar,
    }
    air = truth.number_density.values, truth.temperature.values
    atmosphere = gomosjax.Atmosphere(km, *air, gases, truth.aerosol_extinction_coefficient.values)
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


def test_joint_fit_refuses_too_many_rays():
    with pytest.warns(InputWarning), pytest.raises(InputError, match="limit of a joint fit is 256"):
        retrieve(simulate(obliquity_deg=83.0).level1b, recipe="one-step")
