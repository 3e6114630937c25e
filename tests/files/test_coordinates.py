"""Selection by time and altitude, and the ways of using a product that must survive it."""

import copy
import datetime
import pickle
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import gomosjax
from gomosjax import validation
from gomosjax._files import lazy
from gomosjax._files.coordinates import without_coordinates

SAMPLES = Path(__file__).parents[1] / "released/format-1"
ROWS = [
    "profiles.nc", "profiles-harp.nc", "screened.nc", "temperature.nc", "limb-profile.nc", "parts",
    "nadir-profile.nc", "nadir-total.nc", "thermal-profile.nc", "sonde.nc", "harmoz-alt.nc",
]  # fmt: skip
OZONE, NAN = "O3_number_density", np.nan
TIMES = np.array(
    ["2007-02-01T06:00", "2007-01-11T23:00", "NaT", "2007-01-11T01:00", "2007-01-11T23:00"],
    "datetime64[ns]",
)
# The third row has failed, and the fourth ends low.
KM = np.array(
    [
        [10, 20, 30, 40],
        [19, 29, 39, 49],
        [NAN, NAN, NAN, NAN],
        [12, 21, NAN, NAN],
        [11, 22, 33, 44],
    ]
)


def plain(times=TIMES, km=KM):
    """Ozone is ten times the row's number plus the level's."""
    dims, ozone = ("time", "vertical"), 10.0 * np.arange(5)[:, None] + np.arange(4) + 0 * km
    return xr.Dataset(
        {
            "datetime": ("time", times),
            "latitude": ("time", [50.0, -20.0, NAN, 10.0, 70.0], {"units": "degree_north"}),
            "source_product": ("time", list("abcde")),
            "altitude": (dims, 1e3 * km, {"units": "m"}),
            OZONE: (dims, ozone, {"units": "molec/cm3"}),
            f"{OZONE}_validity": (dims, np.zeros(km.shape, np.int8)),
            f"{OZONE}_avk": ((*dims, "vertical_2"), np.tile(np.eye(4), (5, 1, 1))),
        }
    )


@pytest.fixture
def product():
    return gomosjax.convert(plain())


@pytest.fixture(params=["dataset", "array"])
def select(request, product):
    """Selects ozone, from the dataset or from its variable."""
    if request.param == "dataset":
        return lambda **labels: product.sel(**labels)[OZONE]
    return product[OZONE].sel


@pytest.mark.parametrize(
    ("labels", "rows"),
    [
        ({"datetime": "2007-01-11"}, [1, 3, 4]),
        ({"datetime": "2007-02"}, [0]),
        ({"datetime": "2007-01-12T01:00+02:00"}, [1, 4]),
        ({"datetime": TIMES[0]}, 0),
        ({"datetime": TIMES[1]}, [1, 4]),
        ({"datetime": datetime.datetime(2007, 1, 11, 1)}, 3),
        ({"datetime": TIMES[[3, 0]]}, [3, 0]),
        ({"datetime": slice("2007-01-11T12", "2007-02-01")}, [0, 1, 4]),
        ({"datetime": slice(None, TIMES[3])}, [3]),
        ({"datetime": slice(None)}, [0, 1, 3, 4]),
        ({"datetime": slice("2008", None)}, []),
        ({"datetime": "2007-01-12", "method": "nearest"}, 1),
        ({"datetime": "2007-01-12", "method": "nearest", "tolerance": "1h"}, 1),
        ({"datetime": ["2009", "2001"], "method": "nearest"}, [0, 3]),
        ({"datetime": xr.DataArray(TIMES[[3, 0]], dims="time"), "method": "nearest"}, [3, 0]),
    ],
)
def test_rows_are_selected_by_time(product, select, labels, rows):
    xr.testing.assert_identical(select(**labels), product[OZONE].isel(time=rows))
    if labels["datetime"].__class__ is not slice or labels["datetime"] != slice(None):
        as_time = {"time" if name == "datetime" else name: each for name, each in labels.items()}
        xr.testing.assert_identical(select(**as_time), product[OZONE].isel(time=rows))


def test_altitude_is_selected_in_its_own_unit(select):
    for metres, km in [
        ({"altitude": 30e3, "tolerance": 3000}, {"altitude_km": 30, "tolerance": 3}),
        ({"altitude": [20e3, 30e3]}, {"altitude_km": [20, 30]}),
        ({"altitude": slice(20e3, None)}, {"altitude_km": slice(20, None)}),
    ]:
        found, expected = (select(**each, method="nearest") for each in (metres, km))
        xr.testing.assert_identical(found, expected)
    with pytest.raises(ValueError, match="altitude is in m; for km, select by altitude_km"):
        select(altitude=30, method="nearest")
    with pytest.raises(ValueError, match="one of time and datetime"):
        select(time="2007", datetime="2007")


@pytest.mark.parametrize(
    ("labels", "km", "ozone"),
    [
        ({"method": "nearest"}, [30, 29, NAN, 21, 33], [2, 11, NAN, 31, 42]),
        ({"method": "nearest", "tolerance": 3}, [30, 29, NAN, NAN, 33], [2, 11, NAN, NAN, 42]),
        ({}, [30, NAN, NAN, NAN, NAN], [2, NAN, NAN, NAN, NAN]),
    ],
)
def test_each_row_gives_its_own_level_and_says_which(select, labels, km, ozone):
    found = select(altitude_km=30, **labels)
    assert found.dims == ("time",)
    assert (found.units, found.altitude_km.units) == ("molec/cm3", "km")
    np.testing.assert_array_equal(found.altitude_km, km)
    np.testing.assert_array_equal(found, ozone)
    np.testing.assert_array_equal(found.time_utc, TIMES)


def test_a_row_without_the_level_keeps_what_is_not_a_profile(product):
    found = product.sel(altitude_km=30, method="nearest", tolerance=2).isel(time=3)
    assert found.latitude == 10
    for name in ("altitude", f"{OZONE}_validity", f"{OZONE}_avk"):
        assert found[name].isnull().all()


def test_several_heights_and_one_for_each_row(select):
    found = select(altitude_km=[40, 20], method="nearest", tolerance=2)
    assert found.dims == ("time", "vertical")
    np.testing.assert_array_equal(found, [[3, 1], [12, 10], [NAN, NAN], [NAN, 31], [NAN, 41]])
    own = xr.DataArray([10, 50, 10, NAN, 20], dims="time")
    np.testing.assert_array_equal(select(altitude_km=own, method="nearest"), [0, 13, NAN, NAN, 41])


def test_a_span_of_heights_holds_nothing_from_outside_it(select):
    found = select(altitude_km=slice(20, 39))
    expected = [[20, 30], [29, 39], [NAN, NAN], [21, NAN], [22, 33]]
    np.testing.assert_array_equal(found.altitude_km, expected)
    found = select(altitude_km=slice(None, 20))
    np.testing.assert_array_equal(found, [[0, 1], [10, NAN], [NAN, NAN], [30, NAN], [40, NAN]])


def test_one_row_and_both_coordinates_at_once(product, select):
    row = product.isel(time=3)
    assert row.sel(altitude_km=30, method="nearest")[OZONE] == 31
    assert row[OZONE].sel(altitude_km=slice(15, 40)).values.tolist() == [31]
    assert row[OZONE].sel(altitude_km=[21, 12]).values.tolist() == [31, 30]
    assert select(time=1, altitude_km=30, method="nearest") == 11
    assert select(datetime="2007-03", altitude_km=30, method="nearest") == 2
    january = select(datetime=slice("2007-01", "2007-01"), altitude_km=30, method="nearest")
    assert january.values.tolist() == [11, 31, 42]
    assert not select(datetime=slice("2008", None), altitude_km=30, method="nearest").size
    assert not select(time=0, altitude_km=30, drop=True).coords


@pytest.mark.parametrize(
    ("labels", "error", "text"),
    [
        ({"datetime": "2008"}, KeyError, "no row has the datetime 2008"),
        ({"datetime": "2008", "method": "nearest", "tolerance": "1D"}, KeyError, "within 1D"),
        ({"datetime": 0}, TypeError, "row numbers"),
        ({"datetime": "2007", "method": "pad"}, ValueError, "must be 'nearest'"),
        ({"altitude_km": 31}, KeyError, "try method='nearest'"),
        ({"altitude_km": 90, "method": "nearest", "tolerance": 5}, KeyError, "within 5 km"),
        ({"altitude_km": 30, "tolerance": 5}, ValueError, "needs method"),
        ({"altitude_km": slice(10, 40, 2)}, ValueError, "step"),
        ({"altitude_km": 30, "vertical": 0}, ValueError, "no dimension vertical"),
    ],
)
def test_what_cannot_be_selected_says_why(select, labels, error, text):
    with pytest.raises(error, match=text):
        select(**labels)


@pytest.mark.parametrize(
    "change",
    [
        lambda rows: rows.where(rows.notnull()),
        lambda rows: 2 * rows / 2,
        lambda rows: np.abs(rows).clip(0).round().astype(float),
        lambda rows: rows.transpose("vertical", ...),
        lambda rows: rows.sortby("time_utc"),
        lambda rows: rows.dropna("time", how="all"),
        lambda rows: xr.concat([rows.isel(time=0), rows.isel(time=1)], "time"),
        lambda rows: rows.groupby("time_utc.month")[2],
        lambda rows: pickle.loads(pickle.dumps(rows)),
        copy.deepcopy,
    ],
)
def test_selection_outlasts_other_operations(product, change):
    for rows in (product[[OZONE]], product[OZONE]):
        found = change(rows).sel(datetime="2007-03", altitude_km=31, method="nearest")
        assert (found[OZONE] if isinstance(found, xr.Dataset) else found) == 2


def test_grouping_and_drawing_use_the_coordinates(product):
    from matplotlib.figure import Figure

    monthly = product[OZONE].groupby("time_utc.month").mean()
    assert monthly.sel(month=2).values.tolist() == [0, 1, 2, 3]
    (line,) = product[OZONE].isel(time=0).plot(y="altitude_km", ax=Figure().subplots())
    np.testing.assert_array_equal(line.get_ydata(), KM[0])


def by_time(rows):
    return rows.isel(time=[3, 1, 0]).assign_coords(time=lambda chosen: chosen.datetime)


def swapped(rows):
    return rows.swap_dims(time="datetime").isel(datetime=[3, 1, 0])


RELEASED_IDIOMS = {
    "row by number": lambda a, b: a.sel(time=0)[OZONE],
    "row numbers": lambda a, b: a.time,
    "mean altitude": lambda a, b: a.mean("time").altitude,
    "masked altitude": lambda a, b: a.where(a[OZONE] > 11).altitude,
    "dropped rows": lambda a, b: a.where(a.latitude > 0, drop=True).altitude,
    "difference": lambda a, b: a[OZONE] - b[OZONE],
    "difference of datasets": lambda a, b: (a[["altitude"]] - b[["altitude"]]).altitude,
    "difference of times": lambda a, b: a.datetime - b.datetime,
    "difference from one row": lambda a, b: a[OZONE] - a[OZONE].isel(time=0),
    "transposed": lambda a, b: a[OZONE].T + b[OZONE],
    "comparison": lambda a, b: a.altitude < b.altitude,
    "choice": lambda a, b: xr.where(a.latitude > 0, a.altitude, b.altitude),
    "another's mask": lambda a, b: b.altitude.where(a.latitude > 0, a.altitude),
    "aligned": lambda a, b: xr.align(a, b, join="exact")[1].datetime,
    "assigned": lambda a, b: a.assign(other=b.altitude).other,
    "joined": lambda a, b: xr.concat([a, b], "time").datetime,
    "joined rows": lambda a, b: xr.concat([a.isel(time=0), b.isel(time=1)], "time").datetime,
    "one row": lambda a, b: a.isel(time=0).expand_dims("time").datetime,
    "stacked": lambda a, b: xr.concat([a.altitude, b.altitude], "recipe"),
    "sorted": lambda a, b: a.sortby("datetime").altitude,
    "binned": lambda a, b: a.groupby_bins("latitude", [-90, 0, 90]).mean().altitude,
    "binned by height": lambda a, b: a[OZONE].groupby_bins(a.altitude, [0, 25e3, 5e4]).mean(),
    "swapped": lambda a, b: swapped(a).sel(datetime="2007-01-11").altitude,
    "resampled": lambda a, b: swapped(a).altitude.resample(datetime="MS").mean(),
    "indexed": lambda a, b: a.set_index(time="datetime").sel(time=TIMES[0]).altitude,
    "aligned by time": lambda a, b: by_time(a).altitude - by_time(a).altitude[1:],
    "reindexed": lambda a, b: by_time(a).reindex(time=TIMES[:2]).altitude,
    "on altitude": lambda a, b: (
        a.isel(time=0).swap_dims(vertical="altitude")[OZONE].interp(altitude=25e3)
    ),
    "without times": lambda a, b: a.drop_vars("datetime")[OZONE],
    "without altitudes": lambda a, b: a.drop_vars("altitude")[OZONE],
    "table": lambda a, b: a[["datetime", OZONE]].to_dataframe()[["datetime", OZONE]].to_xarray(),
    "pickled": lambda a, b: pickle.loads(pickle.dumps(a)).datetime,
}


@pytest.mark.parametrize("name", RELEASED_IDIOMS)
def test_released_idioms_give_what_they_gave(name):
    before = plain(), plain(TIMES + np.timedelta64(1, "h"), KM + 0.5)
    expected, found = (
        RELEASED_IDIOMS[name](*pair) for pair in (before, map(gomosjax.convert, before))
    )
    if isinstance(found, xr.Dataset):
        xr.testing.assert_equal(found, expected)
    else:
        xr.testing.assert_equal(found.variable, expected.variable)


def stored(path):
    with netCDF4.Dataset(path) as file:
        return [(n, v.dimensions, v.ncattrs()) for n, v in file.variables.items()], file.ncattrs()


@pytest.mark.parametrize("name", ROWS)
def test_every_kind_of_rows_has_the_coordinates_and_no_file_has(name, tmp_path):
    found = gomosjax.read(SAMPLES / name)
    assert set(found.coords) == {"time_utc", "altitude_km"}
    assert Path(found.encoding["source"]) == SAMPLES / name
    layered = "altitude" not in found
    km = found.altitude_bounds.values.mean(axis=2) if layered else found.altitude.values / 1e3
    np.testing.assert_array_equal(found.altitude_km, km)
    chosen = found.sel(altitude_km=km[0, 2], method="nearest").isel(time=0)
    xr.testing.assert_equal(chosen, found.isel(time=0, vertical=2))
    for write in (gomosjax.write, lambda rows, path: rows.to_netcdf(path)):
        write(found, tmp_path / "with.nc")
        write(without_coordinates(found), tmp_path / "without.nc")
        assert stored(tmp_path / "with.nc") == stored(tmp_path / "without.nc")
    gomosjax.write(found, tmp_path / "first.nc")
    first = gomosjax.read(tmp_path / "first.nc")
    xr.testing.assert_equal(first, found)
    gomosjax.write(first, tmp_path / "second.nc")
    xr.testing.assert_identical(gomosjax.read(tmp_path / "second.nc"), first)


@pytest.mark.parametrize("name", ["level1b", "nadir-spectra", "limb-spectra", "gridded"])
def test_spectra_and_records_stay_plain(name):
    found = gomosjax.read(SAMPLES / f"{name}.nc")
    assert type(found) is xr.Dataset
    assert not {"time_utc", "altitude_km"} & set(found.coords)


def test_the_users_own_altitude_km_is_written(product, tmp_path):
    product["altitude_km"] = product.altitude / 1e3 + 1
    gomosjax.write(product, tmp_path / "own.nc")
    np.testing.assert_array_equal(gomosjax.read(tmp_path / "own.nc").altitude_km, KM + 1)


def test_convert_derives_the_coordinate_afresh(product):
    product["altitude"] = product.altitude.copy(data=1e3 * (KM + 1))
    np.testing.assert_array_equal(gomosjax.convert(product).altitude_km, KM + 1)


def test_parts_are_read_only_as_far_as_a_selection_needs(monkeypatch):
    names, read = [], lazy._Array._read
    monkeypatch.setattr(lazy._Array, "_read", lambda a, key: names.append(a.name) or read(a, key))
    found = gomosjax.read(SAMPLES / "parts")
    assert not names
    found.sel(datetime=slice("2000", None)).sel(altitude_km=30, method="nearest")
    assert set(names) == {"datetime", "altitude"}
    xr.testing.assert_identical(pickle.loads(pickle.dumps(found)), found)


def grid_of(rows):
    return gomosjax.grid(rows, altitude_km=[20, 30]).drop_attrs()


FUNCTIONS = {
    "screen": gomosjax.screen,
    "report": lambda rows: gomosjax.screening_report(gomosjax.screen(rows)),
    "convert": lambda rows: gomosjax.convert([rows, rows], quantity="volume_mixing_ratio"),
    "harmoz": lambda rows: gomosjax.convert(rows, to="harmoz-alt").drop_attrs(),
    "compare": lambda rows: gomosjax.compare(rows, rows),
    "grid": grid_of,
    "collocate": lambda rows: validation.collocate(rows, rows, distance_km=1, hours=1),
    "to_quantity": lambda rows: validation.to_quantity(rows, "partial_pressure"),
    "regrid": lambda rows: validation.regrid(rows, altitude_km=[20, 30]),
    "smooth": lambda rows: validation.smooth(rows.isel(time=0), rows),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_give_the_same_with_and_without_the_coordinates(name):
    rows = gomosjax.read(SAMPLES / "profiles.nc")
    found, expected = (FUNCTIONS[name](each) for each in (rows, without_coordinates(rows)))
    xr.testing.assert_identical(without_coordinates(found), without_coordinates(expected))


def test_regridded_profiles_have_their_new_altitudes():
    rows = validation.regrid(gomosjax.read(SAMPLES / "sonde.nc"), altitude_km=[5, 10, 15])
    assert rows.sel(altitude_km=slice(8, 20)).altitude_km.values.tolist() == [[10, 15]]


def test_a_selected_row_can_be_plotted():
    rows = gomosjax.read(SAMPLES / "profiles.nc")
    row = rows.sel(datetime="2007", method="nearest").sel(altitude_km=slice(0, 60))
    assert gomosjax.plot(row, truth=rows).axes


def test_variables_go_into_a_dataset_that_has_its_own_datetime(profiles, simulation):
    other = xr.Dataset({"datetime": simulation.truth.datetime.variable})
    assert "datetime" in profiles.data_vars
    assert "latitude" in other.assign(profiles[["datetime", "latitude"]])
    other["ozone"] = profiles.O3_number_density
    assert "datetime" in other.data_vars
