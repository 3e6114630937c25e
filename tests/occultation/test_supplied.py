"""Occultations that SASKTRAN2 simulated from SAGE II profiles, independently of this project."""

import re
import runpy

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter1d
from support import between

import gomosjax
from gomosjax._files.conventions import profile_name

BRIGHTEST, DIM_AND_COOL = 25440, 27260
# The figures of docs/validation.md. For ozone: the median error at 15-23 km, the bias and rms at
# 23-50 km and at 50-65 km, all in per cent, and the error over the uncertainty.
OZONE_FIGURES = {
    "algom2s": (2.7, 0.04, 2.11, -0.17, 1.66, 1.00),
    "ipf6": (4.8, 0.20, 2.06, -0.17, 1.66, 1.04),
    "one-step": (3.4, 0.14, 1.59, 0.01, 0.89, 0.97),
}
MINOR_RMS_PERCENT = {
    ("algom2s", "Bogumil"): {"NO2": 6.8, "NO3": 19.6, "aerosol": 16.9},
    ("algom2s", "embedded"): {"NO2": 15.6, "NO3": 19.0, "aerosol": 20.1},
    ("one-step", "Bogumil"): {"NO2": 3.4, "NO3": 17.9, "aerosol": 14.4},
    ("one-step", "embedded"): {"NO2": 14.2, "NO3": 16.9, "aerosol": 16.7},
}


def assert_ozone_figures(report, recipe):
    found = [float(number) for number in re.findall(r"[+-]?\d+\.\d+", report)]
    assert found == pytest.approx(OZONE_FIGURES[recipe], rel=0.1, abs=0.1)


@pytest.fixture(scope="module")
def folder(shared):
    return shared / "data/occultations"


@pytest.fixture(scope="module")
def scored(shared, folder):
    score = runpy.run_path(str(shared / "score_occultations.py"))["score"]

    def run(recipe):
        result = gomosjax.retrieve(folder, recipe=recipe)
        return result, *score(result, xr.load_dataset(folder / "truth.nc"))

    return run


@pytest.mark.slow
def test_one_step_beats_algom2s_above_23_km_at_the_same_resolution(scored, measured):
    (joint, passed, report), (usual, _, usual_report) = scored("one-step"), scored("algom2s")
    measured(report)
    assert passed and not joint.status.any()
    assert_ozone_figures(report, "one-step")
    for figure in (r"23-50 km .*? rms ([\d.]+)", r"50-65 km .*? rms ([\d.]+)"):
        assert float(re.search(figure, report)[1]) < float(re.search(figure, usual_report)[1])
    for species in ("O3", "NO2", "NO3", "aerosol"):
        name = f"{profile_name(species)}_vertical_resolution"
        xr.testing.assert_allclose(joint[name], usual[name])


@pytest.mark.parametrize("recipe", ["algom2s", pytest.param("ipf6", marks=pytest.mark.slow)])
def test_scorer_passes_and_screening_flags_the_dim_star(scored, recipe, measured):
    result, passed, report = scored(recipe)
    measured(report)
    assert passed
    assert_ozone_figures(report, recipe)
    assert not result.status.any()
    has_ozone = gomosjax.screen(result).O3_number_density.notnull().any("vertical")
    assert list(has_ozone) == list(result.orbit_index != DIM_AND_COOL)


@pytest.mark.slow
@pytest.mark.parametrize("recipe", ["algom2s", "one-step"])
@pytest.mark.parametrize("no2", ["embedded", "Bogumil"])
def test_minor_species_of_the_brightest_star(shared, folder, no2, recipe, measured):
    given = {"NO2": shared / "data/spectroscopy/libradtran/crs_NO2_UBremen_cf.dat"}
    result = gomosjax.retrieve(
        folder / f"*_{BRIGHTEST}_*", recipe=recipe, cross_sections=given if no2 == "Bogumil" else {}
    )
    row, truth = result.isel(time=0), xr.load_dataset(folder / "truth.nc")
    truth = truth.isel(product=list(truth.orbit_index).index(BRIGHTEST))
    errors = {}
    for species, span_km in {"NO2": (25, 45), "NO3": (30, 45), "aerosol": (15, 28)}.items():
        name, sigma = profile_name(species), 4 / 2.3548 / np.diff(truth.altitude).mean()
        true = np.interp(row.altitude / 1e3, truth.altitude, gaussian_filter1d(truth[name], sigma))
        inside = between(row, *span_km)
        errors[species] = 100 * np.sqrt(np.mean((row[name].values[inside] / true[inside] - 1) ** 2))
        measured(f"{species} at {span_km[0]}-{span_km[1]} km: {errors[species]:.1f} % rms")
    assert errors == pytest.approx(MINOR_RMS_PERCENT[recipe, no2], rel=0.1)
