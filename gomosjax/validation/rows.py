"""Rows of ozone from more inputs than fit in memory."""

from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.sources import Source, Sources
from gomosjax._files.conventions import OZONE_DENSITY, OZONE_UNITS
from gomosjax._files.lazy import in_memory
from gomosjax._files.places import Places
from gomosjax._files.products import OZONE_ROWS, Wanted
from gomosjax.occultation.screening import gomos_rows
from gomosjax.validation.quantities import ozone_name
from gomosjax.validation.screening import removals, screened, without_flagged

LAZILY = Wanted(lazily=True)
_PIECE_BYTES = 4_000_000
_OPEN_INPUTS = 8
_UNPLACED = "no_time_or_place"


def rows_at_once(dataset: xr.Dataset) -> int:
    values = sum(v.size for v in dataset.variables.values() if "time" in v.dims)
    return max(1, _PIECE_BYTES * dataset.sizes["time"] // max(8 * values, 1))


def in_pieces(dataset: xr.Dataset) -> Iterator[xr.Dataset]:
    """All its rows in memory, a few at a time."""
    step = rows_at_once(dataset)
    for start in range(0, dataset.sizes["time"], step):
        yield in_memory(dataset.isel(time=slice(start, start + step)))


def _without_bulk(rows: xr.Dataset) -> xr.Dataset:
    return rows.drop_dims({"spectral", "fast_level"} & set(rows.dims))


def _usable(rows: xr.Dataset, screen: bool) -> xr.Dataset:
    """With NaN for what is flagged, impossible or, of GOMOS, screened out."""
    # An occultation without flags is no retrieval, but the truth of a simulation.
    is_truth = gomos_rows(rows).any() and f"{OZONE_DENSITY}_validity" not in rows
    return without_flagged(screened(rows, strictly=screen and not is_truth))


def _counted_name(rows: xr.Dataset, name: str | None) -> str | None:
    return name if name in rows else ozone_name(rows) if OZONE_UNITS.keys() & rows.keys() else None


def pieces(
    dataset: xr.Dataset, screen: bool, removed: Counter[str] | None = None, name: str | None = None
) -> Iterator[xr.Dataset]:
    """Its usable values. What a variable, or else ozone, loses is added to `removed`."""
    for rows in in_pieces(_without_bulk(dataset)):
        rows = _usable(rows, screen)
        if removed is not None and (counted := _counted_name(rows, name)):
            removed.update(removals(rows, counted))
            unplaced = rows.variables[counted].isel(
                time=np.isnan(Places.of(rows).seconds), missing_dims="ignore"
            )
            removed[_UNPLACED] += int(unplaced.notnull().sum())
        yield rows


class Catalogue:
    """The time and place of every row. The rest is read again when a row is wanted."""

    def __init__(
        self, sources: Sources, wanted: Callable[[xr.Dataset], np.ndarray] | None = None
    ) -> None:
        self.inputs: list[Source] = []
        self._open = lru_cache(_OPEN_INPUTS)(self._read)
        self._removed = sources.removed
        places, numbers = [], []
        for source, dataset in sources.opened(*OZONE_ROWS, part=LAZILY):
            try:
                own = Places.of(dataset)
                kept = np.isfinite(own.seconds) & (wanted(dataset) if wanted else True)
            except InputError as error:
                sources.fail(f"{source.name}: {error}")
                continue
            if not self.inputs:
                self.sample = dataset
            self.inputs.append(source)
            sources.removed[_UNPLACED] += int(np.isnan(own.seconds).sum())
            places.append(own.take(kept))
            numbers.append(np.flatnonzero(kept))
        sources.report(len(self.inputs))
        self.places = Places._make(map(np.concatenate, zip(*places, strict=True)))
        self.input = np.repeat(np.arange(len(numbers)), [each.size for each in numbers])
        self.row = np.concatenate(numbers)
        self._counted = np.zeros(self.row.size, bool)

    def _read(self, number: int) -> xr.Dataset:
        loaded = self.inputs[number].load(*OZONE_ROWS, part=LAZILY)
        if loaded is None:
            raise InputError(f"{self.inputs[number].name}: it changed while it was in use")
        return loaded[1]

    def name(self, index: int) -> str:
        return self.inputs[self.input[index]].name

    def read(self, index: np.ndarray, screen: bool = False) -> xr.Dataset:
        """Rows of one input."""
        index, repeats = np.unique(index, return_inverse=True)
        chosen = _without_bulk(self._open(self.input[index[0]])).isel(time=self.row[index])
        rows = _usable(in_memory(chosen), screen)
        if name := _counted_name(rows, None):
            self._removed.update(removals(rows.isel(time=~self._counted[index]), name))
        self._counted[index] = True
        return rows.isel(time=repeats)


def groups(*sides: tuple[Catalogue, np.ndarray]) -> Iterator[np.ndarray]:
    """Numbers of matches, in groups that are small and take one input from each catalogue."""
    inputs = np.array([catalogue.input[index] for catalogue, index in sides])
    order = np.lexsort(inputs[::-1])
    step = min(rows_at_once(catalogue.sample) for catalogue, _ in sides)
    for group in np.split(order, 1 + np.flatnonzero(np.diff(inputs[:, order]).any(axis=0))):
        yield from (group[start : start + step] for start in range(0, group.size, step))
