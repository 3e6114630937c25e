"""What a variable's attributes say of its stored numbers: gaps, packing and the origin of time.

The netCDF library and xarray each apply only some of CF's rules, so all are applied here.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.times import counts_time, decoded_times

_FILL_NAMES = ("fillvalue", "missingvalue", "varfillvalue", "missing")
_RANGE_NAMES = ("valid_range", "valid_min", "valid_max")
_PACKING_NAMES = ("scale_factor", "add_offset", "_Unsigned", "_Encoding")
_CLOCKS = ("time", "datetime", "datetime_start", "datetime_stop")


def _is_fill_name(name: str) -> bool:
    return name.lower().replace("_", "") in _FILL_NAMES


def _numbers(attribute: Any) -> np.ndarray:
    """Some producers write them as text."""
    if not isinstance(attribute, str | bytes):
        values = np.ravel(attribute)
        return values if values.dtype.kind in "fiu" else np.array([])
    with suppress(ValueError):
        return np.array(np.asarray(attribute).astype(str).item().replace(",", " ").split(), float)
    return np.array([])


def _fills(stored: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    fills = [_numbers(value) for name, value in attrs.items() if _is_fill_name(name)]
    # What was never written holds the default. Bytes have none, for every value may be in use.
    if "_FillValue" not in attrs and stored.itemsize > 1:
        fills.append(_numbers(netCDF4.default_fillvals.get(stored.dtype.str[1:], np.nan)))
    missing = np.zeros(stored.shape, bool)
    for fill in (fill for each in fills for fill in each if not np.isnan(fill)):
        missing |= stored == fill
        if stored.dtype.kind == "f":  # one of the two may be in single precision
            with np.errstate(over="ignore"):
                missing |= stored.astype(np.float32) == np.float32(fill)
    return missing


def _valid_range(attrs: Mapping[str, Any]) -> list[Any]:
    both, least, most = (_numbers(attrs.get(name, ())) for name in _RANGE_NAMES)
    return list(both) if both.size == 2 else [next(iter(end), None) for end in (least, most)]


def unpacked(stored: np.ndarray, attrs: Mapping[str, Any]) -> np.ndarray:
    """The values that the numbers stand for, with NaN for each that is declared missing.

    Integers stay integers unless they are packed or have gaps. Flags and counts, which have no
    units, always do.
    """
    scale, offset = (_numbers(attrs.get(name, ())) for name in _PACKING_NAMES[:2])
    is_packed = bool(scale.size or offset.size)
    if stored.dtype.kind not in "fiu" or not (
        stored.dtype.kind == "f" or is_packed or attrs.get("units")
    ):
        return stored
    missing, ends = _fills(stored, attrs), _valid_range(attrs)
    if stored.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
        unsigned = stored.dtype.str.replace("i", "u")
        stored = stored.view(unsigned)
        ends = [end.astype(unsigned) if isinstance(end, np.integer) else end for end in ends]
    values = stored
    if is_packed:
        values = stored * float(next(iter(scale), 1)) + float(next(iter(offset), 0))
    for end, beyond in zip(ends, (np.less, np.greater), strict=True):
        if end is not None:
            # CF gives the range of packed integers in integers; reanalyses give it unpacked.
            is_unpacked = stored.dtype.kind != "f" and isinstance(end, np.floating)
            missing |= beyond(values if is_unpacked else stored, end)
    has_fill = any(map(_is_fill_name, attrs))
    if values.dtype.kind != "f" and (has_fill or missing.any()):
        values = values.astype(float)
    return np.where(missing, np.nan, values) if missing.any() else values


def decoded(name: str, dims: Any, stored: np.ndarray, attrs: Mapping[str, Any]) -> xr.Variable:
    """A variable without the attributes that have been applied to it."""
    values = unpacked(stored, attrs)
    # A range would be wrong after any change of units.
    applied = _RANGE_NAMES if values.dtype.kind == "f" or "flag_values" in attrs else ()
    kept = {
        key: value
        for key, value in attrs.items()
        if key not in (*applied, *_PACKING_NAMES) and not _is_fill_name(key)
    }
    if values.dtype.kind in "fiu" and counts_time(units := kept.get("units")):
        try:
            values = decoded_times(name, values, str(units), kept.get("calendar", "standard"))
        except InputError:
            if name in _CLOCKS:  # any other is no reason to refuse a file
                raise
        else:
            kept = {key: value for key, value in kept.items() if key not in ("units", "calendar")}
    return xr.Variable(dims, values, kept, fastpath=True)


def with_decoded_variables(dataset: xr.Dataset) -> xr.Dataset:
    """A dataset that xarray opened, or a user made, as if we had read it."""
    changes = {}
    for name, variable in dataset.variables.items():
        attrs = variable.attrs
        if variable.dtype.kind == "S":
            text = np.char.decode(variable.values, "utf-8", "replace")
            changes[name] = xr.Variable(variable.dims, text, attrs)
        elif variable.dtype.kind in "fiu" and "flag_values" not in attrs:
            declares = any(_is_fill_name(a) or a in (*_RANGE_NAMES, *_PACKING_NAMES) for a in attrs)
            if declares or counts_time(attrs.get("units")):
                packing = {k: v for k, v in variable.encoding.items() if k in _PACKING_NAMES[:2]}
                ranges = {
                    key: unpacked(np.asarray(value), packing)
                    for key, value in attrs.items()
                    if packing and key in _RANGE_NAMES and np.asarray(value).dtype.kind in "iu"
                }
                changes[name] = decoded(str(name), variable.dims, variable.values, attrs | ranges)
    return dataset.assign(changes) if changes else dataset
