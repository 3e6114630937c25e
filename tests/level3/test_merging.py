from dataclasses import replace

import jax
import numpy as np
import pytest
import xarray as xr
from ozone_support import COLUMN, DENSITY, LAYERS_HPA, RATIO, cf_complaints, record, rms, rows
from support import write_recipe
from typer.testing import CliRunner

import gomosjax
from gomosjax import InputError, InputWarning, load_recipe
from gomosjax._cli import app
from gomosjax._files import lazy
from gomosjax.level3 import anomalies
from gomosjax.level3.gop_ecv import Scaler

pytestmark = pytest.mark.filterwarnings("ignore:::compliance_checker", "ignore::DeprecationWarning")
ANOMALY = f"{COLUMN}_anomaly"


@pytest.fixture(scope="module")
def totals(shared):
    starts = {"GSG": "GSG", "SBUV": "sbuv", "NOAA": "total", "GTO": "GTO", "MSR": "toc"}
    folder = shared / "data/measured/total_ozone_l3"
    return {name: next(folder.glob(f"{start}*")) for name, start in starts.items()}


def seasons(random, months, *shape):
    phase = 2 * np.pi * np.arange(months).reshape(-1, *[1] * len(shape)) / 12
    return (
        300
        + 30 * np.sin(phase + random.uniform(0, 6, shape))
        + random.normal(0, 5, (months, *shape))
    )


def test_real_totals_follow_gto_ecv(totals, tmp_path, measured):
    inputs = [f"{name}={totals[name]}" for name in ("SBUV", "GSG", "NOAA")]
    options = ["--recipe", "gto-ecv", "--reference", "gsg", "-o", str(tmp_path / "a.nc")]
    assert not CliRunner().invoke(app, ["merge", *inputs, *options]).exit_code
    merged, published = gomosjax.read(tmp_path / "a.nc"), gomosjax.read(totals["GTO"])[COLUMN]
    percent = (100 * (merged[COLUMN] / published - 1)).sel(latitude=slice(-60, 60))
    raw = 100 * (gomosjax.read(totals["SBUV"])[COLUMN] / published - 1).sel(latitude=slice(-60, 60))
    measured(f"{rms(percent):.2f} % rms, mean {percent.mean():+.2f}; SBUV alone {rms(raw):.2f}")
    stated = (100 * merged[f"{COLUMN}_uncertainty"] / merged[COLUMN]).sel(percent.coords)
    measured(f"stated {rms(stated):.2f} %")
    assert rms(percent) < 1.3 and percent.count() > 7000
    assert percent.mean().item() == pytest.approx(-0.81, abs=0.1)
    # Our reading of table 2-1 is the published record's, which also lacks the polar caps.
    ours, theirs = (
        each.sel(time=slice("2005", "2018")).notnull().groupby("time.month").any()
        for each in (merged[COLUMN], published)
    )
    assert (ours == theirs).sel(latitude=slice(-85, 85)).all()
    assert not cf_complaints(tmp_path / "a.nc") and gomosjax.plot(merged).axes


def test_real_reanalysis_extends_the_record(totals, measured):
    merged = gomosjax.merge([totals["GSG"]], recipe="gto-ecv", reanalysis=totals["MSR"])
    assert str(merged.time[merged.from_reanalysis == 1][-1].values).startswith("1995-06")
    others = gomosjax.merge([totals["GSG"], totals["SBUV"]], recipe="gto-ecv")
    early = {"time": slice("1980", "1994"), "latitude": slice(-60, 60)}
    percent = 100 * (merged[COLUMN] / others[COLUMN] - 1).sel(early)
    measured(f"{rms(percent):.2f} % rms, mean {percent.mean():+.2f}")
    assert rms(percent) < 1.0 and abs(percent.mean()) < 0.5


def test_daily_totals_with_known_biases(tmp_path, monkeypatch, measured):
    monkeypatch.setattr(lazy, "LARGE_BYTES", 0)
    random, days = np.random.default_rng(0), 1461
    true = 300 + random.normal(0, 10, (days, 12, 4))
    years, north = np.arange(days)[:, None, None] / 365.25, np.linspace(-1, 1, 12)[:, None]
    bias = 1.03 + 0.02 * north * np.sin(2 * np.pi * years) + 0.01 * years
    first = record(true + random.normal(0, 6, true.shape), error=6.0, count=1, daily=True)
    second = record(bias * (true + random.normal(0, 2, true.shape)), error=2.0, count=9, daily=True)
    for number, part in enumerate((slice(700), slice(700, None))):
        gomosjax.write(second.isel(time=part), tmp_path / f"second/{number}.nc")
    merged = gomosjax.merge({"b": tmp_path / "second", "OMI": first}, recipe="gto-ecv")
    monthly = first[COLUMN].copy(data=true).resample(time="MS").mean()
    error = merged[COLUMN] - monthly
    ratio = rms(error / merged[f"{COLUMN}_uncertainty"])
    measured(f"{rms(error):.2f} DU, {ratio:.2f} of the uncertainty")
    assert merged.attrs["reference_sensor"] == "OMI" and merged["count"].max() == 310
    assert rms(error) < 0.6 and 0.9 < ratio < 1.1
    assert merged[COLUMN].sel(time="2001-06", latitude=[-67.5, -52.5, 82.5]).notnull().values[
        0, :, 0
    ].tolist() == [False, True, True]


def test_sensors_that_cannot_be_tied_are_reported():
    true = seasons(np.random.default_rng(0), 60, 6)
    sensors = {
        "good": record(true),
        "short": record(true[:10]),
        "coarse": record(true[:, :3]),
        "doubled": record(2 * true),
        "GOME": record(1.1 * true, "2000-01"),
    }
    with pytest.warns(InputWarning):
        merged = gomosjax.merge(sensors, recipe="gto-ecv")
    for cause in (
        "short: it overlaps the reference by 10",
        "coarse: its latitudes",
        "check the units",
    ):
        assert cause in merged.attrs["failed_inputs"]
    np.testing.assert_allclose(merged[COLUMN][:, 2], true[:, 2])
    assert list(merged.sensor) == ["good", "GOME"]
    for options, cause in [
        ({"recipe": "gop-ecv"}, "needs `total`"),
        ({"recipe": "megridop", "ground": "a"}, "takes no `ground`"),
        ({"recipe": "opera"}, "must be, or extend"),
        ({"recipe": "gto-ecv", "reference": "TOMS"}, "none of good"),
    ]:
        with pytest.raises(InputError, match=cause):
            gomosjax.merge(sensors, **options)
    with pytest.raises(InputError, match="a recipe for `merge`"):
        gomosjax.retrieve("a.N1", recipe="msr")


def test_equations_4_2_to_4_4_by_hand():
    settings = load_recipe("megridop").anomalies
    value, error = np.array([90.0, 110, 100]), np.array([3.0, 4, 12])
    found = anomalies.deseasonalise(value, error, np.zeros(3, int), np.ones(3, bool), settings)
    np.testing.assert_allclose(found.anomaly, [-0.1, 0.1, 0], atol=1e-15)
    np.testing.assert_allclose(found.error, value / 100 * np.hypot(error / value, 13 / 3 / 100))
    values = np.array([[0.0, 0.0, 0.1], [1, 1, np.nan], [3, np.nan, np.nan]])
    errors = np.array([[1.0, 1, 2], [9, 2, 5], [1, 7, 5]])
    expected = [np.sqrt(83 / 3 + 5 / 9), 1.5, 2]
    np.testing.assert_allclose(anomalies.merged_error(values, errors), expected)


@pytest.fixture(scope="module")
def gozcards(shared):
    whole = gomosjax.convert(shared / "data/measured/limb/gozcards")
    return whole.drop_vars(["count", f"{RATIO}_standard_deviation"]).sel(pressure=slice(101, 0.9))


def split(gozcards, random, drift):
    """Offsets of up to 8 %, gaps, noise, and the last sensor drifting by so much a decade."""
    sensors, true = {}, gozcards[RATIO]
    for name, years, factor, noise, slope in [
        ("A", ("1984", "2005"), 1.0, 0.02, 0),
        ("B", ("1991", "2012"), 1.08, 0.02, 0),
        ("C", ("2001", "2012"), 0.95, 0.015, 0),
        ("D", ("1996", "2010"), 1.03, 0.02, drift),
    ]:
        own = true.sel(time=slice(*years))
        decades = (own.time - own.time.mean()) / np.timedelta64(3652, "D")
        seen = factor * own * (1 + slope * decades) * (1 + random.normal(0, noise, own.shape))
        seen = seen.where(random.random(own.shape) > 0.1).where(
            own.time.dt.year != int(years[0]) + 3
        )
        variables = {RATIO: seen, f"{RATIO}_uncertainty": noise * factor * own}
        sensors[name] = gozcards.sel(time=own.time).assign(
            {k: v.assign_attrs(units="ppmv") for k, v in variables.items()}
        )
    return sensors


def test_split_gozcards_is_restored(gozcards, tmp_path, measured):
    merged = gomosjax.merge(split(gozcards, np.random.default_rng(0), 0.1), recipe="sage-cci-omps")
    true = gozcards[RATIO].sel(time=merged.time)
    score = (merged[RATIO] - true) / merged[f"{RATIO}_uncertainty"]
    cycle = merged[f"{RATIO}_seasonal_cycle"].sel(month=merged.time.dt.month)
    alone = (merged[RATIO] - true) / (cycle * merged[f"{RATIO}_anomaly_uncertainty"])
    within = float((abs(score) < 2).sum() / score.count())
    measured(
        f"median {100 * abs(merged[RATIO] / true - 1).median():.2f} %; score {rms(score):.2f},"
        f" {100 * within:.1f} % within 2 sigma; over equation 4-4 alone {rms(alone):.2f}; "
        f"{100 * float(score.count() / true.count()):.0f} % restored"
    )
    assert 0.95 < rms(score) < 1.1 and within > 0.94 and score.count() > 0.85 * true.count()
    assert abs(merged[RATIO] / true - 1).median() < 0.018
    assert rms(alone) == pytest.approx(2.3, rel=0.1)
    error = (
        (merged[RATIO] / true - 1).sel(time=slice("1996", "2010")).mean(["pressure", "latitude"])
    )
    drift = 120 * np.polyfit(np.arange(error.size), error, 1)[0]
    measured(f"drift left {100 * drift:.2f} % a decade, of 10")
    assert abs(drift) < 0.025

    gomosjax.write(merged, tmp_path / "a.nc")
    xr.testing.assert_equal(gomosjax.read(tmp_path / "a.nc"), merged)
    assert not cf_complaints(tmp_path / "a.nc") and gomosjax.plot(merged, altitudes_km=[40]).axes


@pytest.mark.filterwarnings("ignore")
def test_lotus_regression_takes_the_file_as_it_is(tmp_path):
    regression = pytest.importorskip("LOTUS_regression.regression", reason="needs the dev extra")
    predictors = pytest.importorskip("LOTUS_regression.predictors").load_data(
        "pred_baseline_pwlt.csv"
    )
    random = np.random.default_rng(0)
    trend = 1 + 0.03 * predictors["1990":"2015"].linear_post.values[:, None, None]
    true = trend * np.tile(seasons(random, 12, 2, 3), (26, 1, 1))
    sensors = [
        record(
            true[part] * (1 + random.normal(0, 0.005, true[part].shape)), start, 1.5, hpa=LAYERS_HPA
        )
        for part, start in ((np.s_[:216], "1990-01"), (np.s_[120:], "2000-01"))
    ]
    gomosjax.write(gomosjax.merge(sensors, recipe="sage-cci-omps"), tmp_path / "a.nc")
    with xr.open_dataset(tmp_path / "a.nc") as file:
        # Version 0.8.3 fails in its step for autocorrelation, on any data, with NumPy 2.4.
        sigma = file[f"{ANOMALY}_uncertainty"]
        fit = regression.regress_all_bins(
            predictors, file[ANOMALY], sigma=sigma, do_autocorrelation=False
        )
    np.testing.assert_allclose(fit.linear_post, 0.03, atol=0.003)


def test_megridop_from_single_profiles(tmp_path):
    random, count, km = np.random.default_rng(0), 6000, np.arange(8.0, 53, 2)

    def sensor(factor, year, years):
        day = random.uniform(0, 365.25 * years, count)
        time = np.datetime64(f"{year}-01-01") + (86400 * day).astype("timedelta64[s]")
        season = factor * (1 + 0.2 * np.cos(2 * np.pi * day / 365.25))[:, None]
        density = (1e12 + 1e10 * km) * season * (1 + random.normal(0, 0.03, (count, km.size)))
        return rows(
            5.0,
            random.uniform(170, 190, count),
            time,
            altitude=(km[None], "km"),
            O3_number_density=(density, "molec/cm3"),
        )

    sensors = {
        "OMPS": sensor(1.1, 2010, 6),
        "MLS": sensor(1.0, 2005, 9),
        "GOMOS": sensor(0.9, 2005, 7),
    }
    merged = gomosjax.merge(sensors, recipe="megridop")
    assert list(merged.cycle_period) == ["2005-01 to 2011-12", "whole record", "2005-01 to 2011-12"]
    cells = merged.sel(latitude=5, longitude=[-170, 170])
    offsets = cells[f"{DENSITY}_sensor_offset"]
    assert offsets.sel(sensor="OMPS").all() and not offsets.sel(sensor="GOMOS").any()
    true = (1e12 + 1e10 * cells.altitude) * (
        1 + 0.2 * np.cos(2 * np.pi * (cells.time.dt.month - 0.5) / 12)
    )
    assert rms(cells[DENSITY] / true - 1) < 0.01
    assert merged[DENSITY].count() == cells[DENSITY].count() == 11 * 12 * 41 * 2


def test_cycle_of_one_sensor_at_the_level_of_others():
    true = seasons(np.random.default_rng(0), 84, 3)
    flat = true / np.tile(true.reshape(7, 12, 3).mean(axis=0), (7, 1)) * true.mean(axis=0)
    sensors = {"OSIRIS": record(flat, "2005-01"), "MIPAS": record(1.1 * true, "2005-01")}
    merged = gomosjax.merge(sensors, recipe="sage-cci-omps")
    np.testing.assert_allclose(merged[COLUMN], true)
    assert merged[f"{ANOMALY}_uncertainty"].isnull().all()


def test_networks_learn_how_profiles_vary():
    random, base = np.random.default_rng(0), np.array([[30.0, 150, 100], [30, 20, 100]])
    slopes, change = np.array([[0.1, 0.9, 0.0], [0.0, 0.3, 0.7]]), random.normal(0, 10, (2, 500, 1))
    profiles = (base[:, None] + change * slopes[:, None]).reshape(-1, 3)
    settings = load_recipe("gop-ecv").scaling
    scaler = Scaler.trained(profiles, base.repeat(500, axis=0), replace(settings, classes=2))
    classes = scaler.classify(base)
    np.testing.assert_allclose(scaler.derivatives(base, classes), slopes, atol=0.02)
    shape = jax.tree.map(lambda x: x[classes[0]] if hasattr(x, "shape") else x, scaler.shapes)
    at = jax.numpy.asarray(280.0)
    np.testing.assert_allclose(
        shape.derivative(at), (shape(at + 1e-3) - shape(at - 1e-3)) / 2e-3, atol=1e-8
    )


@pytest.mark.parametrize("held_out", [("2006", "2015"), ("1985", "1994")])
def test_gop_ecv_predicts_held_out_years(held_out, shared, tmp_path, measured):
    """Those years hold the others' climatology, and get nothing but their true totals."""
    sbuv = gomosjax.convert(shared / "data/measured/nadir_profile_l3")
    true = sbuv[COLUMN].sel(time=slice(*held_out))
    period = ("1979-01", "2005-12") if held_out[0] == "2006" else ("1995-01", "2015-12")
    usual = sbuv[COLUMN].sel(time=slice(*period)).groupby("time.month").mean()
    usual = usual.sel(month=true.time.dt.month).drop_vars("month") + 0 * true
    given = sbuv.copy(deep=True)
    given[COLUMN].loc[{"time": true.time}] = usual
    total = record(sbuv[COLUMN].sum("pressure", skipna=False).values, "1978-01")
    recipe = write_recipe(
        tmp_path, f'extends = "gop-ecv"\nscaling.training_period = {list(period)}'
    )
    merged = gomosjax.merge([given], recipe=recipe, total=total)
    found, target = merged[COLUMN].sel(time=true.time), total[COLUMN].sel(time=true.time)
    uniform = usual * target / usual.sum("pressure") + 0 * found
    misfit = abs(found.sum("pressure", skipna=False) / target - 1).max().item()
    errors = [rms(each + 0 * found - true) for each in (found, uniform, usual)]
    measured("{:.2f} DU; even scaling {:.2f}; none {:.2f}".format(*errors) + f"; {misfit:.0e}")
    # The misfit of 1e-15 is a few roundings, which vary between machines.
    assert misfit < 1e-14 and rms(found - true) < rms(uniform - true)
    figures_du = {"2006": (1.14, 1.15, 2.00), "1985": (1.32, 1.38, 2.20)}
    assert errors == pytest.approx(figures_du[held_out[0]], rel=0.05)
    assert found.count() > 0.98 * usual.count() and merged.profile_class.max() == 11
    gomosjax.write(merged, tmp_path / "a.nc")
    assert not cf_complaints(tmp_path / "a.nc")


def test_gop_ecv_with_published_totals(shared, totals):
    sbuv = gomosjax.convert(shared / "data/measured/nadir_profile_l3").drop_vars(
        "O3_total_column_number_density"
    )
    late = sbuv.sel(time=slice("2000", None))
    sensors = {
        "early": sbuv.sel(time=slice("2003")),
        "late": late.assign({COLUMN: late[COLUMN].copy(data=late[COLUMN] + 1)}),
    }
    merged = gomosjax.merge(sensors, recipe="gop-ecv", total=totals["GTO"])
    target = gomosjax.read(totals["GTO"])[COLUMN]
    assert abs(merged[COLUMN].sum("pressure", skipna=False) / target - 1).max() < 1e-3
    assert rms((merged[f"{COLUMN}_unscaled"] - sbuv[COLUMN]).isel(pressure=-1)) < 0.05
    assert merged[COLUMN].sel(time="1990").isnull().all()


def test_periods_and_uneven_sampling_bias_no_factor(tmp_path):
    true = 300 + 30 * np.sin(np.arange(1461) / 58)[:, None] + np.zeros(4)
    first, second = record(true.copy(), daily=True), record(true.copy(), daily=True)
    first[COLUMN][1096:] *= 0.9
    second[COLUMN][(second.time.dt.day > 10) & (second.time.dt.year < 2003)] = np.nan
    recipe = write_recipe(
        tmp_path, 'extends = "gto-ecv"\nsensors.A.period = ["2000-01", "2002-12"]'
    )
    merged = gomosjax.merge({"A": first, "B": second}, recipe=recipe)
    np.testing.assert_allclose(merged.adjustment_factor.sel(sensor="B"), 1)


@pytest.mark.parametrize("name", ["MIPAS", "SAGE-II", "other"])
def test_a_skipped_sensor_changes_nothing(name):
    true = seasons(np.random.default_rng(0), 84, 3)
    filled = np.where(np.arange(84)[:, None] == 5, -999, 1.1 * true)
    good = {"A": record(true, error=1.0), "B": record(filled, error=1.0)}
    odd = record(2 * true[:6], error=1.0)
    if name == "other":
        odd[f"{COLUMN}_uncertainty"].attrs["units"] = "%"
    with pytest.warns(InputWarning):
        merged = gomosjax.merge(good | {name: odd}, recipe="sage-cci-omps")
    xr.testing.assert_allclose(merged, gomosjax.merge(good, recipe="sage-cci-omps"))
    np.testing.assert_allclose(merged[COLUMN], true, rtol=5e-3)


def test_masked_counts_erase_nothing():
    whole = record(seasons(np.random.default_rng(0), 36, 4), count=3)
    merged = gomosjax.merge([whole, whole.where(whole.latitude < 0)], recipe="gto-ecv")
    assert merged["count"][0, 1:3].values.tolist() == [6, 3]
