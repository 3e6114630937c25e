import subprocess

import harp_support as harp
import numpy as np
import ozone_support as known
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from ozone_support import COLUMN, DENSITY, RATIO

import gomosjax
from gomosjax import InputError, InputWarning

pytestmark = pytest.mark.skipif(not harp.HARPCONVERT, reason="needs harpconvert")
NOON = np.datetime64("2007-01-25T12:00", "ns")
REFUSED = {
    "ECMWF_GRIB": "neither its length",
    "ESACCI_OZONE_L3_LP_MSMM": "neither its length",
    "ESACCI_OZONE_L4_NP": "neither its length",
    "ESACCI_OZONE_L3_TTOC": "times must be dates",
    "OMI_L2_OMO3PR": "under a density's name",
    "IAS_02_O3": "meaning of its validity is not known",
}
"""With one time, the first three do not say what they are a mean of."""
SOURCES = {
    "TEMIS_o3mean": "o3mean200701.hdf",
    "TEMIS_o3field": "o3col2007010100.hdf",
    "ESACCI_OZONE_L3_LP_MZM": "ESACCI-OZONE-L3-LP-GOMOS_ENVISAT-MZM-2007.nc",
    "ESACCI_OZONE_L3_LP_MMZM": "ESACCI-OZONE-L3-LP-MERGED-MZM-200701.nc",
}


def product(folder, name, **settings):
    if name not in harp.layouts():
        pytest.skip(f"this HARP does not know {name}")
    return harp.write_product(folder / f"{name}.nc", name, **settings)


def true_profile(km=harp.KM):
    return known.rows(
        time=NOON,
        altitude=(km[None], "km"),
        pressure=(harp.hpa(km)[None], "hPa"),
        temperature=(known.KELVIN + 0 * km[None], "K"),
        O3_number_density=(harp.ozone_cm3(km)[None], "molec/cm3"),
    )


def true_total():
    return known.rows(time=NOON, O3_column_number_density=([harp.TOTAL_DU], "DU"))


def check_record(record):
    name = record.attrs["key_variables"]
    truth = harp.TOTAL_DU
    if name != COLUMN:
        km = record.altitude if "altitude" in record.dims else 7 * np.log(1000 / record.pressure)
        truth = harp.ozone_cm3(km) if name == DENSITY else harp.ppmv(km)
    scale = harp._PER_UNIT[record[name].attrs["units"].replace("^", "")]
    assert_allclose(scale * record[name] / truth, 1, rtol=1e-3)
    assert str(record.time.values[0])[:13] in ("2007-01-01T00", "2007-01-25T00")


@pytest.mark.parametrize("name", list(harp.layouts()))
def test_every_documented_layout_gives_its_ozone_or_the_cause(tmp_path, name):
    path = product(tmp_path, name, source=SOURCES.get(name))
    if name in REFUSED:
        with pytest.warns(InputWarning, match=REFUSED[name]), pytest.raises(InputError):
            gomosjax.grid(path)
        return
    read = gomosjax.read(path)
    if "latitude" in read.dims:
        return check_record(read)
    is_profile = any("vertical" in read[n].dims for n in (DENSITY, RATIO, COLUMN) if n in read)
    if is_profile or "burst_pressure" in read:
        sides = [(true_profile(), path), (path, true_profile(np.arange(0, 50.1, 0.1)))]
        sides = sides[: 1 if "burst_pressure" in read else 2]
        for side in sides:
            difference = gomosjax.compare(*side, screen=False).difference.values[0]
            middle = difference[difference.size // 5 : difference.size * 7 // 10]
            assert np.abs(middle).max() < 1.5
    if COLUMN in read and read[COLUMN].dims == ("time",) and "burst_pressure" not in read:
        for side in ((path, true_total()), (true_total(), path)):
            assert_allclose(gomosjax.compare(*side, screen=False).difference, 0, atol=0.02)
    assert gomosjax.grid(path, screen=False)["count"].sum() > 0
    gomosjax.convert(path, to="harp", output=tmp_path / "again.nc")
    assert gomosjax.read(tmp_path / "again.nc").sizes["time"] == 1


@pytest.mark.parametrize(
    ("name", "source", "flags", "kept"),
    [
        ("S5P_L2_O3", None, [100, 51, 50, 0], [1, 1, 0, 0]),
        ("OMI_L2_OMTO3", None, [0, 1, 128, 2, 64, 10], [1, 1, 1, 0, 0, 0]),
        ("OMI_L2_OMDOAO3", None, [0, 1, 128], [1, 0, 0]),
        ("SCIAMACHY_L2_NADIR_UV0_O3", None, [0, 8, 17, 2, 10], [1, 1, 1, 0, 0]),
        ("GOME2_L2_O3MOTO", None, [0, 1, 4], [1, 0, 0]),
        ("GEOMS-TE-PANDORA-DIRECTSUN-GAS-002-O3", None, [0, 10, 2, 12, 20], [1, 1, 0, 0, 0]),
    ],
)
def test_flag_has_its_own_products_meaning(tmp_path, name, source, flags, kept):
    changes = {f"{COLUMN}_validity": flags}
    path = product(tmp_path, name, rows=len(flags), source=source, changes=changes)
    assert_array_equal(gomosjax.screen(path)[COLUMN].notnull(), kept)
    gomosjax.convert(path, output=tmp_path / "converted.nc")
    record = gomosjax.grid(tmp_path / "converted.nc")
    assert record["count"].sum() == sum(kept)
    assert record.removed_values == f"{kept.count(0)} flagged_level"


def test_unknown_flag_is_asked_for_and_the_answer_is_kept(tmp_path):
    totals = known.rows(O3_column_number_density=([300.0, 150.0], "DU"))
    totals[f"{COLUMN}_validity"] = "time", [1, 0]
    totals.to_netcdf(path := tmp_path / "theirs.nc")
    gomosjax.convert(path, output=tmp_path / "unanswered.nc")
    for given in (path, tmp_path / "unanswered.nc"):
        with pytest.warns(InputWarning, match="not known.*--validity"), pytest.raises(InputError):
            gomosjax.grid(given)
    gomosjax.convert(path, validity="1", output=tmp_path / "answered.nc")
    for record in (gomosjax.grid(path, validity=">0"), gomosjax.grid(tmp_path / "answered.nc")):
        assert record[COLUMN].max() == record[COLUMN].min() == 300
    with pytest.raises(InputError, match="codes like"):
        gomosjax.grid(path, validity="__import__('os')")


def test_flags_of_unlike_meaning_are_not_joined(tmp_path):
    paths = [product(tmp_path, name) for name in ("OMI_L2_OMTO3", "OMI_L2_OMDOAO3")]
    with pytest.warns(InputWarning, match="validity has other units, meanings"):
        gomosjax.convert(paths)


@pytest.mark.parametrize("name", ["S5P_L2_O3_PR", "MIPAS_L2", "GOMOS_L2"])
def test_only_gomos_loses_its_daytime_profiles(tmp_path, name):
    screened = gomosjax.screen(product(tmp_path, name))
    assert screened[DENSITY].notnull().all() == (name != "GOMOS_L2")
    assert screened[DENSITY].notnull().any() == (name != "GOMOS_L2")


@pytest.mark.parametrize("fill", [np.nan, -90000.0])
def test_the_usable_one_of_several_forms_is_taken(tmp_path, fill):
    for name, empty in (
        ("MIPAS_L2", DENSITY),
        ("GEOMS-TE-SONDE-002-profile", "O3_partial_pressure"),
    ):
        path = product(tmp_path, name, changes={empty: fill})
        assert np.nanmax(abs(gomosjax.compare(true_profile(), path).difference[0, 10:35])) < 1.5


def test_values_that_only_repeat_the_prior_are_left_out(tmp_path):
    error = np.where(harp.KM > 45, -888.0, np.where(harp.KM < 3, -999.0, 0.1))
    path = product(tmp_path, "ACE_FTS_L2_main", changes={f"{RATIO}_uncertainty": error})
    report = gomosjax.screening_report(gomosjax.screen(path)).levels.squeeze()
    assert report.sel(rule=["negative_uncertainty", "kept"]).values.tolist() == [5, 45]


def test_grid_whose_levels_differ_from_cell_to_cell_is_refused(tmp_path):
    hpa = harp.hpa(harp.KM) * np.array([1, 0.9, 0.8])[:, None]
    with pytest.raises(InputError, match="differ from cell to cell"):
        gomosjax.read(product(tmp_path, "ESACCI_OZONE_L3_NP", changes={"pressure": hpa}))


def test_dataset_that_xarray_opened_is_like_the_file(tmp_path):
    path = product(tmp_path, "GEOMS-TE-SONDE-002-profile")
    for decoding in (True, False):
        given = xr.load_dataset(path, decode_times=decoding, mask_and_scale=decoding)
        xr.testing.assert_equal(*(gomosjax.grid(each) for each in (given, path)))


def converted(source, folder):
    subprocess.run([harp.HARPCONVERT, source, folder / "harp.nc"], check=True)
    return folder / "harp.nc"


def test_real_mls_keeps_the_same_values_through_harp(shared, tmp_path):
    source = shared / "data/measured/limb/mls_o3_l2.he5"
    direct, through = (gomosjax.screen(p)[RATIO] for p in (source, converted(source, tmp_path)))
    assert direct.notnull().sum() > 400
    assert_allclose(1e6 * through, direct, rtol=1e-6)


def test_real_geoms_lidar_has_no_fills_left(shared, tmp_path):
    source = next((shared / "data/measured/lidar").glob("groundbased_*.hdf"))
    ozone = gomosjax.read(converted(source, tmp_path))[DENSITY]
    assert ozone.isnull().sum() == 366
    assert 1e17 < ozone.min() < ozone.max() < 3e18


def test_real_merged_totals_of_the_cci(shared):
    path = next((shared / "data/measured/total_ozone_l3").glob("ESACCI-*.nc"))
    record = gomosjax.read(path)
    assert record.time_coverage_resolution == "P1M"  # though the file says P1D
    assert record.time.values == np.datetime64("2005-05-01")
    assert record[COLUMN].sel(latitude=19.5, longitude=20.5).item() == pytest.approx(278.06011)


@pytest.mark.parametrize("streamed", [False, True])
def test_rows_without_a_flag_stay_usable_beside_a_score(tmp_path, streamed):
    paths = [product(tmp_path, name) for name in ("S5P_L2_O3", "ESACCI_OZONE_L3_LNTOC")]
    scored, plain = (gomosjax.read(path) for path in paths)
    plain = plain.drop_vars(COLUMN + "_uncertainty").assign({COLUMN: scored[COLUMN].variable})
    scored = scored.drop_dims("vertical")
    joined = gomosjax.convert([scored, plain], output=tmp_path / "a.nc" if streamed else None)
    assert gomosjax.grid(joined)["count"].sum() == 2


def test_joined_station_and_satellite_rows_keep_their_own_places():
    station = known.rows(time=NOON, O3_column_number_density=([300.0], "DU"))
    satellite = station.assign(
        sensor_latitude=station.latitude.copy(data=[-70.0]), sensor_longitude=station.longitude
    )
    named = satellite.assign(location_name=("time", ["a station"]))
    count = gomosjax.grid(gomosjax.convert([satellite, named]))["count"].squeeze()
    assert count.sum() == 2 and count.sel(latitude=-69, method="nearest") == 1


def test_score_in_a_dataset_of_the_users_own_is_asked_for_too():
    totals = known.rows(O3_column_number_density=([300.0, 150.0], "DU"))
    totals[f"{COLUMN}_validity"] = "time", [100, 0]
    with pytest.warns(InputWarning, match="not known"), pytest.raises(InputError):
        gomosjax.grid(totals)
    assert gomosjax.grid(totals, validity=">50")[COLUMN].max() == 300
