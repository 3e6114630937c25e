import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rays
from hitran_support import hapi_cross_section, made_up_band, record
from rays import EARTH_KM, KM, Air
from scipy.interpolate import CubicSpline
from support import write_recipe

import gomosjax
from gomosjax import InputError, load_recipe
from gomosjax._files.conventions import TRANSMITTANCE
from gomosjax.occultation import infrared
from gomosjax.occultation.algorithm import OccultationAlgorithm
from gomosjax.occultation.level1.prepare import prepare
from gomosjax.occultation.paths import trace_paths


@pytest.fixture(scope="module")
def water(tmp_path_factory):
    return made_up_band(
        tmp_path_factory.mktemp("lines") / "water.par", 1, (10490, 10790), 6e-22, 120
    )


def independent_spectra(level1b, air, mixing_ratio, path, range_nm):
    """HAPI's cross sections, summed along rays of our tests' own, then blurred point by point."""
    grid = np.arange(1e7 / (range_nm[1] + 0.6), 1e7 / (range_nm[0] - 0.6), 0.005)
    node_km = np.r_[8:44:1.5, 44:60:4, 60:101:10]
    kelvin, cross_section = air.temperature_at(node_km), hapi_cross_section(path)
    pressure_pa = 1.380649e-17 * kelvin * air.density_at(node_km)
    logs = np.log(
        [cross_section(grid, *state) + 1e-60 for state in zip(pressure_pa, kelvin, strict=True)]
    )
    level_km = np.arange(8, 100.1, 0.5)
    fine_cm2 = np.exp(CubicSpline(node_km, logs)(level_km))
    to_levels = CubicSpline(level_km, np.eye(level_km.size))

    impact_km, bending = rays.dense_rays(air, np.mean(range_nm))
    arrival = np.arcsin(impact_km / rays.ORBIT_KM) - bending
    impacts_km = np.interp(rays.straight_angles(level1b, 5), arrival, impact_km).reshape(-1, 5)
    x_km = (EARTH_KM + KM) * (1 + rays.refractivity_per_cm3(np.mean(range_nm)) * air.density_cm3)
    stretch, along_km = np.gradient(KM, x_km), np.arange(0.5, 1000)
    pixel_nm = level1b.wavelength.values
    inside = (pixel_nm >= range_nm[0]) & (pixel_nm <= range_nm[1])
    shifted_nm = pixel_nm[inside, None] + 0.02  # which the file does not state
    slit = np.exp(-4 * np.log(2) * ((1e7 / grid - shifted_nm) / 0.13) ** 2) / grid**2
    slit /= slit.sum(axis=1, keepdims=True)

    level1b = level1b.copy(deep=True)
    low = level1b.altitude.values < 62e3
    impact_km, bending = rays.dense_rays(air, float(level1b.ray_wavelength))
    arrival = np.arcsin(impact_km / rays.ORBIT_KM) - bending
    true_km = np.interp(np.interp(rays.straight_angles(level1b, 1), arrival, impact_km), x_km, KM)
    level1b.altitude[low] = 1e3 * true_km[low]
    for ray in np.flatnonzero(low):
        km = np.interp(np.hypot(impacts_km[ray, :, None], along_km), x_km, KM)
        air_cm2 = np.where(km < 100, 2e5 * np.interp(km, KM, stretch) * air.density_at(km), 0)
        columns = np.einsum(
            "is,isl->il", air_cm2 * mixing_ratio(km), to_levels(np.minimum(km, 100))
        )
        smooth = np.exp(-air_cm2.sum(1).mean() * 1.2e-27 * (765 / pixel_nm[inside]) ** 4)
        flux = np.gradient(impacts_km[ray]) / np.gradient(impacts_km[0])
        level1b[TRANSMITTANCE][ray, inside] = smooth * (
            slit @ (flux @ np.exp(-columns @ fine_cm2) / 5)
        )
    level1b[f"{TRANSMITTANCE}_validity"][:, inside] = 0
    level1b[f"{TRANSMITTANCE}_uncertainty"][:, inside] = 0.01
    return level1b


def scene(density_factor, weather_k):
    """A product whose stated air is the climatology, and the air that it really looks through."""
    level1b, truth = gomosjax.simulate(obliquity_deg=0.0, noise=False, scintillation=False)
    kelvin = rays.smooth_temperature_k(truth) + rays.weather_k(np.random.default_rng(0), weather_k)
    density_cm3 = np.exp(CubicSpline(truth.altitude[0] / 1e3, np.log(truth.number_density[0]))(KM))
    return level1b, Air(kelvin, density_cm3 * density_factor)


@pytest.mark.slow
@pytest.mark.parametrize(("error", "weather_k"), [(0.0, 0.0), (0.05, 2.0)])
def test_o2_from_hapis_cross_sections(error, weather_k, hapi, line_files, measured):
    """The file's air may be wrong, but its tangent altitudes are those of the true rays."""
    level1b, air = scene(1 + error * np.sin(KM / 6), weather_k)
    level1b = independent_spectra(level1b, air, lambda km: 0.20946, line_files["O2"], (755, 774))
    row = gomosjax.retrieve(level1b, recipe="o2", lines=line_files["O2"]).isel(time=0)
    km = row.altitude.values / 1e3
    band = (km >= 16) & (km <= 35)
    errors = (row.O2_number_density.values / (0.20946 * air.density_at(km)) - 1)[band]
    width = np.abs(
        row.O2_number_density_vertical_resolution / np.interp(km, [30, 40], [3e3, 5e3]) - 1
    )
    measured(f"{100 * np.abs(errors).max():.2f} % at most; widths {100 * width[band].max():.1f} %")
    assert np.abs(errors).max() < (0.003 if error else 0.0015)
    assert width[band].max() < 0.1 and row.status == 0


@pytest.mark.heavy
@pytest.mark.slow
def test_water_from_hitran2020_and_hapis_cross_sections(hapi, shared, tmp_path, measured):
    """HAPI is slow, so both get the 612 lines that hold 98.7 % of the band's strength."""
    water = shared / "data/spectroscopy/hitran/H2O_hitran2020_10400-10900.par"
    strong = [line for line in water.read_text().splitlines() if float(line[15:25]) > 1e-24]
    (tmp_path / "strong.par").write_text("\n".join(strong) + "\n")

    def mixing_ratio(km):
        return 1e-6 * (2.5 + 5 * np.exp(-(((km - 38) / 12) ** 2)) + 60 * np.exp(-(km - 10) / 1.5))

    level1b, air = scene(1.0, 0.0)
    level1b = independent_spectra(level1b, air, mixing_ratio, tmp_path / "strong.par", (926, 954))
    row = gomosjax.retrieve(level1b, recipe="h2o", lines=tmp_path / "strong.par").isel(time=0)
    whole = gomosjax.retrieve(level1b, recipe="h2o", lines=water).isel(time=0)
    km = row.altitude.values / 1e3
    change = (whole.H2O_number_density / row.H2O_number_density - 1)[(km > 16) & (km < 40)]
    measured(f"all 10,010 lines change it by at most {abs(change).max():.1%}")
    assert whole.status == 0 and abs(change).max() < 0.02
    errors = (row.H2O_number_density.values / (mixing_ratio(km) * air.density_at(km)) - 1)[
        (km > 16) & (km < 40)
    ]
    width = row.H2O_number_density_vertical_resolution / np.interp(km, [20, 30], [2e3, 4e3]) - 1
    width = np.abs(width[(km > 16) & (km < 40)]).max()
    measured(f"{100 * np.abs(errors).max():.2f} % at most; widths {100 * width:.1f} %")
    assert np.abs(errors).max() < 0.022 and width < 0.1 and row.status == 0


@pytest.mark.slow
@pytest.mark.parametrize("gas", ["O2", "H2O"])
def test_errors_match_the_scatter(gas, water, request, measured):
    path = water if gas == "H2O" else request.getfixturevalue("line_files")[gas]
    star = (
        {"star_magnitude": 0.5, "star_temperature_k": 3000.0}
        if gas == "H2O"
        else {"star_magnitude": -1.44}
    )
    level1b, truth = gomosjax.simulate(
        **star, lines=path, noise=False, scintillation=False, lowest_km=15.0
    )
    random, clean = np.random.default_rng(0), level1b[TRANSMITTANCE]
    noise = level1b[f"{TRANSMITTANCE}_uncertainty"].values
    draws = [level1b.assign({TRANSMITTANCE: clean + random.normal(0, noise)}) for _ in range(24)]
    profiles = gomosjax.retrieve(draws, recipe=gas.lower(), lines=path)
    name, km = f"{gas}_number_density", profiles.altitude.values[0] / 1e3
    true = np.exp(np.interp(km, truth.altitude[0] / 1e3, np.log(truth[name][0])))
    stated = profiles[f"{name}_uncertainty"].values
    ratio = ((profiles[name].values - profiles[f"{name}_avk"].values @ true) / stated)[
        :, (km > 16) & (km < 45)
    ]
    share = np.interp([20, 30], km, 100 * np.nanmean(stated, axis=0) / true)
    measured(f"{ratio.std():.2f}, mean {ratio.mean():+.2f}; at 20 and 30 km {share.round(1)} %")
    assert 0.85 < ratio.std() < 1.15 and abs(ratio.mean()) < 0.2
    if gas == "O2":
        assert share == pytest.approx([0.8, 3.7], rel=0.1)


@pytest.mark.slow
def test_cosmic_ray_and_output(water, tmp_path):
    level1b = gomosjax.simulate(
        star_magnitude=-1.0, star_temperature_k=3000.0, lines=water, noise=False
    ).level1b
    hit = level1b.copy(deep=True)
    hit[TRANSMITTANCE][55, 2000] += 3
    gomosjax.write(level1b, tmp_path / "a.N1", to="n1")
    options = {"recipe": "h2o", "lines": water, "fits": True, "covariance": True}
    profiles = gomosjax.retrieve([tmp_path / "a.N1", hit], **options, output=tmp_path / "out.nc")
    change = profiles.H2O_number_density.diff("time") / profiles.H2O_number_density_uncertainty[0]
    assert np.abs(change).max() < 0.02 and not profiles.status.any()
    assert "water.par" in profiles.attrs["cross_sections"]
    for kind in ("profiles", "kernels", "spectra"):
        assert gomosjax.plot(tmp_path / "out.nc", kind, altitudes_km=[20.0]).axes
    assert gomosjax.screen(profiles).H2O_number_density.notnull().any()


@pytest.mark.slow
def test_response_to_the_density_matches_finite_differences(water):
    """With the lines broadened by the retrieved gas, so that both paths of the derivative count."""
    recipe = load_recipe("h2o")
    settings = dataclasses.replace(recipe.lines, broadening="retrieved")
    optics = OccultationAlgorithm(recipe, lines=water).tables
    occultation = prepare(gomosjax.simulate(lines=water).level1b, recipe).occultation
    paths = jax.jit(trace_paths)(occultation)
    path_cm = jnp.stack([paths.mean_cm[1]] * 2, axis=1)
    density_cm3 = 5e-6 * paths.air_density_cm3
    wavelength_nm = occultation.pixel_nm + occultation.shift_nm

    @jax.jit
    def fit(transmission):
        measured = infrared._Measured(transmission, jnp.asarray(occultation.weight), wavelength_nm)
        return infrared._fit_spectra(
            recipe, settings, optics, measured, paths, path_cm, density_cm3
        )

    def spectra(factor):
        pressure_pa = 1.380649e-17 * factor * paths.air_density_cm3 * paths.temperature_k
        shared = (factor * density_cm3)[:, None] * optics.table.shares(
            pressure_pa, paths.temperature_k
        )
        blurred = optics.blurred((paths.mean_cm[1, :32] @ shared)[:, None], np.ones(1))
        read = CubicSpline(optics.wavelength_nm, blurred, axis=1)(occultation.pixel_nm)
        return np.pad(read, ((0, 48), (0, 0)), "edge")

    wave = 1e-3 * np.sin(paths.fine_km)
    (above, response), (below, _) = fit(spectra(1 + wave)), fit(spectra(1 - wave))
    change = (above.solution.state - below.solution.state)[:25, 0] / 2
    np.testing.assert_allclose(change, (response @ wave)[:25], atol=1e-2 * np.abs(change).max())


def test_missing_or_wrong_lines_name_what_to_get(water, level1b_file, tmp_path):
    (tmp_path / "far.par").write_text("\n".join(record(1, 400.0 + n, 1e-22) for n in range(9)))
    for recipe, path, cause in [
        ("o2", None, "needs spectral lines: get the lines of O2.* 12850-13300 cm-1"),
        ("h2o", None, "H2O.* 10450-10850 cm-1 from hitran.org"),
        ("o2", water, r"water\.par: it has lines of H2O, and none of O2; get"),
        ("h2o", tmp_path / "far.par", r"far\.par: its H2O lines span 400-408 cm-1.* 10450-10850"),
        ("algom2s", water, "lines needs an infrared recipe"),
        (write_recipe(tmp_path, 'extends = "o2"\ntriplet.enabled = true'), water, "cannot have"),
    ]:
        with pytest.raises(InputError, match=cause):
            gomosjax.retrieve(level1b_file, recipe=recipe, lines=path)
    with (
        pytest.raises(InputError, match="only 0 usable spectra"),
        pytest.warns(gomosjax.InputWarning),
    ):
        gomosjax.retrieve(level1b_file, recipe="h2o", lines=water)
