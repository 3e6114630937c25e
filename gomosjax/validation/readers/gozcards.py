"""NASA's GOZCARDS merged ozone: monthly zonal means, a file a year."""

import netCDF4
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_RATIO, label, quantity, values_in
from gomosjax._files.netcdf import decode


def is_gozcards(file: netCDF4.Dataset) -> bool:
    return "Merged" in file.groups and "average" in file["Merged"].variables


def read_gozcards(file: netCDF4.Dataset) -> xr.Dataset:
    if (product := str(getattr(file, "DataProduct", ""))) != "Ozone":
        raise InputError(f"a GOZCARDS file of {product[:40]!r}, not of ozone")
    names = ("time", "lev", "lat", "average", "std_error", "std_dev", "nvalues")
    stored = xr.Dataset({name: decode(file["Merged"][name]) for name in names})
    latitude = values_in(stored, "lat", "degree")
    half = (latitude[1] - latitude[0]) / 2
    axes = gridded.levels("pressure", values_in(stored, "lev", "hPa"))
    axes |= gridded.cells("latitude", np.r_[latitude - half, latitude[-1] + half])
    record = gridded.empty_record(stored.time.values, gridded.MONTHLY, OZONE_RATIO, axes)
    stored, dims = stored.transpose(..., "time", "lev", "lat"), gridded.dimensions(record)
    for name, suffix, meaning in (
        ("average", "", "monthly zonal mean"),
        ("std_error", "_uncertainty", "standard error of the mean"),
        ("std_dev", "_standard_deviation", "of the values"),
    ):
        record[OZONE_RATIO + suffix] = quantity(
            dims, values_in(stored, name, "ppmv"), "ppmv", meaning
        )
    count = np.fmax(stored.nvalues.values, 0).sum(axis=0, dtype=np.int32)
    return record.assign(count=label(dims, count, "values of all instruments"))
