"""What stations really write: their own fills, wrong factors, other labels, touching columns."""

import numpy as np
import ozone_support as known
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from ozone_support import COLUMN, DENSITY, RATIO

import gomosjax
from gomosjax import InputError
from gomosjax.validation.readers import fields
from gomosjax.validation.readers.sites import FlightFlag

KM = np.arange(0, 34.1, 0.25)
HPA, MPA = 1000 * np.exp(-KM / known.SCALE_KM), known.partial_pressure_mpa(KM)
TRUE_DU = 7.891 * np.trapezoid(MPA, KM / known.SCALE_KM)
COLUMNS = {"hpa": HPA, "mpa": MPA, "celsius": known.KELVIN - 273.15 + 0 * KM, "metres": 1e3 * KM}


def woudc(folder, summary="", **changes):
    head = known.woudc_text().split("#PROFILE")[0] + summary
    rows = zip(*(COLUMNS | changes).values(), strict=True)
    body = "".join(",".join("" if np.isnan(v) else f"{v:.8g}" for v in row) + "\n" for row in rows)
    text = f"{head}#PROFILE\nPressure,O3PartialPressure,Temperature,GPHeight\n{body}"
    (folder / "flight.csv").write_text(text, "utf-8")
    return gomosjax.read(folder / "flight.csv")


def limb(factor=1.0):
    km = np.arange(10.0, 45)[None]
    hpa = 1000 * np.exp(-km / known.SCALE_KM)
    cm3 = factor * 1e-5 * known.partial_pressure_mpa(km) / (1.380649e-19 * known.KELVIN)
    return known.rows(
        altitude=(km / (1 - km / 6371), "km"),  # the sonde's heights are geopotential
        pressure=(hpa, "hPa"),
        temperature=(known.KELVIN + 0 * km, "K"),
        O3_number_density=(cm3, "molec/cm3"),
    )


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    column=st.sampled_from(list(COLUMNS)),
    fill=st.sampled_from([-32768, -999, -999.9, -9999, -99.9, 99999, 9999, 1e30, -90000, 77777]),
    start=st.integers(0, KM.size - 20),
    count=st.integers(3, 40),
)
def test_any_fill_is_like_an_empty_cell(tmp_path_factory, column, fill, start, count):
    folder, lost = tmp_path_factory.mktemp("fills"), slice(start, start + count)
    flights = []
    for mark in (np.nan, fill):
        values = COLUMNS[column].copy()
        values[lost] = mark
        flights.append(woudc(folder, **{column: values}).drop_vars("removed_levels"))
    xr.testing.assert_equal(*flights)


def test_cell_that_reads_zero_near_the_top_has_stopped(tmp_path):
    flight = woudc(tmp_path, mpa=np.where(KM > 30, 0.0, MPA))
    assert_allclose(flight.burst_pressure, HPA[KM == 30])
    assert flight.removed_levels == (KM > 30).sum()


@pytest.mark.parametrize(
    ("factor", "summary", "flags"),
    [
        (1.0, f"IntegratedO3,TotalO3\n{TRUE_DU:.1f},290", 0),
        (1.0, "IntegratedO3,TotalO3\n-999,9999", 0),
        (1.0, f"IntegratedO3\n{TRUE_DU + 7.891 * MPA[-1]:.1f}", 0),
        (0.4, "IntegratedO3\n", 0),  # as in the ozone hole
        (0.1, "IntegratedO3\n", FlightFlag.IMPLAUSIBLE_COLUMN),
        (0.5, f"IntegratedO3\n{TRUE_DU:.1f}", FlightFlag.CONTRADICTS_ITS_OWN_TOTAL),
        (1.3, f"IntegratedO3\n{TRUE_DU:.1f}", FlightFlag.CONTRADICTS_ITS_OWN_TOTAL),
        (2.0, "TotalO3\n290", FlightFlag.CONTRADICTS_ITS_OWN_TOTAL),
    ],
)
def test_flight_is_held_to_physics_and_to_its_own_totals(tmp_path, factor, summary, flags):
    flight = woudc(tmp_path, f"#FLIGHT_SUMMARY\n{summary}\n", mpa=factor * MPA)
    assert (flight.validity, flight.status) == (flags, bool(flags))
    if flags:
        with pytest.raises(InputError, match=r"screening removed \d+ flagged_level"):
            gomosjax.compare(limb(), flight)


@pytest.mark.parametrize("lacking", [KM < 3, KM < 0.4, KM == 12, KM > 20, KM >= 0])
@pytest.mark.parametrize("heights", [np.nan * KM, np.where(KM < 15, 1e3 * KM, np.nan)])
def test_missing_temperatures_spoil_no_other_level(tmp_path, lacking, heights):
    flight = woudc(tmp_path, celsius=np.where(lacking, np.nan, COLUMNS["celsius"]), metres=heights)
    assert np.abs(gomosjax.compare(limb(), flight).difference[0, :22].values).max() < 0.5


def test_heights_count_from_the_ground_though_ozone_starts_higher(tmp_path):
    flight = woudc(tmp_path, mpa=np.where(KM < 2, np.nan, MPA), metres=np.nan * KM)
    assert flight.altitude[0, 0] == pytest.approx(2000, abs=5)


def test_totals_are_held_to_their_monthly_mean(tmp_path):
    head = known.woudc_text().split("#PROFILE")[0].replace("OzoneSonde", "TotalOzone")
    days = "".join(f"2007-01-{day:02},{du}\n" for day, du in enumerate([150, -999, 999, 152], 1))
    text = f"{head}#DAILY\nDate,ColumnO3\n{days}#MONTHLY\nDate,ColumnO3\n2007-01-01,"
    (path := tmp_path / "totals.csv").write_text(f"{text}151\n", "utf-8")
    assert_allclose(gomosjax.read(path)[COLUMN], [150, np.nan, np.nan, 152])
    path.write_text(f"{text}302\n", "utf-8")
    with pytest.raises(InputError, match="average 151 DU, but #MONTHLY says 302"):
        gomosjax.read(path)


LABELS = {
    "pressure": "Pressure (hPa)",
    "temperature": "Temperature (C)",
    "ozone": "Ozone partial pressure (mPa)",
    "launch": "Launch time (Decimal UT hours)",
    "east": "East longitude of station (degrees)",
}


def ames(folder, scales=(1, 0, 1), longitude=10, row="{:9.3f}{:7.0f}{:9.3f}{:9.4f}", **labels):
    pressure, temperature, ozone, launch, east = (LABELS | labels).values()
    table = zip(
        HPA * scales[0], 1e3 * KM, COLUMNS["celsius"] + scales[1], MPA * scales[2], strict=True
    )
    lines = [
        *("28 2160", "A", "B", "C", "D", "1 1", "2007 1 25 2007 1 26", "0 20", pressure, "Station"),
        *("3", "1 1 1", "99999 999.9 9999", "Geopotential height (gpm)", temperature, ozone),
        *("4", "0", "1 1 1 1", "9999 99 999 99", "Number of levels", launch, east, "Latitude"),
        *("0", "0", "NOWHERE", f"{KM.size} 23.25 {longitude} 45"),
        *(row.format(*values) for values in table),
    ]
    (folder / "flight.na").write_text("\n".join(lines), "utf-8")
    return gomosjax.read(folder / "flight.na")


@pytest.mark.parametrize(
    "changes",
    [
        {"temperature": "Temperature (degC)"},
        {"temperature": "Air temperature [degrees Celsius]"},
        {"temperature": "Temperature / °C"},
        {"temperature": "TEMPERATURE (Kelvin)", "scales": (1, 273.15, 1)},
        {"ozone": "O3 partial pressure (nbar)", "scales": (1, 0, 10)},
        {"pressure": "Pressure (Pa)", "scales": (100, 0, 1), "row": "{:.1f} {:.0f} {:.3f} {:.4f}"},
        {"pressure": "Pressure at observation [mb]"},
        {"launch": "Launch time (UT hours from 0 hours on day given by DATE)"},
        {"launch": "Time of launch [h, UTC]"},
        {"east": "Longitude (degrees West)", "longitude": -10},
        {"row": "{:9.3f}{:5.0f}{:7.3f}{:8.4f}"},
    ],
    ids=str,
)
def test_ames_labels_and_columns_as_stations_write_them(tmp_path, changes):
    xr.testing.assert_allclose(ames(tmp_path, **changes), ames(tmp_path), rtol=1e-4)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"launch": "Launch time (local hours)"}, "hours of UT"),
        ({"launch": "Launch time (UT, hhmm)"}, "hours of UT"),
        ({"ozone": "Ozone partial pressure (ppb)"}, "one unit"),
    ],
)
def test_ames_label_that_leaves_doubt_is_refused(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        ames(tmp_path, **changes)


def test_fixed_columns_that_touch_or_overflow():
    rows = [
        "    1.500   22.250   -3.000",
        "    2.50019000.000-9000.000",
        "    3.500*********    4.000",
    ]
    table = fields.table(fields.filled_lines("\n".join(rows)), 3)
    assert_allclose(table, [[1.5, 22.25, -3], [2.5, 19000, -9000], [3.5, np.nan, 4]])


@pytest.mark.parametrize(
    ("factor", "rule"), [(0.05, "implausible_profile"), (1e3, "impossible_value")]
)
def test_profile_that_is_out_by_a_factor_is_removed_and_counted(factor, rule):
    record = gomosjax.grid([limb(), limb(factor)], altitude_km=[20])
    assert record["count"].sum() == 1
    assert record.removed_values == f"35 {rule}"


def test_noise_is_kept_and_the_impossible_is_not():
    profile = known.rows(
        pressure=([[10.0, 5, 1, 0.5]], "hPa"),
        O3_volume_mixing_ratio=([[-4.0, -4, 30, 99999]], "ppmv"),
        O3_volume_mixing_ratio_uncertainty=([[2.0, 0.1, 0.1, 0.1]], "ppmv"),
    )
    report = gomosjax.screening_report(screened := gomosjax.screen(profile)).levels.squeeze()
    assert_allclose(screened[RATIO], [[-4, np.nan, np.nan, np.nan]])
    assert report.sel(rule=["impossible_value", "fill_value"]).values.tolist() == [2, 1]


@pytest.mark.parametrize("name", ["altitude", "pressure", "temperature", DENSITY])
@pytest.mark.parametrize("fill", [np.nan, -999.0])
def test_one_missing_value_costs_no_more_than_its_neighbours(tmp_path, name, fill):
    damaged = limb().copy(deep=True)
    damaged[name][0, 10] = fill
    for sides in ((damaged, woudc(tmp_path)), (limb(), damaged)):
        difference = gomosjax.compare(*sides).difference.values[0, :22]
        assert np.isnan(difference).sum() <= 3
        assert np.nanmax(np.abs(difference)) < 1.5  # a level without a height is bridged


def test_zero_ozone_is_a_gap_in_the_stratosphere_and_heights_must_fit_the_pressures(tmp_path):
    flight = woudc(tmp_path, mpa=np.where((KM > 15) & (KM < 25), 0.0, MPA))
    assert flight.validity == FlightFlag.WIDE_GAP
    for metres in (KM, np.where(KM > 25, 0, 1e3 * KM)):
        assert_allclose(woudc(tmp_path, metres=metres).altitude, woudc(tmp_path).altitude, atol=5)


@pytest.mark.parametrize(
    ("name", "fill"), [("pressure", 999.9), ("temperature", 999.9), ("altitude", 999.0)]
)
def test_positive_fill_in_the_air_is_a_gap(name, fill):
    records = []
    for mark in (np.nan, fill):
        damaged = gomosjax.validation.to_quantity(limb(), "volume_mixing_ratio").copy(deep=True)
        damaged[name][0, 20] = mark
        records.append(gomosjax.grid(damaged, variable=DENSITY))
    xr.testing.assert_equal(*records)


def test_uncertainty_in_per_cent_is_of_the_value():
    profile = known.rows(
        pressure=([[10.0, 5]], "hPa"),
        O3_volume_mixing_ratio=([[8.0, 6]], "ppmv"),
        O3_volume_mixing_ratio_uncertainty=([[5.0, 5]], "%"),
    )
    assert_allclose(gomosjax.grid(profile)[f"{RATIO}_uncertainty"].max("latitude"), [[0.4, 0.3]])


@pytest.mark.parametrize(
    ("label", "east"),
    [
        ("Longitude (degrees W)", -10),
        ("West longitude of station (0-360 degrees)", -10),
        ("Longitude (west < 0)", 10),
        ("Longitude (degrees east positive, west negative)", 10),
    ],
)
def test_side_of_a_longitude(tmp_path, label, east):
    assert ames(tmp_path, east=label).longitude == east
