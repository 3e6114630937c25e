"""The formats of occultations, as `read` asks for them."""

from io import BufferedIOBase
from pathlib import Path

import xarray as xr

from gomosjax._files.archives import GZIP_MAGIC, N1_MAGIC
from gomosjax._files.netcdf import NETCDF_MAGIC
from gomosjax._files.products import Wanted
from gomosjax.occultation.readers.bending_table import read_bending_table
from gomosjax.occultation.readers.envisat import read_product
from gomosjax.occultation.readers.level1b import narrowed, read_level1b
from gomosjax.occultation.readers.level2 import read_fitted_spectra, read_profiles

_LEVEL2_READERS = {"GOM_NL__2P": read_profiles, "GOM_EXT_2P": read_fitted_spectra}


def read_if_envisat(path: Path, start: bytes, wanted: Wanted) -> xr.Dataset | None:
    if not start.startswith((N1_MAGIC, GZIP_MAGIC)):
        return None
    with path.open("rb") as file:
        return read_envisat(file, wanted)


def read_envisat(file: BufferedIOBase, wanted: Wanted) -> xr.Dataset:
    product = read_product(file)
    if product.kind != "GOM_TRA_1P":
        return _LEVEL2_READERS[product.kind](product)
    product = narrowed(product, wanted.range_nm) if wanted.range_nm else product
    return read_level1b(product, wanted.pointing)


def read_if_bending_table(path: Path, start: bytes, _: Wanted) -> xr.Dataset | None:
    return None if start.startswith(NETCDF_MAGIC) else read_bending_table(path)
