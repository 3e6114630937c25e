"""The form of a gridded record: one variable on time, height, latitude and longitude.

Times are the starts of days or months. The vertical dimension, if there is one, is `altitude` or
`pressure`; layers have bounds. A zonal record has no longitude.
"""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import OZONE_UNITS, label, quantity, scale_between

DAILY, MONTHLY = "P1D", "P1M"
PERIOD, KEY = "time_coverage_resolution", "key_variables"
"""The attributes that hold one of those two, and the name of the record's variable."""
TIME_TYPES = {DAILY: "datetime64[D]", MONTHLY: "datetime64[M]"}
AXIS_UNITS = {
    "altitude": "km",
    "pressure": "hPa",
    "latitude": "degree_north",
    "longitude": "degree_east",
}
MOST_CELLS = 100_000_000
BOUNDS_DIMENSION = "independent_2"


def levels(name: str, values: ArrayLike) -> dict[str, xr.Variable]:
    return {name: quantity([name], np.asarray(values, float), AXIS_UNITS[name], name)}


def cells(name: str, edges: ArrayLike) -> dict[str, xr.Variable]:
    edges = np.asarray(edges, float)
    bounds = np.c_[edges[:-1], edges[1:]]
    middle = bounds.mean(axis=1)
    if name == "pressure":
        middle = np.where(bounds.all(axis=1), np.sqrt(bounds.prod(axis=1)), middle)
    dims = [name, BOUNDS_DIMENSION]
    return levels(name, middle) | {f"{name}_bounds": quantity(dims, bounds, AXIS_UNITS[name], name)}


def empty_record(
    time: ArrayLike, period: str, name: str, axes: dict[str, xr.Variable]
) -> xr.Dataset:
    starts = np.asarray(time).astype(TIME_TYPES[period]).astype("datetime64[ns]")
    coords = {"time": label(["time"], starts, "start of the period"), **axes}
    return xr.Dataset(coords=coords, attrs={PERIOD: period, KEY: name})


def dimensions(record: xr.Dataset) -> list[str]:
    return [name for name in ("time", *AXIS_UNITS) if name in record.dims]


def grid_of(record: xr.Dataset) -> dict[str, xr.Variable]:
    names = (axis + end for axis in AXIS_UNITS if axis in record.dims for end in ("", "_bounds"))
    return {name: record.variables[name].to_base_variable() for name in names if name in record}


def key_of(dataset: xr.Dataset) -> str | None:
    """The name of a record's variable; None if the dataset is no record."""
    names = (str(dataset.attrs.get(KEY)), *OZONE_UNITS)
    gridded = (n for n in names if n in dataset and {"time", "latitude"} <= set(dataset[n].dims))
    return next(gridded, None)


def _axis(dataset: xr.Dataset, name: str, of: str) -> np.ndarray:
    given = dataset[name].attrs.get("units", dataset[of].attrs.get("units"))
    if (scale := scale_between(str(given), AXIS_UNITS[of])) is None:
        raise InputError(
            f"{name} must have the units {AXIS_UNITS[of]} or a multiple, not {given!r}"
        )
    return scale * dataset[name].values.astype(float)


def _period(time: np.ndarray, stated: object) -> str:
    if stated in (DAILY, MONTHLY):
        return str(stated)
    if time.size < 2:
        raise InputError(f"it has one time, and no attribute {PERIOD} of {DAILY} or {MONTHLY}")
    return MONTHLY if np.diff(np.sort(time)).min() >= np.timedelta64(28, "D") else DAILY


def as_record(dataset: xr.Dataset) -> xr.Dataset:
    """Bring a record in HARP's or a similar form to ours. Its values are not read."""
    name = key_of(dataset)
    dataset = dataset.drop_vars("time_bounds", errors="ignore")
    if "sensor_name" in dataset and dataset.sensor_name.dims == ("sensor",):
        dataset = dataset.rename_vars(sensor_name="sensor").set_coords("sensor")
        dataset = dataset.set_xindex("sensor")
    for axis in ("altitude", "pressure"):
        if axis in dataset and dataset[axis].dims == ("vertical",):
            dataset = dataset.swap_dims(vertical=axis)
    clocks = [n for n in ("time", "datetime", "datetime_start") if n in dataset.variables]
    time = dataset[clocks[0]].values if clocks else np.array([])
    if time.dtype.kind != "M" or time.ndim != 1 or np.isnat(time).any():
        raise InputError("its times must be dates, in units like 'days since 2000-01-01'")
    if extra := set(dataset[name].dims) - {"time", *(a for a in AXIS_UNITS if a in dataset.coords)}:
        raise InputError(f"{name} lies on {extra.pop()}, for which it has no coordinate we know")

    period = _period(time, dataset.attrs.get(PERIOD))
    axes: dict[str, xr.Variable] = {}
    for axis in dimensions(dataset)[1:]:
        axes |= levels(axis, _axis(dataset, axis, axis))
        if (bounds := f"{axis}_bounds") in dataset:
            values = _axis(dataset, bounds, axis)
            if values.shape != (dataset.sizes[axis], 2):
                raise InputError(f"{bounds} must hold two values for each {axis}")
            axes[bounds] = quantity([axis, BOUNDS_DIMENSION], values, AXIS_UNITS[axis], axis)
    record = empty_record(time, period, str(name), axes)
    if not record.indexes["time"].is_unique:
        raise InputError(f"it has a {'day' if period == DAILY else 'month'} twice")
    rest = dataset.drop_vars([*clocks, *axes])
    record = rest.assign_coords(record.coords).assign_attrs(record.attrs)
    for axis in dimensions(record):
        order = np.argsort(record[axis].values)[:: -1 if axis == "pressure" else 1]
        if (np.diff(order) != 1).any():
            record = record.isel({axis: order})
    return record.transpose(..., *dimensions(record), BOUNDS_DIMENSION, missing_dims="ignore")


def check_alike(record: xr.Dataset, first: xr.Dataset, whose: str) -> None:
    for key, what in ((KEY, "variable"), (PERIOD, "period")):
        if record.attrs[key] != first.attrs[key]:
            raise InputError(f"its {what} is {record.attrs[key]}, but {whose} {first.attrs[key]}")
    for axis in AXIS_UNITS:
        own, other = (np.asarray(each.coords.get(axis, [])) for each in (record, first))
        if own.shape != other.shape or not np.allclose(own, other, rtol=1e-4):
            raise InputError(f"its {axis}s differ from {whose}; put both on one grid")


def span(times: Sequence[np.ndarray], period: str, cells_each: int) -> np.ndarray:
    """Every day or month from the first of these to the last."""
    every = np.concatenate(times).astype(TIME_TYPES[period])
    whole = np.arange(every.astype(int).min(), every.astype(int).max() + 1).astype(every.dtype)
    if whole.size * cells_each > MOST_CELLS:
        raise InputError(
            f"the record from {whole[0]} to {whole[-1]} would have {whole.size * cells_each:,} "
            f"cells; the limit is {MOST_CELLS:,}"
        )
    return whole.astype("datetime64[ns]")


def joined(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Records that are alike and do not overlap, as one in which no day or month is left out."""
    first = parts[0]
    size = first[first.attrs[KEY]].size // first.sizes["time"]
    time = span([part.time.values for part in parts], first.attrs[PERIOD], size)
    whole = xr.concat(
        parts, "time", data_vars="minimal", coords="minimal", compat="override", join="override"
    )
    counts = {name: 0 for name in whole if whole[name].dtype.kind in "iu"}
    return whole.reindex(time=time, fill_value=counts).assign_coords(
        time=label(["time"], time, "start of the period")
    )


def check_apart(record: xr.Dataset, earlier: Sequence[xr.Dataset]) -> None:
    """That a record can continue the earlier ones."""
    if earlier:
        check_alike(record, earlier[0], "the first input's")
        name = record.attrs[KEY]
        if record[name].attrs.get("units") != earlier[0][name].attrs.get("units"):
            raise InputError(f"{name} has other units than in the first input")
        times = np.concatenate([part.time.values for part in earlier])
        if (shared := np.intersect1d(record.time.values, times)).size:
            raise InputError(f"an earlier input has {str(shared[0])[:10]} too; to blend, use merge")
