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
def test_one_step_beats_algom2s_at_the_same_resolution(scored, measured):
    (joint, passed, report), (usual, _, usual_report) = scored("one-step"), scored("algom2s")
    measured(report)
    assert passed and not joint.status.any()
    for figure in (r"median ([\d.]+)", r"23-50 km .*? rms ([\d.]+)"):
        assert float(re.search(figure, report)[1]) < float(re.search(figure, usual_report)[1])
    for species in ("O3", "NO2", "NO3", "aerosol"):
        name = f"{profile_name(species)}_vertical_resolution"
        xr.testing.assert_allclose(joint[name], usual[name])


@pytest.mark.parametrize("recipe", ["algom2s", pytest.param("ipf6", marks=pytest.mark.slow)])
def test_scorer_passes_and_screening_flags_the_dim_star(scored, recipe, measured):
    result, passed, report = scored(recipe)
    measured(report)
    assert passed
    assert not result.status.any()
    has_ozone = gomosjax.screen(result).O3_number_density.notnull().any("vertical")
    assert list(has_ozone) == list(result.orbit_index != DIM_AND_COOL)


@pytest.mark.parametrize("recipe", ["algom2s", pytest.param("one-step", marks=pytest.mark.slow)])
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
    assert errors["NO2"] < (20 if no2 == "Bogumil" else 50)
