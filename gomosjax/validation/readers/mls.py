"""Aura MLS Level 2 ozone, versions 4 and 5."""

from enum import IntFlag

import netCDF4
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import OZONE_RATIO, bit_field, label, quantity
from gomosjax._files.netcdf import decode
from gomosjax._files.times import to_datetime, to_seconds
from gomosjax.validation.readers.fields import calendar_day

_USEFUL_HPA = (0.02, 262.0)
_LEAST_QUALITY, _MOST_CONVERGENCE = 1.0, 1.03


class Rule(IntFlag):
    ODD_STATUS = 1
    LOW_QUALITY = 2
    POOR_CONVERGENCE = 4
    MOSTLY_PRIOR = 8
    OUTSIDE_USEFUL_RANGE = 16


def is_mls(file: netCDF4.Dataset) -> bool:
    return "HDFEOS" in file.groups


def read_mls(file: netCDF4.Dataset) -> xr.Dataset:
    facts = file["HDFEOS/ADDITIONAL/FILE_ATTRIBUTES"]
    if "MLS" not in str(getattr(facts, "InstrumentName", "")):
        raise InputError("an HDF-EOS file, but not of MLS; harpconvert may read it")
    if "O3" not in file["HDFEOS/SWATHS"].groups:
        raise InputError("an MLS file without ozone")
    if not (version := str(facts.PGEVersion).lower()).lstrip("v0").startswith(("4", "5")):
        raise InputError(f"MLS version {version[:20]}; the screening of 4 and 5 is known")
    swath = file["HDFEOS/SWATHS/O3"]

    def field(name: str, units: str | None = None) -> np.ndarray:
        variable = {**swath["Data Fields"].variables, **swath["Geolocation Fields"].variables}[name]
        if units and getattr(variable, "Units", None) != units:
            raise InputError(f"{name} must be in {units}")
        return decode(variable).values.astype(float)

    # Counting from the granule's own midnight leaves the leap seconds out.
    day = calendar_day(facts.GranuleYear, facts.GranuleMonth, facts.GranuleDay, "its granule")
    time = to_datetime(to_seconds(day) + field("Time", "s") - facts.TAI93At0zOfGranule)
    ppmv, error_ppmv = (1e6 * field(name, "vmr") for name in ("L2gpValue", "L2gpPrecision"))
    hpa = np.broadcast_to(field("Pressure", "hPa"), ppmv.shape).copy()
    flags = (
        Rule.ODD_STATUS * (field("Status") % 2 == 1)[:, None]
        | Rule.LOW_QUALITY * ~(field("Quality") > _LEAST_QUALITY)[:, None]
        | Rule.POOR_CONVERGENCE * ~(field("Convergence") < _MOST_CONVERGENCE)[:, None]
        | Rule.MOSTLY_PRIOR * ~(error_ppmv > 0)
        | Rule.OUTSIDE_USEFUL_RANGE * ((hpa < _USEFUL_HPA[0]) | (hpa > _USEFUL_HPA[1]))
    )
    rows, levels = ["time"], ["time", "vertical"]
    return xr.Dataset(
        {
            "datetime": label(rows, time, "UTC"),
            "latitude": quantity(rows, field("Latitude", "deg"), "degree_north", "of the profile"),
            "longitude": quantity(rows, field("Longitude", "deg"), "degree_east", "of the profile"),
            "sensor_name": label(rows, np.full(time.size, "MLS"), "the instrument"),
            "pressure": quantity(levels, hpa, "hPa", "of the level"),
            OZONE_RATIO: quantity(levels, ppmv, "ppmv", "see its validity"),
            f"{OZONE_RATIO}_uncertainty": quantity(levels, np.abs(error_ppmv), "ppmv", "precision"),
            f"{OZONE_RATIO}_validity": bit_field(levels, flags, Rule, "the MLS team's screening"),
        }
    )
