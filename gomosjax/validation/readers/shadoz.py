"""The ozonesondes of NASA's SHADOZ network, in format versions 5 and 6."""

import re

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.limits import without_fills
from gomosjax.validation.readers import fields
from gomosjax.validation.readers.sites import CELSIUS_K, Flight, Site, sonde

SIGNATURE = re.compile(r"^[ \t\"]*shadoz[ ;,\t]+version\b", re.IGNORECASE | re.MULTILINE)


def _setting(heading: list[fields.Line], key: str) -> tuple[str, str]:
    pattern = re.compile(key.replace(" ", "[ ;,\t]+") + r"\b[^:]*:(.*)", re.IGNORECASE)
    for number, line in heading:
        if found := pattern.match(line):
            return found[1].strip(' \t",;'), f"{key} on line {number}"
    raise InputError(f"its heading has no line `{key} : ...`")


def _reported_du(heading: list[fields.Line]) -> float:
    try:
        reported_du = fields.number(*_setting(heading, "Integrated O3"))
    except InputError:
        return np.nan
    is_fill = reported_du == fields.number(*_setting(heading, "Missing or bad values"))
    return np.nan if is_fill else reported_du


def read_shadoz(text: str) -> xr.Dataset:
    lines = fields.filled_lines(text)
    for end, (_, line) in enumerate(lines, start=1):  # noqa: B007 (it is used below)
        units = re.split(r"[\s;,\"]+", line.lower())
        if {"hpa", "mpa", "km", "c"} <= set(units):
            break
    else:
        raise InputError("no line gives the units of its columns, with hPa, km, C and mPa")
    heading, table = lines[:end], without_fills(fields.table(lines[end:], len(units)))
    table[table == fields.number(*_setting(heading, "Missing or bad values"))] = np.nan
    hpa, mpa, celsius, km = (table[:, units.index(unit)] for unit in ("hpa", "mpa", "c", "km"))
    place = (fields.number(*_setting(heading, key)) for key in ("Latitude", "Longitude"))
    time = fields.day(*_setting(heading, "Launch Date"))
    return sonde(
        Site(_setting(heading, "Station")[0], "ECC", *place),
        time + fields.clock(*_setting(heading, "Launch Time")),
        Flight(hpa, mpa, celsius + CELSIUS_K, 1e3 * km),
        _reported_du(heading),
        {"the wind direction": table[:, units.index("deg")]} if "deg" in units else {},
    )
