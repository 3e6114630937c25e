"""Every field that we read, against the reader that ESA's format definitions drive."""

import io
import json
import re
import subprocess
from datetime import datetime

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import product_bytes, random_fields

from gomosjax.occultation.readers.envisat import read_product
from gomosjax.occultation.readers.layouts import LAYOUTS

pytestmark = pytest.mark.usefixtures("debian_tools")
HEADER_KEYS = {
    "mph": ["ABS_ORBIT", "TOT_SIZE", "SPH_SIZE", "NUM_DSD", "DSD_SIZE"],
    "sph": ["STAR_ID", "STAR_MAG", "STAR_TEMP", "SAMP_DURATION"],
}


def codadump(path, node, *options):
    command = ["codadump", "json", *options, "-p", f"/{node.lower()}", path]
    text = subprocess.run(command, capture_output=True, check=True).stdout
    return json.loads(re.sub(rb"(?<=[:,\[])-?nan\b", b"NaN", text))


def is_relative_error(version, key):
    """We keep these as the stored tenths of a per cent, and codadump gives per cent."""
    return key in ("local_ext_std", "err_high_res_temp") or (key.endswith("_std") and version < 2)


def compare(path):
    product, count = read_product(io.BytesIO(path.read_bytes())), 0
    for node, keys in HEADER_KEYS.items():
        header = codadump(path, node, "-d")
        assert [product.header.integer(k, least=-9999) for k in keys] == [
            header[k.lower()] for k in keys
        ]
    for name, layout in LAYOUTS[product.kind, product.version].items():
        if not product.has(name):
            continue
        ours, theirs = product.records(name), codadump(path, name)
        for key, field in layout.fields.items():
            values = [record[key] for record in theirs]
            if field.kind == "time":
                values = [
                    (datetime.fromisoformat(v) - datetime(2000, 1, 1)).total_seconds()
                    for v in values
                ]
            if is_relative_error(product.version, key):
                values = 10 * np.array(values)
            # codadump prints a float32 with seven digits.
            tolerance = 1e-6 if field.kind == "f4" else 1e-14
            assert_allclose(
                ours[key], np.array(values, float), rtol=tolerance, err_msg=f"{name}/{key}"
            )
            count += 1
    assert count >= 15


@pytest.mark.parametrize(("kind", "version"), LAYOUTS)
def test_made_up_product(kind, version, tmp_path):
    path = tmp_path / "product.N1"
    path.write_bytes(product_bytes(kind, version, random_fields(kind, version)))
    compare(path)


@pytest.mark.parametrize("orbit", [25440, 26350, 27260, 28100])
def test_independently_written_product(shared, orbit):
    (path,) = (shared / "data/occultations").glob(f"*_{orbit}_*.N1")
    compare(path)
