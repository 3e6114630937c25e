"""The chain on our own simulations. These show consistency; test_supplied.py is independent."""

import gzip
import subprocess

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.ndimage import label
from support import between, smoothed_truth, write_recipe

import gomosjax
from gomosjax import InputError, InputWarning, retrieve, simulate
from gomosjax._files.conventions import TRANSMITTANCE
from gomosjax.occultation.level1 import prepare


@pytest.fixture(scope="module")
def clean():
    return simulate(noise=False, scintillation=False)


def row_of(inputs, **settings):
    return retrieve(inputs, **settings).isel(time=0)


def assert_same_ozone(found, expected, sigmas):
    assert_allclose(found.altitude, expected.altitude, atol=0.01)
    change = found.O3_number_density - expected.O3_number_density
    assert np.abs(change.values / expected.O3_number_density_uncertainty.values).max() < sigmas


def relative_error(row, truth, species, bottom_km, top_km):
    name = gomosjax._files.conventions.profile_name(species)
    ratio = row[name].values / smoothed_truth(row, truth, species)
    return np.abs(ratio - 1)[between(row, bottom_km, top_km)].max()


def test_clean_spectra_give_back_the_truth(clean, measured):
    row = row_of(clean.level1b)
    spans_km = {"O3": (20, 70), "NO2": (22, 45), "NO3": (32, 46), "aerosol": (14, 22)}
    for species, span_km in spans_km.items():
        name, error = (
            gomosjax._files.conventions.profile_name(species),
            relative_error(row, clean.truth, species, *span_km),
        )
        sigmas = (
            np.abs(row[name].values - smoothed_truth(row, clean.truth, species))
            / row[f"{name}_uncertainty"].values
        )
        worst = sigmas[between(row, *span_km)].max()
        measured(
            f"{species} at {span_km[0]}-{span_km[1]} km: {100 * error:.1f} %, {worst:.2f} sigma"
        )
        assert error < 0.01 or worst < 0.5
    assert row.status == 0 and row.background_source == 0
    assert row.obliquity == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("obliquity_deg", [0.0, 45.0, pytest.param(80.0, marks=pytest.mark.slow)])
def test_kernel_has_the_target_width(obliquity_deg, measured):
    row = row_of(simulate(obliquity_deg=obliquity_deg).level1b)
    km, worst = row.altitude.values / 1e3, 0
    for species in ("O3", "NO2", "NO3", "aerosol"):
        name = gomosjax._files.conventions.profile_name(species)
        target_km = np.interp(km, [30, 40], [2, 3]) if species == "O3" else np.full_like(km, 4)
        for level in np.flatnonzero((km > km[0] + target_km) & (km < km[-1] - target_km)):
            fine_km = np.arange(km[0], km[-1], 0.005)
            kernel = np.interp(fine_km, km, row[f"{name}_avk"].values[level] / np.gradient(km))
            lobes, _ = label(kernel > kernel.max() / 2)
            width_km = 0.005 * (lobes == lobes[kernel.argmax()]).sum()
            assert row[f"{name}_vertical_resolution"][level] == pytest.approx(
                1e3 * width_km, abs=15
            )
            worst = max(worst, abs(width_km / target_km[level] - 1))
    measured(f"largest departure {100 * worst:.1f} %")
    assert worst < {0: 0.015, 45: 0.01, 80: 0.04}[obliquity_deg]


def test_kernel_predicts_the_response_to_a_thin_layer(clean):
    truth = clean.truth.isel(time=0)[["number_density", "temperature", "O3_number_density"]]
    # The kinks of the layer need a fine grid.
    km = np.union1d(clean.truth.altitude[0] / 1e3, np.arange(40.05, 52, 0.1))
    logs = np.log(truth).assign_coords(vertical=clean.truth.altitude.values[0] / 1e3)
    truth = np.exp(logs.interp(vertical=km, method="cubic"))

    def ozone(density):
        atmosphere = gomosjax.occultation.Atmosphere(
            km, truth.number_density.values, truth.temperature.values, {"O3": density}, 0 * km
        )
        return row_of(simulate(atmosphere=atmosphere, noise=False, scintillation=False).level1b)

    base = truth.O3_number_density.values
    before = ozone(base)
    level_km = before.altitude.values / 1e3
    share = 0.1 * np.exp(-0.5 * ((level_km - 46) / 1.5) ** 2)
    # A kernel speaks of profiles whose ratio to the smooth shape is linear between its levels.
    after = ozone(base * (1 + np.interp(km, level_km, share)))
    predicted = before.O3_number_density_avk.values @ (share * before.O3_number_density.values)
    response = after.O3_number_density - before.O3_number_density
    assert_allclose(response, predicted, atol=0.03 * predicted.max())


def test_output_covariance_and_fits_are_consistent(profiles):
    row = profiles.isel(time=0)
    covariance, error = (
        row.O3_number_density_covariance.values,
        row.O3_number_density_uncertainty.values,
    )
    correlation = covariance / np.outer(error, error)
    assert_allclose(np.diag(correlation), 1)
    assert np.linalg.eigvalsh(correlation).min() > -1e-9
    assert np.abs(np.diag(correlation, 1)).max() > 0.3
    residual = (row[TRANSMITTANCE] - row.fitted_transmittance) / row[f"{TRANSMITTANCE}_uncertainty"]
    assert np.nanstd(residual[between(row, 60, 110)]) == pytest.approx(1, abs=0.02)
    assert "NOT RETRIEVAL GRADE" in row.NO2_number_density.cross_section


def test_stated_wavelength_shift_is_honoured():
    level1b, truth = simulate(noise=False, scintillation=False, wavelength_shift_nm=0.4)
    assert relative_error(row_of(level1b), truth, "O3", 20, 70) < 0.01
    assert relative_error(row_of(level1b.drop_vars("wavelength_shift")), truth, "O3", 20, 70) > 0.03


def test_flagged_or_missing_pixels_have_no_effect(clean):
    flagged, missing = clean.level1b.copy(deep=True), clean.level1b.copy(deep=True)
    flagged[TRANSMITTANCE][:, 700:720], flagged[f"{TRANSMITTANCE}_validity"][:, 700:720] = 0.0, 0x80
    missing[TRANSMITTANCE][:, 700:710], missing[TRANSMITTANCE][:, 710:720] = np.nan, np.inf
    deleted = clean.level1b.drop_isel(spectral=range(700, 720))
    assert_same_ozone(row_of(flagged), row_of(missing), 1e-9)
    # Deleting pixels moves the edges of the DOAS windows.
    assert_same_ozone(row_of(deleted), row_of(missing), 0.02)


def test_flagged_record_gives_no_level_and_a_spoilt_one_is_flagged(clean):
    level1b = clean.level1b.copy(deep=True)
    level1b.validity[40] = 1
    level1b[TRANSMITTANCE][30, 600:900] *= 0.5
    row = row_of(level1b)
    assert level1b.altitude[40].item() not in row.altitude
    (spoilt,) = np.flatnonzero(row.O3_number_density_validity)
    assert row.altitude[spoilt] == level1b.altitude[30] and row.status == 1


def test_order_and_units_of_the_input_do_not_matter(clean):
    other = clean.level1b.isel(time=slice(None, None, -1), spectral=slice(None, None, -1))
    other["wavelength"] = (other.wavelength / 1e3).assign_attrs(units="um")
    other["altitude"] = (other.altitude / 1e3).assign_attrs(units="km")
    assert_same_ozone(row_of(other), row_of(clean.level1b), 1e-3)
    del other.wavelength.attrs["units"]
    with pytest.warns(InputWarning), pytest.raises(InputError, match="wavelength has no units"):
        retrieve(other)


def test_dim_cool_star_converges_everywhere():
    row = row_of(simulate(star_magnitude=2.8, star_temperature_k=3800.0, lowest_km=16.0).level1b)
    assert not row.O3_number_density_validity.any()


def test_dim_ray_is_not_caught_in_a_false_minimum():
    """Only the red end of this draw's lowest spectrum stands clear of the noise."""
    row = row_of(simulate(seed=111, obliquity_deg=20.0, star_magnitude=2.0, oxygen=False).level1b)
    assert 0 < row.aerosol_slant_optical_depth[0] < 5 and row.chi_square[0] < 1.1
    assert row.O3_slant_column_number_density[0] > 0


def test_bad_files_are_named_and_change_nothing(simulation, level1b_file, profiles, tmp_path):
    good = level1b_file.read_bytes()
    files = {"a.N1": good[:99999], "b.N1.gz": gzip.compress(good, 1), "c.N1": b"", "d.N1": b"text"}
    for name, content in {**files, "f.n1": good, "notes.txt": b"hello"}.items():
        (tmp_path / name).write_bytes(content)
    gomosjax.write(
        simulation.level1b.assign({TRANSMITTANCE: np.nan * simulation.level1b[TRANSMITTANCE]}),
        tmp_path / "e.N1",
        to="n1",
    )
    gomosjax.write(profiles, tmp_path / "earlier.nc")
    with pytest.warns(InputWarning):
        result = retrieve(tmp_path)

    causes = ["a.N1: truncated", "c.N1: the file is empty", "d.N1: neither", "e.N1: only 0 usable"]
    lines = result.failed_inputs.splitlines()
    assert all(cause in line for cause, line in zip(causes, lines, strict=True))
    assert "NaN" in lines[-1]
    assert set(result.ignored_files.split()) == {"notes.txt", "earlier.nc"}
    assert list(result.source_product) == ["b.N1.gz", "f.n1"]
    for row in range(2):
        xr.testing.assert_equal(result.O3_number_density[row], profiles.O3_number_density[0])


@pytest.mark.usefixtures("debian_tools")
def test_harp_form_of_level1b(clean, tmp_path):
    later = simulate(noise=False, scintillation=False, time="2007-01-12T01:00", orbit=1)
    for name, simulation in {"a": clean, "b": later}.items():
        gomosjax.write(simulation.level1b, tmp_path / f"{name}.N1", to="n1")
    subprocess.run(["harpmerge", *sorted(tmp_path.iterdir()), tmp_path / "both.nc"], check=True)
    result = retrieve(tmp_path / "both.nc")
    assert list(result.orbit_index) == [0, 1] and list(result.background_source) == [1, 1]
    assert not result.scintillation_correction.any()
    assert relative_error(result.isel(time=0), clean.truth, "O3", 20, 70) < 0.01


@pytest.mark.slow
def test_fifty_lengths_share_one_compilation(clean, caplog):
    retrieve(clean.level1b)
    with jax.log_compiles():
        result = retrieve([clean.level1b.isel(time=slice(25 + n)) for n in range(50)])
    assert len(set(np.isfinite(result.altitude).sum("vertical").values)) == 50
    assert "Compiling" not in caplog.text


@pytest.mark.slow
def test_padding_changes_nothing(simulation, monkeypatch):
    padded = row_of(simulation.level1b)
    monkeypatch.setattr(prepare, "RAY_BUCKETS", (padded.sizes["vertical"],))
    assert_same_ozone(row_of(simulation.level1b), padded, 1e-6)


@pytest.mark.slow
def test_batch_equals_loop_and_survives_a_failure(clean):
    hopeless = clean.level1b.copy(deep=True)
    hopeless.photometer_signal[:] = 0
    hopeless[TRANSMITTANCE][:] = -5.0
    inputs = [simulate(seed=1).level1b, hopeless, simulate(seed=2).level1b]
    with pytest.warns(InputWarning, match="dataset 2"):
        batch = retrieve(inputs, batch_size=2)
    assert list(batch.status) == [0, 2, 0]
    for row in (0, 2):
        assert_same_ozone(batch.isel(time=row), row_of(inputs[row]), 1e-6)


@pytest.mark.slow
def test_recipe_options_and_an_interferer(clean, tmp_path):
    nm = np.arange(240.0, 700)
    band = gomosjax.CrossSection(
        nm, [298.0], [6e-46 * np.exp(-(((nm - 477) / 3) ** 2))], "band", "cm5"
    )
    level1b = clean.level1b.copy(deep=True)
    level1b[TRANSMITTANCE] *= np.exp(-1e43 * np.interp(level1b.wavelength, nm, band.values[0]))
    text = (
        'doas.gases = []\n[spectral]\naerosol_degree = 3\naerosol_variable = "inverse_wavelength"'
    )
    row = row_of(level1b, recipe=write_recipe(tmp_path, text), cross_sections={"o4": band})
    assert_allclose(row.O4_slant_column_number_density[between(row, 20, 100)], 1e43, rtol=0.03)
    assert relative_error(row, clean.truth, "O3", 15, 70) < 0.01


@pytest.mark.slow
def test_second_pass_brings_the_effective_cross_sections(clean, tmp_path):
    once = row_of(clean.level1b, recipe=write_recipe(tmp_path, "spectral.passes = 1"))
    errors = [
        relative_error(row, clean.truth, "O3", 25, 70) for row in (row_of(clean.level1b), once)
    ]
    assert errors[0] < errors[1] < 0.05
