"""The form of a gridded record: one variable on time, height, latitude and longitude.

Times are the starts of days or months, or those of
fields every six hours. The vertical dimension, if there is one, is `altitude` or
`pressure`; layers have bounds. A zonal record has no longitude.
"""

import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import OZONE_UNITS, label, quantity, values_in
from gomosjax._files.units import scale_between

DAILY, MONTHLY, SIX_HOURLY = "P1D", "P1M", "PT6H"
PERIOD, KEY = "time_coverage_resolution", "key_variables"
"""The attributes that hold one of those, and the name of the record's variable."""
TIME_TYPES = {DAILY: "datetime64[D]", MONTHLY: "datetime64[M]", SIX_HOURLY: "datetime64[6h]"}
PERIOD_NAMES = {DAILY: "day", MONTHLY: "month", SIX_HOURLY: "field"}
AXIS_UNITS = {
    "altitude": "km",
    "pressure": "hPa",
    "latitude": "degree_north",
    "longitude": "degree_east",
}
MOST_CELLS = 100_000_000
BOUNDS_DIMENSION = "independent_2"
_CLOCKS = ("time", "datetime", "datetime_start")
_TIME_BOUNDS = ("time_bounds", "time_bnds", "datetime_bounds")
_FIRST_DAY, _DURATION = "time_coverage_start", "time_coverage_duration"
_DAYS = {SIX_HOURLY: (0.24, 0.26), DAILY: (0.9, 1.1), MONTHLY: (26.9, 31.1)}
_PERIODS_OF_PRODUCTS = ((r"^o3mean\d|-M?MZM-|_1M-", MONTHLY), (r"^o3col\d{10}", SIX_HOURLY))
"""Those of TEMIS and the CCI to which HARP gives one time and no length."""
_HORIZONTAL = ("time", "latitude", "longitude")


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


def _covered(dataset: xr.Dataset) -> tuple[np.ndarray, np.ndarray | None]:
    """A time within each period, and the periods' lengths in days if the file gives them."""
    times = {
        str(name): np.atleast_1d(variable.values)
        for name, variable in dataset.variables.items()
        if name in (*_CLOCKS, *_TIME_BOUNDS, "datetime_stop") and variable.dtype.kind == "M"
    }
    start, stop = times.get("datetime_start"), times.get("datetime_stop")
    if (bounds := next((times[name] for name in _TIME_BOUNDS if name in times), None)) is not None:
        start, stop = np.reshape(bounds, (-1, 2)).T
    if start is not None and stop is None and "datetime_length" in dataset:
        length = dataset.datetime_length.values
        if length.dtype.kind != "m":
            length = np.nan_to_num(values_in(dataset, "datetime_length", "s")).astype("m8[s]")
        stop = start + length
    if start is not None and stop is not None:
        return start + (stop - start) / 2, (stop - start) / np.timedelta64(1, "D")
    stated = re.match(r"(19\d\d|20\d\d)-?(\d\d)-?(\d\d)", str(dataset.attrs.get(_FIRST_DAY)))
    if not dataset.variables.keys() & _CLOCKS and stated and dataset.sizes["time"] == 1:
        with suppress(ValueError):
            return np.array(["-".join(stated.groups())], "datetime64[ns]"), None
    return next((times[name] for name in _CLOCKS if name in times), np.array([])), None


def _period(dataset: xr.Dataset, time: np.ndarray, days: np.ndarray | None) -> str:
    """The CCI's monthly files state a resolution of a day, so the times' own word goes first."""
    attrs = {key: str(dataset.attrs.get(key)) for key in (PERIOD, _DURATION, "source_product")}
    if days is not None and days.max() > 0:
        for period, (least, most) in _DAYS.items():
            if least <= days.min() and days.max() <= most:
                return period
        raise InputError(f"its periods last {days.max():.3g} days; a record is of days or months")
    for stated in (attrs[_DURATION] if time.size == 1 else "", attrs[PERIOD]):
        if stated in TIME_TYPES:
            return stated
    for pattern, period in _PERIODS_OF_PRODUCTS:
        if re.search(pattern, attrs["source_product"]):
            return period
    if time.size < 2:
        raise InputError(
            f"it has one time, and neither its length nor an attribute {PERIOD} of {DAILY} or "
            f"{MONTHLY}"
        )
    step_days = np.diff(np.sort(time)).min() / np.timedelta64(1, "D")
    if 13 <= step_days <= 17 or (time.size > 2 and (step_days > 300 or 5 <= step_days < 27)):
        raise InputError(
            f"its times lie {step_days:.0f} days apart; a record is of days or months, and if it "
            f"is one, give it an attribute {PERIOD} of {DAILY} or {MONTHLY}"
        )
    return MONTHLY if step_days >= 28 else SIX_HOURLY if step_days == 0.25 else DAILY


def _with_vertical_axis(dataset: xr.Dataset) -> xr.Dataset:
    """With `altitude` or `pressure` in place of HARP's `vertical`."""
    axes = [a for a in ("altitude", "pressure") if a in dataset and "vertical" in dataset[a].dims]
    if len(axes) == 2 and np.ptp(np.diff(dataset.altitude.values).round(6)) > 0:
        axes.reverse()  # uneven altitudes are only rough equivalents of the pressures
    for axis in axes:
        for name in {axis, f"{axis}_bounds"} & dataset.keys():
            first = dataset[name].isel(
                dict.fromkeys(_HORIZONTAL, 0), missing_dims="ignore", drop=True
            )
            if (abs(dataset[name] - first) <= 1e-4 * abs(first)).all():
                dataset = dataset.assign({name: first})
        if dataset[axis].dims == ("vertical",):
            return dataset.swap_dims(vertical=axis)
    if axes and "vertical" in dataset[key_of(dataset)].dims:
        raise InputError(
            "its levels differ from cell to cell; put it on fixed ones, as with harpconvert -a "
            "'regrid(vertical, pressure [hPa], (100, 50, 10))'"
        )
    return dataset


def as_record(dataset: xr.Dataset) -> xr.Dataset:
    """Bring a record in HARP's or a similar form to ours. Its values are not read."""
    name = key_of(dataset)
    time, days = _covered(dataset)
    if time.shape != (dataset.sizes["time"],) or time.dtype.kind != "M" or np.isnat(time).any():
        raise InputError("its times must be dates, in units like 'days since 2000-01-01'")
    period = _period(dataset, time, days)
    strays = [a for a in ("latitude", "longitude") if a in dataset and a not in dataset.dims]
    unneeded = [*_TIME_BOUNDS, "datetime_stop", "datetime_length", *strays]
    dataset = _with_vertical_axis(dataset.drop_vars(unneeded, errors="ignore"))
    if "sensor_name" in dataset and dataset.sensor_name.dims == ("sensor",):
        dataset = dataset.rename_vars(sensor_name="sensor").set_coords("sensor")
        dataset = dataset.set_xindex("sensor")
    clocks = [name for name in _CLOCKS if name in dataset.variables]
    if extra := set(dataset[name].dims) - {"time", *(a for a in AXIS_UNITS if a in dataset.coords)}:
        raise InputError(f"{name} lies on {extra.pop()}, for which it has no coordinate we know")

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
        raise InputError(f"it has a {PERIOD_NAMES[period]} twice")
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
