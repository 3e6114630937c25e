"""netCDF: our own output, and the HARP form of it and of ESA's products."""

import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import padded
from gomosjax._files.conventions import (
    KERNEL_DIMENSION,
    TIME_UNITS,
    scale_between,
    to_datetime,
    to_seconds,
)

FORMAT_VERSION = 1
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
MOST_BYTES = 8_000_000_000
_HARP_DIMENSIONS = ("time", "latitude", "longitude", "vertical", "spectral")
_OWN_DIMENSIONS = "gomosjax_dimensions"
_DECODED_ATTRIBUTES = {"_FillValue", "_Encoding", "scale_factor", "add_offset", "missing_value"}
_LIBRARY = threading.RLock()  # netCDF and HDF5 crash if two threads enter them


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    try:
        with _LIBRARY, netCDF4.Dataset(path.resolve()) as file:
            yield file
    except InputError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, AttributeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"a damaged or truncated netCDF file ({cause})") from None


def read_netcdf(path: Path) -> xr.Dataset:
    """Load a whole file, with times decoded and missing numbers as NaN."""
    with opened(path) as file:
        attrs = read_attributes(file)
        check_size(file)
        if file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
            _check_length(path)
        variables = {name: decode(variable) for name, variable in file.variables.items()}
        return xr.Dataset(variables, attrs=attrs)


def check_size(file: netCDF4.Dataset) -> None:
    def size_of(group: netCDF4.Dataset) -> float:
        own = sum(np.prod(v.shape, dtype=float) * 8 for v in group.variables.values())
        return own + sum(map(size_of, group.groups.values()))

    if (size := size_of(file)) > MOST_BYTES:
        raise InputError(f"it holds {size / 1e9:.3g} GB; the limit is {MOST_BYTES / 1e9:g}")


def read_attributes(file: netCDF4.Dataset) -> dict[str, Any]:
    attrs = {name: file.getncattr(name) for name in file.ncattrs()}
    check_version(attrs.get("gomosjax_format_version", FORMAT_VERSION))
    return attrs


def check_version(found: Any) -> None:
    if not np.array_equal(found, FORMAT_VERSION):
        raise InputError(
            f"it has format version {found}, and this gomosjax reads {FORMAT_VERSION}: upgrade it"
        )


def _check_length(path: Path) -> None:
    # The netCDF library silently fills a truncated classic file with zeros; SciPy's notices.
    with path.open("rb") as file:
        try:
            netcdf_file(file, mmap=False).close()
        except (ValueError, IndexError):
            raise InputError("truncated: the netCDF file ends before its data do") from None


def decode(variable: netCDF4.Variable, rows: Any = ...) -> xr.Variable:
    attrs = {a: variable.getncattr(a) for a in variable.ncattrs() if a not in _DECODED_ATTRIBUTES}
    variable.set_auto_chartostring(False)
    given, kind = set(variable.ncattrs()), np.dtype(variable.dtype).kind
    has_gaps = kind in "iu" and "units" in given and bool(given & {"_FillValue", "missing_value"})
    if kind == "f" or has_gaps or "scale_factor" in given:
        # The library applies these, and they would be wrong after any change of units.
        attrs = {a: value for a, value in attrs.items() if not a.startswith("valid_")}
    else:
        variable.set_auto_mask(False)
    masked, dims = np.ma.asarray(variable[rows]), list(variable.dimensions)
    if has_gaps:
        masked = np.ma.asarray(masked, float)
    values: np.ndarray = masked.filled(np.nan) if masked.dtype.kind == "f" else masked.data
    if values.dtype == "S1" and dims:
        values = np.char.decode(
            np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], "utf-8", "replace"
        )
        dims.pop()
    if values.dtype.kind == "O":
        values = values.astype(str)
    if dims.count("vertical") == 2:
        dims[-1] = KERNEL_DIMENSION
    if "flag_values" in attrs:
        attrs = {k: v for k, v in attrs.items() if k not in ("valid_min", "valid_max")}
    dims = str(attrs.pop(_OWN_DIMENSIONS, "")).split() or dims
    if since := re.fullmatch(r"(\w+) since (.+?)(?:Z| UTC)?", str(attrs.get("units"))):
        step_s = scale_between(since[1], "s")
        epoch = re.sub(r"(?<![\d.])(\d)(?!\d)", r"0\1", since[2])  # 1900-1-1 0:0:0
        if step_s is not None and re.match(r"\d{4}-\d\d-\d\d", epoch):
            if (calendar := str(attrs.get("calendar", "standard")).lower()) not in _CALENDARS:
                raise InputError(f"{variable.name} has the calendar {calendar!r}, not the real one")
            values = to_datetime(
                step_s * values.astype(float) + to_seconds(np.datetime64(epoch, "ns"))
            )
            attrs = {k: v for k, v in attrs.items() if k not in ("units", "calendar")}
    return xr.Variable(dims, np.asarray(values), attrs, fastpath=True)


def write_netcdf(dataset: xr.Dataset, path: Path, harp: bool) -> None:
    """Write netCDF-4, or the netCDF-3 that HARP reads."""
    # Before the lock is taken: lazy values may be read on other threads, which need it too.
    encoded = {str(n): _encode(v, harp) for n, v in dataset.variables.items()}
    with _created(dataset, path, harp) as file:
        for _, _, attrs in encoded.values():
            if attrs.get("bounds") in encoded:  # CF wants bounds to go by their owner's units
                encoded[attrs["bounds"]][2].clear()
        # Defining all before writing any spares netCDF-3 from moving the data each time.
        stored = [_define(file, name, *parts) for name, parts in encoded.items()]
        for variable, (_, values, _) in zip(stored, encoded.values(), strict=True):
            variable[...] = values


def write_in_pieces(
    whole: xr.Dataset, path: Path, pieces: Iterable[tuple[np.ndarray, xr.Dataset]]
) -> None:
    """Write netCDF-4 of the sizes and attributes of `whole`, from pieces and their row numbers."""
    with _created(whole, path, harp=False) as file:
        for dim, size in whole.sizes.items():
            file.createDimension(str(dim), size)
        for rows, piece in pieces:
            for name, variable in piece.variables.items():
                dims, values, attrs = _encode(variable, harp=False)
                if name not in file.variables:
                    _define(file, str(name), dims, values, attrs)
                target = file.variables[str(name)]
                in_one_run = (np.diff(rows) == 1).all()
                target[slice(rows[0], rows[-1] + 1) if in_one_run else rows] = padded(
                    values, target.shape[1:]
                )


@contextmanager
def _created(dataset: xr.Dataset, path: Path, harp: bool) -> Iterator[netCDF4.Dataset]:
    attrs = {"gomosjax_version": version("gomosjax"), **dataset.attrs}
    attrs["gomosjax_format_version"] = np.int32(FORMAT_VERSION)
    if not str(attrs.get("Conventions")).startswith("CF-"):
        attrs.pop("Conventions", None)
    if harp:
        attrs |= _harp_attributes(dataset)
    try:
        with (
            _LIBRARY,
            netCDF4.Dataset(
                path.resolve(), "w", format="NETCDF3_64BIT_OFFSET" if harp else "NETCDF4"
            ) as file,
        ):
            file.setncatts(attrs)
            yield file
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(str(error)) from None


def _define(
    file: netCDF4.Dataset, name: str, dims: list[str], values: np.ndarray, attrs: dict[str, Any]
) -> netCDF4.Variable:
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    kind: Any = str if values.dtype.kind == "O" else values.dtype
    variable = file.createVariable(name, kind, dims, fill_value=False)
    variable.setncatts(attrs)
    return variable


def _encode(variable: xr.Variable, harp: bool) -> tuple[list[str], np.ndarray, dict[str, Any]]:
    dims, values, attrs = [*map(str, variable.dims)], variable.values, dict(variable.attrs)
    if values.dtype.kind == "M" and attrs.get("units") == "days since 1900-01-01":  # HARMOZ's
        values = (values - np.datetime64("1900-01-01")) / np.timedelta64(1, "D")
    elif values.dtype.kind == "M":
        values, attrs["units"] = np.asarray(to_seconds(values)), TIME_UNITS
    if values.dtype.kind == "b":
        values = values.astype(np.int8)
    if not harp:
        return dims, values.astype(object) if values.dtype.kind == "U" else values, attrs

    plain = ["vertical" if dim == KERNEL_DIMENSION else dim for dim in dims]
    if not set(plain) <= set(_HARP_DIMENSIONS):
        attrs[_OWN_DIMENSIONS] = " ".join(dims)
    dims = [
        d if d in _HARP_DIMENSIONS else f"independent_{n}"
        for d, n in zip(plain, values.shape, strict=True)
    ]
    if values.dtype.kind in "UO":
        text = np.char.encode(values.astype(str), "utf-8")
        values = text[..., None].view("S1")
        dims.append(f"string_{text.itemsize}")
    elif values.dtype.kind == "u" or values.dtype == np.int64:
        values = values.astype(np.int32)
    if "flag_values" in attrs:
        attrs["valid_min"], attrs["valid_max"] = attrs["flag_values"][[0, -1]]
    return dims, values, attrs


def _harp_attributes(dataset: xr.Dataset) -> dict[str, Any]:
    attrs: dict[str, Any] = {"Conventions": "HARP-1.0"}
    times = [
        to_seconds(v.values).ravel() for v in dataset.variables.values() if v.dtype.kind == "M"
    ]
    days = np.concatenate([[], *times]) / 86400
    if np.isfinite(days).any():
        attrs |= {"datetime_start": np.nanmin(days), "datetime_stop": np.nanmax(days)}
    return attrs
