"""Error bars against the scatter over draws, and what each correction is worth."""

import numpy as np
import pytest
import xarray as xr
from support import between, smoothed_truth, write_recipe

from gomosjax import differentiable, retrieve, simulate
from gomosjax._files.conventions import profile_name
from gomosjax.occultation import Optics

pytestmark = pytest.mark.slow
SPANS_KM = {"O3": (13, 100), "NO2": (20, 50), "NO3": (25, 45), "aerosol": (13, 35)}
SCENES = {
    "vertical, noise alone": {"obliquity_deg": 0.0, "scintillation": False},
    "oblique, scintillating": {"obliquity_deg": 45.0, "star_magnitude": -1.44},
    "faint, scintillating": {"obliquity_deg": 20.0, "star_magnitude": 2.0},
}


def draws(count, **scene):
    return (simulate(seed=seed, **scene).level1b for seed in range(count))


def on_common_levels(result):
    """Noise decides whether the lowest spectrum is bright enough to give a level."""
    counts = np.isfinite(result.altitude).sum("vertical").values
    levels = (counts - counts.min())[:, None] + np.arange(counts.min())
    return result.isel(vertical=xr.DataArray(levels, dims=("time", "vertical")))


def assert_scatter(result, name, uncertainty, span_km, measured):
    stated = np.sqrt((result[uncertainty] ** 2).mean("time"))
    ratio = (result[name].std("time", ddof=1) / stated).values[
        between(result.isel(time=0), *span_km)
    ]
    measured(f"{name} {ratio.mean():.2f} ({ratio.min():.2f}-{ratio.max():.2f})")
    # One level's ratio has a sampling error of 5 %, so the limits apply to runs of five.
    local = np.convolve(ratio, np.ones(5) / 5, mode="valid")
    assert local.min() > 0.85 and local.max() < 1.15
    assert 0.9 < ratio.mean() < 1.05 and ratio.min() > 0.8 and ratio.max() < 1.22


@pytest.mark.parametrize("scene", SCENES)
def test_scatter_over_200_draws_matches_the_stated_uncertainty(scene, measured):
    result = on_common_levels(retrieve(draws(200, **SCENES[scene])))
    assert not result.O3_number_density_validity.any()
    for species, span_km in SPANS_KM.items():
        name = profile_name(species)
        assert_scatter(result, name, f"{name}_uncertainty_random", span_km, measured)


def test_one_step_scatter_matches_its_random_uncertainty(measured):
    result = retrieve(draws(200, obliquity_deg=20.0), recipe="one-step")
    assert not result.status.any()
    for species, span_km in SPANS_KM.items():
        name = profile_name(species)
        assert_scatter(result, name, f"{name}_uncertainty_random", span_km, measured)
        assert (result[f"{name}_uncertainty_random"] <= result[f"{name}_uncertainty"]).all()


def test_full_covariance_explains_oblique_scintillation(tmp_path, measured):
    chi_square = {}
    for covariance in ("full", "noise"):
        recipe = write_recipe(
            tmp_path, f'extends = "algom2s"\nspectral.covariance = "{covariance}"'
        )
        result = retrieve(draws(10, **SCENES["oblique, scintillating"]), recipe=recipe)
        chi_square[covariance] = result.chi_square.values[
            :, between(result.isel(time=0), 25, 40)
        ].mean()
    measured(
        "reduced chi-square at 25-40 km: full {full:.2f}, noise alone {noise:.2f}".format(
            **chi_square
        )
    )
    assert chi_square["full"] == pytest.approx(1, abs=0.05)
    assert chi_square["noise"] == pytest.approx(1.85, rel=0.1)


def test_photometer_removes_layered_scintillation(measured):
    level1b, truth = simulate(obliquity_deg=0.0, star_magnitude=-1.44, noise=False)
    errors = []
    for row in (
        retrieve(d).isel(time=0) for d in (level1b, level1b.drop_vars("photometer_signal"))
    ):
        excess = row.aerosol_extinction_coefficient.values - smoothed_truth(row, truth, "aerosol")
        ozone = row.O3_number_density.values / smoothed_truth(row, truth) - 1
        errors.append(
            [np.sqrt(np.mean(e[between(row, 18, 35)] ** 2)) for e in (100 * ozone, excess)]
        )
    for case, (ozone, aerosol) in zip(("with", "without"), errors, strict=True):
        measured(f"{case} it, ozone {ozone:.2f} % and aerosol {aerosol:.1e}/km")
    assert errors[0][0] < errors[1][0] / 2
    assert [errors[0][0], errors[1][0]] == pytest.approx([0.25, 0.97], rel=0.15)


@pytest.mark.parametrize("spectrum", ["typical", "extreme", "angstrom 1", "angstrom 2"])
def test_triplet_under_an_aerosol_spectrum_that_is_no_parabola(spectrum, measured):
    scene = {"aerosol": spectrum}
    if spectrum.startswith("angstrom"):
        scene = {"optics": Optics.tabulate(angstrom_exponent=float(spectrum[-1]))}
    level1b, truth = simulate(
        star_magnitude=-1.44, lowest_km=9.0, noise=False, scintillation=False, **scene
    )
    recipes = {
        "ipf6": "ipf6",
        "algom2s": "algom2s",
        "ATBD": {"extends": "algom2s", "triplet": {"aerosol_error": False}},
    }
    bias, sigma = {}, {}
    for label, recipe in recipes.items():
        row = retrieve(level1b, recipe=recipe).isel(time=0)
        true, tropopause_km = smoothed_truth(row, truth), row.tropopause_altitude.item() / 1e3
        utls = between(row, tropopause_km, tropopause_km + 4)
        bias[label] = 100 * (row.O3_number_density.values / true - 1)[utls].mean()
        sigma[label] = 100 * (row.O3_number_density_uncertainty.values / true)[utls].mean()
    stated = 100 * (row.triplet_aerosol_bias.values / true)[utls].mean()
    measured(
        ", ".join(f"{r} {bias[r]:+.1f} % (uncertainty {sigma[r]:.1f} %)" for r in bias)
        + f", triplet_aerosol_bias {stated:+.1f} %"
    )
    figures = {
        "typical": (-0.1, -0.3, -4.2, -3.2),
        "extreme": (0.0, -0.2, -1.6, -1.9),
        "angstrom 1": (0.3, -0.1, -3.4, -3.2),
        "angstrom 2": (0.7, 0.3, -7.8, -3.2),
    }
    assert (*bias.values(), stated) == pytest.approx(figures[spectrum], abs=0.3)
    assert all(abs(bias[label]) < 1.5 * sigma[label] for label in recipes)
    assert row.triplet_share[utls].min() > 0.5
    assert not row.triplet_share[between(row, tropopause_km + 6, 200)].any()
    if spectrum == "angstrom 1":
        assert bias["ATBD"] == pytest.approx(stated, rel=0.2)


def test_ozone_has_no_step_where_the_triplet_ends(shared):
    """One ray of this file lies 8 m below that height. In the ATBD's form, ozone jumps there."""
    path = min((shared / "data/occultations").glob("*.N1"))
    function, inputs = differentiable(path)
    moved = [inputs._replace(tangent_km=inputs.tangent_km + km) for km in (0.004, 0.007, 0.01)]
    ozone = np.array([function(each).value["O3"][10:20] for each in moved])
    assert np.abs(np.diff(ozone, 2, axis=0) / ozone[0]).max() < 1e-4
