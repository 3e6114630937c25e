"""Tell these formats apart by their content."""

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._base.text import read_text, text_start
from gomosjax._files.netcdf import NETCDF_MAGIC, check_size, opened
from gomosjax._files.products import Wanted
from gomosjax.validation.readers import (
    ames,
    gozcards,
    harmoz,
    mls,
    shadoz,
    tolnet,
    woudc,
    zonal_tables,
)

MOST_TEXT_BYTES = 20_000_000
_TEXTS = (
    (woudc.SIGNATURE, woudc.read_woudc),
    (shadoz.SIGNATURE, shadoz.read_shadoz),
    (ames.SIGNATURE, ames.read_ames),
    (tolnet.SIGNATURE, tolnet.read_tolnet),
    (zonal_tables.TOTALS_SIGNATURE, zonal_tables.read_totals),
    (zonal_tables.LAYERS_SIGNATURE, zonal_tables.read_layers),
)
_NETCDFS: tuple[tuple[Callable, Callable], ...] = (
    (gozcards.is_gozcards, gozcards.read_gozcards),
    (mls.is_mls, mls.read_mls),
    (harmoz.is_harmoz, harmoz.read_harmoz),
)


def read_ozone_text(path: Path) -> xr.Dataset | None:
    """None if it is none of these formats."""
    start = text_start(path)
    for signature, reader in _TEXTS:
        if signature.search(start):
            try:
                text = read_text(path, MOST_TEXT_BYTES)
            except InputError as error:
                raise InputError(str(error).removeprefix(f"{path}: ")) from None
            return reader(text)
    return None


def read_ozone_netcdf(path: Path) -> xr.Dataset | None:
    """None if it is none of these formats."""
    with opened(path) as file:
        for recognises, reader in _NETCDFS:
            if recognises(file):
                check_size(file)
                try:
                    return reader(file)
                except LookupError as error:
                    raise InputError(f"a variable is missing: {error}") from None
    return None


def read_if_ozone(path: Path, start: bytes, _: Wanted) -> xr.Dataset | None:
    return (read_ozone_netcdf if start.startswith(NETCDF_MAGIC) else read_ozone_text)(path)
