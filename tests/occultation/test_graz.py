"""The recipe graz in its published set-up, and the least error that this set-up allows."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import between, correlated, write_recipe

import gomosjax
from gomosjax import InputError, InputWarning, retrieve, simulate
from gomosjax._files.conventions import profile_name
from gomosjax.physics.spectroscopy.air import rayleigh_cross_section_cm2
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section

pytestmark = pytest.mark.slow
QUIET = {"noise": False, "scintillation": False}
CHANNELS_NM = np.array([260.0, 280, 290, 295, 305, 310, 320, 328, 330, 600, 610])


def published_scene(**settings):
    """No aerosol, and rays 1.5 km apart until refraction crowds them."""
    truth = simulate(**QUIET).truth.isel(time=0)
    gases = {gas: truth[profile_name(gas)].values for gas in ("O3", "NO2", "NO3")}
    km = truth.altitude.values / 1e3
    air = truth.number_density.values, truth.temperature.values
    atmosphere = gomosjax.occultation.Atmosphere(km, *air, gases, 0 * km)
    return simulate(atmosphere=atmosphere, obliquity_deg=45.0, lowest_km=15.0, **QUIET | settings)


@pytest.fixture(scope="module")
def without_aerosol():
    return published_scene()


def least_error(truth, km, moving):
    """The linear posterior of relative ozone, in NumPy along straight rays."""
    ozone, air = (
        np.interp(1e3 * km, truth.altitude, truth[name])
        for name in ("O3_number_density", "number_density")
    )
    swept_km = km[:, None] + moving * np.gradient(km)[:, None] * np.linspace(-0.45, 0.45, 10)
    along_km = np.linspace(0, 1200, 601)
    height_km = np.hypot(6371 + swept_km[..., None], along_km) - 6371
    hats = (np.interp(height_km, km, unit, right=0).mean(axis=1) for unit in np.eye(km.size))
    path_cm = np.transpose([2e5 * np.trapezoid(hat, along_km) for hat in hats])
    table = embedded_cross_section("O3")
    cm2 = np.interp(CHANNELS_NM, table.wavelength_nm, table.at_temperatures([235.0])[0])
    depth = np.outer(path_cm @ ozone, cm2)
    depth += np.outer(path_cm @ air, rayleigh_cross_section_cm2(CHANNELS_NM))
    jacobian = path_cm * ozone
    information = jacobian.T @ ((np.exp(-depth) @ cm2**2 / 0.01**2)[:, None] * jacobian)
    prior = correlated(0.2 + 0 * km, km, 6)
    return np.sqrt(np.diag(np.linalg.inv(information + np.linalg.inv(prior))))


def rms_per_cent(error, km, low_km=20, high_km=50):
    return 100 * np.sqrt(np.mean(error[..., (km >= low_km) & (km < high_km)] ** 2))


@pytest.fixture(scope="module")
def draws(without_aerosol, tmp_path_factory):
    """Levels, and the relative error and uncertainty of ozone, as noise and prior are redrawn."""
    truth = without_aerosol.truth.isel(time=0)
    text = 'extends = "graz"\njoint.priors.aerosol.sigma = [[0, 0]]'
    # As published, the retrieval is given the covariance that its prior is drawn from.
    for gas in ("O3", "NO2"):
        sigma = np.c_[truth.altitude / 1e3, 0.2 * truth[profile_name(gas)]].tolist()
        text += f"\njoint.priors.{gas} = {{ relative_sigma = 0, sigma = {sigma} }}"
    function, inputs = gomosjax.occultation.differentiable(
        without_aerosol.level1b, recipe=write_recipe(tmp_path_factory.mktemp("graz"), text)
    )
    assert_allclose(function.pixel_nm, CHANNELS_NM, atol=0.2)
    km = np.asarray(function.background_km)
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

    results = jax.tree.map(lambda *each: np.array(each), *(draw() for _ in range(200)))
    used = np.isfinite(results.altitude_km[0])
    assert results.valid[:, used].all()
    level_km = results.altitude_km[0, used]
    true = np.interp(level_km, km, truth.O3_number_density)
    return (
        level_km,
        results.value["O3"][:, used] / true - 1,
        results.uncertainty["O3"][:, used] / true,
    )


def test_errors_are_as_stated(draws, measured):
    km, error, stated = draws
    for span in [(15, 20), (20, 30), (30, 40), (40, 50), (50, 65)]:
        found, ratio = rms_per_cent(error, km, *span), rms_per_cent(error / stated, km, *span) / 100
        measured(f"{span[0]}-{span[1]} km: rms {found:.1f} %, {ratio:.2f} of the stated")
        assert 0.85 < ratio < 1.15
        if span[0] >= 20 and span[1] <= 50:
            assert 0.93 < ratio < 1.09


def test_single_levels_are_as_good_as_the_noise_allows(draws, without_aerosol, measured):
    km, error, _ = draws
    truth, even_km = without_aerosol.truth.isel(time=0), np.arange(15, 100, 1.5)
    found, least = rms_per_cent(error, km), rms_per_cent(least_error(truth, km, True), km)
    ideal = rms_per_cent(least_error(truth, even_km, False), even_km)
    measured(f"rms {found:.1f} %; least {least:.1f}, or {ideal:.1f} for still rays 1.5 km apart")
    assert_allclose(found, least, rtol=0.1)
    assert_allclose([found, least, ideal], [4.1, 3.8, 3.0], rtol=0.05)
    # So the published 2 % cannot be the error of single levels.
    assert ideal > 2


def test_published_two_per_cent_at_the_resolution_of_gomos(draws, measured):
    km, error, _ = draws
    width_km = np.interp(km, [30, 40], [2, 3])
    weights = np.exp(-np.log(16) * ((km[:, None] - km) / width_km[:, None]) ** 2) * np.gradient(km)
    smooth = error @ weights.T / weights.sum(axis=1)
    rms = [rms_per_cent(smooth, km, low, low + 5) for low in range(15, 50, 5)]
    measured(f"{np.round(rms, 1)} % from 15 km up; {rms_per_cent(smooth, km):.1f} at 20-50 km")
    assert rms_per_cent(smooth, km) < 2
    assert rms[0] < 4.1 and max(rms[1:4]) < 2.2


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
    function, inputs = gomosjax.occultation.differentiable(without_aerosol.level1b, recipe="graz")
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


@pytest.mark.heavy
def test_occultations_share_a_wavelength_shift(measured):
    """The optax route, on the recipe that compiles fastest."""
    scenes = (published_scene(noise=True, wavelength_shift_nm=0.07, seed=n) for n in range(3))
    pairs = [gomosjax.occultation.differentiable(scene.level1b, recipe="graz") for scene in scenes]
    stacked = jax.tree.map(lambda *each: np.stack(each), *pairs)

    def cost(pair, shift_nm):
        function, inputs = pair
        shifts = shift_nm + 0 * inputs.wavelength_shift_nm
        return function(inputs._replace(wavelength_shift_nm=shifts)).cost

    def total_cost(shift_nm):
        return jax.lax.map(lambda pair: cost(pair, shift_nm), stacked).sum()

    # The cost has a kink at each node of the cross sections. This slope is about a quarter sigma.
    best = gomosjax.oe.minimise(total_cost, 0.0, gradient_tolerance=30.0, max_iterations=10)
    around = [sum(cost(pair, best.position + step) for pair in pairs) for step in (-0.02, 0.02)]
    sigma_nm = 0.02 * np.sqrt(2 / (sum(around) - 2 * best.cost))
    measured(f"{best.position:.3f} +- {sigma_nm:.3f} nm for 0.07")
    assert best.status == gomosjax.oe.Status.CONVERGED and min(around) > best.cost
    assert abs(best.position - 0.07) < 2 * sigma_nm < 0.035
