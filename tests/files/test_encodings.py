"""However a file spells its units, counts its time or marks its gaps, the values are the same."""

import netCDF4
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from ozone_support import COLUMN, DENSITY

import gomosjax
from gomosjax import InputError
from gomosjax._files.units import converted, scale_between

NOON = np.datetime64("2019-06-11T12:00", "ns")
TIMES = {
    "days since 2000-01-01": 7101.5,
    "day since 2019-6-11": 0.5,
    "Hours since 2019-06-11T00:00:00Z": 12,
    "hours since 2019-06-11 00:00:00 -06:00": 6,
    "h since 2019-06-11 06": 6,
    "min since 2019-06-11 17:00:00.0+0530": 30,
    "milliseconds since 2019-06-11 00:00 UTC": 43.2e6,
    "microseconds since 2019-06-11": 43.2e9,
    "nanoseconds since 2019-06-11": 43.2e12,
    "days since 1600-01-01": 153198.5,
    "hours since 1-1-1 00:00:0.0": 24 * 737222.5,  # Julian at first, so two days more
}
UNITS = {
    "molec/cm3": 1,
    "molec/cm^3": 1,
    "molecules cm-3": 1,
    "cm**-3": 1,
    "1/cm³": 1,
    "#/cm3": 1,
    "MOLEC/M3": 1e6,
    "molec.m-3": 1e6,
    "1e12 cm-3": 1e-12,
    "Tmolec cm^-3": 1e-12,
    "mol m-3": 1e6 / 6.02214076e23,
    "umol/L": 1e9 / 6.02214076e23,
}
GAPS = {
    "NaN": ("f8", np.nan, {}),
    "_FillValue": ("f4", -7.0, {"_FillValue": -7.0}),
    "missing_value": ("f8", 0.0, {"missing_value": 0.0}),
    "several": ("f8", -2.0, {"missing_value": [-1.0, -2.0]}),
    "in another precision": ("f4", -0.1, {"missing_value": -0.1}),
    "as text": ("f8", -5.0, {"MissingValue": "-5"}),
    "valid_min": ("f8", -1.0, {"valid_min": 0.0}),
    "valid_range": ("f8", -1.0, {"valid_range": [0.0, 1e25]}),
    "never written": ("f4", netCDF4.default_fillvals["f4"], {}),
    "undeclared": ("f8", -90000.0, {}),
    "packed": ("i2", -5, {"_FillValue": -5}),
    "packed with a range": ("i2", -5, {"valid_min": np.int16(0)}),
    "packed with a range in floats": ("i2", 5000, {"valid_range": [0.0, 4000.0]}),
    "packed and undeclared": ("i2", 32767, {}),
    "packed and unsigned": ("i2", -1, {"_FillValue": -1, "_Unsigned": "true"}),
}
CM3 = np.array([[1e12, 2e12, np.nan], [3e12, 4e12, 2e12]])


def profiles(path, time="days since 2000-01-01", units="molec/cm3", gap="NaN", layout="plain"):
    kind, mark, attrs = GAPS[gap]
    values, attrs, km = CM3 * UNITS.get(units, 1), dict(attrs), np.array([15.0, 20, 25])
    if kind == "i2":
        attrs["scale_factor"] = np.nanmax(values) / 4000
        values = np.round(values / attrs["scale_factor"])
    values, dims = np.where(np.isnan(values), mark, values), ("time", "vertical")
    if layout == "downward":
        values, km = values[:, ::-1], km[::-1]
    variables = {
        "datetime": (("time",), TIMES.get(time, 0), time),
        "latitude": (dims if layout == "places on levels" else (), 45, "degrees_north"),
        "longitude": (("time",), 10, "degrees east"),
        "altitude": (dims if layout == "plain" else dims[1:], 1e3 * km, "meters"),
    }
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("time", 2), file.createDimension("vertical", 3)
        for name, (own, value, unit) in variables.items():
            variable = file.createVariable(name, "f8", own)
            variable[...], variable.units = np.broadcast_to(value, variable.shape), unit
        if layout == "transposed":
            values, dims = values.T, dims[::-1]
        ozone = file.createVariable(DENSITY, kind, dims, fill_value=attrs.pop("_FillValue", False))
        ozone[...] = values.astype(kind)
        ozone.setncatts(attrs | {"units": units})
    return path


@settings(derandomize=True, max_examples=150, deadline=None, database=None)
@given(
    time=st.sampled_from(list(TIMES)),
    units=st.sampled_from(list(UNITS)),
    gap=st.sampled_from(list(GAPS)),
    layout=st.sampled_from(["plain", "downward", "transposed", "places on levels"]),
)
def test_spelling_changes_nothing(tmp_path_factory, time, units, gap, layout):
    path = profiles(tmp_path_factory.mktemp("files") / "theirs.nc", time, units, gap, layout)
    assert (gomosjax.read(path).datetime == NOON).all()
    if gap not in ("several", "in another precision", "packed and unsigned") and layout == "plain":
        path = xr.load_dataset(path, decode_times=False)
    record = gomosjax.grid(path, altitude_km=[15, 20, 25]).sel(latitude=45)
    assert_allclose(record[DENSITY][0], [2e12, 3e12, 2e12], rtol=1e-6)
    assert record["count"][0].values.tolist() == [2, 2, 1]


@pytest.mark.parametrize(
    ("time", "cause"),
    [
        ("months since 2019-01-01", "no fixed time"),
        ("hours since 2019-06-11 00:00 CET", "no time like"),
        ("hours since 2019-06-11 1200", "no time like"),
        ("days since 11-06-2019", "no time like"),
        ("days since 2019-02-30", "no time like"),
    ],
)
def test_time_that_leaves_doubt_is_refused(tmp_path, time, cause):
    with pytest.raises(InputError, match=rf"theirs\.nc: datetime .*{cause}"):
        gomosjax.read(profiles(tmp_path / "theirs.nc", time))


@pytest.mark.parametrize(
    ("given", "wanted", "factor"),
    [
        ("mol/m^2", "DU", 2241.46),
        ("Pmolec cm-2", "Dobson Units", 1 / 26.867),
        ("(mol/m^3)^2", "molec2/cm6", 6.02214e17**2),
        ("mb", "Pa", 100),
        ("HPA", "Pa", 100),
        ("mol mol-1", "ppmv", 1e6),
        ("mW/(m2 sr cm-1)", "W/m^2.sr.m^-1", 1e-5),
        ("photons s-1 cm-2 nm-1", "count/s/cm2/nm", 1),
        ("kg/kg", "ppmv", None),
        ("kilogram/kilogram", "ppmv", None),
        ("degF", "K", None),
        ("degree", "1", None),
        ("count/s/cm2/nm", "count/s/cm2/sr/nm", None),
        ("None", "1", None),
        ("9**9**9**9 m", "m", None),
        ("m/", "m", None),
        ("(m", "m", None),
        ("1/0", "1", None),
    ],
)
def test_factor_between_units(given, wanted, factor):
    assert scale_between(given, wanted) == (factor and pytest.approx(factor, rel=1e-5))


@settings(derandomize=True, max_examples=300, deadline=None, database=None)
@given(st.text("mskgKCPa_ ()^*/.-0129e%°²", max_size=12))
def test_no_text_upsets_the_units(text):
    assert (scale_between(text, "m") or 1) > 0


def test_celsius():
    assert converted(np.array(-33.15), "degrees Celsius", "K") == pytest.approx(240)


def test_rows_that_xarray_saved(tmp_path):
    rows = gomosjax.read(profiles(tmp_path / "theirs.nc"))
    rows["datetime"] = rows.datetime + np.array([1, "NaT"], "timedelta64[us]")
    rows.to_netcdf(tmp_path / "saved.nc")
    assert gomosjax.read(tmp_path / "saved.nc").datetime.variable.equals(rows.datetime.variable)


@pytest.mark.parametrize(
    ("clocks", "period"),
    [
        ({"datetime_start": [-1e-4], "datetime_length": [1.0]}, "P1D"),
        ({"datetime_start": [0.0], "datetime_stop": [30.0]}, "P1M"),
        ({"datetime": [0.0, 0.25, 0.5]}, "PT6H"),
        ({"datetime_start": [0.0], "datetime_stop": [8.0]}, None),
        ({"datetime": [0.0, 15, 31]}, None),
    ],
)
def test_period_of_a_grid(tmp_path, clocks, period):
    grid = xr.Dataset(coords={"latitude": ("latitude", [0.0], {"units": "degree_north"})})
    for name, days in clocks.items():
        grid[name] = "time", days, {"units": "days" + " since 2005-05-01" * ("length" not in name)}
    grid[COLUMN] = ("time", "latitude"), np.full((grid.sizes["time"], 1), 300.0), {"units": "DU"}
    grid.to_netcdf(path := tmp_path / "grid.nc")
    if period is None:
        with pytest.raises(InputError, match="a record is of days or months"):
            gomosjax.read(path)
    else:
        record = gomosjax.read(path)
        assert record.time_coverage_resolution == period
        assert record.time[0] == np.datetime64("2005-05-01")
