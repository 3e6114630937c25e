"""Datasets and rows of unlike sizes, joined along `time`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.flags import RULE, usable_value


def form_of(variable: xr.Variable) -> tuple[object, ...]:
    """What two variables must share to be stacked."""
    kind = {"M": "time", "U": "text", "O": "text"}.get(variable.dtype.kind, "number")
    meaning = variable.attrs.get("units"), variable.attrs.get(RULE)
    return kind, *meaning, *(dim for dim in variable.dims if dim != "time")


def stack(datasets: Sequence[xr.Dataset]) -> xr.Dataset:
    """Join datasets along `time`, padding other dimensions at the end with NaN or zero.

    A variable without `time` stays so if it is the same everywhere.
    """
    rows = np.cumsum([0, *(dataset.sizes["time"] for dataset in datasets)])
    sizes: dict[Any, int] = {}
    for dataset in datasets:
        sizes |= {dim: max(size, sizes.get(dim, 0)) for dim, size in dataset.sizes.items()}
    joined = {}
    for name in dict.fromkeys(name for dataset in datasets for name in dataset.variables):
        parts = {i: d.variables[name] for i, d in enumerate(datasets) if name in d.variables}
        first = next(iter(parts.values()))
        constant = "time" not in first.dims and len(parts) == len(datasets)
        if constant and all(first.identical(part) for part in parts.values()):
            joined[name] = first
        else:
            joined[name] = _stack_variable(str(name), parts, rows, sizes)
    shared = datasets[0].attrs.items()
    attrs = {k: v for k, v in shared if all(np.array_equal(d.attrs.get(k), v) for d in datasets)}  # type: ignore[arg-type]
    return xr.Dataset(joined, attrs=attrs)


def blank(shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """An array of what pads short rows."""
    fill = {"f": np.nan, "M": np.datetime64("NaT", "ns"), "U": "", "O": ""}.get(dtype.kind, 0)
    return np.full(shape, fill, dtype=dtype)


def padded(values: np.ndarray, row_shape: tuple[int, ...]) -> np.ndarray:
    """With each row filled out to a shape, as `stack` does."""
    if values.shape[1:] == row_shape:
        return values
    larger = blank((len(values), *row_shape), values.dtype)
    larger[tuple(map(slice, values.shape))] = values
    return larger


def stack_rows(rows: Sequence[Mapping[str, xr.Variable]]) -> xr.Dataset:
    """Like `stack`, but much faster, for rows without `time` that all have the same variables."""
    joined = {}
    for name, first in rows[0].items():
        parts = [row[name].data for row in rows]
        shape = map(max, zip(*{part.shape for part in parts}, strict=True))
        values = blank((len(rows), *shape), np.result_type(*{part.dtype for part in parts}))
        for number, part in enumerate(parts):
            values[number, ...][tuple(map(slice, part.shape))] = part
        joined[name] = xr.Variable(("time", *first.dims), values, first.attrs, fastpath=True)
    return xr.Dataset(joined)


def _stack_variable(
    name: str, parts: Mapping[int, xr.Variable], rows: np.ndarray, sizes: Mapping[Any, int]
) -> xr.Variable:
    widest = max(parts.values(), key=lambda part: len({"time", *part.dims}))
    dims = [dim for dim in widest.dims if dim != "time"]
    if len(set(map(form_of, parts.values()))) > 1:
        raise InputError(
            f"the inputs cannot be joined: {name} differs in units, meaning or dimensions"
        )
    dtype = np.result_type(*(part.dtype for part in parts.values()))
    values = blank((rows[-1], *(sizes[dim] for dim in dims)), dtype)
    if RULE in widest.attrs:
        values[...] = usable_value(widest)
    for index, part in parts.items():
        inside = [slice(part.sizes[dim]) for dim in dims]
        values[slice(*rows[index : index + 2]), *inside] = part.transpose(..., *dims).values
    return xr.Variable(("time", *dims), values, widest.attrs)
