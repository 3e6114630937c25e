import re
import subprocess

import netCDF4
import numpy as np
import pytest
import xarray as xr
from ozone_support import (
    COLUMN,
    DENSITY,
    RATIO,
    START,
    cf_complaints,
    rows,
    sonde,
    true_columns_du,
    woudc_text,
)
from typer.testing import CliRunner

import gomosjax
from gomosjax import InputError, InputWarning
from gomosjax._cli import app
from gomosjax._files.conventions import values_in
from gomosjax._files.netcdf import read_netcdf

pytestmark = pytest.mark.filterwarnings("ignore:::compliance_checker", "ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def real(shared):
    return shared / "data/measured"


def read_bytes(folder, content):
    (folder / "saved.txt").write_bytes(content)
    return gomosjax.read(folder / "saved.txt")


def decimal_commas(text, separator):
    """Each row of numbers as a continental spreadsheet saves it."""
    lines = text.splitlines()
    for number, line in enumerate(lines):
        if separator == "," or re.fullmatch(r"[-+\d.e ]+", line):
            cells = re.split(separator, line.strip())
            lines[number] = ";".join(
                re.sub(r"^([-+ ]?\d*)\.(\d*(e.*)?)$", r"\1,\2", c) for c in cells
            )
    return "\n".join(lines)


RESAVED = {
    "utf-16": lambda text, _: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252, old Mac": lambda text, _: text.replace("\n", "\r").encode("cp1252"),
    "upper case": lambda text, _: text.upper().encode("utf-8-sig"),
    "lower case": lambda text, _: text.lower().encode(),
    "title, blank rows": lambda text, _: ("My flight\n" + text.replace("\n", "\n \n")).encode(),
    "semicolons": lambda text, separator: decimal_commas(text, separator).encode(),
}


def assert_same_numbers(found, expected):
    texts = ["site_name", "sensor_name"]
    xr.testing.assert_equal(*(each.drop_vars(texts, errors="ignore") for each in (found, expected)))


def test_made_up_sonde(tmp_path):
    flight = sonde(tmp_path).isel(time=0)
    expected = true_columns_du(np.array([1000, 1000 * np.exp(-34 / 7)]))
    assert flight[COLUMN].item() == pytest.approx(expected[0], rel=1e-4)
    assert flight.site_name == "Île Nulle" and flight.datetime == np.datetime64("2007-01-25T23:15")
    assert flight.altitude[-1].item() == pytest.approx(34e3 / (1 - 34 / 6378), abs=3)
    heightless = read_bytes(tmp_path, woudc_text().replace("GPHeight", "Other").encode())
    np.testing.assert_allclose(heightless.altitude[0], flight.altitude, atol=1)
    assert not flight.status and sonde(tmp_path, top_km=20).validity == 1


@pytest.mark.parametrize("how", RESAVED)
def test_resaved_sonde_reads_the_same(how, tmp_path):
    assert_same_numbers(read_bytes(tmp_path, RESAVED[how](woudc_text(), ",")), sonde(tmp_path))


@pytest.mark.parametrize(
    "stamp",
    [
        "+00:00:00,25.01.2007,23:15", "0:00:00,1/25/2007,11:15:00 PM", "0,25-Jan-2007,23:15:00",
        "-3,20070125,20:15:00", "+05:30:00,2007/01/26,04:45:00", '0,"January 25, 2007",23:15',
    ],
)  # fmt: skip
def test_spellings_of_the_launch(stamp, tmp_path):
    text = woudc_text().replace("+00:00:00,2007-01-25,23:15:00", stamp)
    assert read_bytes(tmp_path, text.encode()).datetime == np.datetime64("2007-01-25T23:15")


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda t: t.replace("2007-01-25", "02/01/2007"), "day or the month first"),
        (lambda t: t.replace("2007-01-25", "25/01/07"), "year of four digits"),
        (lambda t: t.replace("2007-01-25", "2007-02-30"), "is no date"),
        (lambda t: t.replace(",23:15:00", ","), "Time on line 16 is '', not a time"),
        (lambda t: t.replace("45.0,0.0", "145.0,0.0"), "are no place"),
        (lambda t: t.replace("45.0,0.0", "45,0,0,5"), "line 13 has more values"),
        (lambda t: t.replace("O3PartialPressure", "O3"), "one column O3PartialPressure"),
        (lambda t: t.replace("1000.0000", "1000,00,00"), "line 19 has more values"),
        (lambda t: t.replace("1000.0000", "1e3 hPa"), "Pressure on line 19 is '1e3 hPa'"),
        (lambda t: t.replace(",-34.", ",239."), "its temperature is impossible"),
        (lambda t: t.replace("Pressure,O3PartialPressure", "O3PartialPressure,Pressure"), "imposs"),
        (lambda t: t.replace("OzoneSonde", "UmkehrN14"), "category 'UmkehrN14'"),
        (lambda t: t + t, "one table #PROFILE, and has 2"),
        (lambda t: t[: t.index("1000.0")], "#PROFILE has no rows"),
        (lambda t: decimal_commas(t, ",").replace(";34000", ";34.000"), "may mark thousands"),
    ],
)
def test_bad_sonde_is_refused_with_its_cause(damage, cause, tmp_path):
    with pytest.raises(InputError, match=rf"saved\.txt: .*{cause}"):
        read_bytes(tmp_path, damage(woudc_text()).encode())


def test_descent_fills_and_gaps(tmp_path):
    heading, levels = woudc_text().split("RelativeHumidity\n")
    heading, levels = heading + "RelativeHumidity\n", levels.splitlines(keepends=True)
    whole = sonde(tmp_path)
    for same in (levels + levels[-2::-1], levels[::-1], ["9999,-999,,\n", *levels]):
        assert_same_numbers(read_bytes(tmp_path, (heading + "".join(same)).encode()), whole)
    spiked = [*levels[:40], "5.6,1.1,-34,4000\n", *levels[40:]]
    assert_same_numbers(read_bytes(tmp_path, (heading + "".join(spiked)).encode()), whole)
    assert (
        read_bytes(tmp_path, (heading + "".join(levels[:200] + levels[250:])).encode()).validity
        == 2
    )
    levels[200:250] = [re.sub(",[^,]*", ",", level, count=1) for level in levels[200:250]]
    gapped = read_bytes(tmp_path, (heading + "".join(levels)).encode())
    layers = gomosjax.validation.regrid(gapped, altitude_km=[0, 15, 30, 33], layers=True)
    assert gapped.validity == 2 and list(layers[COLUMN][0].isnull()) == [False, True, False]


def test_every_real_sonde(real, tmp_path, measured):
    listed = {}
    for line in (real / "SOURCES.md").read_text("utf-8").splitlines():
        cells = [cell.strip() for cell in line.split("|")]
        if re.match(r"\| (\d{8}\S+\.csv|\w\w\d+\.[bq]\d\d) ", line) and "/" not in line[30:]:
            listed[cells[1]] = float(cells[6 if cells[1].endswith("csv") else 5])
        elif found := re.match(r"- \*\*(\S+V0\d\.dat)\*\*", line):
            listed[found[1]] = {"r": 242.4, "a": 174.6}[found[1][0]]
    result = CliRunner().invoke(
        app, ["convert", str(real / "sondes"), "-o", str(tmp_path / "a.nc")]
    )
    assert result.exit_code == 1
    assert re.search(r"hilo\S+: its ozone .* impossible.* repeats the wind", result.output)
    found = gomosjax.read(tmp_path / "a.nc")
    assert sorted(found.source_product.values) == sorted(listed) and len(listed) == 29
    error = np.abs(found[COLUMN] / [listed[name] for name in found.source_product.values] - 1)
    # The listed column takes the zeros of one dying cell as data, and we bridge them.
    dying = found.source_product.str.startswith("20090926")
    assert 0 < found[COLUMN][dying].item() - 50.5 < 0.1 * 7.89 * np.log(81 / 62.5)
    error = error[~dying]
    measured(f"{100 * error.max().item():.2f} % at most")
    assert error.max() < 0.003
    flagged = {name[:8] for name in found.source_product.values[found.status.values > 0]}
    assert flagged - {"20070505"} == {"20110824", "20010515", "20090926"}
    assert result.output.count("aborted") == 3 and "6674.uah.csv: wide gap" in result.output
    # The same columns, from the other three things that a sonde measures.
    for row in range(len(listed)):
        flight = found.isel(time=[row])
        km = [-1, flight.altitude.max().item() / 1e3 - 1e-3]
        by_height = gomosjax.validation.regrid(flight, altitude_km=km, layers=True)[COLUMN]
        # Regridding bridges no gap, and drops the flight whose heading states twice its ozone.
        has_gap = any(name in flight.source_product.item() for name in ("6674", "20010515"))
        expected = np.nan if has_gap else flight[COLUMN].item()
        assert by_height.item() == pytest.approx(expected, rel=0.02, nan_ok=has_gap)


@pytest.mark.parametrize("how", RESAVED)
@pytest.mark.parametrize(
    "name",
    [
        "sondes/woudc/20061020*", "sondes/shadoz/ascen*", "sondes/ames/le*", "sondes/ames/bu*",
        "lidar/1993*", "total_ozone_ground/Brewer229*", "total_ozone_l3/GSG*",
        "nadir_profile_l3/sbuv_noaa/711*",
    ],
)  # fmt: skip
def test_resaved_real_files(name, how, real, tmp_path):
    (path,) = real.glob(name)
    text = path.read_text("cp1252")
    resaved = RESAVED[how](text, "," if "#CONTENT" in text else " +")
    assert_same_numbers(read_bytes(tmp_path, resaved), gomosjax.read(path))


@pytest.mark.parametrize(
    ("name", "damage", "cause"),
    [
        ("sondes/ames/le*", lambda t: "\n".join(t.split("\n")[:900]), "announces 3368"),
        ("sondes/ames/le*", lambda t: t[:300], "truncated"),
        ("sondes/ames/le*", lambda t: t.replace("pressure (mPa)", "pressure (ppb)"), "such as mPa"),
        ("sondes/shadoz/reu*", lambda t: t[:-30], "has 1. values, not 14"),
        ("sondes/shadoz/reu*", lambda t: t.replace("mPa", "nb"), "gives the units"),
        ("lidar/TOL*", lambda t: t[:-3000], "rows, not 383|values, not 14"),
        ("total_ozone_l3/GSG*", lambda t: t[: t.rindex("  85   90")], "2020 has no latitude"),
        ("total_ozone_l3/GSG*", lambda t: t.replace("1996 ", "1995 ", 1), "a month twice"),
        ("nadir_profile_l3/sbuv_noaa/711*", lambda t: t[: t.rindex("  87.5")], "truncated"),
    ],
)
def test_damaged_real_files(name, damage, cause, real, tmp_path):
    with pytest.raises(InputError, match=cause):
        read_bytes(tmp_path, damage(next(real.glob(name)).read_text()).encode())


def test_daily_totals_give_their_files_monthly_means(real):
    for path in (real / "total_ozone_ground").iterdir():
        stated = float(path.read_text("cp1252").split("#MONTHLY")[1].split()[1].split(",")[1])
        totals = gomosjax.read(path)
        assert totals[COLUMN].mean() == pytest.approx(stated, abs=0.6)
        solar = totals.datetime + (240 * totals.longitude).astype("timedelta64[s]")
        assert np.unique(solar.dt.month).size == 1


def test_lidars_hold_the_air_and_ozone_that_they_state(real):
    eureka = gomosjax.read(next(real.glob("lidar/1993*")))
    assert eureka.altitude[0, [0, -1]].values.tolist() == [13690, 42470]
    assert 4e12 < eureka[DENSITY].max() < 8e12
    path = next(real.glob("lidar/TOL*"))
    first = next(line for line in path.read_text().splitlines() if line.startswith("716.0"))
    found = gomosjax.convert(path, quantity="volume_mixing_ratio")
    assert 1e3 * found[RATIO][0, 0] == pytest.approx(float(first.split(",")[6]), rel=2e-3)


def test_records(real, tmp_path, debian_tools):
    table = re.findall(
        r"^\| (\S+?)\.*(?:msr2.txt)? \|.* (25\d\.\d|260\.\d) \|$",
        (real / "SOURCES.md").read_text("utf-8").split("## total_ozone_l3")[1],
        re.M,
    )
    assert len(table) == 6
    for start, stated in table:
        totals = gomosjax.read(next(real.glob(f"total_ozone_l3/{start}*")))[COLUMN]
        tropics = totals.sel(time="2010", latitude=slice(-10, 10))
        assert tropics.mean() == pytest.approx(float(stated), abs=0.06)
    sbuv = gomosjax.convert(real / "nadir_profile_l3")
    misfit = sbuv[COLUMN].sum("pressure", skipna=False) / sbuv.O3_total_column_number_density - 1
    assert abs(misfit).median() < 1e-3 and sbuv.sizes["time"] == 39 * 12
    gozcards = gomosjax.convert(real / "limb/gozcards")
    assert gozcards.sizes["time"] == 34 * 12 and not gozcards["count"].sel(time="1982").any()
    peak = gozcards[RATIO].sel(latitude=5).mean("time")
    assert peak.idxmax() == pytest.approx(10) and 9 < peak.max() < 11
    for whole in (sbuv, gozcards):
        for to in ("harp", "netcdf"):
            gomosjax.write(whole, tmp_path / f"{to}.nc", to=to)
            xr.testing.assert_equal(gomosjax.read(tmp_path / f"{to}.nc"), whole)
        subprocess.run(["harpcheck", tmp_path / "harp.nc"], check=True)
        assert not cf_complaints(tmp_path / "netcdf.nc")


def test_mls_is_as_harp_reads_it(real, tmp_path, debian_tools):
    path = real / "limb/mls_o3_l2.he5"
    subprocess.run(["harpconvert", path, tmp_path / "mls.nc"], check=True)
    ours, theirs = gomosjax.read(path), read_netcdf(tmp_path / "mls.nc")
    np.testing.assert_allclose(ours[RATIO], 1e6 * theirs[RATIO], rtol=1e-6)
    # HARP leaves in the five leap seconds since 2000, and rounds 261.02 hPa out of the range.
    ahead_s = (theirs.datetime - ours.datetime) / np.timedelta64(1, "s")
    np.testing.assert_allclose(ahead_s, 5, atol=1e-3)
    good = [each[f"{RATIO}_validity"].values[:, 8:] == 0 for each in (ours, theirs)]
    good[1] = (theirs[f"{RATIO}_validity"].values[:, 8:] & 1) == 0
    assert good[0].any() and (good[0] == good[1]).all()
    with pytest.raises(InputError, match="no temperatures"), pytest.warns(InputWarning):
        gomosjax.convert(path, to="harmoz-prs")


@pytest.mark.parametrize("layout", ["harmoz-alt", "harmoz-prs"])
@pytest.mark.parametrize("hours_apart", [0, -1])
def test_harmoz_round_trip(layout, hours_apart, profiles, tmp_path):
    later = profiles.assign(datetime=profiles.datetime + np.timedelta64(hours_apart, "h"))
    harmoz = gomosjax.convert([profiles, later], to=layout)
    gomosjax.write(harmoz.assign_attrs(institution="Ours"), tmp_path / "harmoz.nc")
    found, row = gomosjax.read(tmp_path / "harmoz.nc").isel(time=1), profiles.isel(time=0)
    assert abs(found.datetime - row.datetime) < np.timedelta64(1, "ms")
    inside = ((found.altitude > 15e3) & (found.altitude < 60e3)).values
    for name, scale in ((DENSITY, 1), ("temperature", 1), ("pressure", 0.01)):
        expected = scale * np.exp(np.interp(found.altitude, row.altitude, np.log(abs(row[name]))))
        np.testing.assert_allclose(found[name][inside], expected[inside], rtol=0.03)
    with xr.open_dataset(tmp_path / "harmoz.nc") as file:
        assert file.time.dtype.kind == "M" and file.attrs["institution"] == "Ours"
        assert "ESACCI" not in str(file.attrs) and file.attrs["gomosjax_format_version"] == 1
    assert not cf_complaints(tmp_path / "harmoz.nc")


def test_cf_checker_can_fail(tmp_path):
    gomosjax.write(rows(O3_column_number_density=([300.0], "ozones")), tmp_path / "plain.nc")
    assert any("ozones" in complaint for complaint in cf_complaints(tmp_path / "plain.nc"))


def test_harp_takes_our_harmoz_for_the_ccis(profiles, tmp_path, debian_tools):
    path = tmp_path / "ESACCI-OZONE-L2-LP-GOMOS_ENVISAT-TEST-200701-fv0001.nc"
    gomosjax.write(gomosjax.convert(profiles, to="harmoz-prs"), path)
    subprocess.run(["harpconvert", path, tmp_path / "harp.nc"], check=True)
    ours, theirs = gomosjax.read(path), gomosjax.read(tmp_path / "harp.nc")
    np.testing.assert_allclose(values_in(theirs, DENSITY, "molec/cm3"), ours[DENSITY], rtol=1e-6)
    assert abs(theirs.datetime - ours.datetime) < np.timedelta64(1, "ms")


def test_other_peoples_harmoz(tmp_path):
    with netCDF4.Dataset(tmp_path / "osiris.nc", "w") as file:
        file.value_for_nodata = -999.0
        file.createDimension("profile", 2), file.createDimension("z", 3)
        for name, dims, values, units in [
            ("time", ["profile"], [39105.5, 39106], "days since 1900-1-1 0:0:0"),
            ("latitude", ["profile"], [0, 1], "degrees_north"),
            ("longitude", ["profile"], [350, 10], "degrees_east"),
            ("altitude", ["z"], [20, 21, 22], "km"),
            ("ozone_concentration", ["z", "profile"], [[5e-6, -999]] * 3, "mol m-3"),
            ("temperature_ecmwf", ["profile", "z"], 220, "K"),
        ]:
            file.createVariable(name, float, dims).units = units
            file[name][:] = values
    found = gomosjax.read(tmp_path / "osiris.nc")
    np.testing.assert_allclose(found[DENSITY], [[3.011e12] * 3, [np.nan] * 3], rtol=1e-4)
    assert found.datetime[0] == START - np.timedelta64(11, "h") and found.longitude[0] == -10
    with netCDF4.Dataset(tmp_path / "osiris.nc", "a") as file:
        file["ozone_concentration"].delncattr("units")
    with pytest.raises(InputError, match="ozone_concentration has no units"):
        gomosjax.read(tmp_path / "osiris.nc")
