"""Ozonesondes in NASA Ames format 2160, as NDACC and NILU keep them.

Editors add and drop blank lines, so the parts are found by their content, not by the line counts.
"""

import re
from collections.abc import Iterator
from itertools import islice

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.limits import is_fill
from gomosjax._files.units import converted
from gomosjax.validation.readers import fields
from gomosjax.validation.readers.sites import Flight, Site, sonde

SIGNATURE = re.compile(r"^[ \t\"]*\d{1,4}[ \t;,\"]+2160[ \t;,\"]*$", re.MULTILINE)
_MOST_VARIABLES = 500
_OPPOSITES = {"west": "east", "south": "north"}
_OZONE = r"((ozone|o3) partial pressure|partial pressure of (ozone|o3))"
_THEN_UNIT = r" ?([(\[/]|(in )?(deg\w* )?\S+$)"
"""Nothing but the unit may follow, for the pump's temperature and ozone's error are there too."""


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


def _find(names: list[str], pattern: str) -> int | None:
    return next((index for index, name in enumerate(names) if re.match(pattern, name)), None)


def _in_units(name: str, values: np.ndarray, units: str) -> np.ndarray:
    """A label gives its unit in brackets, or else as its last word."""
    name = re.sub(r"\bmpa\b", "mPa", re.sub(r"\bgmp\b", "gpm", name))  # labels are in lower case
    stated = re.findall(r"[(\[]([^)\]]+)", name) or re.findall(r"[ /]((?:deg\w* )?[^ /]+)$", name)
    found = [each for unit in stated if (each := converted(values, unit, units)) is not None]
    if len(found) != 1:
        raise InputError(f"{name[:60]!r} must give one unit in brackets, such as {units}")
    return found[0]


def _counts_towards(name: str, side: str) -> bool:
    """Whether a label says that its degrees are positive to the west, or to the south."""
    own, other = (rf"\b({word}|{word[0]})\b" for word in (side, _OPPOSITES[side]))
    if re.search(
        own + r"\W*(is |are )?(neg|minus|< ?0)|(neg\w*|minus|-) ?(for |is |= ?)?" + own, name
    ):
        return False
    if re.search(own, name) and re.search(other, name):
        if not re.search(
            other + r"\W*(is |are )?(pos|plus|> ?0)|(pos\w*|\+) ?(for |is )?" + other, name
        ):
            raise InputError(f"{name[:80]!r} must say which side is positive")
        return False
    return bool(re.search(own, name))


def _launch_hours(name: str, value: float) -> float:
    is_utc = re.search(r"\b(utc?|gmt|universal)\b", name) and not re.search(
        r"local|(utc?|gmt) ?[-+]", name
    )
    is_hours = re.search(r"\b(decimal|hours?|hrs?|h)\b", name) and not re.search("hh|min|sec", name)
    if not (is_utc and is_hours):
        raise InputError(f"{name[:80]!r} must say that it is in hours of UT")
    if not 0 <= value <= 48:
        raise InputError(f"its launch time of {value:g} hours is impossible")
    return value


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
    rows = fields.table(lines[first:], width)
    if len(rows) != count:
        raise InputError(f"it has {len(rows)} levels, but announces {count:g}; is it cut short?")
    return rows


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
    first = _find(_names(iter(rest), min(len(rest), texts + 9)), r"(number|no\.?) of")
    if first is None:
        raise InputError("it has no number of levels")
    fact_names = _names(iter(rest[first:]), facts - texts)
    station, values, rest = _station(rest[first + facts - texts :], facts - texts)
    table = _levels(rest, values[0], width + 1, texts)
    missing = (table == fill) | is_fill(table * scale) | (is_fill(table) & (table <= -9999))
    table = np.where(missing, np.nan, table) * scale
    values = np.where(values == fact_fill, np.nan, values) * fact_scale

    def column(pattern: str, units: str, needed_as: str = "") -> np.ndarray:
        if (index := _find(names, pattern)) is None:
            if needed_as:
                raise InputError(f"it has no {needed_as}")
            return np.full(len(table), np.nan)
        return _in_units(names[index], table[:, index], units)

    def fact(pattern: str, needed_as: str = "") -> tuple[str, float]:
        index = _find(fact_names, pattern)
        name, value = ("", np.nan) if index is None else (fact_names[index], values[index])
        if needed_as and not np.isfinite(value):
            raise InputError(f"its {needed_as} is missing")
        return name, value

    def degrees(axis: str, backward: str) -> float:
        name, value = fact(rf"(\w+ ){{0,2}}{axis}", axis)
        return -value if _counts_towards(name, backward) else value

    flight = Flight(
        column(r"(air |ambient |atmospheric )?pressure", "hPa", "pressure"),
        column(_OZONE + _THEN_UNIT, "mPa", "ozone partial pressure"),
        column(
            r"(air |ambient |atmospheric )?temp(erature|\.)?( of (the )?air)?" + _THEN_UNIT, "K"
        ),
        column("geopotential", "m"),
    )
    site = Site(
        station,
        "ozonesonde",
        degrees("latitude", "south"),
        degrees("longitude", "west"),
        fact(r"(station|site) (height|altitude|elevation).*[(\[]m[)\]]")[1],
    )
    hours = _launch_hours(*fact("launch time|time of launch", "launch time"))
    total_du = fact(r".*\(col1\)")[1]
    return sonde(site, day + fields.hours_of(hours), flight, np.nan, total_du=total_du)
