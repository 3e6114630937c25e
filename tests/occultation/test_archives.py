"""ESA's archives of an orbit, and the ways in which its products differ from simple ones."""

import gzip
import io
import tarfile

import numpy as np
import pytest
import xarray as xr
from support import START_S, level2_fields, product_bytes, random_fields

import gomosjax
from gomosjax import InputError, InputWarning
from gomosjax._files import archives
from gomosjax._files.conventions import TRANSMITTANCE, RecordFlag, SummaryFlag
from gomosjax.occultation.readers.envisat import read_product

NAMES = [f"GOM_NL__2P_{number}.N1" for number in range(3)]


def tar_of(members, form=tarfile.GNU_FORMAT):
    """A member's content is bytes, or the target of a link."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w", format=form) as archive:
        for name, content in members:
            header = tarfile.TarInfo(name)
            if isinstance(content, str):
                header.type, header.linkname, content = tarfile.SYMTYPE, content, b""
            header.size = len(content)
            archive.addfile(header, io.BytesIO(content))
    return buffer.getvalue()


def saved(path, content):
    path.write_bytes(content)
    return path


@pytest.fixture(scope="module")
def members():
    fields = level2_fields(2)
    return [(name, product_bytes("GOM_NL__2P", 2, fields, n + 1)) for n, name in enumerate(NAMES)]


@pytest.mark.parametrize("form", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
@pytest.mark.parametrize("name", ["GOM_NL__2P_20070111_25440.tgz", "orbit.tar"])
def test_folder_of_archives_reads_like_its_files(members, tmp_path, name, form):
    (tmp_path / "2007/01").mkdir(parents=True)
    deep = [("folder/" * 30 + name, content) for name, content in members]
    content = tar_of([("README", b"no product"), *deep], form)
    saved(tmp_path / "2007/01" / name, gzip.compress(content) if "tgz" in name else content)
    saved(tmp_path / "2007/notes.tar", tar_of([("notes.txt", b"none")]))
    joined = gomosjax.convert(tmp_path / "2007")
    expected = gomosjax.convert([saved(tmp_path / name, content) for name, content in members])
    xr.testing.assert_equal(joined, expected)


def test_paths_and_links_are_not_trusted(members, tmp_path):
    outside = saved(tmp_path / "GOM_outside.N1", members[2][1])
    (tmp_path / "in").mkdir()
    odd = [(f"../../{NAMES[0]}", members[0][1]), (f"{tmp_path}/a\x1b[2J.N1", members[1][1])]
    path = saved(tmp_path / "in/odd.tar", tar_of([*odd, ("GOM_link.N1", str(outside))]))
    before = set(tmp_path.rglob("*"))
    with pytest.warns(InputWarning, match=r"odd\.tar: GOM_link\.N1 is a link"):
        joined = gomosjax.convert(path)
    assert list(joined.star_id) == [1, 2] and set(tmp_path.rglob("*")) == before
    assert all(name.isprintable() and "/" not in name for name in joined.source_product.values)


def _second_header(content):
    return content.index(NAMES[1].encode())


DAMAGE = {
    "header is damaged": (
        lambda tar: tar[: _second_header(tar) + 124] + b"junk" + tar[_second_header(tar) + 128 :],
        [1, 3],
    ),
    "a member is lost": (lambda tar: 300 * b"x" + tar[300:], [2, 3]),
    "ends inside GOM_NL__2P_1": (lambda tar: tar[: _second_header(tar) + 2000], [1]),
    "lacks its end": (lambda tar: tar[: _second_header(tar)], [1]),
    "gzip stream ends early": (lambda tar: gzip.compress(tar, 0)[: -len(tar) // 4], [1, 2]),
    "checksum fails": (lambda tar: gzip.compress(tar)[:-8] + bytes(8), [1, 2, 3]),
    "later members are lost": (
        lambda tar: gzip.compress(tar[: _second_header(tar)]) + b"junk" * 50,
        [1],
    ),
    "GOM_NL__2P_1.N1: not an Envisat": (
        lambda tar: tar[: _second_header(tar) + 512] + b"junk" + tar[_second_header(tar) + 516 :],
        [1, 3],
    ),
}


@pytest.mark.parametrize("cause", DAMAGE)
def test_damaged_archive_loses_no_sound_member(members, tmp_path, cause):
    damage, sound = DAMAGE[cause]
    path = saved(tmp_path / "orbit.tgz", damage(tar_of(members)))
    with pytest.warns(InputWarning, match=f"orbit.tgz.*{cause}"):
        assert list(gomosjax.convert(path).star_id) == sound


@pytest.mark.parametrize(
    ("limit", "cause"),
    [
        ("MOST_MEMBER_BYTES", "GOM_large.N1 has 1 MB; the limit"),
        ("MOST_UNPACKED_BYTES", "it unpacks to over"),
        ("MOST_MEMBERS", "over 1 members"),
    ],
)
def test_limits_of_size(members, tmp_path, monkeypatch, limit, cause):
    monkeypatch.setattr(archives, limit, 1 if limit == "MOST_MEMBERS" else 500_000)
    large = ("large.txt" if limit == "MOST_MEMBERS" else "GOM_large.N1", bytes(1_000_000))
    path = saved(tmp_path / "large.tgz", gzip.compress(tar_of([members[0], large])))
    with pytest.warns(InputWarning, match=cause):
        assert list(gomosjax.convert(path).star_id) == [1]


def test_read_takes_an_archive_of_one_product(members, tmp_path):
    assert gomosjax.read(saved(tmp_path / "one.tar", tar_of(members[:1]))).star_id == 1
    with pytest.raises(InputError, match=r"all\.tar: an archive of several products"):
        gomosjax.read(saved(tmp_path / "all.tar", tar_of(members)))


def test_archive_is_retrieved_and_a_failed_checksum_flags_its_rows(
    level1b_file, profiles, tmp_path
):
    good = level1b_file.read_bytes()
    content = gzip.compress(tar_of([("a.N1", good), ("b.N1", good[:9000]), ("c.N1", good)]), 1)
    paths = [saved(tmp_path / "x.tgz", content), saved(tmp_path / "y.tgz", content[:-8] + bytes(8))]
    with pytest.warns(InputWarning, match=r"tgz/b\.N1: truncated|y\.tgz: its gzip checksum"):
        found = gomosjax.retrieve(paths, output=tmp_path / "out.nc")
    assert list(found.source_product) == 2 * ["a.N1", "c.N1"] and list(found.status) == [0, 0, 1, 1]
    np.testing.assert_array_equal(found.O3_number_density[1], profiles.O3_number_density[0])


def without_record(content, data_set, number):
    """The same product, but one data set lacks a record."""
    descriptor = read_product(io.BytesIO(content)).descriptors[data_set]
    offset, count, size = map(descriptor.integer, ("DS_OFFSET", "NUM_DSR", "DSR_SIZE"))
    start, end = offset + number * size, offset + count * size
    content = content[:start] + content[start + size : end] + bytes(size) + content[end:]
    at = content.index(f'DS_NAME="{data_set}'.encode())
    for key, value in (("DS_SIZE", (count - 1) * size), ("NUM_DSR", count - 1)):
        first, width = content.index(key.encode(), at) + len(key) + 1, len(descriptor[key])
        content = content[:first] + b"%+0*d" % (width, value) + content[first + width :]
    return content


@pytest.mark.parametrize("data_set", ["TRA_TRANSMISSION", "TRA_GEOLOCATION", "TRA_AUXILIARY_DATA"])
def test_records_are_joined_by_time(level1b_file, tmp_path, data_set):
    whole = gomosjax.read(level1b_file)
    gap = without_record(level1b_file.read_bytes(), data_set, 20)
    found = gomosjax.read(saved(tmp_path / "gap.N1", gap))
    if data_set != "TRA_TRANSMISSION":
        assert found.validity[20] & (RecordFlag.BAD_GEOLOCATION | RecordFlag.INVALID)
        found = found.drop_isel(time=20)
    xr.testing.assert_equal(found.drop_vars("index"), whole.drop_isel(time=20).drop_vars("index"))


@pytest.mark.parametrize("data_set", ["NL_LOCAL_SPECIES_DENSITY", "NL_GEOLOCATION", "NL_AEROSOLS"])
def test_level2_records_are_joined_by_time(members, tmp_path, data_set):
    whole = gomosjax.read(saved(tmp_path / "whole.N1", members[0][1])).isel(time=0)
    gap = without_record(members[0][1], data_set, 5)
    found = gomosjax.read(saved(tmp_path / "gap.N1", gap)).isel(time=0)
    known = (found.altitude + found.aerosol_extinction_coefficient).notnull().values
    assert known.sum() == whole.sizes["vertical"] - 1
    for name in ("altitude", "O3_number_density"):
        np.testing.assert_array_equal(found[name][known], whole[name].drop_isel(vertical=-6))


def test_data_sets_of_different_times_are_refused(tmp_path):
    sets = random_fields("GOM_TRA_1P", 2)
    sets["TRA_GEOLOCATION"]["dsr_time"] = START_S + 100 + np.arange(5)
    with pytest.raises(InputError, match="no record of TRA_GEOLOCATION has the time"):
        gomosjax.read(saved(tmp_path / "other.N1", product_bytes("GOM_TRA_1P", 2, sets)))


@pytest.mark.parametrize(
    ("offset", "code", "flag", "status"),
    [
        (5, 1, SummaryFlag.FEW_REFERENCE_SPECTRA, 1),
        (6, 1, SummaryFlag.REFERENCE_FROM_DATABASE, 1),
        (14, 1, 0, 0),
        (14, 2, SummaryFlag.SECOND_HALF_OF_TANGENT_OCCULTATION, None),
        (15, 155, 0, 0),
        (15, 201, SummaryFlag.MODELLED_AIR, 0),
        (16, 2, SummaryFlag.NO_SOUND_DARK_CORRECTION, 1),
        (16, 21, 0, 0),
    ],
)
def test_summary_flags_reach_the_product(
    level1b_file, profiles, tmp_path, offset, code, flag, status
):
    content = bytearray(level1b_file.read_bytes())
    descriptor = read_product(io.BytesIO(content)).descriptors["TRA_SUMMARY_QUALITY"]
    content[descriptor.integer("DS_OFFSET") + offset] = code
    path = saved(tmp_path / "flagged.N1", content)
    if status is None:
        with pytest.raises(InputError, match="second half"), pytest.warns(InputWarning):
            gomosjax.retrieve(path)
        return
    found, modelled = gomosjax.retrieve(path), flag == SummaryFlag.MODELLED_AIR
    assert (found.input_validity, found.status, found.background_source) == (flag, status, modelled)
    name = "aerosol_extinction_coefficient_uncertainty"
    assert ((found[name] / profiles[name]).max() > 1.5) == modelled


def test_pixel_resampled_from_flagged_data_is_left_out(simulation):
    level1b = simulation.level1b.copy(deep=True)
    level1b[f"{TRANSMITTANCE}_validity"][:, 900] |= 1 << 14
    fitted = gomosjax.retrieve(level1b, fits=True)[TRANSMITTANCE]
    assert fitted[..., 900].isnull().all() and fitted[..., 901].notnull().any()
