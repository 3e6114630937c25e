"""netCDF: our own output, and the HARP form of it and of ESA's products."""

import math
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from scipy.io import netcdf_file

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import padded
from gomosjax._files.conventions import KERNEL_DIMENSION
from gomosjax._files.encodings import decoded, unpacked
from gomosjax._files.times import TIME_UNITS, to_seconds

FORMAT_VERSION = 1
NETCDF_MAGIC = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
MOST_BYTES = 8_000_000_000
_HARP_DIMENSIONS = ("time", "latitude", "longitude", "vertical", "spectral")
_OWN_DIMENSIONS = "gomosjax_dimensions"
_BLOCK_VALUES = 250_000
_LIBRARY = threading.RLock()  # netCDF and HDF5 crash if two threads enter them
_KEPT: list[tuple[dict[Path, netCDF4.Dataset], ExitStack]] = []


@contextmanager
def keeping_files_open() -> Iterator[None]:
    """Within this, `opened` opens each file once. Opening costs more than reading a few rows."""
    with _LIBRARY, ExitStack() as closer:
        _KEPT.append(({}, closer))
        closer.callback(_KEPT.pop)
        yield


@contextmanager
def opened(path: Path) -> Iterator[netCDF4.Dataset]:
    try:
        with _LIBRARY, ExitStack() as own:
            files, closer = _KEPT[-1] if _KEPT else ({}, own)
            if path not in files:
                files[path] = closer.enter_context(netCDF4.Dataset(path.resolve()))
            yield files[path]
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
        check_length(path)
        variables = {name: decode(variable) for name, variable in file.variables.items()}
        return xr.Dataset(variables, attrs=attrs)


def size_of(group: netCDF4.Dataset) -> float:
    """In bytes, once it is in memory."""
    own = sum(8.0 * math.prod(variable.shape) for variable in group.variables.values())
    return own + sum(map(size_of, group.groups.values()))


def check_size(file: netCDF4.Dataset) -> None:
    """For a file that has to be read whole."""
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


def check_length(path: Path) -> None:
    # The netCDF library silently fills a truncated classic file with zeros; SciPy's notices.
    with path.open("rb") as file, warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if file.read(4) in NETCDF_MAGIC[:2]:
            file.seek(0)
            try:
                netcdf_file(file, mmap=True).close()
            except (ValueError, IndexError):
                raise InputError("truncated: the netCDF file ends before its data do") from None


def _attributes_of(variable: netCDF4.Variable) -> dict[str, Any]:
    variable.set_auto_chartostring(False)
    variable.set_auto_maskandscale(False)
    attrs = {name: variable.getncattr(name) for name in variable.ncattrs()}
    # The bounds of a time go by its units.
    clock = variable.group().variables.get("time")
    if "units" not in attrs and str(getattr(clock, "bounds", None)) == variable.name:
        attrs |= {key: getattr(clock, key) for key in ("units", "calendar") if hasattr(clock, key)}
    return attrs


def numbers_of(variable: netCDF4.Variable, where: Any = ...) -> np.ndarray:
    """Floating values, with NaN for what is missing. Times stay numbers."""
    attrs = _attributes_of(variable) | {"units": "any"}
    values = unpacked(np.asarray(variable[where]), attrs)
    return values if values.dtype.kind == "f" else values.astype(float)


def decode(variable: netCDF4.Variable, rows: Any = ...) -> xr.Variable:
    attrs = _attributes_of(variable)
    values, dims = np.asarray(variable[rows]), list(variable.dimensions)
    if values.dtype == "S1" and dims:
        values = np.char.decode(
            np.ascontiguousarray(values).view(f"S{values.shape[-1]}")[..., 0], "utf-8", "replace"
        )
        dims.pop()
    if values.dtype.kind == "O":
        values = values.astype(str)
    if dims.count("vertical") == 2:
        dims[-1] = KERNEL_DIMENSION
    dims = str(attrs.pop(_OWN_DIMENSIONS, "")).split() or dims
    return decoded(variable.name, dims, values, attrs)


def row_blocks(variable: xr.Variable) -> Iterator[slice]:
    """Of so few rows that a variable which is read on demand never fills the memory."""
    rows = variable.shape[0] if variable.ndim else 1
    step = max(1, _BLOCK_VALUES * rows // max(variable.size, 1))
    return (slice(start, start + step) for start in range(0, rows, step))


def write_netcdf(dataset: xr.Dataset, path: Path, harp: bool) -> None:
    """Write netCDF-4, or the netCDF-3 that HARP reads. Large variables go block by block."""
    variables = {str(name): variable for name, variable in dataset.variables.items()}
    large = {n for n, v in variables.items() if v.size > _BLOCK_VALUES and v.dtype.kind in "fiub"}
    encoded = {n: _encode(v[:1] if n in large else v, harp) for n, v in variables.items()}
    for _, _, attrs in encoded.values():
        if attrs.get("bounds") in encoded:  # CF wants bounds to go by their owner's units
            encoded[attrs["bounds"]][2].clear()
    with _created(dataset, path, harp) as file:
        # Defining all before writing any spares netCDF-3 from moving the data each time.
        for name, (dims, values, attrs) in encoded.items():
            shape = variables[name].shape if name in large else values.shape
            if name in large and dims[0].startswith("independent_"):
                dims[0] = f"independent_{shape[0]}"
            with _LIBRARY:
                _define(file, name, dims, shape, values.dtype, attrs)
        for name, variable in variables.items():
            for rows in row_blocks(variable) if name in large else [...]:
                # Before the lock is taken: lazy values may be read on other threads.
                values = (_encode(variable[rows], harp) if name in large else encoded[name])[1]
                with _LIBRARY:
                    file[name][rows] = values


def write_in_pieces(
    whole: xr.Dataset, path: Path, pieces: Iterable[tuple[np.ndarray, xr.Dataset]]
) -> None:
    """Write netCDF-4 of the sizes and attributes of `whole`, from pieces and their row numbers."""
    with _LIBRARY, _created(whole, path, harp=False) as file:
        for dim, size in whole.sizes.items():
            file.createDimension(str(dim), size)
        for rows, piece in pieces:
            for name, variable in piece.variables.items():
                dims, values, attrs = _encode(variable, harp=False)
                if name not in file.variables:
                    _define(file, str(name), dims, values.shape, values.dtype, attrs)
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
        with _LIBRARY:
            form: Any = "NETCDF3_64BIT_OFFSET" if harp else "NETCDF4"
            file = netCDF4.Dataset(path.resolve(), "w", format=form)
        try:
            with _LIBRARY:
                file.setncatts(attrs)
            yield file
        finally:
            with _LIBRARY:
                file.close()
    except RuntimeError as error:  # how the library reports a full disk
        raise OSError(str(error)) from None


def _define(
    file: netCDF4.Dataset,
    name: str,
    dims: list[str],
    shape: tuple[int, ...],
    dtype: np.dtype,
    attrs: dict[str, Any],
) -> None:
    for dim, size in zip(dims, shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, size)
    kind: Any = str if dtype.kind == "O" else dtype
    file.createVariable(name, kind, dims, fill_value=False).setncatts(attrs)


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
