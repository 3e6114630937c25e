"""Rows of ozone from more inputs than fit in memory."""

from collections.abc import Callable, Iterator
from functools import lru_cache

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.sources import Source, Sources
from gomosjax._files.conventions import OZONE_DENSITY
from gomosjax._files.places import Places
from gomosjax._files.products import OZONE_ROWS, PROFILES, Wanted, content_of
from gomosjax.occultation.screening import screen_profiles
from gomosjax.validation.quantities import without_flagged

LAZILY = Wanted(lazily=True)
_PIECE_BYTES = 50_000_000
_OPEN_INPUTS = 8


def rows_at_once(dataset: xr.Dataset) -> int:
    values = sum(v.size for v in dataset.variables.values() if "time" in v.dims)
    return max(1, _PIECE_BYTES * dataset.sizes["time"] // max(8 * values, 1))


def usable(rows: xr.Dataset, screen: bool) -> xr.Dataset:
    """In memory, with NaN for what is flagged or, of GOMOS, screened out."""
    rows = rows.drop_dims({"spectral", "fast_level"} & set(rows.dims)).compute()
    if screen and content_of(rows) == PROFILES and f"{OZONE_DENSITY}_validity" in rows:
        rows = screen_profiles(rows)
    return without_flagged(rows)


def pieces(dataset: xr.Dataset, screen: bool) -> Iterator[xr.Dataset]:
    step = rows_at_once(dataset)
    for start in range(0, dataset.sizes["time"], step):
        yield usable(dataset.isel(time=slice(start, start + step)), screen)


class Catalogue:
    """The time and place of every row. The rest is read again when a row is wanted."""

    def __init__(
        self, sources: Sources, wanted: Callable[[xr.Dataset], np.ndarray] | None = None
    ) -> None:
        self.inputs: list[Source] = []
        self._open = lru_cache(_OPEN_INPUTS)(self._read)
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
            places.append(own.take(kept))
            numbers.append(np.flatnonzero(kept))
        sources.report(len(self.inputs))
        self.places = Places._make(map(np.concatenate, zip(*places, strict=True)))
        self.input = np.repeat(np.arange(len(numbers)), [each.size for each in numbers])
        self.row = np.concatenate(numbers)

    def _read(self, number: int) -> xr.Dataset:
        loaded = self.inputs[number].load(*OZONE_ROWS, part=LAZILY)
        if loaded is None:
            raise InputError(f"{self.inputs[number].name}: it changed while it was in use")
        return loaded[1]

    def name(self, index: int) -> str:
        return self.inputs[self.input[index]].name

    def read(self, index: np.ndarray, screen: bool = False) -> xr.Dataset:
        """Rows of one input."""
        rows, repeats = np.unique(self.row[index], return_inverse=True)
        return usable(self._open(self.input[index[0]]).isel(time=rows), screen).isel(time=repeats)


def groups(*sides: tuple[Catalogue, np.ndarray]) -> Iterator[np.ndarray]:
    """Numbers of matches, in groups that are small and take one input from each catalogue."""
    inputs = np.array([catalogue.input[index] for catalogue, index in sides])
    order = np.lexsort(inputs[::-1])
    step = min(rows_at_once(catalogue.sample) for catalogue, _ in sides)
    for group in np.split(order, 1 + np.flatnonzero(np.diff(inputs[:, order]).any(axis=0))):
        yield from (group[start : start + step] for start in range(0, group.size, step))
