"""netCDF files of one kind as one dataset, whose values are read when they are used."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from xarray.core import indexing

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import padded
from gomosjax._files.netcdf import (
    MOST_BYTES,
    check_length,
    decode,
    keeping_files_open,
    opened,
    read_attributes,
    size_of,
)

LARGE_BYTES = 4_000_000
MOST_ROWS, _MOST_BYTES = 20_000_000, 1e12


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


class Rows(NamedTuple):
    """For each row, the number of the file or other place that holds it, and its number there."""

    place: np.ndarray
    row: np.ndarray

    @classmethod
    def of(cls, counts: Sequence[int], order: np.ndarray | slice = slice(None)) -> "Rows":
        rows = np.concatenate([np.arange(count) for count in counts])
        return cls(np.repeat(np.arange(len(counts)), counts)[order], rows[order])


class RowArray(xr.backends.BackendArray):
    """A variable whose rows lie in several places, and are read when they are used."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, rows: Rows) -> None:
        self.shape, self.rows = shape, rows
        self.dtype = np.dtype(object) if dtype.kind == "U" else dtype  # the width is not known

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def stored(self, place: int, rows: slice) -> np.ndarray:
        raise NotImplementedError

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        chosen = [
            np.arange(*index.indices(size))
            if isinstance(index, slice)
            else np.asarray(index) % size
            for size, index in zip(self.shape, key, strict=True)
        ]
        wanted, *others = map(np.atleast_1d, chosen)
        values = np.empty([wanted.size, *map(len, others)], self.dtype)
        places, rows = self.rows.place[wanted], self.rows.row[wanted]
        whole = all(
            np.array_equal(o, range(n)) for o, n in zip(others, self.shape[1:], strict=True)
        )
        for place in np.unique(places):
            own = rows[places == place]
            stored = padded(self.stored(place, slice(own.min(), own.max() + 1)), self.shape[1:])
            index = own - own.min()
            values[places == place] = stored[index if whole else np.ix_(index, *others)]
        return values.reshape([index.size for index in chosen if index.ndim])

    def variable(self, like: xr.Variable) -> xr.Variable:
        return xr.Variable(like.dims, indexing.LazilyIndexedArray(self), like.attrs)


class ReadBy(RowArray):
    """`read(place)` gives all the rows of a place."""

    def __init__(self, read: Callable[[int], np.ndarray], *layout: Any) -> None:
        super().__init__(*layout)
        self.read = read

    def stored(self, place: int, rows: slice) -> np.ndarray:
        return self.read(int(place))[rows]


class _Array(RowArray):
    def __init__(self, name: str, paths: list[Path], *layout: Any) -> None:
        super().__init__(*layout)
        self.name, self.paths = name, paths

    def stored(self, place: int, rows: slice) -> np.ndarray:
        try:
            with opened(self.paths[place]) as file:
                return decode(file[self.name], rows).values
        except InputError as error:
            raise InputError(f"{self.paths[place]}: {error}") from None


def in_memory(dataset: xr.Dataset) -> xr.Dataset:
    if any(variable.chunks for variable in dataset.variables.values()):
        return dataset.compute()  # Dask's threads must be free to open the files
    with keeping_files_open():
        return dataset.compute()


def open_large(path: Path, least_bytes: float) -> xr.Dataset | None:
    """A file of over that size whose large variables have `time` first; None for any other."""
    with opened(path) as file:
        if file.groups or not file.dimensions.get("time") or size_of(file) < least_bytes:
            return None
        if size_of(file) > _MOST_BYTES or len(file.dimensions["time"]) > MOST_ROWS:
            raise InputError(
                f"it holds {size_of(file) / 1e9:.0f} GB in {len(file.dimensions['time']):,} rows; "
                f"the limit is {_MOST_BYTES / 1e9:g} GB and {MOST_ROWS:,} rows"
            )
        check_length(path)
        count, attrs = len(file.dimensions["time"]), read_attributes(file)
        rows, variables = Rows(np.zeros(count, np.int8), np.arange(count)), {}
        for name, stored in file.variables.items():
            # Only all of an integer's values show whether it has gaps, and thus its type.
            may_have_gaps = np.dtype(stored.dtype).kind in "iu" and hasattr(stored, "units")
            if stored.dimensions[:1] != ("time",) or name == "time" or may_have_gaps:
                if 8 * np.prod(stored.shape, dtype=float) > MOST_BYTES / 8:
                    return None
                variables[name] = decode(stored)
                continue
            first = decode(stored, slice(1))
            layout = (count, *first.shape[1:]), first.dtype, rows
            variables[name] = _Array(name, [path.resolve()], *layout).variable(first)
        return xr.Dataset(variables, attrs=attrs)


def open_lazily(outlines: Sequence[Outline], order: np.ndarray | slice) -> xr.Dataset:
    """Join files along `time`, padded as by `stack`, and put their rows in the given order."""
    counts = [outline.sizes["time"] for outline in outlines]
    paths, rows = [outline.path for outline in outlines], Rows.of(counts, order)
    variables = {}
    for name, first in outlines[0].templates.items():
        others = (max(o.sizes.get(str(dim), 0) for o in outlines) for dim in first.dims[1:])
        array = _Array(name, paths, (rows.row.size, *others), first.dtype, rows)
        variables[name] = array.variable(first)
    return xr.Dataset(variables, attrs=outlines[0].attrs)
