import gzip

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from support import extinction_fields, level2_fields, product_bytes, random_fields

import gomosjax
from gomosjax._files.conventions import TRANSMITTANCE, RecordFlag
from gomosjax.occultation.readers.level1b_writer import encode_level1b


@pytest.fixture
def read(tmp_path):
    def read_bytes(content):
        (tmp_path / "product").write_bytes(content)
        return gomosjax.read(tmp_path / "product")

    return read_bytes


@pytest.mark.parametrize("version", [0, 1, 2])
def test_level1b_survives_n1(simulation, read, version):
    written = simulation.level1b.copy(deep=True)
    written.wavelength_shift[:] = np.linspace(-0.3, 0.3, 2336)
    found = read(encode_level1b(written, version))
    later = {"solar_zenith_angle", "mirror_elevation_angle", "tracking_error_x", "tracking_error_y"}
    assert set(written) - set(found) == (set() if version else later)
    steps = {"altitude": 0.01, "reference_spectrum": 0.01, "wavelength_shift": 1e-4}
    for name, variable in found.items():
        assert variable.attrs.get("units") == written[name].attrs.get("units")
        if variable.dtype.kind == "f":
            assert_allclose(variable, written[name], 2e-7, steps.get(name, 1e-6), err_msg=name)
        else:
            assert_array_equal(variable, written[name])


def test_gzipped_file_reads_the_same_whatever_its_name(level1b_file, read):
    content = level1b_file.read_bytes()
    xr.testing.assert_identical(read(gzip.compress(content, 1)), read(content))


def test_record_flags(read):
    sets = random_fields("GOM_TRA_1P", 2, count=6)
    status = np.zeros((6, 16))
    status[:, 0], status[2, 0], status[3, 2], status[4, 4], status[5, 9] = 3, 1, 9, 1, 1
    sets["TRA_SUMMARY_QUALITY"] = {}
    sets["TRA_TRANSMISSION"]["quality_flag"] = [0, -1, 0, 0, 0, 0]
    sets["TRA_AUXILIARY_DATA"] |= {"pcd": status, "attach_flag": 0}
    sets["TRA_GEOLOCATION"]["attach_flag"] = 0
    names = [
        RecordFlag(int(flag)).name for flag in read(product_bytes("GOM_TRA_1P", 2, sets)).validity
    ]
    assert names == [None, "EMPTY", "INVALID", "INVALID", "BAD_GEOLOCATION", "STAR_OFF_BAND"]


@pytest.mark.parametrize("version", [0, 1, 2])
def test_level2_runs_upward_with_decoded_errors(read, version):
    sets = level2_fields(version)
    local = sets["NL_LOCAL_SPECIES_DENSITY"]
    local["o3"][-1] = -2e11
    local["o3_std"] = np.r_[np.full(38, 2000), 6554 if version == 2 else 65535, 2100]
    local["quality_flag"] = np.r_[-1, np.zeros(39)]
    row = read(product_bytes("GOM_NL__2P", version, sets)).isel(time=0)

    assert_allclose(row.altitude[[0, -1]], [11500, 70000])
    assert row.O3_number_density[0] == pytest.approx(-2e11)
    error = row.O3_number_density_uncertainty.values
    assert error[0] == pytest.approx(10**10.5 if version == 2 else 4.2e11)
    assert np.isnan([error[1], error[-1], row.O3_number_density[-1]]).all()
    assert list(row.O3_number_density_validity.values[-2:]) == [0, 256]
    assert_allclose(row.aerosol_extinction_coefficient_uncertainty, 2e-4, rtol=1e-6)
    assert_allclose(row.number_density, 2.5e19 * np.exp(-row.altitude / 7e3), rtol=1e-6)
    assert row.O3_slant_column_number_density_uncertainty.isnull().all() == (version == 2)
    assert (row.star_id, row.star_magnitude, row.star_temperature) == (1, -1.44, 11000)


@pytest.mark.parametrize("version", [0, 1, 2])
def test_extinction_product(read, version):
    sets = extinction_fields(version)
    sets["EXT_ADS"]["spec_grid"] = 1e-3 * np.r_[65536 - 120, np.full(2335, 45)]
    row = read(product_bytes("GOM_EXT_2P", version, sets)).isel(time=0)
    assert_allclose(row[TRANSMITTANCE], sets["EXT_MDS"]["trans"][::-1])
    assert_allclose(row.fitted_transmittance, sets["EXT_MDS"]["trans_model"][::-1])
    assert_allclose(row.wavelength_shift[0, :2], [-0.12, 0.045])
    if version:
        variance = row[f"{TRANSMITTANCE}_uncertainty"] ** 2
        assert_allclose(variance, sets["EXT_MDS"]["covar_func"][::-1])
