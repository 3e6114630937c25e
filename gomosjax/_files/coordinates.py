"""Selection by time and altitude, on rows of profiles or totals as users receive them.

Rows keep the order of the inputs, so their times may be unsorted, repeated or missing, and each row
has its own altitudes. xarray's indexes can select on neither. Users therefore get `time_utc` and
`altitude_km` as plain coordinates, on subclasses whose `sel` knows the two. It also takes times for
`time` or `datetime`, and heights in the variable's own unit for `altitude`. Both coordinates are
derived, for xarray will not combine a variable `datetime` with a coordinate of that name.

A custom `xarray.Index` would select too, but it also takes part in alignment: it gives one product
the labels of another, and it is left on the old dimension by `swap_dims`. Without an index, rows
stay aligned by position.

The package itself works on plain datasets. Public functions call `without_coordinates` on what they
are given, and `with_coordinates` on what they return.
"""

from collections.abc import Callable, Hashable, Mapping
from functools import wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core import indexing

from gomosjax._files.units import scale_between

DATETIME, ALTITUDE_KM = "time_utc", "altitude_km"
_STORED_TIME, _TIME_DESCRIPTION = "datetime", "a copy of datetime; not stored"
_LEVEL = "vertical"
_DESCRIPTION = "of the level, or of the middle of the layer; derived, and not stored"
_SAME_HEIGHT_KM = 1e-6
"""Allows for the rounding in a change of units."""
_SOURCE_UNITS = "derived_from_units"
_HIGHEST_KM = 200.0

_Labelled = TypeVar("_Labelled", xr.Dataset, xr.DataArray)


def with_coordinates(rows: xr.Dataset, *, lazily: bool = False) -> xr.Dataset:
    """The same rows, ready for selection. With `lazily`, altitudes are read when they are used."""
    rows = without_coordinates(rows)
    times = rows.variables.get(_STORED_TIME)
    if DATETIME not in rows and times is not None and times.dtype.kind == "M":
        copy = times.to_base_variable().copy(deep=False)
        copy.attrs, copy.encoding = {"description": _TIME_DESCRIPTION}, {}
        rows = rows.assign_coords({DATETIME: copy})
    if ALTITUDE_KM not in rows and (km := _derived_altitude(rows, lazily)) is not None:
        rows = rows.assign_coords({ALTITUDE_KM: km})
    return _selectable(rows.copy())


def without_coordinates(dataset: xr.Dataset) -> xr.Dataset:
    """A plain dataset, as files hold it. An `altitude_km` of the user's own making stays."""
    if isinstance(dataset, ProductDataset):
        dataset = dataset.copy()
        dataset.__class__ = xr.Dataset  # type: ignore[assignment]
    km = dataset.variables.get(ALTITUDE_KM)
    if km is not None and km.attrs.get("description") == _DESCRIPTION:
        dataset = dataset.drop_vars(ALTITUDE_KM)
    times = dataset.variables.get(DATETIME)
    if times is not None and times.attrs.get("description") == _TIME_DESCRIPTION:
        dataset = dataset.drop_vars(DATETIME)
    return dataset


def with_coordinates_like(given: xr.Dataset, result: xr.Dataset) -> xr.Dataset:
    """For public functions that the package calls too, on its plain datasets."""
    labelled = isinstance(given, ProductDataset) or ALTITUDE_KM in given.coords
    return with_coordinates(result) if labelled else result


class _Kilometres(xr.backends.BackendArray):
    """The altitudes of levels, or the middles of layers, worked out for the part asked for."""

    def __init__(self, source: xr.Variable, scale: float, ndim: int) -> None:
        self.source, self.scale = source, scale
        self.shape, self.dtype = source.shape[:ndim], np.dtype(float)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        support = indexing.IndexingSupport.OUTER
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.read)

    def read(self, key: tuple[Any, ...] = ()) -> np.ndarray:
        values = self.source[key].values.astype(float)
        if self.source.ndim > len(self.shape):
            values = values.mean(axis=-1)
        # Dividing by 1000 gives round numbers where multiplying by 0.001 does not.
        return np.asarray(values / self.scale)


def _derived_altitude(rows: xr.Dataset, lazily: bool) -> xr.Variable | None:
    for name in ("altitude", "altitude_bounds"):
        source = rows.variables.get(name)
        if source is None or source.dtype.kind not in "fiu":
            continue
        dims = source.dims if name == "altitude" else source.dims[:-1]
        scale = scale_between("km", str(source.attrs.get("units")))
        if _LEVEL in dims and scale is not None:
            km = _Kilometres(source, scale, len(dims))
            values = indexing.LazilyIndexedArray(km) if lazily else km.read()
            attrs = {
                "units": "km",
                "description": _DESCRIPTION,
                _SOURCE_UNITS: source.attrs["units"],
            }
            return xr.Variable(dims, values, attrs)
    return None


def _instant(label: Any) -> np.datetime64:
    """In UTC, as all our times are."""
    label = label.values[()] if isinstance(label, xr.DataArray) else label
    if isinstance(label, int | float | np.number):
        raise TypeError(f"datetime takes times, not {label!r}; `time` takes row numbers")
    return pd.Timestamp(str(label) if isinstance(label, str) else label).to_datetime64()


def _last_instant(label: Any) -> np.datetime64:
    """A text stands for the whole of the year, day or minute that it names, as in pandas."""
    if not isinstance(label, str):
        return _instant(label)
    period = pd.Period(str(label))
    return _instant(label) + (period.end_time - period.start_time).to_timedelta64()


def _between(times: np.ndarray, first: Any, last: Any) -> np.ndarray:
    inside = ~np.isnat(times)
    if first is not None:
        inside &= times >= _instant(first)
    if last is not None:
        inside &= times <= _last_instant(last)
    return np.flatnonzero(inside)


def _nearest_row(times: np.ndarray, label: Any, tolerance: Any) -> int:
    gaps = np.abs(times - _instant(label))
    near = ~np.isnat(gaps)
    if tolerance is not None:
        near &= gaps <= pd.Timedelta(tolerance).to_timedelta64()
    if not near.any():
        within = "" if tolerance is None else f" within {tolerance} of {label}"
        raise KeyError(f"no row has a datetime{within}")
    return int(np.flatnonzero(near)[gaps[near].argmin()])


def _rows_at(times: np.ndarray, label: Any, nearest: bool, tolerance: Any) -> Any:
    """The indexer of the rows that a time, a list of times or a slice stands for."""
    if isinstance(label, slice):
        return _between(times, label.start, label.stop)
    labels = np.asarray(label)
    if nearest:
        numbers = [_nearest_row(times, each, tolerance) for each in labels.flat]
        rows = np.array(numbers, int).reshape(labels.shape)
        return xr.Variable(label.dims, rows) if isinstance(label, xr.DataArray) else rows
    matches: list[int] = []
    for each in labels.flat:
        if not (found := _between(times, each, each)).size:
            raise KeyError(f"no row has the datetime {each}; try a slice, or method='nearest'")
        matches.extend(found)
    # A text names a period, so the result keeps its dimension however many rows lie in it.
    is_one_row = labels.ndim == 0 and labels.dtype.kind != "U" and len(matches) == 1
    return matches[0] if is_one_row else np.array(matches, int)


def _levels_between(km: xr.Variable, span: slice) -> tuple[np.ndarray, xr.Variable]:
    """The levels that are within a span in any row, and the rows in which each of them is."""
    low = -np.inf if span.start is None else float(span.start)
    high = np.inf if span.stop is None else float(span.stop)
    inside = (km >= low - _SAME_HEIGHT_KM) & (km <= high + _SAME_HEIGHT_KM)
    levels = np.flatnonzero(inside.any([dim for dim in km.dims if dim != _LEVEL]))
    return levels, inside.isel({_LEVEL: levels})


def _levels_at(
    km: xr.Variable, label: Any, nearest: bool, tolerance: Any
) -> tuple[xr.Variable, xr.Variable]:
    """Each row's nearest level to each height, and whether that is near enough."""
    if isinstance(label, xr.DataArray):
        wanted = label.variable.to_base_variable()
    else:
        wanted = xr.Variable([_LEVEL] if np.ndim(label) else [], np.asarray(label, float))
    # A list of heights lies on `vertical` too, so the candidates need a dimension of their own.
    candidates = xr.Variable(["candidate" if d == _LEVEL else d for d in km.dims], km.values)
    gaps_km = abs(candidates - wanted).fillna(np.inf)
    levels = gaps_km.reduce(np.argmin, "candidate")
    gap_km = gaps_km.min("candidate")
    if nearest and tolerance is None:
        return levels, gap_km < np.inf
    found = gap_km <= float(tolerance or 0) + _SAME_HEIGHT_KM
    if found.size and not found.any():
        hint = f"within {tolerance} km" if nearest else "exactly; try method='nearest'"
        raise KeyError(f"no row has a level at {wanted.values} km, {hint}")
    return levels, found


def _at_altitude(
    product: _Labelled, label: Any, nearest: bool, tolerance: Any, drop: bool
) -> _Labelled:
    km = product.coords[ALTITUDE_KM].variable.compute()
    if _LEVEL not in km.dims:
        raise ValueError(f"there is no dimension {_LEVEL} left on which to select {ALTITUDE_KM}")
    levels, found = (
        _levels_between(km, label)
        if isinstance(label, slice)
        else _levels_at(km, label, nearest, tolerance)
    )
    chosen = product.isel({_LEVEL: levels}, drop=drop)
    if found.all():
        return chosen

    def masked(array: xr.DataArray) -> xr.Variable:
        variable = array.variable.where(found)
        variable.attrs = array.attrs
        return variable

    if ALTITUDE_KM in chosen.coords:
        chosen = chosen.assign_coords({ALTITUDE_KM: masked(chosen.coords[ALTITUDE_KM])})
    if isinstance(chosen, xr.DataArray):
        return chosen.copy(data=masked(chosen).data)
    profiles = [name for name in chosen if _LEVEL in product[name].dims]
    return chosen.assign({name: masked(chosen[name]) for name in profiles})


def _select(
    product: _Labelled,
    labels: Mapping[Hashable, Any],
    method: str | None,
    tolerance: Any,
    drop: bool,
) -> _Labelled:
    """Select by our coordinates, of which `labels` has at least one, and by any others."""
    ours = {name: labels[name] for name in _our_names(product, labels)}
    points = [name for name, label in ours.items() if not isinstance(label, slice)]
    if method not in (None, "nearest"):
        raise ValueError(f"the method for {' and '.join(ours)} must be 'nearest', not {method!r}")
    if tolerance is not None and (method is None or len(points) > 1):
        raise ValueError("a tolerance needs method='nearest', and one coordinate in each `sel`")
    if any(isinstance(label, slice) and label.step is not None for label in ours.values()):
        raise ValueError(f"a slice of {' or '.join(ours)} cannot have a step")
    nearest = method == "nearest"

    for name, label in labels.items():
        if name in product.coords and name not in ours:
            product = product.sel({name: label}, method, tolerance, drop)
        elif name not in ours:  # row or level numbers, for which xarray refuses a method
            product = product.sel({name: label}, drop=drop)
    if DATETIME in ours:
        times = product.coords[DATETIME]
        if times.ndim != 1:
            raise ValueError(f"{DATETIME} must lie on one dimension, not on {times.dims}")
        rows = _rows_at(times.values, ours[DATETIME], nearest, tolerance)
        product = product.isel({times.dims[0]: rows}, drop=drop)
    if ALTITUDE_KM in ours:
        product = _at_altitude(product, ours[ALTITUDE_KM], nearest, tolerance, drop)
    return product


def _our_names(product: xr.Dataset | xr.DataArray, labels: Mapping[Hashable, Any]) -> list[str]:
    """A coordinate that the user has given an index, as `swap_dims` does, is xarray's to select."""
    names = (name for name in (DATETIME, ALTITUDE_KM) if name in labels)
    return [name for name in names if name in product.coords and name not in product.xindexes]


def _are_times(label: Any) -> bool:
    """Whether a label of `time` holds times, and not the numbers of rows."""
    ends = (label.start, label.stop) if isinstance(label, slice) else (label,)
    return any(np.asarray(end).dtype.kind in "MUO" for end in ends if end is not None)


def _in_km(label: Any, units: str) -> Any:
    """A label of `altitude`. One that was surely meant in km is refused, not taken in metres."""
    if label is None:
        return None
    if isinstance(label, slice):
        return slice(_in_km(label.start, units), _in_km(label.stop, units), label.step)
    scale = scale_between("km", units) or 1.0
    label = label if isinstance(label, xr.DataArray) else np.asarray(label, float)
    if scale > 1 and np.any((label > 0) & (label < _HIGHEST_KM)):
        raise ValueError(f"altitude is in {units}; for km, select by {ALTITUDE_KM}")
    return label / scale


def _by_our_names(
    product: xr.Dataset | xr.DataArray, labels: Mapping[Hashable, Any], tolerance: Any
) -> tuple[dict[Hashable, Any], Any]:
    """Labels of `time` and `altitude` as those of our coordinates, with the tolerance to match."""
    renamed, ours = dict(labels), _our_names(product, product.coords)
    free = [
        name for name in ("time", "altitude") if name in labels and name not in product.xindexes
    ]
    if "time" in free and DATETIME in ours and _are_times(labels["time"]):
        renamed[DATETIME] = renamed.pop("time")
    if _STORED_TIME in labels and DATETIME in ours and _STORED_TIME not in product.xindexes:
        renamed[DATETIME] = renamed.pop(_STORED_TIME)
    if "altitude" in free and ALTITUDE_KM in ours:
        units = product.coords[ALTITUDE_KM].attrs.get(_SOURCE_UNITS)
        if units is not None:
            renamed[ALTITUDE_KM] = _in_km(renamed.pop("altitude"), units)
            if isinstance(tolerance, int | float) and not isinstance(labels["altitude"], slice):
                tolerance /= scale_between("km", units) or 1.0
    if len(renamed) < len(labels):
        raise ValueError(f"give one of time and datetime, and one of altitude and {ALTITUDE_KM}")
    return renamed, tolerance


def _selectable(result: Any) -> Any:
    """Give an object that was just made our class. Unlike a constructor, this keeps all of it."""
    if type(result) is xr.Dataset:
        result.__class__ = ProductDataset
    elif type(result) is xr.DataArray:
        result.__class__ = ProductArray
    return result


def _keeping_class(method: Callable[..., Any]) -> Any:
    """Most of xarray's methods return the class that they were called on. This mends the others."""

    @wraps(method)
    def kept(*args: Any, **kwargs: Any) -> Any:
        return _selectable(method(*args, **kwargs))

    return kept


def _selecting(xarray_sel: Callable[..., Any]) -> Any:
    @wraps(xarray_sel)
    def sel(
        self: Any,
        indexers: Mapping[Hashable, Any] | None = None,
        method: str | None = None,
        tolerance: Any = None,
        drop: bool = False,
        **indexers_kwargs: Any,
    ) -> Any:
        labels = dict(indexers or {}, **indexers_kwargs)
        labels, our_tolerance = _by_our_names(self, labels, tolerance)
        if _our_names(self, labels):
            return _select(self, labels, method, our_tolerance, drop)
        return xarray_sel(self, indexers, method, tolerance, drop, **indexers_kwargs)

    return sel


class ProductArray(xr.DataArray):
    """A variable of a product. Its `sel` also takes times and altitudes."""

    __slots__ = ()

    sel = _selecting(xr.DataArray.sel)


class ProductDataset(xr.Dataset):
    """Rows of profiles or totals. Its `sel` also takes times and altitudes."""

    __slots__ = ()

    sel = _selecting(xr.Dataset.sel)
    __getitem__ = _keeping_class(xr.Dataset.__getitem__)

    def expand_dims(self, *args: Any, **kwargs: Any) -> Any:
        """As xarray's, but one row that gets `time` back has its coordinates on that too."""
        ours = _our_names(self, self.coords)
        return xr.Dataset.expand_dims(self.reset_coords(ours), *args, **kwargs).set_coords(ours)

    def to_netcdf(self, *args: Any, **kwargs: Any) -> Any:
        """As xarray's, but the derived coordinate is not stored."""
        return without_coordinates(self).to_netcdf(*args, **kwargs)


_ELEMENTWISE = (
    "where", "fillna", "clip", "round", "astype", "isnull", "notnull", "isin", "__array_ufunc__",
    "__add__", "__sub__", "__mul__", "__truediv__", "__pow__",
    "__radd__", "__rsub__", "__rmul__", "__rtruediv__",
)  # fmt: skip
for _class in (ProductArray, ProductDataset):
    for _name in _ELEMENTWISE:
        setattr(_class, _name, _keeping_class(getattr(_class, _name)))
