"""Times as CF counts them, in units like `hours since 2019-06-11 00:00:00 -06:00`."""

import re

import cftime
import numpy as np
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax._files.units import scale_between

EPOCH = np.datetime64("2000-01-01T00:00:00", "ns")
TIME_UNITS = "seconds since 2000-01-01"
_CENTURY_S = 100 * 365.25 * 86400
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
_SINCE = re.compile(r"\s+since\s+", re.IGNORECASE)
# cftime passes over what it does not understand, such as a zone's name, so all is matched first.
_ORIGIN = re.compile(
    r"(?P<date>\d{4}-\d\d?-\d\d?|1-1-1)"
    r"(?:[t ]\s*(?P<hour>\d\d?)(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:\.\d+)?))?)?)?"
    r"\s*(?:z|utc?|gmt)?\s*(?P<zone>(?:(?<=:\d\d )|[-+])\d\d?(?::?\d\d)?)?",
    re.IGNORECASE | re.ASCII,
)


def to_datetime(seconds_since_2000: ArrayLike) -> np.ndarray:
    """Times to the microsecond, counted without leap seconds; NaT beyond a century either way."""
    seconds = np.asarray(seconds_since_2000, dtype=float)
    sane = np.abs(seconds) < _CENTURY_S
    microseconds = np.round(1e6 * np.where(sane, seconds, 0)).astype("timedelta64[us]")
    return np.where(sane, EPOCH + microseconds, np.datetime64("NaT", "ns"))


def to_seconds(time: ArrayLike) -> np.ndarray:
    return (np.asarray(time) - EPOCH) / np.timedelta64(1, "s")


def counts_time(units: object) -> bool:
    return isinstance(units, str) and len(units) < 200 and bool(_SINCE.search(units.strip()))


def _origin_s(text: str, calendar: str) -> float:
    """Since 2000. The standard calendar is Julian before 1582."""
    text = re.sub(r"^(\d{4})[/.]?(\d\d)[/.]?(\d\d)(?!\d)", r"\1-\2-\3", text)
    if not (found := _ORIGIN.fullmatch(text)):
        raise ValueError(text)
    hour, minute, second = (found[part] or 0 for part in ("hour", "minute", "second"))
    zone = found["zone"] or "0"
    hours, minutes = re.findall(r"(\d\d?):?(\d\d)?$", zone)[0]
    ahead_s = (-1 if zone[0] == "-" else 1) * (3600 * int(hours) + 60 * int(minutes or 0))
    units = f"seconds since {found['date']} {hour}:{minute}:0"
    origin = cftime.num2date(0, units, calendar)
    return float(cftime.date2num(origin, TIME_UNITS, calendar)) + float(second) - ahead_s


def decoded_times(name: str, values: np.ndarray, units: str, calendar: object) -> np.ndarray:
    """Counts as times in UTC, for `units` of which `counts_time` holds."""
    step, origin = _SINCE.split(units.strip(), maxsplit=1)
    if (calendar := str(calendar).strip().lower()) not in _CALENDARS:
        raise InputError(f"{name} has the calendar {calendar!r}, not the real one")
    step_s = scale_between(step, "seconds")
    if step_s is None or step_s > 7 * 86400:
        raise InputError(f"{name} counts in {step!r}, which is no fixed time like days or seconds")
    try:
        seconds = step_s * values.astype(float) + _origin_s(origin, calendar)
    except ValueError:
        raise InputError(
            f"{name} counts from {origin!r}, which is no time like 2000-01-01 00:00:00 +00:00"
        ) from None
    return to_datetime(seconds)
