"""Rows that are gathered on disk, and become one dataset whose values are read on demand."""

import os
import tempfile
import threading
import weakref
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import blank, stack
from gomosjax._files.flags import RULE, usable_value
from gomosjax._files.lazy import RowArray, Rows

_BLOCK_BYTES = 4_000_000
_MOST_WAITING = 50
"""Small datasets take more memory for their labels than for their values."""


class _Block(NamedTuple):
    rows: int
    offsets: dict[Hashable, int]
    """Where each variable lies in the file."""


class _Store:
    """Arrays in a file without a name, which goes when the last user does."""

    def __init__(self, folder: Path) -> None:
        self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115 (it is closed below)
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def put(self, values: np.ndarray) -> int:
        offset = self._file.seek(0, os.SEEK_END)
        np.save(self._file, values.astype(str) if values.dtype == object else values, False)
        return offset

    def get(self, offset: int) -> np.ndarray:
        with self._lock:
            self._file.seek(offset)
            return np.load(self._file, allow_pickle=False)

    def __deepcopy__(self, memo: Any) -> "_Store":
        return self


class _Array(RowArray):
    def __init__(self, name: Hashable, store: _Store, blocks: list[_Block], *layout: Any) -> None:
        super().__init__(*layout)
        self.if_absent: int | None = None
        self.name, self.store, self.blocks = name, store, blocks

    def stored(self, place: int, rows: slice) -> np.ndarray:
        count, offsets = self.blocks[place]
        if self.name not in offsets:
            values = blank((count, *self.shape[1:]), self.dtype)[rows]
            return values if self.if_absent is None else np.full_like(values, self.if_absent)
        values = self.store.get(offsets[self.name])
        if values.ndim < len(self.shape):  # it was the same in all rows of this block
            values = np.broadcast_to(values, (count, *values.shape))
        return values[rows]


class Spool:
    """It joins datasets as `stack` does, but holds only a few of them in memory."""

    def __init__(self, output: Path) -> None:
        """The rows wait beside the `output`, since a folder for temporary files may be memory."""
        self._store = _Store(output.parent)
        self._blocks: list[_Block] = []
        self._waiting: list[xr.Dataset] = []
        self._layout: list[xr.Dataset] = []
        """One row with every variable so far, at its largest size."""

    def extend(self, datasets: Iterable[xr.Dataset]) -> None:
        """Add all of them or, if they end in an `InputError`, none."""
        before = len(self._blocks), list(self._waiting), self._layout
        try:
            for dataset in datasets:
                self._waiting.append(dataset)
                size = sum(each.nbytes for each in self._waiting)
                if size > _BLOCK_BYTES / 2 or len(self._waiting) >= _MOST_WAITING:
                    self._flush()
        except InputError:
            del self._blocks[before[0] :]
            self._waiting, self._layout = before[1:]
            raise

    def _flush(self) -> None:
        block, self._waiting = stack(self._waiting), []
        self._layout = [stack([*self._layout, block.isel(time=[0])]).isel(time=[0])]
        offsets = {}
        for name, variable in block.variables.items():
            dims = self._layout[0].variables[name].dims
            offsets[name] = self._store.put(variable.transpose(*dims, missing_dims="ignore").values)
        self._blocks.append(_Block(block.sizes["time"], offsets))

    def joined(self) -> xr.Dataset:
        if self._waiting:
            self._flush()
        rows, variables = Rows.of([block.rows for block in self._blocks]), {}
        for name, first in self._layout[0].variables.items():
            layout = (rows.row.size, *first.shape[1:]), first.dtype, rows
            array = _Array(name, self._store, self._blocks, *layout)
            array.if_absent = usable_value(first) if RULE in first.attrs else None
            variables[name] = array.variable(first) if "time" in first.dims else first
        return xr.Dataset(variables, attrs=self._layout[0].attrs)
