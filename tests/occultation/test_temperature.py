import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import rays
import xarray as xr
from rays import EARTH_KM, KM, Air
from scipy.interpolate import CubicSpline
from scipy.special import k0e
from support import write_recipe

import gomosjax
from gomosjax import InputError, load_recipe
from gomosjax.occultation.readers.level1b_writer import encode_level1b
from gomosjax.occultation.temperature.retrieval import retrieve_temperature
from gomosjax.occultation.temperature.soundings import from_table
from gomosjax.physics.rays.abel import Abel

RECIPE = load_recipe("temperature")
HEADING = f"""Made-up bending angles
# time_utc = 2007-01-11T23:00
# latitude_deg = 45.0
# longitude_deg = 0
# wavelength_nm = 630
# earth_radius_km = {EARTH_KM:.6f}
impact_parameter_km bending_angle_urad
"""


def retrieve(inputs, recipe="temperature", **options):
    return gomosjax.retrieve(inputs, recipe=recipe, **options)


def sampled(level1b, air):
    """The rays that arrive at the mirror's 10 Hz, integrated one by one."""
    impact_km, bending = rays.integrated_rays(air, np.arange(8, 126, 0.5), 630.0, step_km=4.0)
    angle = np.arcsin(impact_km / rays.ORBIT_KM) - bending
    lowest_km = np.interp(rays.straight_angles(level1b, 5), angle, np.arange(8, 126, 0.5))
    return rays.integrated_rays(air, lowest_km, 630.0, step_km=4.0)


def errors_k(profiles, airs):
    km = profiles.altitude.values / 1e3
    airs = airs * (len(km) // len(airs))
    true = [air.temperature_at(row) for air, row in zip(airs, km, strict=True)]
    return km[0], profiles.temperature.values - true


def rms(values, axis=None):
    return np.sqrt(np.nanmean(np.square(values), axis=axis))


@pytest.fixture(scope="module")
def smooth_k(simulation):
    return rays.smooth_temperature_k(simulation.truth)


@pytest.fixture(scope="module")
def vertical():
    return gomosjax.simulate(obliquity_deg=0.0, noise=False, scintillation=False).level1b


@pytest.fixture(scope="module")
def air(smooth_k):
    return Air.hydrostatic(smooth_k + rays.weather_k(np.random.default_rng(0)))


@pytest.fixture(scope="module")
def exact(vertical, air):
    return sampled(vertical, air)


@pytest.fixture(scope="module")
def table_text(exact):
    rows = zip(exact[0], 1e6 * exact[1], strict=True)
    return HEADING + "".join(f"{km:.5f} {urad:.5f}\n" for km, urad in rows)


@pytest.mark.parametrize("name", ["temperature", "hrtp"])
def test_abel_pair_matches_its_closed_form(name, measured):
    height_km, scale_km = load_recipe(name).grid.height_km, 6.5
    log_index = 2.9e-4 * np.exp(-height_km / scale_km)
    ratio = (EARTH_KM + height_km) / scale_km
    bending = 2 * ratio * log_index * k0e(ratio)
    abel, low = Abel.on(height_km, jnp.asarray(EARTH_KM)), height_km < 60
    forward = np.abs(abel.to_bending @ log_index / bending - 1)[low].max()
    inverse = np.abs(abel.to_log_index @ bending / log_index - 1)[low].max()
    measured(f"bending {forward:.1e}, index {inverse:.1e}")
    assert forward < 5e-5 and inverse < 5e-5


def test_exact_angles_give_the_true_air(exact, air, measured):
    table = rays.bending_table(*exact)
    table["bending_angle_uncertainty"] = table.bending_angle.copy(data=[1e-9 + 1e-4 * exact[1]])
    row = retrieve(table).isel(time=0)
    km = row.altitude.values / 1e3
    kelvin = np.abs(row.temperature - air.temperature_at(km))[km < 50].max()
    density = np.abs(row.number_density / air.density_at(km) - 1)[km < 50].max()
    measured(f"{kelvin:.3f} K, density {100 * density:.3f} %")
    assert kelvin < 0.005 and density < 5e-4
    np.testing.assert_allclose(row.pressure, 1.380649e-17 * row.number_density * row.temperature)


def test_noise_of_three_microradians(vertical, smooth_k, tmp_path, measured):
    random = np.random.default_rng(1)
    airs = [Air.hydrostatic(smooth_k + rays.weather_k(random)) for _ in range(10)]
    impact_km, bending = np.tile(np.swapaxes([sampled(vertical, a) for a in airs], 0, 1), (20, 1))
    table = rays.bending_table(impact_km, bending + random.normal(0, 3e-6, bending.shape))
    raw = write_recipe(
        tmp_path, 'extends = "temperature"\noptimisation.background_errors = [[1e4, 1e-3]]'
    )
    profiles = retrieve(table)
    (km, error), (_, raw_error) = errors_k(profiles, airs), errors_k(retrieve(table, raw), airs)
    bands = {
        low: (km >= low) & (km < high) for low, high in [(15, 25), (25, 35), (30, 35), (35, 45)]
    }
    # In K: the error, its worst level, the stated uncertainty, and the error if not optimised.
    figures = {
        15: (0.46, 0.78, 0.54, 1.07),
        25: (1.85, 2.95, 2.09, 4.87),
        30: (2.32, 2.95, 2.62, 6.20),
        35: (5.35, 7.19, 6.45, 18.6),
    }
    for low, band in bands.items():
        stated = rms(profiles.temperature_uncertainty.values[:, band])
        found = rms(error[:, band]), rms(error[:, band], 0).max(), stated, rms(raw_error[:, band])
        text = "from {} km: {:.2f} K, at most {:.2f}; stated {:.2f}; not optimised {:.2f}"
        measured(text.format(low, *found))
        assert found == pytest.approx(figures[low], rel=0.1)
    measured(f"single levels pass 2 K at {km[(rms(error, 0) > 2).argmax()]:.1f} km")
    assert km[(rms(error, 0) > 2).argmax()] == pytest.approx(32, abs=1)
    assert rms(error[:, bands[15]], 0).max() < 1 and rms(error[:, bands[25]]) < 2
    assert rms(raw_error[:, bands[30]]) > max(3, 2 * rms(error[:, bands[30]]))

    low = (km > 14) & (km < 50)
    draws = profiles.temperature.values.reshape(20, 10, -1)[..., low]
    scatter = np.sqrt(draws.var(axis=0, ddof=1).mean(axis=0))
    ratio = scatter / rms(profiles.temperature_uncertainty_random.values[:, low], 0)
    measured(
        f"scatter over the random error {ratio.mean():.2f} ({ratio.min():.2f}-{ratio.max():.2f})"
    )
    assert ratio.min() > 0.88 and ratio.max() < 1.15 and abs(ratio.mean() - 1) < 0.05


def test_total_errors_match_draws_of_background_and_noise(exact):
    """With a background's error of 4 %, for at 20 % the chain is no longer quite linear."""
    settings = dataclasses.replace(RECIPE.optimisation, background_errors=((0.04, 6.0),))
    recipe = dataclasses.replace(RECIPE, optimisation=settings)
    sounding = from_table(rays.bending_table(*exact).isel(time=0), RECIPE).sounding
    random, node_km = np.random.default_rng(2), RECIPE.grid.height_km
    smooth = retrieve_temperature(recipe, None, sounding._replace(weight=0 * sounding.weight))
    count = smooth.diagnostics.altitude_km.size
    log_bending = CubicSpline(node_km[:count], np.log(smooth.retrieved["bending_angle"].value))
    height_km = np.r_[np.linspace(11, 88, 230), np.full(282, 50.0)]
    covariance = 0.04**2 * np.exp(-np.abs(node_km[:, None] - node_km) / 6)
    departures = random.multivariate_normal(0 * node_km, covariance, 150)
    errors, stated = [], []
    for departure in departures:
        at_nodes = np.exp(log_bending(node_km[:count])) * (1 + departure[:count])
        unused = np.zeros(512 - count)
        true = sounding._replace(
            height_km=np.r_[node_km[:count], unused + 50],
            bending_rad=np.r_[at_nodes, unused],
            weight=np.r_[(1e-6 * at_nodes) ** -2, unused],
        )
        bending = np.exp(log_bending(height_km)) * (1 + CubicSpline(node_km, departure)(height_km))
        noisy = sounding._replace(
            height_km=height_km,
            bending_rad=bending + random.normal(0, 3e-6, 512),
            weight=np.where(np.arange(512) < 230, 3e-6**-2, 0),
        )
        found, wanted = (
            retrieve_temperature(recipe, None, each).retrieved for each in (noisy, true)
        )
        errors.append([found[name].value - wanted[name].value for name in found])
        stated.append([each.uncertainty for each in found.values()])
    band = (node_km[:count] > 25) & (node_km[:count] < 60)
    ratio = (rms(errors, 0) / rms(stated, 0))[:, band]
    assert np.abs(ratio.mean(axis=1) - 1).max() < 0.12 and np.abs(ratio - 1).max() < 0.25


@pytest.mark.slow
def test_derivatives_match_finite_differences(exact):
    sounding = from_table(rays.bending_table(*exact).isel(time=0), RECIPE).sounding

    def kelvin(x):
        changed = sounding._replace(
            bending_rad=sounding.bending_rad * (1 + x[0] * np.sin(sounding.height_km)),
            air_density_cm3=sounding.air_density_cm3 * (1 + x[1]),
            height_km=sounding.height_km + x[2],
        )
        return retrieve_temperature(RECIPE, None, changed).retrieved["temperature"].value[30:90:20]

    steps = 1e-5 * np.eye(3)
    expected = np.transpose([(kelvin(h) - kelvin(-h)) / 2e-5 for h in steps])
    np.testing.assert_allclose(jax.jacrev(kelvin)(jnp.zeros(3)), expected, rtol=1e-4, atol=1e-5)


def test_kernel_predicts_the_response_to_a_wave(vertical, smooth_k):
    wave_k = np.sin(2 * np.pi * KM / 3) * np.exp(-(((KM - 38) / 9) ** 2))
    airs = Air.hydrostatic(smooth_k), Air.hydrostatic(smooth_k + wave_k)
    profiles = retrieve(
        rays.bending_table(*np.swapaxes([sampled(vertical, a) for a in airs], 0, 1))
    )
    true = np.interp(profiles.altitude[0] / 1e3, KM, wave_k)
    response = np.diff(profiles.temperature, axis=0)[0]
    assert np.abs(response - true).max() > 0.1
    np.testing.assert_allclose(response, profiles.temperature_avk[0].values @ true, atol=0.04)


def test_outlier_and_gap_spoil_nothing_and_are_flagged(exact):
    height_km = exact[0] - EARTH_KM
    damaged = exact[1] + np.where(
        np.arange(height_km.size) == np.abs(height_km - 40).argmin(), 1e-3, 0
    )
    gapped = np.where((height_km > 24) & (height_km < 34), np.nan, exact[1])
    profiles = retrieve(rays.bending_table(exact[0], [exact[1], damaged, gapped]))
    km, flags = profiles.altitude.values[0] / 1e3, profiles.temperature_validity.values
    change = (
        np.abs(profiles.temperature - profiles.temperature[0]) / profiles.temperature_uncertainty
    )
    assert change[1].max() < 0.5 and change[2].max() < 2
    assert not flags[0, km < 55].any() and list(profiles.status) == [0, 1, 1]
    assert (flags[1, np.abs(km - 40) < 1] == 2).all() and (flags[2, np.abs(km - 29) < 1] == 4).all()


def test_pointing_data_in_a_file(vertical, air, exact, tmp_path, measured):
    """The mirror follows rays through air that the file's geolocation knows nothing of."""
    model = Air.hydrostatic(rays.smooth_temperature_k(gomosjax.simulate().truth))
    extra = (exact[1] - sampled(vertical, model)[1]).reshape(-1, 5)
    random, mirror = np.random.default_rng(3), vertical.mirror_elevation_angle
    seconds = 0.1 * np.arange(extra.size).reshape(extra.shape)

    def measure(noise):
        lag_urad = random.normal(0, 10, (*extra.shape, 10))
        drift_urad = random.normal(0, 0.1) * seconds
        error_urad = 300 + noise * (random.normal(0, 3, extra.shape) + drift_urad)
        angle = mirror + np.degrees(extra + 1e-6 * (error_urad - lag_urad.mean(axis=2)))
        return vertical.assign(
            mirror_elevation_angle=mirror.copy(data=angle),
            tracking_error_y=vertical.tracking_error_y.copy(data=lag_urad.reshape(-1, 50)),
        )

    gomosjax.write(measure(0), tmp_path / "a.N1", to="n1")
    profiles = retrieve([tmp_path / "a.N1", *(measure(1) for _ in range(150))])
    km, error = errors_k(profiles, [air])
    assert "unverified" in profiles.attrs["unverified"]
    faded = profiles.temperature_validity.values == 4
    assert faded[0, -1] and not faded[0, 0] and profiles.status[0] == 0
    stated = profiles.temperature_uncertainty.values[0]
    low = (km > 14) & (km < 35)
    assert (np.abs(error[0]) < 0.5 * stated)[low].all()
    ratio = (error[1:].std(axis=0) / profiles.temperature_uncertainty_random.values[0])[low]
    for top, figure_k in ((25, 0.92), (35, 2.75)):
        found_k = rms(error[1:, (km > top - 10) & (km < top)])
        measured(f"{top - 10}-{top} km: {found_k:.2f} K")
        assert found_k == pytest.approx(figure_k, rel=0.1)
    measured(f"scatter over the random error {ratio.min():.2f}-{ratio.max():.2f}")
    assert np.abs(ratio - 1).max() < 0.2


@pytest.mark.parametrize(("obliquity", "latitude", "rising"), [(0, 45, True), (75, -80, False)])
def test_other_geometries(obliquity, latitude, rising):
    settings = {"obliquity_deg": obliquity, "latitude_deg": latitude, "noise": False}
    level1b, truth = gomosjax.simulate(**settings)
    if rising:
        backward = {dim: slice(None, None, -1) for dim in level1b.dims if "sample" in dim}
        times = level1b.datetime_start.values
        level1b = level1b.isel(time=slice(None, None, -1), **backward)
        level1b = level1b.assign(datetime_start=("time", times))
    for recipe, most_k in (("temperature", 0.5), ("hrtp", 1.5)):
        row = retrieve(level1b, recipe).isel(time=0)
        band = (row.altitude > 19e3) & (row.altitude < 32e3)
        true = np.interp(row.altitude, truth.altitude[0], truth.temperature[0])
        assert band.sum() > 20 and np.abs(row.temperature - true)[band].max() < most_k
        assert not row.temperature_validity[band].any() and abs(row.obliquity - obliquity) < 2


def test_unusable_pointing_is_refused(simulation, tmp_path):
    level1b = simulation.level1b
    (tmp_path / "old.N1").write_bytes(encode_level1b(level1b, version=0))
    halved = level1b.assign(mirror_elevation_angle=level1b.mirror_elevation_angle.copy() / 2)
    halved.mirror_elevation_angle.attrs["units"] = "degree"
    for given, cause in [
        (tmp_path / "old.N1", r"old\.N1: it has no pointing data"),
        (halved, "do not mean what we take them to"),
        (level1b.isel(time=slice(35, None)), "to find the unbent star"),
    ]:
        with pytest.raises(InputError, match=cause), pytest.warns(gomosjax.InputWarning):
            retrieve(given)


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.upper().replace("\n", "\n\n").encode("utf-8-sig"),
        lambda text: text.replace(" = ", ";").replace(" ", ";").replace(".", ",").encode(),
        lambda text: text.replace("_km b", " [km], b").replace("_urad", " (µrad)").encode("cp1252"),
    ],
)
def test_resaved_table_reads_the_same(resave, table_text, exact, tmp_path):
    (tmp_path / "angles.txt").write_bytes(resave(table_text))
    found, expected = gomosjax.read(tmp_path / "angles.txt"), rays.bending_table(*exact)
    xr.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("_urad", "", "must end in its unit"),
        ("_urad", "_mrad", "1.02e.03 times those of the background"),
        ("impact_parameter", "impact_height", "only 0 usable"),
        ("impact_parameter_km ", "", "must name their 2 columns"),
        ("# latitude_deg = 45.0\n", "", "latitude_deg = NUMBER"),
        ("= 45.0", "= 95", "latitude must be one number from -90 to 90"),
        ("2007-01-11T23:00", "11/01/2007", "time_utc must be like"),
    ],
)
def test_bad_table_is_refused_with_its_cause(old, new, cause, table_text, tmp_path):
    (tmp_path / "bad.txt").write_text(table_text.replace(old, new))
    with (
        pytest.raises(InputError, match=rf"bad\.txt: .*{cause}"),
        pytest.warns(gomosjax.InputWarning),
    ):
        retrieve(tmp_path / "bad.txt")


def test_tables_and_files_make_one_output(table_text, level1b_file, simulation, tmp_path):
    (tmp_path / "angles.txt").write_text(table_text)
    inputs = [tmp_path / "angles.txt", level1b_file]
    stored = retrieve(inputs, covariance=True, output=tmp_path / "out.nc").load()
    xr.testing.assert_equal(stored, retrieve(inputs, covariance=True))
    variance = np.diagonal(stored.temperature_covariance, axis1=1, axis2=2)
    np.testing.assert_allclose(variance, stored.temperature_uncertainty**2)
    screened = gomosjax.screen(tmp_path / "out.nc")
    flagged = stored.temperature_validity.values > 0
    assert (
        flagged.any() and (np.isnan(screened.pressure) == flagged | np.isnan(stored.pressure)).all()
    )
    for kind, count in (("profiles", 3), ("kernels", 2)):
        assert len(gomosjax.plot(stored, kind, row=1, truth=simulation.truth).axes) == count
    for option in ({"fits": True}, {"error_budget": True}, {"lines": "a.par"}):
        with pytest.raises(InputError, match=f"temperature: {next(iter(option))} needs"):
            retrieve(inputs, **option)
