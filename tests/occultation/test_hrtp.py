import numpy as np
import pytest
import rays
from rays import KM, Air
from scipy.ndimage import gaussian_filter1d

import gomosjax
from gomosjax.occultation.photometer_model import band_offset_nm
from gomosjax.occultation.temperature.delay import measure_delays

WAVE_K = 3.0  # so large that a profile without it misses by over 2 K
POOR_CORRELATION = 8


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def clear_sky(obliquity_deg):
    return gomosjax.simulate(
        obliquity_deg=obliquity_deg, noise=False, scintillation=False, oxygen=False
    )


def wavy_case(simulation, seed, wave_k=WAVE_K, magnitude=0.0, decorrelation=0.0):
    """The retrieved row, with its error and the wave."""
    random = np.random.default_rng(seed)
    phase = 2 * np.pi * (KM + random.random())
    kelvin = rays.smooth_temperature_k(simulation.truth) + rays.weather_k(random, 2.0)
    air = Air.hydrostatic((kelvin + wave_k * np.sin(phase)) * (1 + rays.saturated_waves(random)))
    traced = rays.traced_photometers(simulation.level1b, air)
    level1b = rays.counted(*traced, random, magnitude, decorrelation)
    row = gomosjax.retrieve(level1b, recipe="hrtp").isel(time=0)
    km = row.altitude.values / 1e3
    row["error"] = row.temperature - air.temperature_at(km)
    row["wave"] = "vertical", np.sin(np.interp(km, KM, phase))
    return row.isel(vertical=(km >= 18) & (km <= 30))


def amplitude_k(row):
    terms = np.c_[row.wave, np.vander(row.altitude.values / 1e3 - 24, 5)]
    return np.linalg.lstsq(terms, row.temperature.values)[0][0]


@pytest.fixture(scope="module")
def vertical():
    return clear_sky(0.0)


def test_dense_rays_are_those_of_the_ray_equation(vertical):
    air = Air.hydrostatic(
        rays.smooth_temperature_k(vertical.truth) + WAVE_K * np.sin(2 * np.pi * KM)
    )
    impact_km, bending = rays.integrated_rays(air, np.arange(15, 35, 0.7), 500.0)
    np.testing.assert_allclose(
        np.interp(impact_km, *rays.dense_rays(air, 500.0)), bending, rtol=1e-4
    )


def test_waves_of_one_kilometre_are_recovered(vertical):
    row = wavy_case(vertical, seed=100)
    assert rms(row.error) < 2 < rms(row.error - row.temperature + row.temperature_apriori)
    assert amplitude_k(row) > 0.6 * WAVE_K
    assert not (row.temperature_validity & POOR_CORRELATION).any()
    assert 200 < np.median(row.temperature_vertical_resolution) < 300


@pytest.mark.slow
@pytest.mark.parametrize("wave_k", [1.5, WAVE_K])
def test_errors_over_many_atmospheres(wave_k, vertical, measured):
    rows = [wavy_case(vertical, seed, wave_k) for seed in range(101, 121)]
    each = [rms(row.error) for row in rows]
    good = np.concatenate([row.temperature_validity == 0 for row in rows])
    ratio = np.concatenate([row.error / row.temperature_uncertainty for row in rows])
    missed = rms([rms(row.error - row.temperature + row.temperature_apriori) for row in rows])
    amplitude = np.mean([amplitude_k(row) for row in rows])
    width_m = np.mean([np.median(row.temperature_vertical_resolution) for row in rows])
    measured(
        f"{rms(each):.2f} K ({min(each):.2f}-{max(each):.2f}), background {missed:.2f}; amplitude "
        f"{amplitude:.2f}; {100 * (1 - good.mean()):.0f} % flagged; error over uncertainty "
        f"{rms(ratio[good]):.2f}, flagged {rms(ratio[~good]):.2f}; resolution {width_m:.0f}"
    )
    assert rms(each) < 2 and 0.6 < rms(ratio[good]) < 1.2
    found = rms(each), max(each), missed, amplitude, rms(ratio[good]), rms(ratio[~good]), width_m
    figures, flagged = {
        1.5: ((0.98, 1.54, 2.34, 1.40, 0.77, 0.61, 241), 0.03),
        3.0: ((1.22, 1.70, 2.97, 2.33, 0.84, 1.23, 248), 0.28),
    }[wave_k]
    assert found == pytest.approx(figures, rel=0.15)
    assert 1 - good.mean() == pytest.approx(flagged, abs=0.03)


def test_dim_oblique_star_is_flagged(measured):
    row = wavy_case(clear_sky(60.0), seed=100, magnitude=3.5, decorrelation=0.3)
    poor = (row.temperature_validity.values & POOR_CORRELATION > 0).mean()
    ratio = rms(row.error / row.temperature_uncertainty)
    measured(f"{100 * poor:.0f} % flagged; {rms(row.error):.1f} K, {ratio:.2f} of the uncertainty")
    assert row.status == 1 and poor > 0.85 and ratio < 1.3


def test_without_flicker_the_model_stands_in_and_all_is_flagged():
    level1b = gomosjax.simulate(scintillation=False).level1b
    profiles = gomosjax.retrieve(level1b, recipe="hrtp")
    assert (profiles.temperature_validity & POOR_CORRELATION).all()
    np.testing.assert_allclose(profiles.temperature, profiles.temperature_apriori, atol=1)
    assert gomosjax.screen(profiles).temperature.isnull().all()


def test_saturated_record_and_swapped_photometers(simulation):
    level1b = simulation.level1b
    whole = gomosjax.retrieve(level1b, recipe="hrtp")
    swapped = gomosjax.retrieve(level1b.isel(photometer=[1, 0]), recipe="hrtp")
    np.testing.assert_array_equal(swapped.temperature, whole.temperature)
    hit = np.abs(level1b.altitude - 28e3).argmin("time")
    saturated = level1b.copy(deep=True)
    saturated.photometer_validity[hit, 0] = 1
    row = gomosjax.retrieve(saturated, recipe="hrtp").isel(time=0)
    away_km = np.abs(row.altitude - level1b.altitude[hit]).values / 1e3
    assert (row.temperature_validity[away_km < 0.5] & POOR_CORRELATION).all()
    assert not row.temperature_validity[(away_km > 1.5) & (away_km < 5)].any()
    assert len(gomosjax.plot(whole).axes) == 3
    kept = gomosjax.screen(whole)
    assert 20e3 <= kept.altitude.where(kept.temperature.notnull()).min() < 21e3


@pytest.mark.parametrize("noise", [30, 200])
def test_error_of_a_delay_matches_its_scatter(noise):
    random, times = np.random.default_rng(0), np.arange(60_000)
    fine = gaussian_filter1d(random.normal(size=10 * times.size), 15)
    flicker = 2000 * np.exp(0.25 * fine / fine.std())
    red, blue = (
        np.roll(flicker, lag)[::10] + random.normal(0, noise, times.size) for lag in (0, 53)
    )
    centre = np.arange(200.0, 59_800, 100)
    found = measure_delays(red, blue, np.full(times.size, 5.0), 0.0, 0.8, centre, 0 * centre + 50)
    assert abs(found.excess.mean() - 0.3) < 0.02
    assert 0.6 < found.excess.std() / rms(found.error) < 1.2


def test_photometer_with_another_band_is_found_out(vertical):
    """The red one counts 646-686 nm, so its effective wavelength is 6 nm short of the nominal."""
    level1b, band_nm = vertical.level1b, (646.0, 698.0)
    nm, star = level1b.wavelength.values, level1b.reference_spectrum.values
    spectra, inside = level1b.wavelength_photon_transmittance.values, (nm > 646) & (nm < 686)
    counted = spectra[:, inside] @ star[inside]
    assert band_offset_nm(band_nm, nm, star, spectra, counted)[0] == pytest.approx(-5.7, abs=0.4)
    counted = level1b.photometer_signal.values[:, 1].mean(axis=1)
    assert abs(band_offset_nm(band_nm, nm, star, spectra, counted)[0]) < 0.4


def test_level_noisier_than_the_background_is_flagged(simulation):
    recipe = {"extends": "hrtp", "delay": {"background_error_k": [[20.0, 0.8]]}}
    row = gomosjax.retrieve(simulation.level1b, recipe=recipe).isel(time=0)
    noisier = row.temperature_uncertainty_random.values > 0.8
    assert 0.1 < noisier.mean() < 0.9
    np.testing.assert_array_equal(row.temperature_validity.values & 32 > 0, noisier)
