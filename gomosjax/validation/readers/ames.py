"""Ozonesondes in NASA Ames format 2160, as NDACC and NILU keep them.

Editors add and drop blank lines, so the parts are found by their content, not by the line counts.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax.validation.readers import fields
from gomosjax.validation.readers.sites import CELSIUS_K, Flight, Site, sonde

SIGNATURE = re.compile(r"^[ \t\"]*\d{1,4}[ \t;,\"]+2160[ \t;,\"]*$", re.MULTILINE)
_MOST_VARIABLES = 500
_OFFSETS_K = {"k": 0.0, "c": CELSIUS_K, "°c": CELSIUS_K, "deg c": CELSIUS_K}


def _next(lines: Iterator[fields.Line]) -> fields.Line:
    if (line := next(lines, None)) is None:
        raise InputError("truncated: it ends within its heading")
    return line


def _cells(line: fields.Line) -> list[float]:
    # No list in the heading is a single number with a decimal comma.
    return fields.numbers((line[0], re.sub(r"^(\d+),(\d+)$", r"\1 \2", line[1])))


def _take(lines: Iterator[fields.Line], count: int) -> np.ndarray:
    """Numbers that may run over several lines."""
    values: list[float] = []
    while len(values) < count:
        line = _next(lines)
        values += fields.numbers(line) if count - len(values) == 1 else _cells(line)
    if len(values) > count:
        raise InputError(f"line {line[0]} ends a list of {len(values)} numbers, not of {count}")
    return np.array(values)


def _count(lines: Iterator[fields.Line]) -> int:
    line = _next(lines)
    if not line[1].isdecimal() or len(line[1]) > 9 or int(line[1]) > _MOST_VARIABLES:
        raise InputError(f"line {line[0]} must count its variables, and is {line[1][:40]!r}")
    return int(line[1])


def _names(lines: Iterator[fields.Line], count: int) -> list[str]:
    return [re.sub(r"[\s;,\"]+", " ", _next(lines)[1].lower()) for _ in range(count)]


def _find(
    names: list[str], pattern: str, what: str, units: tuple[str, ...] = ()
) -> tuple[int, str]:
    for index, name in enumerate(names):
        if re.match(pattern, name):
            unit = re.search(r"[(\[]([^)\]]*)", name)
            if units and (not unit or unit[1] not in units):
                raise InputError(f"{name[:60]!r} must give its unit as {' or '.join(units)}")
            return index, unit[1] if unit else ""
    raise InputError(f"it has no {what}")


def _station(body: list[fields.Line], count: int) -> tuple[str, np.ndarray, list[fields.Line]]:
    """Its name and numbers, which follow the comments; and the lines after them."""
    for index, (_, name) in enumerate(body[:-1]):
        if not fields.is_numeric(name) and len(fields.split(body[index + 1][1])) > 2:
            rest = iter(body[index + 1 :])
            try:
                return name, _take(rest, count), list(rest)
            except InputError:
                continue
    raise InputError(f"no station's name is followed by its {count} numbers")


def _levels(lines: list[fields.Line], count: float, width: int, texts: int) -> np.ndarray:
    starts = (
        i for i, (_, line) in enumerate(lines[: texts + 1]) if len(fields.split(line)) == width
    )
    first = next((i for i in starts if fields.is_numeric(lines[i][1])), min(texts, len(lines)))
    rows = [fields.numbers(line, width) for line in lines[first:]]
    if len(rows) != count:
        raise InputError(f"it has {len(rows)} levels, but announces {count:g}; is it cut short?")
    return np.reshape(rows, (-1, width))


def read_ames(text: str) -> xr.Dataset:
    every = fields.filled_lines(text)
    lines = iter(every[next(i for i, (_, line) in enumerate(every) if SIGNATURE.match(line)) + 1 :])
    for line in islice(lines, 7):
        if fields.is_numeric(line[1]) and len(dates := fields.numbers(line)) == 6:
            day = fields.calendar_day(dates[0], dates[1], dates[2], f"line {line[0]}")
            break
    else:
        raise InputError("its heading has no line of two dates, like 2014 1 31 2014 2 1")
    _take(lines, 2)
    names = _names(lines, 2)[:1]
    width = _count(lines)
    scale, fill = np.r_[1.0, _take(lines, width)], np.r_[np.nan, _take(lines, width)]
    names += _names(lines, width)
    facts, texts = _count(lines), _count(lines)
    fact_scale, fact_fill = _take(lines, facts - texts), _take(lines, facts - texts)
    rest = list(lines)
    first, _ = _find(_names(iter(rest), min(len(rest), texts + 9)), "number of", "number of levels")
    fact_names = _names(iter(rest[first:]), facts - texts)
    station, values, rest = _station(rest[first + facts - texts :], facts - texts)
    table = _levels(rest, values[0], width + 1, texts)
    table = np.where(table == fill, np.nan, table) * scale
    values = np.where(values == fact_fill, np.nan, values) * fact_scale

    def column(pattern: str, what: str, *units: str) -> np.ndarray:
        return table[:, _find(names, pattern, what, units)[0]]

    def fact(pattern: str, what: str) -> float:
        if not np.isfinite(value := values[_find(fact_names, pattern, what)[0]]):
            raise InputError(f"its {what} is missing")
        return value

    index, unit = _find(names, r"(air )?temperature ?[(\[]", "temperature", tuple(_OFFSETS_K))
    flight = Flight(
        column("pressure", "pressure", "hpa", "mb", "mbar"),
        column("ozone partial pressure ?[(\\[]", "ozone partial pressure", "mpa"),
        table[:, index] + _OFFSETS_K[unit],
        column("geopotential", "geopotential height", "gpm", "gmp", "m"),
    )
    place = (fact(f"(east |station )?{word}", word) for word in ("latitude", "longitude"))
    if not 0 <= (hours := fact("launch time.*decimal ut", "launch time")) <= 48:
        raise InputError(f"its launch time of {hours:g} hours is impossible")
    return sonde(Site(station, "ozonesonde", *place), day + fields.hours_of(hours), flight, np.nan)
