import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from gomosjax import InputError, simulate
from gomosjax._files.conventions import TRANSMITTANCE
from gomosjax.occultation.simulation.detector import Star
from gomosjax.occultation.simulation.scintillation import draw_isotropic, isotropic_correlation

VISIBLE = slice(500, 1400)


def level1b(**settings):
    return simulate(**settings).level1b


def test_seed_fixes_every_draw():
    xr.testing.assert_identical(level1b(seed=1), level1b(seed=1))
    assert not level1b(seed=1).photometer_signal.equals(level1b(seed=2).photometer_signal)


def test_noise_has_the_stated_size_and_shares_the_reference_spectrum():
    noisy, clean = level1b(scintillation=False), level1b(scintillation=False, noise=False)
    error = (noisy[TRANSMITTANCE] - clean[TRANSMITTANCE]) / noisy[f"{TRANSMITTANCE}_uncertainty"]
    error = error.values[:, VISIBLE]
    assert error.std() == pytest.approx(1, abs=0.02)
    # Ten spectra make the reference, so high rays share an eleventh of their variance.
    between_rays = np.corrcoef(error[:25])[np.triu_indices(25, 1)]
    assert between_rays.mean() == pytest.approx(1 / 11, abs=0.015)


def test_star_follows_pogson_and_wien():
    nm = np.arange(200.0, 2000)
    assert_allclose(Star(5.0, 6000.0).photons(nm), Star(0.0, 6000.0).photons(nm) / 100)
    assert nm[Star(0.0, 6000.0).photons(nm).argmax()] == pytest.approx(3.6697e6 / 6000, abs=1)


def test_spectra_and_photometers_flicker_together_and_blue_lags_as_refraction_says():
    smooth, flickering = (
        level1b(noise=False, scintillation=s, obliquity_deg=0.0) for s in (False, True)
    )
    gain = (flickering.photometer_signal / smooth.photometer_signal).values
    low = smooth.altitude.values < 35e3
    red_pixel = np.abs(smooth.wavelength.values - 672).argmin()
    spectral_gain = (
        flickering[TRANSMITTANCE][:, red_pixel] / smooth[TRANSMITTANCE][:, red_pixel]
    ).values
    assert spectral_gain[low].std() > 0.02
    assert_allclose(gain[low, 1].mean(axis=1), spectral_gain[low], atol=0.01)

    ray = np.abs(smooth.altitude.values - 25e3).argmin()
    blue, red = gain[ray] - 1
    delay_ms = np.correlate(blue, red, "full").argmax() - 499
    refractivity = 2.79e-4 * smooth.number_density.values[ray] / 2.547e19
    bending = refractivity * np.sqrt(2 * np.pi * 6400 / 6.3)
    assert delay_ms == pytest.approx(1e3 * bending * 3240 * 0.0101 / 3.4, abs=1)


def test_isotropic_scintillation_has_its_correlation():
    position = np.tile(np.arange(0, 300, 0.5), (200, 1))
    field = draw_isotropic(np.random.default_rng(0), position)
    found = [np.mean(field[:, : 600 - lag] * field[:, lag:]) for lag in range(8)]
    assert_allclose(found, isotropic_correlation(position[0, :8]), atol=0.02)


def test_time_zone_and_place_are_honoured():
    product = level1b(time="2007-06-01T02:00+02:00", latitude_deg=-90.0, longitude_deg=179.9)
    ray = product.isel(time=np.abs(product.altitude.values - 30e3).argmin())
    assert ray.datetime_start == np.datetime64("2007-05-31T23:59:59.75")
    assert ray.latitude == pytest.approx(-90)


@pytest.mark.parametrize(
    "setting",
    [
        {"obliquity_deg": 90},
        {"star_magnitude": np.nan},
        {"time": "soon"},
        {"aerosol": "thick"},
        {"seed": -1},
    ],
)
def test_wrong_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        simulate(**setting)
