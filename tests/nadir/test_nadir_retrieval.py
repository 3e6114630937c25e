"""The nadir recipes, on independent simulations, on measured spectra and on our own simulations."""

import re
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from nadir_support import PHOTONS_PER_MOL, changed, degrees
from numpy.testing import assert_allclose
from runs import assert_same_results, finish, start
from support import write_recipe

import gomosjax
from gomosjax import load_recipe, nadir, oe, retrieve
from gomosjax._files.conventions import OZONE_COLUMN, RADIANCE, RADIANCE_UNITS, label, quantity
from gomosjax.nadir.direct_fit import DirectFit
from gomosjax.nadir.elements import OzoneLayers, TotalOzone
from gomosjax.nadir.measurements import measurements
from gomosjax.nadir.plots import on_layers
from gomosjax.nadir.prepare import prepare
from gomosjax.nadir.setup import Calibration, NadirSetup
from gomosjax.oe.state import StateVector

pytestmark = pytest.mark.slow
UNCERTAINTY = f"{RADIANCE}_uncertainty"


@pytest.fixture(scope="module")
def instrument(tmp_path_factory):
    """With the slit and sampling of the supplied scenes, so that each recipe compiles once."""
    path = tmp_path_factory.mktemp("instrument") / "like.toml"
    path.write_text('extends = "gome"\nslit_fwhm_nm = [[300, 0.3]]')
    return str(path)


@pytest.fixture(scope="module")
def supplied(shared):
    return gomosjax.read(shared / "data/nadir/spectra.nc")


def simulate(instrument, **settings):
    spectra, truth = nadir.simulate(instrument=instrument, **settings)
    return spectra, truth.isel(time=0)


@pytest.mark.parametrize("recipe", ["opera", "godfit", "ral"])
def test_scorer_passes(recipe, supplied, shared, tmp_path, measured):
    ozone = retrieve(supplied, recipe=recipe)
    gomosjax.write(ozone, tmp_path / "out.nc")
    command = [
        sys.executable,
        "-B",
        shared / "score_nadir.py",
        tmp_path / "out.nc",
        shared / "data/nadir/truth.nc",
    ]
    scored = subprocess.run(command, capture_output=True, text=True, check=False)
    iterations = {
        str(name): float(ozone[name].mean().round(1)) for name in ozone if "iterations" in name
    }
    measured(f"{scored.stdout.strip()}; {iterations}")
    assert scored.returncode == 0 and (ozone.status <= 1).all() and max(iterations.values()) <= 5
    # The total's rms and worst error and the troposphere's and stratosphere's in per cent, the
    # degrees of freedom, and the mean iterations of each fit.
    figures, steps = {
        "opera": ((0.40, 0.60, 7.1, 10.9, 5.5), [3.8]),
        "ral": ((0.54, 1.02, 8.4, 6.3, 5.2), [2.5, 4.2, 4.2]),
        "godfit": ((1.24, 2.18), [2.8]),
    }[recipe]
    found = re.findall(r"(?:rms|worst|sphere|DFS) ([\d.]+)", scored.stdout)
    assert_allclose(np.array(found, float), figures, rtol=0.1)
    assert_allclose(sorted(iterations.values()), steps, atol=0.4)
    xr.testing.assert_equal(
        gomosjax.read(tmp_path / "out.nc").drop_vars(["datetime", "time_utc"]),
        ozone.drop_vars(["datetime", "time_utc"]),
    )


def test_workers_and_parts_change_nothing(supplied, tmp_path):
    pytest.importorskip("distributed")
    for number, rows in enumerate(([0, 1], [2], [3, 4, 5])):
        gomosjax.write(supplied.isel(time=rows), tmp_path / "in" / f"{number}.nc")
    wanted = retrieve(tmp_path / "in", recipe="opera")
    retrieve(tmp_path / "in/1.nc", recipe="opera", output=tmp_path / "out")
    finish(start(tmp_path / "in", "--recipe", "opera", "-o", tmp_path / "out", "--workers", 2), 0)
    assert_same_results(gomosjax.read(tmp_path / "out"), wanted)


@pytest.mark.parametrize("latitude", [-45, 45])
def test_ozone_hole_converges_from_a_mid_latitude_prior(
    latitude, supplied, shared, tmp_path, measured
):
    recipe = write_recipe(tmp_path, f'extends = "opera"\nozone.prior_latitude_deg = {latitude}')
    row = retrieve(supplied.isel(time=[1]), recipe=recipe).isel(time=0)
    true_du = xr.load_dataset(shared / "data/nadir/truth.nc")[OZONE_COLUMN].values[1]
    prior_du, found_du = (
        float(row[name].sum()) for name in (f"{OZONE_COLUMN}_apriori", OZONE_COLUMN)
    )
    measured(
        f"{prior_du:.0f} to {found_du:.1f} DU for {true_du:.1f}, {row.iterations.item()} steps"
    )
    assert row.status <= 1 and prior_du > 1.8 * true_du and abs(found_du / true_du - 1) < 0.03
    assert row.iterations <= 7


@pytest.mark.parametrize("as_published", [False, True])
def test_degrees_of_freedom_fall_with_noise_as_in_table_6(
    as_published, supplied, tmp_path, measured
):
    text = 'extends = "opera"\ninstrument = "gome2"\nselection.coadd = false'
    # Our prior has an error pattern that the paper's lacks, which adds 0.2 degrees of freedom.
    recipe = write_recipe(tmp_path, text + ("\nozone.wander_deg = 0" if as_published else ""))
    scenes, found = supplied.isel(time=[0, 2, 3, 5]), []
    # GOME-2's noise in table 3 of the paper, whose 320 nm figure is only "under 1 %".
    relative = np.interp(
        scenes.wavelength, [280, 300, 320], [0.25, 0.05, 0.01 if as_published else 0.005]
    )
    for factor in (0.5, 1, 2, 3):
        noisy = changed(scenes, **{UNCERTAINTY: factor * relative * scenes[RADIANCE].values})
        found.append(retrieve(noisy, recipe=recipe)[f"{OZONE_COLUMN}_dfs"].mean().item())
    measured(f"{np.round(found, 2)} against 4.28, 3.62, 2.85 and 2.44")
    assert_allclose(np.divide(found, found[1]), np.divide([4.28, 3.62, 2.85, 2.44], 3.62), rtol=0.1)
    if as_published:
        assert_allclose(found[1:], [3.62, 2.85, 2.44], rtol=0.04)
        # With half the noise we find a tenth more than the paper, for no known reason.
        assert_allclose(found[0], 4.28, rtol=0.12)
    else:
        assert_allclose(found, [5.0, 4.0, 3.1, 2.7], atol=0.1)


def test_godfit_is_plausible_on_measured_tropomi_spectra(shared, measured):
    folder = shared / "data/measured/nadir_uv"
    means = xr.load_dataset(folder / "rar_20230608.nc").isel(col_dim=[215, 225, 235])
    dims, each = ("time", "spectral"), np.ones(3)
    angles = {"solar_zenith_angle": 32, "viewing_zenith_angle": 2, "relative_azimuth_angle": 90}
    spectra = xr.Dataset(
        {
            name: degrees(value * each)
            for name, value in (angles | {"latitude": 0, "longitude": 200}).items()
        }
        | {
            "datetime": label(["time"], np.full(3, "2023-06-08T00:10", "datetime64[ns]"), ""),
            "wavelength": quantity(dims, means.reference_wavelength.values, "nm", ""),
            RADIANCE: quantity(
                dims, PHOTONS_PER_MOL * means.reference_radiance.values, RADIANCE_UNITS, ""
            ),
        },
        attrs={"instrument": "tropomi"},
    )
    rows = retrieve(
        spectra, recipe="godfit", solar="reference", slit=folder / "isrf_band_3_row_225.txt"
    )
    names = (
        OZONE_COLUMN,
        "residual_rms",
        "ring_fraction",
        "O3_effective_temperature",
        "wavelength_shift",
    )
    measured(", ".join(f"{name} {rows[name].values.round(4)}" for name in names))
    assert ((rows[OZONE_COLUMN] > 0.92 * 252) & (rows[OZONE_COLUMN] < 1.08 * 264)).all()
    assert (rows.residual_rms < 0.0023).all() and (rows.ring_fraction > 0.02).all()
    assert_allclose(rows[OZONE_COLUMN], 247.5, atol=3)


@pytest.mark.parametrize("recipe", ["opera", "godfit", "ral"])
def test_scatter_matches_the_random_uncertainty(recipe, instrument, tmp_path, measured):
    (tmp_path / "exact.toml").write_text(f'extends = "{instrument}"\nnoise_floor = 0')
    text = f'extends = "{recipe}"\ninstrument = "exact.toml"' + "\nsecond_fit.model_error = 0" * (
        recipe == "ral"
    )
    spectra, _ = simulate(instrument, count=100, cloud_fraction=0.3)
    rows = retrieve(spectra, recipe=write_recipe(tmp_path, text))
    ratio = (
        rows[OZONE_COLUMN].std("time", ddof=1)
        / rows[f"{OZONE_COLUMN}_uncertainty_random"].mean("time")
    ).values
    measured(f"{ratio.mean():.2f} ({ratio.min():.2f}-{ratio.max():.2f})")
    # A hundred draws leave each ratio an error of 0.07.
    assert (rows.status == 0).all() and ratio.min() > 0.78 and ratio.max() < 1.22
    assert_allclose(ratio.mean(), {"opera": 1.01, "ral": 0.93, "godfit": 1.01}[recipe], atol=0.07)


@pytest.mark.parametrize(
    ("recipe", "range_nm"),
    [("ral", (265.0, 340.0)), ("godfit", (265.0, 340.0)), ("chappuis", (448.0, 552.0))],
)
def test_kernel_predicts_the_response_to_more_ozone(recipe, range_nm, instrument, measured):
    rows, truths = [], []
    for factor in (1.0, [[20.0, 1.0], [60.0, 1.05], [200.0, 1.0], [400.0, 1.0], [600.0, 1.2]]):
        spectra, truth = simulate(
            instrument, range_nm=range_nm, ozone_factor=factor, noise=False, albedo=0.1
        )
        rows.append(retrieve(spectra, recipe=recipe).isel(time=0))
        truths.append(on_layers(truth, rows[0].pressure_bounds.values))
    predicted = rows[0][f"{OZONE_COLUMN}_avk"].values @ (truths[1] - truths[0])
    error = (
        np.abs((rows[1][OZONE_COLUMN] - rows[0][OZONE_COLUMN]).values - predicted).max()
        / np.abs(predicted).max()
    )
    bias = rows[0][OZONE_COLUMN].sum().item() / truths[0].sum() - 1
    measured(f"response within {100 * error:.1f} %; total {100 * bias:+.2f} %")
    assert error < 0.025 and abs(bias) < 0.01


def test_godfit_finds_ring_shift_and_temperature_and_takes_a_soft_calibration(instrument, tmp_path):
    spectra, truth = simulate(instrument, ring=0.05, wavelength_shift_nm=0.02, noise=False)
    total_du = truth[OZONE_COLUMN].sum().item()
    right, warm = (
        retrieve(changed(spectra, temperature=spectra.temperature + k), recipe="godfit").isel(
            time=0
        )
        for k in (0, 5)
    )
    assert_allclose([right.ring_fraction, right.wavelength_shift], [0.05, 0.02], rtol=0.02)
    assert_allclose(warm.O3_effective_temperature, right.O3_effective_temperature, atol=0.5)
    assert_allclose([right[OZONE_COLUMN], warm[OZONE_COLUMN]], total_du, rtol=0.005)

    # A ripple as long as the bands of ozone biases the column.
    other, _ = simulate(instrument, ozone_factor=0.9, noise=False)
    ripple = 1 + 0.004 * np.sin(2 * np.pi * spectra.wavelength.values / 2.9 + 1)
    known, spoilt = (
        changed(d, **{RADIANCE: ripple * d[RADIANCE].values}) for d in (spectra, other)
    )
    gomosjax.write(nadir.soft_calibration(known, [total_du]), tmp_path / "soft.nc")
    clean, before, after = (
        retrieve(dataset, recipe="godfit", soft_calibration=soft)[OZONE_COLUMN].item()
        for dataset, soft in ((other, None), (spoilt, None), (spoilt, tmp_path / "soft.nc"))
    )
    assert abs(after / clean - 1) < 0.002 < 0.005 < abs(before / clean - 1)


def test_opera_finds_an_offset_and_flags_what_goes_wrong(instrument):
    spectra, _ = simulate(instrument, count=5)
    values, nm = spectra[RADIANCE].values.copy(), spectra.wavelength.values[0]
    values[1] += 1.5e9 * (nm < 307)
    values[2] *= 1 + 0.2 * (np.sin(nm) > 0)
    values[3] *= 1e6
    rows = retrieve(
        changed(spectra, **{RADIANCE: values}, solar_zenith_angle=[45, 45, 45, 45, 95]),
        recipe="opera",
        fits=True,
    )
    assert (
        rows.status.values.tolist() == [0, 0, 1, 2, 3] and rows[f"{OZONE_COLUMN}_validity"][2] & 2
    )
    assert (
        np.abs(rows.radiance_offset[:2] - [0, 1.5e9]) < 3 * rows.radiance_offset_uncertainty[:2]
    ).all()
    assert rows[OZONE_COLUMN][3:].isnull().all()
    assert_allclose(
        rows.O3_total_column_number_density_uncertainty[0] ** 2,
        rows[f"{OZONE_COLUMN}_covariance"][0].sum(),
    )
    for kind in ("profiles", "kernels", "spectra"):
        assert gomosjax.plot(rows, kind).axes[0].lines


def test_batch_equals_loop_and_the_jacobian_finite_differences(instrument):
    spectra, _ = simulate(instrument, count=3, cloud_fraction=0.4)
    spectra[RADIANCE][1] *= -1
    loop, batch = (retrieve(spectra, recipe="godfit", batch_size=size) for size in (1, 2))
    assert loop.status.values.tolist() == batch.status.values.tolist() and loop.status[1] > 0
    assert_allclose(batch[OZONE_COLUMN][::2], loop[OZONE_COLUMN][::2], atol=1e-6)

    context = NadirSetup(load_recipe("godfit"), None, Calibration()).context(spectra)
    pixel = prepare(context, next(measurements(spectra, context.instrument, None))).pixel
    fit = DirectFit(
        context.recipe, context.recipe.fit, context.tables.windows[0], pixel, pixel.spectra[0]
    )
    usual, given = pixel.prior.column_du, fit.scene()
    total = TotalOzone(300.0, 1.0, usual, pixel.prior.covariance(context.recipe.ozone))
    vector = StateVector.of(fit.elements(OzoneLayers(0 * usual, oe.diagonal(1.0)), total), given)

    def forward(state):
        scene, spectrum = vector.apply(state, given), fit.spectrum
        return fit.window.measured_ratio(
            scene, fit.reflectance(scene), *jax.device_put((spectrum.sun_nm, spectrum.irradiance))
        )

    state = {"O3_total": 300.0, "O3": np.zeros(16), "albedo_polynomial": np.array([0.7, 0.1, 0.0])}
    state |= {"ring_fraction": 0.04, "wavelength_shift": 0.0103, "O3_effective_temperature": 1.0}
    along = jax.jit(lambda state, change: jax.jvp(forward, (state,), (change,)))
    for name in state:
        change = {key: 1e-6 * (key == name) + 0 * value for key, value in state.items()}
        up, down = (
            along(jax.tree.map(op, state, change), change)[0] for op in (np.add, np.subtract)
        )
        slope = along(jax.tree.map(np.add, state, jax.tree.map(np.zeros_like, change)), change)[1]
        assert_allclose(slope, (up - down) / 2, atol=1e-3 * np.abs(slope).max())
