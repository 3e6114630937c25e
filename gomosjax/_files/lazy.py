"""Our netCDF files of one kind as one dataset, whose values are read when they are used."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import padded
from gomosjax._files.netcdf import MOST_BYTES, decode, opened, read_attributes

LARGE_BYTES = 50_000_000


class Outline(NamedTuple):
    """A file without its values. Every variable has `time` first."""

    path: Path
    sizes: dict[str, int]
    templates: dict[str, xr.Variable]
    """The first row of each variable; empty unless asked for."""
    attrs: dict[str, Any]

    @classmethod
    def of(cls, path: Path, templates: bool = True) -> "Outline":
        with opened(path) as file:
            sizes = {name: len(dimension) for name, dimension in file.dimensions.items()}
            variables = file.variables.items() if templates else ()
            first_rows = {name: decode(variable, slice(1)) for name, variable in variables}
            return cls(path.resolve(), sizes, first_rows, read_attributes(file))


class _Rows(NamedTuple):
    """Where each row is."""

    paths: list[Path]
    file: np.ndarray
    row: np.ndarray


class _Array(xr.backends.BackendArray):
    def __init__(self, name: str, shape: tuple[int, ...], dtype: np.dtype, rows: _Rows) -> None:
        self.name, self.shape, self.rows = name, shape, rows
        self.dtype = np.dtype(object) if dtype.kind == "U" else dtype  # the width is not known

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = [np.arange(size)[index] for size, index in zip(self.shape, key, strict=True)]
        wanted, *others = map(np.atleast_1d, chosen)
        values = np.empty([wanted.size, *map(len, others)], self.dtype)
        files, rows = self.rows.file[wanted], self.rows.row[wanted]
        for number in np.unique(files):
            own, path = rows[files == number], self.rows.paths[number]
            try:
                with opened(path) as file:
                    stored = decode(file[self.name], slice(own.min(), own.max() + 1)).values
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
            stored = padded(stored, self.shape[1:])
            values[files == number] = stored[np.ix_(own - own.min(), *others)]
        return values.reshape([index.size for index in chosen if index.ndim])


def open_large(path: Path) -> xr.Dataset | None:
    """A large netCDF-4 file whose large variables have `time` first; None for any other."""
    if path.stat().st_size < LARGE_BYTES:
        return None
    with opened(path) as file:
        if file.data_model != "NETCDF4" or file.groups or not file.dimensions.get("time"):
            return None
        count = len(file.dimensions["time"])
        rows, variables = _Rows([path.resolve()], np.zeros(count, int), np.arange(count)), {}
        for name, stored in file.variables.items():
            if stored.dimensions[:1] != ("time",) or name == "time":
                if 8 * np.prod(stored.shape, dtype=float) > MOST_BYTES / 8:
                    return None
                variables[name] = decode(stored)
                continue
            first = decode(stored, slice(1))
            array = _Array(name, (count, *first.shape[1:]), first.dtype, rows)
            variables[name] = xr.Variable(
                first.dims, indexing.LazilyIndexedArray(array), first.attrs
            )
        return xr.Dataset(variables, attrs=read_attributes(file))


def open_lazily(outlines: Sequence[Outline], order: np.ndarray | slice) -> xr.Dataset:
    """Join files along `time`, padded as by `stack`, and put their rows in the given order."""
    counts = [outline.sizes["time"] for outline in outlines]
    rows = _Rows(
        [outline.path for outline in outlines],
        np.repeat(np.arange(len(counts)), counts)[order],
        np.concatenate([np.arange(count) for count in counts])[order],
    )
    variables = {}
    for name, first in outlines[0].templates.items():
        others = (max(o.sizes.get(str(dim), 0) for o in outlines) for dim in first.dims[1:])
        array = _Array(name, (rows.row.size, *others), first.dtype, rows)
        variables[name] = xr.Variable(first.dims, indexing.LazilyIndexedArray(array), first.attrs)
    return xr.Dataset(variables, attrs=outlines[0].attrs)
