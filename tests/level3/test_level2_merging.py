"""The MSR's correction, and the L2-L2 combination."""

from dataclasses import replace

import numpy as np
import pytest
from ozone_support import COLUMN, LAYERS_HPA, START, layered, rms, rows, true_columns_du
from support import write_recipe
from typer.testing import CliRunner

import gomosjax
from gomosjax import InputError, InputWarning, load_recipe
from gomosjax._cli import app
from gomosjax.level3 import msr as stations

MSR = load_recipe("msr").stations
BIAS = np.array([4.0, -2.0, 0.05, 0.4, 0.3])
MINUTE = np.timedelta64(60, "s")


def pixels(place, total, error=2.0, solar=40.0, viewing=0.0, kelvin=226.85):
    columns = {
        COLUMN: (total, "DU"),
        f"{COLUMN}_uncertainty": (error, "DU"),
        "solar_zenith_angle": (solar, "degree"),
        "viewing_zenith_angle": (viewing, "degree"),
        "O3_effective_temperature": (kelvin, "K"),
    }
    return rows(*place, **{name: (np.atleast_1d(v), units) for name, (v, units) in columns.items()})


def ground(place, total, site, sensor):
    days = rows(*place, **{COLUMN: (np.atleast_1d(total), "DU")})
    names = {"site_name": site, "sensor_name": sensor}
    return days.assign({k: ("time", np.broadcast_to(v, days.time.size)) for k, v in names.items()})


def network(random, sites=20, days=150):
    """Stations that come and go, each with an offset; half are Dobsons."""
    site = np.repeat(np.arange(sites), days)
    day = 100 * site + 5 * np.tile(np.arange(days), sites)
    north, east = np.linspace(-70, 70, sites)[site], np.linspace(-179.9, 179.9, sites)[site]
    time = np.datetime64("2003-01-01T12:00") + (1440 * day - 4 * east).astype("timedelta64[m]")
    solar = (
        40
        + 25 * np.cos(2 * np.pi * day / 365.25) * np.sign(north)
        + random.uniform(0, 15, site.size)
    )
    viewing, kelvin = (
        random.uniform(0, 55, site.size),
        250 - 0.5 * solar + random.normal(0, 4, site.size),
    )
    true, slant = random.normal(300, 30, site.size), 1 / np.cos(np.radians(solar))
    years = (time - np.datetime64("2000-01-01")) / np.timedelta64(31557600, "s")
    bias = np.c_[1 + 0 * true, slant - 1, viewing, years, kelvin - 226.85] @ BIAS
    seen = true + bias + random.normal(0, 1.5 * slant)
    measured = true + random.normal(0, 3, sites)[site] + random.normal(0, 1, site.size)
    measured /= np.where(site % 2, 1 - 0.0013 * (kelvin - 226.85), 1)
    sensor = np.where(site % 2, "Dobson Beck 1", "Brewer MKIII 2")
    satellite = pixels(
        (north + 0.3, east + 0.2, time + 90 * MINUTE), seen, 2.0, solar, viewing, kelvin
    )
    return satellite, ground((north, east, time), measured, site.astype(str), sensor), true


def test_bias_and_its_errors_over_many_networks(measured):
    random, scores, errors = np.random.default_rng(0), [], []
    for _ in range(100):
        satellite, days, true = network(random)
        found = stations.correct(stations.Pixels.of(satellite, MSR), stations.Ground.of(days), MSR)
        scores.append((found.bias.coefficients - BIAS) / np.sqrt(np.diag(found.bias.covariance)))
        errors.append(np.mean(found.rows["total"] - true) / rms(found.rows["correction_error"]))
    measured(
        f"{rms(scores, 0).round(2)}, mean {np.mean(scores, 0).round(2)}; level {rms(errors):.2f}"
    )
    assert np.abs(rms(scores, 0) - 1).max() < 0.2 and abs(rms(errors) - 1) < 0.25


def test_msr_from_the_command_line(tmp_path):
    satellite, days, true = network(np.random.default_rng(1))
    days[COLUMN][7] = 600
    other = satellite.assign({COLUMN: satellite[COLUMN].copy(data=satellite[COLUMN] + 10)})
    other["viewing_zenith_angle"][:] = 0
    far = satellite.assign(latitude=satellite.latitude.copy(data=satellite.latitude + 3))
    for name, dataset in {"a": satellite, "b": other, "far": far, "ground": days}.items():
        gomosjax.write(dataset, tmp_path / f"{name}.nc")
    files = [str(tmp_path / f"{name}.nc") for name in ("a", "b", "far", "ground", "out")]
    run = CliRunner().invoke(
        app, ["merge", *files[:3], "--recipe", "msr", "--ground", files[3], "-o", files[4]]
    )
    assert run.exit_code == 1 and "far: it has 0 overpasses" in run.output
    found = gomosjax.read(files[4])
    assert (np.diff(found.datetime) >= np.timedelta64(0)).all() and found.sizes[
        "time"
    ] == 2 * true.size
    means = found[COLUMN].groupby(found.sensor_index).mean().values
    assert abs(means - true.mean()).max() < 2 and np.ptp(means) < 0.1
    assert found.bias.sel(sensor="b", term="viewing") == 0
    assert 2 <= found.overpass_station_offset.isnull().sum() < 60 and gomosjax.plot(found).axes


def test_choice_of_the_overpass():
    noon = np.datetime64("2007-01-25T00:00")
    days = ground((0.0, 180.0, noon), 300.0, "here", "Brewer")
    minutes = np.array([0, 1, 100, 101, 13 * 60, 200])
    place = [0.1, 0.5, 0.6, 0.3, 0.0, 1.0], 179.95, noon + minutes * MINUTE
    given = pixels(place, 300.0, [3, 1, 1, 2, 0.1, 0.1])
    for rows_given, best in ((given, 3), (given.drop_vars(f"{COLUMN}_uncertainty"), 0)):
        pairs = stations.overpasses(
            stations.Pixels.of(rows_given, MSR), stations.Ground.of(days), 100
        )
        assert pairs.first.tolist() == [best]


def test_dobson_coefficient_follows_from_the_cross_sections(shared, measured):
    """For the wavelength pairs A and D, with Bass and Paur's, which the network uses."""
    table = gomosjax.read_cross_section(shared / "data/spectroscopy/libradtran/crs_o3_pab_cf.dat")
    kelvin = np.array([215.0, 240.0])
    absorbed = 0
    for nm, width, sign in ((305.5, 1.0, 1), (325.4, 2.9, -1), (317.6, 1.1, -1), (339.8, 3.0, 1)):
        slit = np.clip(1 - abs(table.wavelength_nm - nm - 0.09) / width, 0, 1)
        absorbed += sign * table.at_temperatures(kelvin) @ slit / slit.sum()
    per_k = np.diff(np.log(absorbed)).item() / 25
    measured(f"{100 * per_k:.3f} % a kelvin")
    assert per_k == pytest.approx(MSR.dobson_per_k, rel=0.07)


def test_real_dobson_comes_nearer_to_the_brewer_beside_it(shared, measured):
    days = gomosjax.convert(shared / "data/measured/total_ozone_ground")
    brewer, dobson = (
        days.isel(time=days.source_product == f"20171201_{n}_DWD-MOHP.csv") for n in ("010", "104")
    )
    satellite = pixels((47.81, 11.01, brewer.datetime.values), brewer[COLUMN].values, kelvin=215.0)
    settings = replace(MSR, terms=(), least_overpasses=5)
    found = stations.correct(
        stations.Pixels.of(satellite, settings), stations.Ground.of(dobson), settings
    )
    before = -gomosjax.compare(dobson, brewer).difference.mean().item()
    after = 100 * found.bias.coefficients[0] / found.passes["ground"].mean()
    measured(f"Brewer less Dobson {before:.1f} %, and {after:.1f} % at an assumed 215 K")
    assert abs(after) < before


def linear_retrieval(jacobian, measured, prior, covariance, extra=0):
    """In units of the noise; the last `extra` unknowns are not ozone."""
    posterior = np.linalg.inv(jacobian.T @ jacobian + np.linalg.inv(covariance))
    gain, own = posterior @ jacobian.T, slice(prior.size - extra)
    matrices = {
        "avk": gain @ jacobian,
        "covariance": posterior,
        "covariance_random": gain @ gain.T,
        "apriori_covariance": covariance,
    }
    kin = {name: matrix[own, own] for name, matrix in matrices.items()} | {"apriori": prior[own]}
    return (prior + gain @ (measured - jacobian @ prior))[own], kin


@pytest.mark.parametrize("channels", [4, 60])
@pytest.mark.parametrize("given", ["covariance_random", "covariance"])
def test_combination_is_the_joint_retrieval(channels, given, tmp_path, measured):
    random, true = np.random.default_rng(0), true_columns_du()
    size, index, extra = true.size, np.arange(true.size), int(given == "covariance")
    peaks = np.linspace(0, size, channels)[:, None]
    first = 30 * np.exp(-(((index - peaks) / 2.5) ** 2)) / true
    # The second has layers twice as thick, a prior of its own, and maybe an albedo to find.
    pairs, coarse_hpa = (
        np.minimum(index // 2, 5) == np.arange(6)[:, None],
        LAYERS_HPA[[0, 2, 4, 6, 8, 10, 13]],
    )
    second = np.c_[
        20 * np.exp(-np.abs(np.arange(6) - peaks / 4)) / (pairs @ true),
        random.normal(size=(channels, extra)),
    ]
    spectra = [
        k @ x + random.normal(size=channels)
        for k, x in ((first, true), (second, np.r_[pairs @ true, np.ones(extra)]))
    ]
    prior, other = 0.8 * true, np.r_[1.3 * pairs @ true, np.zeros(extra)]
    covariance = 0.09 * np.outer(prior, prior) * np.exp(-np.abs(index[:, None] - index) / 2)
    one, kin = linear_retrieval(first, spectra[0], prior, covariance)
    two, other_kin = linear_retrieval(
        second, spectra[1], other, np.diag((0.5 * other) ** 2 + (other == 0)), extra
    )
    unwanted = (
        f"{COLUMN}_covariance" if given == "covariance_random" else f"{COLUMN}_covariance_random"
    )
    inputs = layered(one, **kin), layered(two, coarse_hpa, (45.1, 0.0, START), **other_kin)
    found = gomosjax.merge([each.drop_vars(unwanted) for each in inputs], recipe="l2-l2").isel(
        time=0
    )

    both = np.block([[first, np.zeros((channels, extra))], [second[:, :6] @ pairs, second[:, 6:]]])
    whole = np.eye(size + extra)
    whole[:size, :size] = covariance
    joint, expected = linear_retrieval(
        both, np.concatenate(spectra), np.r_[prior, np.zeros(extra)], whole, extra
    )
    errors = [np.abs(found[COLUMN] / joint - 1).max().item()]
    for name in ("avk", "covariance"):
        errors.append(
            np.abs(found[f"{COLUMN}_{name}"] - expected[name]).max().item() / expected[name].max()
        )
    measured(f"{max(errors):.0e}")
    # The difference of up to 1e-11 is rounding, which varies between machines.
    assert max(errors) < 1e-10
    np.testing.assert_allclose(found.O3_subcolumn[0], joint[:2].sum())
    np.testing.assert_allclose(
        found.O3_subcolumn_uncertainty[0] ** 2, expected["covariance"][:2, :2].sum()
    )


def test_combination_with_a_total_and_with_failures(tmp_path):
    true = true_columns_du()
    prior, covariance, weights = (
        0.8 * true,
        np.diag((0.3 * true) ** 2),
        np.linspace(0.3, 1, true.size),
    )
    first = np.eye(true.size)[6:] / true[6:, None] * 50
    one, kin = linear_retrieval(first, first @ true, prior, covariance)
    profile = layered([one, np.nan * one, one], place=([45.0, 45, 0], 0.0, START), **kin)
    total = layered(true, apriori=1.1 * true, avk=weights)
    for suffix, du in {
        "": 1.1 * true.sum() - 0.1 * weights @ true,
        "_uncertainty_random": 2.0,
    }.items():
        total[COLUMN + suffix] = "time", [du], {"units": "DU"}
    found = gomosjax.merge([profile, total], recipe="l2-l2")
    both = np.vstack([first, weights / 2])
    np.testing.assert_allclose(
        found[COLUMN][0], linear_retrieval(both, both @ true, prior, covariance)[0]
    )
    assert (
        found.sizes["time"] == 2 and found[COLUMN][1].isnull().all() and gomosjax.plot(found).axes
    )
    assert list(found.status) == [0, 4]
    padded = gomosjax.merge(
        [profile.pad(vertical=(1, 0), vertical_2=(1, 0)), total], recipe="l2-l2"
    )
    np.testing.assert_allclose(padded[COLUMN][:, 1:], found[COLUMN])
    recipe = write_recipe(
        tmp_path, 'extends = "l2-l2"\ncombination.relative_sigma = 1.0\ncombination.components = 2'
    )
    assert 1.9 < gomosjax.merge([profile, total], recipe=recipe)[f"{COLUMN}_dfs"][0] < 2
    with (
        pytest.raises(InputError, match="none is usable"),
        pytest.warns(InputWarning, match="_avk"),
    ):
        gomosjax.merge([profile, layered(true)], recipe="l2-l2")
