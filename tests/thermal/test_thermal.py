import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hitran_support import record
from ozone_support import COLUMN, rms, rows
from scipy.special import expn
from support import write_recipe

import gomosjax
from gomosjax import InputError, InputWarning, lines, load_recipe, thermal
from gomosjax._files.conventions import THERMAL_RADIANCE as RADIANCE
from gomosjax._files.conventions import THERMAL_UNITS
from gomosjax.thermal.algorithm import ThermalAlgorithm
from gomosjax.thermal.forli import scene_of
from gomosjax.thermal.forward_model import ForwardModel, State
from gomosjax.thermal.pixels import prepared_pixels
from gomosjax.thermal.product import Flag

PER_CM = np.linspace(1000.0, 1080.0, 40)
DEPTH = np.outer(np.linspace(0.3, 1, 40) / 26, np.geomspace(1e-3, 30, PER_CM.size))
KELVIN = np.interp(np.arange(41), [0, 11, 20, 40], [288, 217, 217, 255.0])
IASI = load_recipe("forli").instrument
NARROW = """extends = "forli"
spectral.range_per_cm = [1060.0, 1075.0]
spectral.oversampling = 25
limits.least_dfs = 1.5
"""


def kelvin_of(radiance, per_cm=PER_CM):
    return thermal.brightness_temperature(per_cm, radiance)


@pytest.fixture(scope="module")
def narrow(tmp_path_factory):
    return write_recipe(tmp_path_factory.mktemp("recipe"), NARROW)


def test_planck_gives_stefan_boltzmann():
    per_cm = np.arange(0.5, 8000)
    flux = np.pi * 100 * thermal.planck(per_cm, 288.0).sum()
    assert flux == pytest.approx(5.670374419e-8 * 288**4, rel=1e-6)
    np.testing.assert_allclose(kelvin_of(thermal.planck(PER_CM, 231.5)), 231.5, rtol=1e-13)


def test_isothermal_and_transparent_limits():
    black = thermal.planck(PER_CM, 250.0)
    found = thermal.radiance(PER_CM, DEPTH, 250 + 0 * KELVIN, 250.0, 1.0, 40.0)
    np.testing.assert_allclose(found, black, rtol=1e-15)
    clear = thermal.radiance(PER_CM, 0 * DEPTH, KELVIN, 250.0, 0.9, 40.0)
    np.testing.assert_allclose(clear, 0.9 * black, rtol=1e-14)
    # A grey floor reflects the cold of space, as far as the air lets it through.
    total = DEPTH.sum(axis=0)
    expected = black * (1 - 0.1 * 2 * expn(3, total) * np.exp(-total))
    grey = thermal.radiance(PER_CM, DEPTH, 250 + 0 * KELVIN, 250.0, 0.9)
    assert np.abs(kelvin_of(grey) - kelvin_of(expected)).max() < 0.03
    assert np.isnan(thermal.radiance(PER_CM, DEPTH, KELVIN, 250.0, 1.0, 95.0)).all()


@pytest.mark.parametrize(("emissivity", "zenith_deg"), [(1.0, 0.0), (0.9, 50.0)])
def test_radiance_matches_sasktran2(emissivity, zenith_deg, measured):
    sk = pytest.importorskip("sasktran2", reason="needs the dev extra")
    config, parts = sk.Config(), 10
    config.emission_source = sk.EmissionSource.DiscreteOrdinates
    config.single_scatter_source = sk.SingleScatterSource.DiscreteOrdinates
    config.multiple_scatter_source, config.num_streams = (
        sk.MultipleScatterSource.DiscreteOrdinates,
        16,
    )
    km = np.arange(40 * parts + 1) / parts
    geometry = sk.Geometry1D(
        1.0,
        0.0,
        6371e3,
        1e3 * km,
        sk.InterpolationMethod.LowerInterpolation,
        sk.GeometryType.PlaneParallel,
    )
    rays = sk.ViewingGeometry()
    rays.add_ray(sk.GroundViewingSolar(1.0, 0.0, np.cos(np.radians(zenith_deg)), 800e3))
    air = sk.Atmosphere(geometry, config, wavelengths_nm=1e7 / PER_CM, calculate_derivatives=False)
    # It takes a layer's temperature from the level below.
    air.temperature_k, air.pressure_pa = (
        np.interp(km + 0.5 / parts, np.arange(41), KELVIN),
        1e5 + 0 * km,
    )
    per_m = np.pad(DEPTH.repeat(parts, axis=0), ((0, 1), (0, 0)), "edge") / 1e3
    air["gas"] = sk.constituent.Manual(per_m, 0 * per_m)
    air["emission"] = sk.constituent.ThermalEmission()
    air["skin"] = sk.constituent.SurfaceThermalEmission(295.0, emissivity)
    air["reflection"] = sk.constituent.LambertianSurface(1 - emissivity)
    air["sun"] = _NoSun()
    per_nm = sk.Engine(config, geometry, rays).calculate_radiance(air).radiance.values.ravel()
    ours = thermal.radiance(PER_CM, DEPTH, KELVIN, 295.0, emissivity, zenith_deg)
    error = np.abs(kelvin_of(ours) - kelvin_of(per_nm * 1e5 / PER_CM**2)).max()
    measured(f"{error:.3f} K")
    assert error < 0.015


class _NoSun:
    def add_to_atmosphere(self, atmosphere):
        atmosphere.storage.solar_irradiance[:] = 0

    def register_derivative(self, atmosphere, name):
        return {}


@pytest.mark.slow
def test_derivatives_match_finite_differences():
    def kelvin(x):
        depth = DEPTH.copy() * (np.arange(40) != 7)[:, None] * x[0] + x[5] * 1e-2
        return thermal.radiance(PER_CM, depth, KELVIN * x[1], 290 * x[2], 0.9 * x[3], 30 * x[4])

    at = jnp.array([1.0, 1, 1, 1, 1, 0])
    expected = np.transpose([(kelvin(at + h) - kelvin(at - h)) / 2e-6 for h in 1e-6 * np.eye(6)])
    for mode in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(mode(kelvin)(at), expected, rtol=1e-5, atol=1e-11)


def test_instrument_function_is_that_of_an_apodised_interferogram():
    grid = IASI.fine_grid((1050.0, 1052.0), 100)
    channels, shape = IASI.channels_per_cm((1050.0, 1052.0)), IASI.line_shape(100)
    for path_cm in (0.0, 0.6, 1.3, 2.5):
        gain = np.exp(-((np.pi * 0.5 * path_cm) ** 2) / np.log(16)) * (path_cm < 2)
        for shift in (None, 0.013):
            seen = shape.operator(grid, channels, shift)(
                np.sin(2 * np.pi * path_cm * grid.points + 1)
            )
            expected = gain * np.sin(2 * np.pi * path_cm * (channels + (shift or 0)) + 1)
            np.testing.assert_allclose(seen, expected, atol=2e-3)


def test_measured_spectra_read_plot_and_have_the_noise_that_we_assume(shared, tmp_path, measured):
    pytest.importorskip("eccodes", reason="needs the bufr extra")
    folder = shared / "data/measured/iasi"
    whole, part = (gomosjax.read(next(folder.glob(pattern))) for pattern in ("*.bufr", "*.nc"))
    assert whole.sizes == {"time": 120, "spectral": 8461}
    xr.testing.assert_allclose(whole.isel(spectral=slice(2421)), part, rtol=1e-6, atol=0)
    kelvin = xr.DataArray(
        kelvin_of(part[RADIANCE], part.wavenumber),
        {"row": range(120), "at": part.wavenumber.values},
    )
    assert kelvin.sel(at=slice(960, 963)).median() == pytest.approx(222, abs=1)
    assert kelvin.sel(at=slice(1025, 1075)).median() == pytest.approx(230, abs=1)
    # Over the cold, dry plateau the window is nearly bare noise.
    window = part[RADIANCE].values[:, (part.wavenumber > 930) & (part.wavenumber < 980)]
    noise = window - window.mean(axis=0)
    noise -= np.polyval(
        np.polyfit(np.arange(noise.shape[1]), noise.T, 2), np.arange(noise.shape[1])[:, None]
    ).T
    lags = [np.mean(noise[:, lag:] * noise[:, :-lag]) / noise.var() for lag in (1, 2)]
    measured(f"correlation {np.round(lags, 2)}; noise {noise.std() / 100:.1e}")
    np.testing.assert_allclose(lags, IASI.noise_correlation(3)[0, 1:], atol=0.06)
    assert noise.std() / 100 == pytest.approx(IASI.noise_w_cm2, rel=0.1)
    assert "brightness" in gomosjax.plot(whole, row=5).axes[0].get_ylabel()
    (tmp_path / "cut.bufr").write_bytes(next(folder.glob("*.bufr")).read_bytes()[:300_000])
    with pytest.raises(InputError, match=r"cut\.bufr: a damaged or truncated"):
        gomosjax.read(tmp_path / "cut.bufr")


def test_missing_or_wrong_lines_name_what_to_get(tmp_path):
    (tmp_path / "far.par").write_text("\n".join(record(3, 700.0 + n, 1e-22) for n in range(9)))
    spectra = rows(**{RADIANCE: ([1e-4], THERMAL_UNITS)})
    for path, cause in [(None, "O3, H2O, CO2.* 1000-1100 cm-1"), (tmp_path / "far.par", "700-708")]:
        with pytest.raises(InputError, match=cause):
            gomosjax.retrieve(spectra, recipe="forli", lines=path)
    with pytest.raises(InputError, match="choose the recipe forli"), pytest.warns(InputWarning):
        gomosjax.retrieve(spectra)


@pytest.mark.slow
def test_tables_and_jacobian(band, narrow, measured):
    recipe, optics = load_recipe(narrow), ThermalAlgorithm(load_recipe(narrow), band).optics
    spectra = thermal.simulate(band, recipe=narrow, latitude_deg=0.0)[0]
    pixel = next(prepared_pixels(spectra, recipe)).pixel
    air, scene = pixel.air, scene_of(recipe, optics, pixel.air, 0.98, pixel.view_cosine)
    forward = ForwardModel.of(optics, air, scene)
    state = jnp.r_[np.linspace(0.7, 1.2, 41), pixel.surface_k, 1.0]

    def line_by_line(oversampling):
        fine = (grid := IASI.fine_grid(recipe.spectral.range_per_cm, oversampling)).points
        columns = {
            "O3": air.ozone_cm2 * np.pad(state[:41], (0, 3), "edge"),
            "H2O": air.water_ratio * air.air_cm2,
            "CO2": air.carbon_dioxide_ratio * air.air_cm2,
        }
        pressure = air.pressure_pa / 101325 * (0.002 + 0.998 * air.water_ratio)
        strength = columns["H2O"] * pressure * np.exp(1800 / air.temperature_k - 1800 / 296)
        depth = np.outer(strength, 1.25e-22 + 1.67e-19 * np.exp(-7.87e-3 * fine))
        for gas, cm2 in columns.items():
            spectrum = lines.LineSpectrum(lines.read(band, gas), fine)
            states = zip(air.pressure_pa, air.temperature_k, cm2 / air.air_cm2, strict=True)
            depth += cm2[:, None] * np.array([spectrum(*each) for each in states])
        seen = thermal.radiance(fine, depth, air.boundary_k, pixel.surface_k, 0.98, 20.0)
        channels = spectra.wavenumber.values
        return kelvin_of(IASI.line_shape(oversampling).operator(grid, channels)(seen), channels)

    def split(flat):
        return State(flat[:41], flat[41], flat[42])

    model, jacobian = jax.jit(ForwardModel.linearise)(forward, split(state))
    jacobian = np.column_stack(jacobian).T
    error = np.abs(kelvin_of(model, spectra.wavenumber.values) - line_by_line(25)).max()
    sampling = line_by_line(100) - line_by_line(600)
    measured(f"tables {error:.4f} K; sampling {rms(sampling):.3f} K rms, {abs(sampling).max():.3f}")
    assert error < 0.001 and rms(sampling) < 0.012 and abs(sampling).max() < 0.04
    radiance, steps = (
        jax.jit(lambda flat: forward.radiance(split(flat))),
        1e-4 * np.eye(43)[[0, 12, 25, 40, 41, 42]],
    )
    for step in steps:
        expected = (radiance(state + step) - radiance(state - step)) / 2
        np.testing.assert_allclose(step @ jacobian, expected, atol=1e-6 * abs(expected).max())


@pytest.mark.slow
def test_errors_match_the_scatter(band, narrow, measured):
    spectra, truth = thermal.simulate(band, recipe=narrow, count=200)
    found = gomosjax.retrieve(spectra, recipe=narrow, lines=band)
    ratio = found[COLUMN].std("time") / rms(found[f"{COLUMN}_uncertainty_random"], 0)
    seen = gomosjax.validation.smooth(truth, found.isel(time=[0])).smoothed[0]
    bias = (found[COLUMN].mean("time") - seen) / found[f"{COLUMN}_uncertainty"][0]
    measured(
        f"{ratio.mean():.2f} ({ratio.min():.2f}-{ratio.max():.2f}); bias {abs(bias).max():.2f}"
    )
    assert abs(ratio - 1).max() < 0.15 and abs(bias).max() < 0.2 and (found.status < 2).all()


@pytest.mark.slow
def test_whole_recipe_and_its_combination_with_opera(band, tmp_path, measured):
    spectra, truth = thermal.simulate(band, count=8, water_factor=1.2)
    spectra["surface_temperature"][:] += 2
    # As HARP gives them: in single precision, with wavenumbers in each row and per metre.
    per_m = np.tile(100 * spectra.wavenumber.values, (8, 1)).astype(np.float32)
    spectra["wavenumber"] = ("time", "spectral"), per_m, {"units": "m^-1"}
    gomosjax.write(spectra, tmp_path / "iasi.nc", to="harp")
    found = gomosjax.retrieve(tmp_path / "iasi.nc", recipe="forli", lines=band, fits=True)
    total = found.O3_total_column_number_density
    score = (total - truth[COLUMN].sum()) / found.O3_total_column_number_density_uncertainty
    measured(f"dfs {found[f'{COLUMN}_dfs'].mean():.1f}; total {score.values.round(1)} sigma")
    assert found.sizes["vertical"] == 41 and found.sizes["spectral"] == 201 and abs(score).max() < 3
    assert abs(found.surface_temperature - spectra.surface_temperature + 2).max() < 0.3
    for kind in ("profiles", "kernels", "spectra"):
        assert gomosjax.plot(found, kind, truth=truth).axes

    uv, uv_truth = gomosjax.nadir.simulate()
    opera = gomosjax.retrieve(uv, recipe="opera")
    combined = gomosjax.merge([opera, found], recipe="l2-l2")
    seen = gomosjax.validation.smooth(uv_truth, combined).unsmoothed
    dfs, error = (
        [each[COLUMN + end].values.ravel()[0] for each in (opera, combined)]
        for end in ("_dfs", "_uncertainty")
    )
    measured(f"dfs {np.round(dfs, 1)}; error of the lowest layer {np.round(error, 1)} DU")
    assert dfs[1] > dfs[0] + 0.5 and error[1] < error[0] and combined.chi_square < 3
    np.testing.assert_allclose([found[f"{COLUMN}_dfs"].mean(), *dfs], [2.7, 5.8, 6.5], atol=0.2)
    assert rms((combined[COLUMN] - seen) / combined[f"{COLUMN}_uncertainty"]) < 1.5


@pytest.mark.slow
def test_each_flag_is_raised_by_a_case_built_for_it(band, narrow, tmp_path):
    def simulated(**settings):
        return thermal.simulate(band, recipe=narrow, noise=False, **settings)[0]

    def changed(**values):
        return good.assign(
            {name: good[name].copy(data=good[name].values * 0 + v) for name, v in values.items()}
        )

    def flags(inputs, text=""):
        found = gomosjax.retrieve(
            [*inputs, good], recipe=write_recipe(tmp_path, NARROW + text), lines=band
        )
        return [Flag(int(value)) for value in found[f"{COLUMN}_validity"].values]

    good = simulated()
    radiance, channel = good[RADIANCE].values, np.arange(61)
    troposphere = good.pressure > 0.1 * good.pressure.max()
    isothermal = {"temperature": 250.0, "surface_temperature": 250.0, "surface_emissivity": 1.0}
    black = np.asarray(thermal.planck(good.wavenumber.values, 250.0))
    cases = [
        (Flag.DOUBTFUL_INPUT, good.drop_vars("temperature")),
        (Flag.DOUBTFUL_INPUT, changed(temperature=good.temperature.where(troposphere).values)),
        (Flag.DOUBTFUL_INPUT, good.drop_vars("H2O_volume_mixing_ratio")),
        (Flag.DOUBTFUL_INPUT, changed(cloud_fraction=np.nan)),
        (Flag.DOUBTFUL_INPUT, changed(surface_altitude=-0.2)),
        (Flag.DOUBTFUL_INPUT, changed(surface_temperature=400.0)),
        (Flag.LARGE_RESIDUAL, changed(wavenumber_radiance=radiance + 4e-6 * (-1) ** channel)),
        (Flag.BIASED_RESIDUAL, changed(surface_temperature=good.surface_temperature.item() + 60)),
        (Flag.SLOPED_RESIDUAL, changed(wavenumber_radiance=radiance + 5e-7 * (channel - 30))),
        (Flag.NEGATIVE_AMOUNT, simulated(ozone_factor=np.where(abs(np.arange(41) - 14) < 9, 0, 1))),
        (Flag.POOR_FIT, changed(wavenumber_radiance=radiance + 3.3e-6 * (-1) ** channel)),
        (Flag.NOT_RETRIEVED, changed(cloud_fraction=0.14)),
        (Flag.NOT_RETRIEVED, changed(wavenumber_radiance=np.nan)),
        (Flag.NOT_RETRIEVED, changed(latitude=100.0)),
        (
            Flag.C_SHAPED,
            simulated(ozone_factor=np.where(np.arange(41) < 9, 3, 0.5), surface_k=305.0),
        ),
        (Flag.FEW_DEGREES_OF_FREEDOM, changed(**isothermal, wavenumber_radiance=black)),
    ]
    with pytest.warns(InputWarning, match="no ground pixel was retrieved"):
        *found, allowed, clean = flags([case for _, case in cases] + [changed(cloud_fraction=0.13)])
    assert not [(want, got) for (want, _), got in zip(cases, found, strict=True) if want not in got]
    assert not clean and not allowed
    strict = "limits.kernel_roughness = 0.13\nlimits.condition = 1e6\n"
    (loose,) = flags(
        [], strict + "priors.extra_ozone_sigma = 100.0\npriors.extra_correlation_km = 0.01"
    )
    assert Flag.ABNORMAL_KERNEL in loose and Flag.ILL_CONDITIONED in loose
    assert not flags([], strict)[0]
    with pytest.raises(InputError, match="1 failed"), pytest.warns(InputWarning):
        flags([], "spectral.max_iterations = 1")
