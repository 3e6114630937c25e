"""The text format of TOLNet's tropospheric ozone lidars, version 1."""

import re

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import stack
from gomosjax._files.limits import without_fills
from gomosjax.validation.readers import fields
from gomosjax.validation.readers.sites import Site, lidar

SIGNATURE = re.compile("tolnet standardized format", re.IGNORECASE)
_COLUMNS = {
    "altitude_m": ("alt", "m", 1.0),
    "ozone_cm3": ("o3nd", "molec.m-3", 1e-6),
    "error_cm3": ("o3nduncert", "molec.m-3", 1e-6),
    "resolution_m": ("o3ndresol", "m", 1.0),
    "air_cm3": ("airnd", "molec.m-3", 1e-6),
    "temperature_k": ("temp", "k", 1.0),
}


def _entry(lines: list[fields.Line], remark: str) -> fields.Line:
    for number, line in lines:
        value, _, said = line.rpartition(";")
        if remark.lower() in said.lower():
            return number, value.strip(" \t,")
    raise InputError(f"it has no line that ends in `; {remark}`")


def read_tolnet(text: str) -> xr.Dataset:
    lines = fields.filled_lines(text)
    starts = [i for i, (_, line) in enumerate(lines) if line.lower().startswith("#begin profile")]
    heading = lines[: starts[0]] if starts else lines
    if len(starts) != (count := fields.numbers(_entry(heading, "NUMBER OF PROFILES"), 1)[0]):
        raise InputError(f"it has {len(starts)} profiles, but announces {count:g}")
    columns = [
        tuple(cell.strip() for cell in line.lower().split(",")[:2])
        for _, line in heading
        if re.search(r"; *column \d+$", line, re.IGNORECASE)
    ]
    for name, unit, _ in _COLUMNS.values():
        if (name, unit) not in columns:
            raise InputError(f"it has no column {name} in {unit}")
    fill = fields.numbers(_entry(heading, "MISSING DATA VALUES"), len(columns))
    east, north, _ = fields.numbers(_entry(heading, "SITE LONGITUDE"), 3)
    name, sensor = (_entry(heading, key)[1] for key in ("SITE NAME", "INSTRUMENT NAME"))
    site, rows = Site(name, sensor, north, east), []
    for start, end in zip(starts, [*starts[1:], len(lines)], strict=True):
        block = lines[start + 1 : end]
        number, moment = _entry(block, "TIME (UT) MEAN")
        date, _, clock = (part.strip() for part in moment.rpartition(","))
        time = fields.day(date, f"line {number}") + fields.clock(clock, f"line {number}")
        data = [line for line in block if ";" not in line[1] and line[1][:3].lower() != "alt"]
        if len(data) != (count := fields.numbers(_entry(block, "NUMBER OF DATA LINES"), 1)[0]):
            raise InputError(f"the profile of line {number} has {len(data)} rows, not {count:g}")
        table = fields.table(data, len(columns))
        table = without_fills(np.where(table == fill, np.nan, table))
        profiles = {k: s * table[:, columns.index((n, u))] for k, (n, u, s) in _COLUMNS.items()}
        rows.append(lidar(site, time, **profiles))
    if not rows:
        raise InputError("it has no profiles")
    return stack(rows)
