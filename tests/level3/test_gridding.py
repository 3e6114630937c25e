import numpy as np
import pytest
import xarray as xr
from ozone_support import (
    COLUMN,
    DENSITY,
    RATIO,
    cf_complaints,
    layered,
    rms,
    rows,
    sonde,
    true_columns_du,
)
from typer.testing import CliRunner

import gomosjax
from gomosjax import InputError, InputWarning
from gomosjax._cli import app
from gomosjax._files import lazy
from gomosjax._files.products import read_some
from gomosjax.validation import rows as pieces

pytestmark = pytest.mark.filterwarnings("ignore:::compliance_checker", "ignore::DeprecationWarning")


def totals(random, count):
    time = np.datetime64("2004-01-01") + random.uniform(0, 86400 * 90, count).astype(
        "timedelta64[s]"
    )
    place = random.uniform(-90, 90, count), random.uniform(-180, 180, count), time
    return rows(*place, **{COLUMN: (random.normal(300, 10, count), "DU")})


def test_means_are_those_of_pandas_and_their_errors_hold(tmp_path, monkeypatch, measured):
    monkeypatch.setattr(lazy, "LARGE_BYTES", 0)
    monkeypatch.setattr(pieces, "_PIECE_BYTES", 200_000)
    given = totals(np.random.default_rng(0), 40_000)
    for number in range(2):
        gomosjax.write(given.isel(time=slice(number, None, 2)), tmp_path / f"in/{number}.nc")
    assert not read_some(tmp_path / "in/0.nc", pieces.LAZILY)[COLUMN].variable._in_memory
    arguments = ["grid", tmp_path / "in", "-o", tmp_path / "out.nc", "--longitude-step", 20]
    assert (
        not CliRunner().invoke(app, [*map(str, arguments), "--attribute", "license=CC0"]).exit_code
    )
    found, table = gomosjax.read(tmp_path / "out.nc"), given.to_dataframe()
    cells = table.groupby([table.datetime.dt.month, table.latitude // 10, table.longitude // 20])
    for name, statistic in {
        "": "mean",
        "_uncertainty": "sem",
        "_standard_deviation": "std",
    }.items():
        np.testing.assert_allclose(
            found[COLUMN + name].values.ravel(), cells[COLUMN].agg(statistic)
        )
    np.testing.assert_array_equal(found["count"].values.ravel(), cells.size())
    assert rms((found[COLUMN] - 300) / found[f"{COLUMN}_uncertainty"]) == pytest.approx(1, abs=0.08)
    assert found.attrs["license"] == "CC0" and gomosjax.plot(found).axes
    assert not cf_complaints(tmp_path / "out.nc")


def test_date_line_poles_and_empty_months():
    time = np.array(["2004-01-31T23:59:59"] * 6 + ["2004-04-01", "NaT"], "datetime64[s]")
    place = [90, -90, 0, 0, 0, 91, 0, 0], [0, 0, 180, -180, 359, 0, 179.999, 0], time
    given = rows(
        *place, **{COLUMN: (np.arange(1.0, 9), "DU"), f"{COLUMN}_uncertainty": ([2.0], "DU")}
    )
    found = gomosjax.grid(given, latitude_step_deg=60, longitude_step_deg=90, screen=False)
    filled = found[COLUMN].to_series().dropna()
    assert [(t.month, *where, v) for (t, *where), v in filled.items()] == [
        (1, -60, 45, 2), (1, 0, -135, 3.5), (1, 0, -45, 5), (1, 60, 45, 1), (4, 0, 135, 7),
    ]  # fmt: skip
    assert list(found["count"].sum(["latitude", "longitude"])) == [5, 0, 0, 1]
    assert found[f"{COLUMN}_uncertainty"][0, 1, 0] == pytest.approx(2 / np.sqrt(2))
    daily = gomosjax.grid(given, period="day", least_count=2, screen=False)
    assert daily.sizes["time"] == 62 and daily[COLUMN].count() == 1 and "longitude" not in daily


def test_profiles_on_levels_and_layers(profiles, tmp_path):
    found = gomosjax.grid(profiles, altitude_km=[5, 30, 40]).sel(latitude=45).isel(time=0)
    expected = np.interp([30e3, 40e3], profiles.altitude[0], profiles[DENSITY][0])
    np.testing.assert_allclose(found[DENSITY], [np.nan, *expected])
    ratio = gomosjax.grid(profiles, variable=RATIO, pressure_hpa=[10, 1])
    assert 4 < ratio[RATIO].max() < 9 and ratio[RATIO].count() == 2
    assert gomosjax.grid(profiles, variable="NO2_number_density").NO2_number_density.count() < 31

    high = np.array([600, 500, 450, *np.geomspace(250, 0.1, 11)])
    nadir = [layered([true_columns_du()] * 3), layered(true_columns_du(high), high)]
    layers = gomosjax.grid(nadir).sel(latitude=45).isel(time=0)
    assert list(layers["count"][:3]) == [3, 4, 4]
    total = (layers[COLUMN] * layers["count"]).sum()
    assert total == pytest.approx(sum(each[COLUMN].sum() for each in nadir))
    for record in (ratio, gomosjax.grid(nadir), gomosjax.grid(profiles)):
        gomosjax.write(record, tmp_path / "a.nc")
        xr.testing.assert_equal(gomosjax.read(tmp_path / "a.nc"), record)
        assert gomosjax.plot(record).axes and not cf_complaints(tmp_path / "a.nc")


def test_bad_settings_and_inputs(profiles):
    given = totals(np.random.default_rng(0), 50)
    with pytest.warns(InputWarning, match="dataset 2: .*(profile|no variable)"):
        assert gomosjax.grid([given, layered(true_columns_du())])["count"].sum() == 50
    for settings, cause in [
        ({"latitude_step_deg": 7}, "must divide 180"),
        ({"period": "week"}, "day or month"),
        ({"altitude_km": [1], "pressure_hpa": [1]}, "either"),
        ({"altitude_km": [20e3]}, "-1 to 200 km"),
    ]:
        with pytest.raises(InputError, match=cause):
            gomosjax.grid(given, **settings)
    with pytest.raises(InputError, match="the limit is 100,000,000"), pytest.warns(InputWarning):
        gomosjax.grid(given, period="day", latitude_step_deg=0.1, longitude_step_deg=0.1)


def test_odd_but_sound_inputs(tmp_path):
    nadir = layered(true_columns_du())
    for odd in (nadir.isel(vertical=slice(None, None, -1)), nadir.transpose("vertical", ...)):
        xr.testing.assert_allclose(gomosjax.grid(odd), gomosjax.grid(nadir))
    upper = gomosjax.grid(nadir.isel(vertical=slice(4, None)), pressure_hpa=[1000, 70, 0.1])
    assert upper[COLUMN].count(["time", "latitude"]).values.tolist() == [0, 1]
    filled = rows(**{COLUMN: ([300.0, -999, 310, 0], "DU")})
    filled[f"{COLUMN}_uncertainty"] = (), 2.0, {"units": "DU"}
    with pytest.warns(InputWarning, match="is no total"):
        assert gomosjax.grid([filled, sonde(tmp_path)])[COLUMN].max() == 305
    assert "pressure" in gomosjax.grid([filled.isel(time=[1]), nadir]).dims
