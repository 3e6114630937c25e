"""An orbit as pieces, each of which is read, retrieved and recorded by itself."""

import os
import warnings
from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from gomosjax._driver.sources import Piece, Source
from gomosjax._files.lazy import in_memory

if TYPE_CHECKING:
    from gomosjax._driver.algorithm import Algorithm

ROWS = "gomosjax_rows"
"""The key, in the encoding of a piece, of the range of the whole's rows that it stands for."""
_WIDEST = 8  # a piece spans at most so many times the rows that it retrieves


def _none_short(pieces: Sequence[range], size: int) -> list[range]:
    """A short range joins the one before it or, if that is far, takes in rows that are not wanted.

    A few nadir pixels alone do not show which way their azimuths point.
    """
    kept: list[range] = []
    for rows in pieces:
        if 2 * len(rows) >= size:
            kept.append(rows)
        elif kept and rows.start - kept[-1].stop < size:
            kept[-1] = range(kept[-1].start, rows.stop)
        else:
            kept.append(range(max(rows.start - size, 0), rows.stop))
    return kept


def even_pieces(wanted: np.ndarray, size: int) -> list[range]:
    """Ranges that hold about so many of the `wanted` rows each, and not too many others."""
    pieces, first = [], 0
    while first < wanted.size:
        last = min(first + size, int(np.searchsorted(wanted, wanted[first] + _WIDEST * size)))
        pieces.append(range(wanted[first], wanted[last - 1] + 1))
        first = last
    return _none_short(pieces, size)


def pieces_between(cuts: Sequence[int], count: int, size: int) -> list[range]:
    """Ranges of at least `size` rows, but for the last, that start only at the `cuts`."""
    starts = [0]
    for cut in cuts:
        if cut - starts[-1] >= size:
            starts.append(cut)
    return _none_short([range(*ends) for ends in pairwise([*starts, count])], size)


def taken(dataset: xr.Dataset, rows: range) -> xr.Dataset:
    piece = dataset.isel(time=slice(rows.start, rows.stop))
    piece.encoding = dataset.encoding | {ROWS: rows}
    return piece


def loaded_pieces(algorithm: "Algorithm", dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """A piece, or each piece of a whole input, in memory."""
    whole = [] if ROWS in dataset.encoding else algorithm.pieces(dataset)
    for piece in [algorithm.piece(dataset, rows) for rows in whole] or [dataset]:
        yield in_memory(piece)


def first_row(dataset: xr.Dataset) -> int:
    return dataset.encoding[ROWS].start if ROWS in dataset.encoding else 0


def split(algorithm: "Algorithm", source: Source) -> list[Source]:
    """Its pieces, or else itself. Any fault shows again, and is reported, when it is retrieved."""
    if not algorithm.rows_per_piece:
        return [source]
    try:
        with warnings.catch_warnings(action="ignore"):
            loaded = algorithm.load(source)
            ranges = algorithm.pieces(loaded[1]) if loaded else []
    except Exception:
        return [source]
    if not loaded or len(ranges) < 2:
        return [source]
    pieces = [
        source._replace(piece=Piece(int(rows.start), int(rows.stop), number, len(ranges)))
        for number, rows in enumerate(ranges)
    ]
    if isinstance(source.item, Path):
        return pieces
    items = (algorithm.piece(loaded[1], rows) for rows in ranges)
    return [piece._replace(item=item) for piece, item in zip(pieces, items, strict=True)]


class Loader:
    """Loads sources, and keeps an orbit open from one of its pieces to the next."""

    def __init__(self, algorithm: "Algorithm") -> None:
        self.algorithm = algorithm
        self._key: object = None
        self._loaded: tuple[str, xr.Dataset] | None = None

    def __call__(self, source: Source) -> tuple[str, xr.Dataset] | None:
        if source.piece is None:
            return self.algorithm.load(source)
        if isinstance(source.item, xr.Dataset):
            return source.name, source.item
        if (key := os.fspath(source.item)) != self._key:
            self._loaded, self._key = None, None  # so that two are never open at once
            self._loaded, self._key = self.algorithm.load(source), key
        if self._loaded is None:
            return None
        name, dataset = self._loaded
        return name, self.algorithm.piece(dataset, range(*source.piece[:2]))
