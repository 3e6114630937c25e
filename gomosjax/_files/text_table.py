"""Columns of numbers under a free-text heading, with any usual separator and decimal mark."""

import csv
import re
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from gomosjax._base.errors import InputError

_COMMENT_MARKS = ("#", "*", "!", "%", "//")
_SPREADSHEET_ERRORS = ("#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NAME?")
_NUMBER = re.compile(
    r"[+-]?((\d+[.,]?\d*|[.,]\d+)([ed][+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII
)
_SPELLING = str.maketrans({",": ".", "d": "e", "D": "e"})
_LONGEST_LINE = 10_000


def _splits(line: str) -> Iterator[list[str]]:
    if ";" in line:
        yield line.split(";")
    elif not re.search(r",\s|\s,|,$", line):
        yield line.split()
    yield next(csv.reader([line], skipinitialspace=True))


def _numbers(line: str) -> list[float] | None:
    for cells in _splits(line):
        cells = [cell.strip(" \t\"'") for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) > 1 and all(len(cell) < 50 and _NUMBER.fullmatch(cell) for cell in cells):
            return [float(cell.translate(_SPELLING)) for cell in cells]
    return None


def _is_comment(line: str) -> bool:
    marked = line.lstrip('"').startswith(_COMMENT_MARKS) or bool(re.match(r";+\s*[^\W\d]", line))
    return marked and not line.startswith(_SPREADSHEET_ERRORS)


def _is_damaged_row(line: str) -> bool:
    """Whether a line above the first row is one too, with a word in place of a number."""
    cells = re.split(r"[\s;,]+", line)
    words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
    # "scale 1e-20" and "cross section at 1e-3 bar" are headings.
    factor = len(cells) == 2 and cells[0].isalpha()
    return len(words) == 1 and not factor and bool(re.search(r"\d[eEdD]-\d", line))


def parse_table(text: str) -> tuple[list[str], Float[np.ndarray, "row column"]]:
    """The lines above the numbers, and the numbers. A row is never dropped in silence."""
    heading: list[str] = []
    rows: list[list[float]] = []
    for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), start=1):
        line = line.strip()
        if len(line) > _LONGEST_LINE:
            raise InputError(f"line {number} is longer than {_LONGEST_LINE} characters")
        if not line.strip(',;" \t'):
            continue
        comment = _is_comment(line)
        row = None if comment else _numbers(line)
        if row is None and not rows:
            if not comment and _is_damaged_row(line):
                raise InputError(f"line {number} has a value that is no number: {line[:60]!r}")
            heading.append(line)
        elif comment:
            continue
        elif row is None or (rows and len(row) != len(rows[0])):
            expected = f"{len(rows[0])} numbers like the first row"
            raise InputError(f"line {number} is not {expected}: {line[:60]!r}")
        elif not all(map(np.isfinite, row)):
            raise InputError(f"line {number} has a value that is not finite: {line[:60]!r}")
        else:
            rows.append(row)
    if len(rows) < 2:
        raise InputError("it has no table of two or more columns of numbers")
    return heading, np.array(rows)
