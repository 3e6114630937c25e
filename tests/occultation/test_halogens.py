import equinox as eqx
import numpy as np
import pytest
from support import between, smoothed_truth, write_recipe

import gomosjax
from gomosjax.occultation.simulation.scene import typical_atmosphere
from gomosjax.physics.spectroscopy.cross_sections import embedded_cross_section


@pytest.mark.parametrize(
    ("gas", "kelvin", "peak_nm", "peak_cm2"),
    [
        ("OClO", 204.0, 351.4, 1.53e-17),
        ("OClO", 296.0, 351.4, 1.28e-17),
        ("BrO", 298.0, 338.7, 1.3e-17),
    ],
)
def test_strongest_band_is_the_published_one(gas, kelvin, peak_nm, peak_cm2):
    table = embedded_cross_section(gas)
    spectrum = table.at_temperatures(np.array([kelvin]))[0]
    assert abs(table.wavelength_nm[spectrum.argmax()] - peak_nm) < 0.5
    assert spectrum.max() == pytest.approx(peak_cm2, rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("parent", ["algom2s", "one-step"])
def test_oclo_and_bro_are_retrieved_when_asked_for(parent, tmp_path, measured):
    air = typical_atmosphere(np.datetime64("2007-01-11T23:00"), 45.0, 0.0, "typical")
    layer = np.exp(-(((air.altitude_km - 20) / 5) ** 2))
    gases = air.gas_density_cm3 | {"OClO": 1e8 * layer, "BrO": 3e7 * layer}
    bare = {"atmosphere": air, "noise": False, "scintillation": False}
    air = eqx.tree_at(lambda tree: tree.gas_density_cm3, air, gases)
    settings = {"atmosphere": air, "star_magnitude": -1.44, "obliquity_deg": 0.0}
    clean, truth = gomosjax.simulate(**settings, noise=False, scintillation=False)
    without = gomosjax.simulate(**settings | bare).level1b
    noisy = [gomosjax.simulate(**settings, seed=seed).level1b for seed in range(20)]
    text = f'extends = "{parent}"\nspectral.gases = ["O3", "NO2", "NO3", "OClO", "BrO"]'
    profiles = gomosjax.retrieve([clean, without, *noisy], recipe=write_recipe(tmp_path, text))
    row = profiles.isel(time=0)
    band = between(row, 16, 28)
    assert not profiles.status.any()
    # The share that is found, the false layer, the uncertainty at 24 km, and the error over it.
    figures = {
        ("OClO", "algom2s"): (0.99, -0.01, 7.7e6, 1.10),
        ("OClO", "one-step"): (0.99, -0.01, 7.3e6, 1.09),
        ("BrO", "algom2s"): (1.00, -0.01, 6.7e7, 0.98),
        ("BrO", "one-step"): (1.10, 0.10, 6.4e7, 1.02),
    }
    for gas in ("OClO", "BrO"):
        name, true = f"{gas}_number_density", smoothed_truth(row, truth, gas)[band]
        stated = profiles[f"{name}_uncertainty"].values[2:, band]
        # The aerosol is no polynomial. Below 20 km that matters, but the noise matters more.
        bias = np.abs(row[name].values[band] - true) / np.median(stated, axis=0)
        ratio = np.sqrt(np.mean(((profiles[name].values[2:, band] - true) / stated) ** 2))
        at_24_km = np.interp(24e3, row.altitude.values[band], np.median(stated, axis=0))
        measured(f"{gas}: bias {bias.max():.2f} sigma; ratio {ratio:.2f}; 24 km {at_24_km:.1e}")
        assert (bias < 1).all() and 0.7 < ratio < 1.25
        weight = true / stated[0] ** 2
        found, false = profiles[name].values[:2, band] @ weight / (true @ weight)
        measured(f"{gas}: {found:.2f} of the layer; {false:+.2f} where there is none")
        assert abs(found - false - 1) < 0.05
        assert (found, false) == pytest.approx(figures[gas, parent][:2], abs=0.05)
        assert (at_24_km, ratio) == pytest.approx(figures[gas, parent][2:], rel=0.1)

    dim = [
        gomosjax.simulate(**settings | {"star_magnitude": 2.0}, seed=n).level1b for n in range(6)
    ]
    ozone = gomosjax.retrieve(dim, recipe=write_recipe(tmp_path, text)).O3_number_density
    assert ozone.isel(vertical=slice(1, 60)).notnull().all()
