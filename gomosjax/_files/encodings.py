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
from gomosjax._files.flags import GAP, is_flag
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


def _is_range_of_stored(stored: np.ndarray, ends: list[Any]) -> bool:
    """CF gives the range of packed numbers as they are stored; reanalyses give it unpacked.

    Those write it in floats, but so do some others. It is CF's if most stored numbers lie in it.
    """
    if stored.dtype.kind == "f" or not any(isinstance(end, np.floating) for end in ends):
        return True
    least, most = (
        sign * np.inf if end is None else end for sign, end in zip((-1, 1), ends, strict=True)
    )
    return bool(((stored >= least) & (stored <= most)).mean() >= 0.5) if stored.size else True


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
    values, has_fill = stored, any(map(_is_fill_name, attrs))
    if is_packed:
        if stored.dtype.kind != "f" and stored.itemsize > 1 and not has_fill:
            limits = np.iinfo(stored.dtype)  # where no fill is declared, these usually are one
            missing |= (stored == limits.max) | (stored == (limits.min or limits.max))
        values = stored * float(next(iter(scale), 1)) + float(next(iter(offset), 0))
    is_stored = _is_range_of_stored(stored[~missing], ends)
    for end, beyond in zip(ends, (np.less, np.greater), strict=True):
        if end is not None:
            missing |= beyond(stored if is_stored else values, end)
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
    fills = [value for key, value in attrs.items() if _is_fill_name(key)]
    if is_flag(name) and values.dtype.kind in "iu" and fills and _numbers(fills[0]).size:
        kept[GAP] = _numbers(fills[0])[0]
    if values.dtype.kind in "fiu" and counts_time(units := kept.get("units")):
        try:
            values = decoded_times(name, values, str(units), kept.get("calendar", "standard"))
        except InputError:
            if name in _CLOCKS:  # any other is no reason to refuse a file
                raise
        else:
            kept = {key: value for key, value in kept.items() if key not in ("units", "calendar")}
    return xr.Variable(dims, values, kept, fastpath=True)


def _repacked(name: str, variable: xr.Variable) -> xr.Variable:
    """xarray unpacks, but leaves the range of the stored numbers and their default fill aside."""
    packing = {
        key: variable.encoding[key] for key in _PACKING_NAMES[:2] if key in variable.encoding
    }
    dtype, known = np.dtype(variable.encoding.get("dtype", float)), ~np.isnan(variable.values)
    stored = (variable.values[known] - packing.get("add_offset", 0)) / packing.get(
        "scale_factor", 1
    )
    declared = {"_FillValue": np.nan} if "_FillValue" in variable.encoding else {}
    with np.errstate(invalid="ignore"):
        stored = (stored if dtype.kind == "f" else stored.round()).astype(dtype)
    known[known] = ~np.isnan(unpacked(stored, variable.attrs | packing | declared))
    attrs = {key: value for key, value in variable.attrs.items() if key not in _RANGE_NAMES}
    return decoded(name, variable.dims, np.where(known, variable.values, np.nan), attrs)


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
            if variable.encoding.keys() & _PACKING_NAMES[:2] and name not in dataset.dims:
                changes[name] = _repacked(str(name), variable)
            elif declares or counts_time(attrs.get("units")):
                changes[name] = decoded(str(name), variable.dims, variable.values, attrs)
        elif variable.dtype.kind == "m":
            seconds = variable.values / np.timedelta64(1, "s")
            changes[name] = xr.Variable(variable.dims, seconds, attrs | {"units": "s"})
    return dataset.assign(changes) if changes else dataset
