"""Numbers, dates and times in text, however a spreadsheet has spelt them."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from gomosjax._base.errors import InputError

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", re.IGNORECASE | re.ASCII)
_MISSING = re.compile(r"|na|#?n/a|[-+]?nan|null|none|missing|-+|\*+|/{2,}", re.IGNORECASE)
"""Fortran writes asterisks for a number that does not fit."""
_CLOCK = re.compile(r"(\d{1,2}): ?(\d\d?)(?:: ?(\d\d?(?:[.,]\d+)?))? ?([ap]m)? ?(?:z|utc?|gmt)?")

Line = tuple[int, str]
"""With its number in the file."""


def filled_lines(text: str) -> list[Line]:
    """Without blank rows, and without the quotes and separators that a spreadsheet pads with."""
    lines = text.replace("\N{MINUS SIGN}", "-").split("\n")
    stripped = ((number, line.strip(' \t",;')) for number, line in enumerate(lines, start=1))
    return [(number, line) for number, line in stripped if line]


def number(cell: str, where: str) -> float:
    """NaN if the cell is empty, or says that it is."""
    if len(cell) < 50 and _NUMBER.fullmatch(cell):
        return float(cell.replace(",", "."))
    if _MISSING.fullmatch(cell):
        return np.nan
    raise InputError(f"{where} is {cell[:40]!r}, not a number")


def split(line: str) -> list[str]:
    """Cells set apart by semicolons, by blanks or by commas."""
    if ";" in line:
        return [cell.strip(' \t"') for cell in line.split(";")]
    # In fixed columns, a minus sign or asterisks may touch the number before them.
    cells = re.sub(r"(?<=[\d.*])(?=-\.?\d)|(?<=\d)(?=\*)", " ", line.replace('"', " ")).split()
    if any(cell[-1] == "," or cell[0] == "," for cell in cells) or (
        len(cells) == 1 and "," in line and not _NUMBER.fullmatch(cells[0])
    ):
        return [cell.strip(' \t"') for cell in line.split(",")]
    return cells


def is_numeric(line: str) -> bool:
    return all(len(cell) < 50 and _NUMBER.fullmatch(cell) for cell in split(line))


def numbers(line: Line, count: int | None = None) -> list[float]:
    values = [number(cell, f"a value on line {line[0]}") for cell in split(line[1])]
    if count is not None and len(values) != count:
        raise InputError(f"line {line[0]} has {len(values)} values, not {count}: {line[1][:60]!r}")
    return values


def _cut_like(line: str, model: str) -> str:
    """A row whose fixed columns touch, with a blank wherever a cell ends in a row like it.

    Lines have lost their leading blanks, so places are counted from the end.
    """
    ends = [found.end() - len(model) for found in re.finditer(r"-?(?:[eE]-|[^\s-])+", model)][:-1]
    cells = [line[start:end].strip() for start, end in zip([0, *ends], [*ends, None], strict=True)]
    # A row that lacks a value must not be cut into the right count, so each has the model's form.
    decimals = [[len(cell.partition(".")[2]) for cell in row] for row in (cells, split(model))]
    fits = decimals[0] == decimals[1] and all(_NUMBER.fullmatch(cell) for cell in cells)
    return " ".join(cells) if fits else line


def table(lines: Sequence[Line], count: int) -> np.ndarray:
    """Rows of so many numbers."""
    model = next((line for _, line in lines if len(split(line)) == count), "")
    rows = []
    for place, line in lines:
        if (found := len(split(line))) == count:
            model = line
        elif model and found < count and not re.search("[,;\t]", line + model):
            line = _cut_like(line, model)
        rows.append(numbers((place, line), count))
    return np.reshape(rows, (-1, count))


def calendar_day(year: float, month: float, day: float, where: str) -> np.datetime64:
    try:
        if not 1920 <= year < 2090 or month % 1 or day % 1:
            raise ValueError
        return np.datetime64(date(int(year), int(month), int(day)), "ns")
    except ValueError:
        raise InputError(f"{where} is no date of the years 1920 to 2089") from None


def day(cell: str, where: str) -> np.datetime64:
    text = re.sub(r"[ t]0?0:00(:00)?z?$", "", cell.lower())
    parts = re.findall(r"\d{1,8}|[a-z]+", text, re.ASCII)
    where = f"{where}, {cell[:40]!r},"
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [text[:4], text[4:6], text[6:]]
    named = [index for index, part in enumerate(parts) if part[:3] in MONTHS]
    if len(named) == 1:
        month = MONTHS.index(parts.pop(named[0])[:3]) + 1
        parts = sorted(parts, key=len, reverse=True)
        parts.insert(1, str(month))
    if len(parts) != 3 or not "".join(parts).isdigit() or 4 not in map(len, parts[::2]):
        raise InputError(f"{where} is no date with a year of four digits, like 2006-10-25")
    first, second, third = map(int, parts)
    if len(parts[0]) == 4:
        return calendar_day(first, second, third, where)
    if max(first, second) <= 12 and first != second and "." not in text:
        raise InputError(f"{where} may have the day or the month first; write it like 2006-10-25")
    month, of_month = (first, second) if second > 12 else (second, first)
    return calendar_day(third, month, of_month, where)


def hours_of(hours: float | np.ndarray) -> np.ndarray:
    return np.round(3.6e6 * np.asarray(hours)).astype("timedelta64[ms]")


def clock(cell: str, where: str) -> np.ndarray:
    """The time since midnight."""
    if found := _CLOCK.fullmatch(cell.lower()):
        hour, minute, second = (float(part.replace(",", ".")) for part in found.groups("0")[:3])
        hour = hour % 12 + 12 * (found[4] == "pm") if found[4] else hour
        if hour <= 24 and minute < 60 and second <= 60:
            return hours_of(hour + minute / 60 + second / 3600)
    raise InputError(f"{where} is {cell[:40]!r}, not a time like 23:15:00")
