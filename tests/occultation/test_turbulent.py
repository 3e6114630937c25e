"""Occultations through waves, turbulence and wrong background air, simulated independently."""

import re
import runpy

import numpy as np
import pytest
import xarray as xr
from support import between

import gomosjax
from gomosjax._files.conventions import profile_name

pytestmark = pytest.mark.slow
# The figures of docs/validation.md, as in test_supplied.py.
OZONE_FIGURES = {
    "algom2s": (4.5, 0.63, 1.45, 0.42, 0.88, 1.13),
    "one-step": (4.6, 0.53, 1.23, 0.51, 0.75, 1.32),
}
SPANS_KM = {"NO2": (25, 42), "NO3": (28, 45), "aerosol": (15, 30)}


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data/occultations_turbulent"


@pytest.fixture(scope="module")
def truth(folder):
    return xr.load_dataset(folder / "truth.nc")


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def against_smoothed_truth(product, truth, species, span_km):
    """Relative errors, and errors over their uncertainty, given the averaging kernels."""
    name, relative, normalised = profile_name(species), [], []
    for number in range(product.sizes["time"]):
        row, true = product.isel(time=number), truth.isel(product=number)
        row, inside = row.isel(vertical=row.altitude.notnull().values), between(row, *span_km)
        kernel = product[f"{name}_avk"].values[number, : inside.size, : inside.size]
        seen = kernel @ np.interp(row.altitude / 1e3, true.altitude, true[name])
        relative.append((row[name].values / seen - 1)[inside])
        normalised.append(((row[name].values - seen) / row[f"{name}_uncertainty"].values)[inside])
    return np.concatenate(relative), np.concatenate(normalised)


@pytest.mark.parametrize("recipe", OZONE_FIGURES)
def test_profiles_and_their_errors(shared, folder, truth, recipe, measured):
    no2 = {"NO2": shared / "data/spectroscopy/libradtran/crs_NO2_UBremen_cf.dat"}
    product = gomosjax.retrieve(folder, recipe=recipe, cross_sections=no2)
    passed, report = runpy.run_path(str(shared / "score_occultations.py"))["score"](product, truth)
    measured(report)
    assert passed and not product.status.any()
    shift_nm = product.fitted_wavelength_shift
    assert (abs(shift_nm) < 3 * product.fitted_wavelength_shift_uncertainty).all()
    for species, span_km in ({"O3": (15, 40)} | SPANS_KM).items():
        relative, normalised = against_smoothed_truth(product, truth, species, span_km)
        measured(
            f"{species}: bias {relative.mean():+.1%}, {rms(normalised):.2f} of its uncertainty"
        )
        assert 0.6 < rms(normalised) < 1.3
        assert species != "NO2" or abs(relative.mean()) < 0.03
    found = [float(number) for number in re.findall(r"[+-]?\d+\.\d+", report)]
    assert found == pytest.approx(OZONE_FIGURES[recipe], rel=0.1, abs=0.1)


def test_high_resolution_temperature(folder, truth, measured):
    product, errors = gomosjax.retrieve(folder, recipe="hrtp"), []
    for number in range(3):
        row, true = product.isel(time=number), truth.isel(product=number)
        km = row.altitude.values / 1e3
        valid = (km >= 18) & (km <= 32) & (row.temperature_validity.values == 0)
        true_k = np.interp(km[valid], true.fine_altitude, true.temperature_with_waves)
        errors.append(row.temperature.values[valid] - true_k)
        background = rms(row.temperature_apriori.values[valid] - true_k)
        measured(f"{rms(errors[-1]):.2f} K at {valid.sum()} levels; background {background:.2f} K")
        assert rms(errors[-1]) < 0.8 * background
    errors = np.concatenate(errors)
    measured(f"{rms(errors):.2f} K rms, bias {errors.mean():+.2f} K, {errors.size} levels")
    assert rms(errors) < 1.15 and abs(errors.mean()) < 0.3 and errors.size > 150
