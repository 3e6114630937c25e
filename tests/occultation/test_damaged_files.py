"""Damage gives an error that names the file, or a result; never a crash, a hang or a lost batch."""

import gzip
import io
import re
import warnings
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import extinction_fields, level2_fields, product_bytes

import gomosjax
from gomosjax import InputError, InputWarning
from gomosjax.occultation.readers.envisat import read_product
from gomosjax.occultation.readers.layouts import LAYOUTS

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=150)
FILLS = st.sampled_from([b"\xff", b"\x00", b"\x7f", b"9", b"-", b"\n"]) | st.binary(
    min_size=1, max_size=4
)


def with_header(content, key, value):
    def replace(match):
        return match[1] + b"%+0*d" % (len(match[2]), value)

    return re.sub(rb"(\n%s=)([+-]\d+)" % key.encode(), replace, content)


CAUSES = {
    "empty": lambda good: b"",
    "truncated: the file ends after 600 bytes": lambda good: good[:600],
    r"truncated: \d+ bytes of the": lambda good: good[:-1],
    "truncated: the gzip": lambda good: gzip.compress(good, 1)[:-2000],
    "longer than": lambda good: gzip.compress(good + bytes(10**7), 1),
    "neither an Envisat": lambda good: b"<html>404</html>",
    "'SCI_NL__1P' product": lambda good: good.replace(b"GOM_TRA_1P", b"SCI_NL__1P", 1),
    "unknown format version": lambda good: good.replace(b"2009_3/K", b"2009_3/Z", 1),
    "line ends": lambda good: good.replace(b"\n", b"\r\n"),
    "claims TOT_SIZE": lambda good: with_header(good, "TOT_SIZE", 10**18),
    "claims NUM_DSD": lambda good: with_header(good, "NUM_DSD", 2 * 10**9),
    "claims SPH_SIZE": lambda good: with_header(good, "SPH_SIZE", 2 * 10**9),
    "2000000000 records": lambda good: with_header(good, "NUM_DSR", 2 * 10**9),
    "claims DS_OFFSET": lambda good: with_header(good, "DS_OFFSET", -5),
    "records of 7 bytes": lambda good: with_header(good, "DSR_SIZE", 7),
}


@pytest.mark.parametrize("cause", CAUSES)
def test_damage_is_named(level1b_file, tmp_path, cause):
    (tmp_path / "bad.N1").write_bytes(CAUSES[cause](level1b_file.read_bytes()))
    with pytest.raises(InputError, match=rf"bad\.N1: .*{cause}"):
        gomosjax.read(tmp_path / "bad.N1")


def mutate(data, source, path):
    """Overwrite a few bytes where they matter: in the headers, or in a field that is read."""
    product = read_product(io.BytesIO(source.read_bytes()))
    content, layouts = bytearray(product.content), LAYOUTS[product.kind, product.version]
    header_end = 1247 + product.header.integer("SPH_SIZE")
    for _ in range(data.draw(st.integers(1, 4))):
        fill = data.draw(FILLS)
        name = data.draw(st.sampled_from(["header", "header", *layouts]))
        if name == "header":
            values = [match.end() for match in re.finditer(b"=", content[:header_end])]
            start = data.draw(st.sampled_from(values)) + data.draw(st.integers(-2, 12))
            content[start : start + len(fill)] = fill
            continue
        layout, descriptor = layouts[name], product.descriptors[name]
        key = data.draw(st.sampled_from(list(layout.fields)))
        count, size = descriptor.integer("NUM_DSR"), layout.dtype[key].itemsize
        size = data.draw(st.sampled_from([1, size]))
        for record in data.draw(st.just(range(count)) | st.tuples(st.integers(0, count - 1))):
            start = (
                descriptor.integer("DS_OFFSET") + record * layout.size + layout.fields[key].offset
            )
            content[start : start + size] = (fill * size)[:size]
    path.write_bytes(content)


@seeded
@given(data=st.data())
def test_mutated_level1b_is_refused_or_retrieved(level1b_file, tmp_path_factory, data):
    path = tmp_path_factory.getbasetemp() / "mutant.N1"
    mutate(data, level1b_file, path)
    try:
        with warnings.catch_warnings(action="ignore", category=InputWarning):
            result = gomosjax.retrieve(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        sound = result.O3_number_density_validity.values == 0
        assert np.isfinite(result.O3_number_density.values[sound]).all()
        assert (result.O3_number_density_uncertainty.values[sound] > 0).all()
        gomosjax.write(result, path.with_suffix(".nc"))


@pytest.mark.parametrize(
    ("kind", "fields"), [("GOM_NL__2P", level2_fields), ("GOM_EXT_2P", extinction_fields)]
)
@seeded
@given(data=st.data(), version=st.integers(0, 2))
def test_mutated_level2_is_refused_or_read(tmp_path_factory, kind, fields, data, version):
    path = tmp_path_factory.getbasetemp() / "mutant2.N1"
    path.write_bytes(product_bytes(kind, version, fields(version)))
    mutate(data, path, path)
    try:
        product = gomosjax.read(path)
    except InputError as error:
        assert str(error).startswith(str(path))
    else:
        assert product.sizes["time"] == 1
        gomosjax.write(product, path.with_suffix(".nc"), to="harp")
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=InputWarning):
            gomosjax.screen(product)
