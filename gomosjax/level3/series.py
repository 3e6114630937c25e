"""One sensor's record, which may lie in many files, and the sums that all merges use."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_UNITS, label, values_in
from gomosjax._files.limits import OZONE_LIMITS, TOTAL_DU, fills_of, without_fills
from gomosjax._files.netcdf import row_blocks
from gomosjax._files.units import scale_between


class Block(NamedTuple):
    value: np.ndarray
    error: np.ndarray
    """NaN if it is not known."""
    counts: np.ndarray


class Series:
    """Its values are read when they are asked for."""

    def __init__(self, name: str, parts: Sequence[xr.Dataset]) -> None:
        self.name, self.parts, self.first = name, parts, parts[0]
        self.key, self.period = self.first.attrs[gridded.KEY], self.first.attrs[gridded.PERIOD]
        self.units = OZONE_UNITS.get(self.key) or self.first[self.key].attrs.get("units")
        self._times = [part.time.values for part in parts]
        self.time = np.sort(np.concatenate(self._times))
        self.has_counts = all("count" in part for part in parts)

    def _is_impossible(self, values: np.ndarray) -> np.ndarray:
        least, most = OZONE_LIMITS.get(self.key, (-np.inf, np.inf))
        if self.key == OZONE_COLUMN and not {"altitude", "pressure"} & set(self.first.dims):
            least, most = TOTAL_DU
        return (values < least) | (values > most)

    def removed(self) -> Counter[str]:
        """The cells that are left out, by cause."""
        counts: Counter[str] = Counter()
        for part in self.parts:
            for rows in row_blocks(stored := part.variables[self.key]):
                own = stored[rows].compute()
                fills, scale = (
                    fills_of(self.key, own),
                    scale_between(str(own.attrs.get("units")), str(self.units)),
                )
                counts["fill_value"] += int(fills.sum())
                counts["impossible_value"] += int(
                    (self._is_impossible((scale or 1) * own.values) & ~fills).sum()
                )
        return counts

    def at(self, time: np.ndarray, latitudes: slice = slice(None)) -> Block:
        """At increasing times, and missing at those that it lacks."""
        shape = time.size, *self.first[self.key].variable.isel(latitude=latitudes).shape[1:]
        block = Block(np.full(shape, np.nan), np.full(shape, np.nan), np.zeros(shape))
        for part, times in zip(self.parts, self._times, strict=True):
            if times[0] > time[-1] or times[-1] < time[0]:
                continue
            _, here, there = np.intersect1d(time, times, assume_unique=True, return_indices=True)
            names = [self.key, f"{self.key}_uncertainty", "count"]
            index = {"time": there, "latitude": latitudes}
            sizes = part.variables[self.key].isel(index).sizes
            own = {
                name: part.variables[name].isel(index, missing_dims="ignore").set_dims(sizes)
                for name in names
                if name in part
            }
            for name, values in zip(names, block, strict=True):
                if name in own:
                    same = name == "count" or own[name].attrs.get("units") == self.units
                    own[name] = own[name].compute()
                    found = (
                        own[name].values if same else values_in(xr.Dataset(own), name, self.units)
                    )
                    values[here] = np.where(fills_of(name, own[name]), np.nan, found)
        block.value[self._is_impossible(block.value)] = np.nan
        error = np.where(block.error < 0, np.nan, block.error)
        return Block(without_fills(block.value), without_fills(error), np.fmax(block.counts, 0))

    def empty_record(self, time: np.ndarray, names: Sequence[str]) -> xr.Dataset:
        record = gridded.empty_record(time, gridded.MONTHLY, self.key, gridded.grid_of(self.first))
        return record.assign_coords(sensor=label(["sensor"], names, "the inputs"))


def ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    """NaN where what is below is not positive."""
    return above / np.where(below > 0, below, np.nan)


def mean(
    values: np.ndarray, axis: int = 0, least: int = 1, weight: np.ndarray | float = 1.0
) -> np.ndarray:
    """Of the values that are known; NaN if there are fewer than the least."""
    known = np.isfinite(values)
    total = np.where(known, values * weight, 0.0).sum(axis)
    return np.where(known.sum(axis) >= least, ratio(total, (known * weight).sum(axis)), np.nan)


def by_calendar_month(values: np.ndarray, month: np.ndarray, least: int = 1) -> np.ndarray:
    """Twelve means along the first axis."""
    return np.stack([mean(values[month == number], least=least) for number in range(12)])
