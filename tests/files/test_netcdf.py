import subprocess

import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from support import extinction_fields, level2_fields, product_bytes

import gomosjax
from gomosjax._files.conventions import TRANSMITTANCE
from gomosjax._files.lazy import Outline, open_lazily


@pytest.fixture
def products(profiles, level1b_file, tmp_path):
    """One input of each kind, by name."""
    found = {"profiles": profiles, "screened": gomosjax.screen(profiles), "level1b": level1b_file}
    for version in range(3):
        for name, kind, fields in [
            ("nl", "GOM_NL__2P", level2_fields),
            ("ext", "GOM_EXT_2P", extinction_fields),
        ]:
            found[f"{name}{version}"] = path = tmp_path / f"{name}{version}.N1"
            path.write_bytes(product_bytes(kind, version, fields(version)))
    return found


def run(*command):
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.parametrize("form", ["netcdf", "harp"])
def test_round_trip_keeps_every_value_and_unit(products, form, tmp_path):
    for product in products.values():
        written = gomosjax.convert(product)
        gomosjax.write(written, tmp_path / "é out.nc", to=form)
        found = gomosjax.read(tmp_path / "é out.nc")
        assert found.attrs["gomosjax_format_version"] == 1
        assert written.attrs.items() <= found.attrs.items()
        xr.testing.assert_identical(found.drop_attrs(deep=False), written.drop_attrs(deep=False))


def test_plain_xarray_opens_the_output(profiles, tmp_path):
    gomosjax.write(profiles, tmp_path / "out.nc")
    found = xr.load_dataset(tmp_path / "out.nc")
    xr.testing.assert_equal(found.O3_number_density.variable, profiles.O3_number_density.variable)
    assert abs(found.datetime - profiles.datetime).item() < 1000


@pytest.mark.usefixtures("debian_tools")
def test_harpcheck_accepts_every_conversion(products, simulation, tmp_path):
    mixed = [[products[f"nl{v}"] for v in range(3)], [products["level1b"], simulation.level1b]]
    for inputs in [*products.values(), *mixed]:
        gomosjax.write(gomosjax.convert(inputs), tmp_path / "out.nc", to="harp")
        assert "[OK]" in run("harpcheck", tmp_path / "out.nc")


@pytest.mark.usefixtures("debian_tools")
@pytest.mark.parametrize("name", ["level1b", "nl0", "nl1", "nl2"])
def test_harp_reads_n1_as_we_do(products, name, tmp_path):
    run("harpconvert", products[name], tmp_path / "harp.nc")
    ours, theirs = gomosjax.read(products[name]), gomosjax.read(tmp_path / "harp.nc")
    key = TRANSMITTANCE if name == "level1b" else "O3_number_density"
    for variable in (key, f"{key}_uncertainty", "altitude"):
        assert_allclose(np.sort(theirs[variable]), np.sort(ours[variable]), rtol=1e-6)


def test_later_format_version_is_refused(profiles, tmp_path):
    gomosjax.write(profiles, tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc", "a") as file:
        file.gomosjax_format_version = 2
    with pytest.raises(gomosjax.InputError, match=r"out\.nc: it has format version 2"):
        gomosjax.read(tmp_path / "out.nc")


@pytest.mark.parametrize("form", ["netcdf", "harp"])
def test_truncated_file_is_refused(profiles, form, tmp_path):
    path = tmp_path / "cut.nc"
    gomosjax.write(profiles, path, to=form)
    path.write_bytes(path.read_bytes()[:-5000])
    with pytest.raises(gomosjax.InputError, match=r"cut\.nc: .*truncated"):
        gomosjax.read(path)


def test_small_file_that_claims_a_terabyte_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "huge.nc", "w") as file:
        file.createDimension("time", 10**6)
        file.createDimension("spectral", 10**6)
        file.createVariable(TRANSMITTANCE, "f4", ("time", "spectral"), chunksizes=(10, 10))
    with pytest.raises(gomosjax.InputError, match="the limit is 1000 GB"):
        gomosjax.read(tmp_path / "huge.nc")


def test_failed_write_leaves_the_old_file_and_no_litter(profiles, tmp_path):
    (tmp_path / "out").write_text("old")
    with pytest.raises(gomosjax.InputError, match="N1"):
        gomosjax.write(profiles, tmp_path / "out", to="n1")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_products_of_another_kind_are_left_out_of_a_conversion(products):
    with pytest.warns(gomosjax.InputWarning, match=r"ext2\.N1: it holds fitted spectra"):
        joined = gomosjax.convert([products["nl2"], products["ext2"], products["nl1"]])
    assert list(joined.source_product) == ["nl2.N1", "nl1.N1"]


def test_fills_limits_and_times_of_other_peoples_files(tmp_path):
    def totals(**time):
        with netCDF4.Dataset(tmp_path / "theirs.nc", "w") as file:
            file.createDimension("time", 2)
            du = file.createVariable("O3_column_number_density", "i2", "time", fill_value=32767)
            du[:], du.units, du.valid_max = np.ma.masked_equal([300, 0], 0), "DU", np.int16(700)
            days = file.createVariable("datetime", "f4", "time")
            days[:] = 42123
            days.setncatts({"units": "days since 1900-01-01", **time})
        return gomosjax.read(tmp_path / "theirs.nc")

    found = totals()
    assert_allclose(found.O3_column_number_density, [300, np.nan])
    assert "valid_max" not in found.O3_column_number_density.attrs
    assert found.datetime[0] == np.datetime64("2015-05-01")
    with pytest.raises(gomosjax.InputError, match=r"theirs\.nc: .*calendar 'noleap'"):
        totals(calendar="noleap")


@pytest.mark.timeout(60)
def test_lazy_dataset_in_chunks_can_be_written(profiles, tmp_path):
    pytest.importorskip("dask", reason="needs the dask extra")
    gomosjax.write(xr.concat([profiles] * 3, "time"), tmp_path / "a.nc")
    lazy = open_lazily([Outline.of(tmp_path / "a.nc")], slice(None)).chunk(time=1)
    gomosjax.write(lazy, tmp_path / "b.nc")
    xr.testing.assert_equal(*(gomosjax.read(tmp_path / name) for name in ("a.nc", "b.nc")))
