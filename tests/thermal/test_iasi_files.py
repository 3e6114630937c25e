"""IASI's spectra as HARP and the GTS deliver them."""

import numpy as np
import pytest
import xarray as xr

import gomosjax
from gomosjax import RetrievalWarning
from gomosjax._files.conventions import THERMAL_RADIANCE, THERMAL_UNITS, quantity, values_in
from gomosjax.lines.bands import read_bands
from gomosjax.thermal.iasi import is_bufr

CHANNELS = 645 + 0.25 * np.arange(8461)
NATIVE = {"source_product": "IASI_xxx_1C_M02_20121102000000Z.nat"}
CONVERTED = NATIVE | {"history": "2024-01-01T00:00:00Z [harp-1.16] harpconvert in out"}


def read_back(folder, per_cm, attrs):
    spectra = {
        "wavenumber": quantity(["time", "spectral"], np.float32([100 * per_cm]), "m^-1", ""),
        THERMAL_RADIANCE: quantity(["time", "spectral"], [0 * per_cm], THERMAL_UNITS, ""),
    }
    xr.Dataset(spectra, attrs=attrs).to_netcdf(folder / "iasi.nc")
    gomosjax.write(gomosjax.read(folder / "iasi.nc"), folder / "again.nc")
    return values_in(gomosjax.read(folder / "again.nc"), "wavenumber", "1/cm")[0]


@pytest.mark.parametrize(
    ("part", "offset", "attrs"),
    [
        (np.s_[:], 0.25, {}),
        (np.s_[:], 0.0, CONVERTED),
        (np.s_[:2000], 0.25, NATIVE),
        (np.s_[:2000], 0.0, CONVERTED),
        (np.s_[1000:], 0.25, CONVERTED),
        (np.s_[1500:1800], 0.0, {}),
    ],
)
def test_wavenumbers_of_harp_are_mended_once(part, offset, attrs, tmp_path):
    np.testing.assert_allclose(read_back(tmp_path, CHANNELS[part] + offset, attrs), CHANNELS[part])


def test_a_band_cut_by_harp_is_mended_with_a_warning(tmp_path):
    with pytest.warns(RetrievalWarning, match="IASI_xxx_1C.*moved down one channel"):
        found = read_back(tmp_path, CHANNELS[1500:1800] + 0.25, CONVERTED)
    np.testing.assert_allclose(found, CHANNELS[1500:1800])


@pytest.mark.slow
@pytest.mark.parametrize("length", [b"", b"0138829900"])
def test_bufr_behind_a_bulletin_header(shared, length, tmp_path):
    pytest.importorskip("eccodes", reason="needs the bufr extra")
    plain = shared / "data/measured/iasi/ias1_240.bufr"
    header = length + b"\x01\r\r\n123\r\r\nIEQX01 EUMP 020000\r\r\n"
    (tmp_path / "gts.bufr").write_bytes(header + plain.read_bytes() + b"\r\r\n\x03")
    xr.testing.assert_equal(gomosjax.read(tmp_path / "gts.bufr"), gomosjax.read(plain))


def test_text_that_mentions_bufr_is_not_bufr():
    assert not is_bufr(b"* converted from BUFR by hand\n#CONTENT\n")


def test_lines_that_are_cut_off_within_the_window_are_warned_of(line_files, tmp_path):
    window = (1e7 / 774, 1e7 / 755)
    assert read_bands(line_files["O2"], ["O2"], window, 25.0)
    records = line_files["O2"].read_text().splitlines(keepends=True)
    (tmp_path / "cut.par").write_text("".join(r for r in records if float(r[3:15]) < 13100))
    with pytest.warns(RetrievalWarning, match=r"cut.par: its O2 lines span only \d+-13099"):
        read_bands(tmp_path / "cut.par", ["O2"], window, 25.0)
