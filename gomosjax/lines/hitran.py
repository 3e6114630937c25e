"""HITRAN's line lists, in the fixed columns of its 160-character `.par` records."""

import os
import re
import warnings
from pathlib import Path

import numpy as np

from gomosjax._base.errors import InputError, RetrievalWarning, printable
from gomosjax._base.tables import load_table
from gomosjax._base.text import read_text
from gomosjax.lines.voigt import LineList

MOST_BYTES = 200_000_000
_POINT_COLUMN = 8  # of the wavenumber's decimal point
_FIELDS = {
    "wavenumber": (3, 15, 1e-9, 1e5),
    "intensity": (15, 25, 0, 1e-14),
    "air width": (35, 40, 0, 2),
    "self width": (40, 45, 0, 10),
    "lower energy": (45, 55, -1, 1e5),  # -1 stands for an unknown one
    "width exponent": (55, 59, -2, 3),
    "air shift": (59, 67, -1, 1),
}
"""In the order of `LineList`: the first and the end column, the least and the most value."""
_WAVENUMBER = slice(*_FIELDS["wavenumber"][:2])
_LEAST_LENGTH = 67
_ISOTOPOLOGUE_CODES = "1234567890AB"
_START = re.compile(r"[ \d]\d[\dAB][ \d]{5}\.\d{6}[ \d]\d\.\d{3}", re.ASCII)
# What shows a line to be part of a record, and no heading: its start up to the wavenumber's point,
# an intensity, the widths with the lower energy, or the statistical weights at its end.
_FRAGMENT = re.compile(
    r"^[ \d]\d[\dAB][ \d]{5}\.\d*( |$)(?!.*[A-Z])|\d[.,]\d{3}E-\d\d|\.\d{3}[ \d-]{5}\.\d{4}"
    r"|\d[ \d]{12}.[ \d]{5}\.\d[ \d]{5}\.\d$"
)
_BARE_EXPONENT = re.compile(r"(?<=\d)-(?=\d{3})")  # Fortran drops the E from three digits
_MOST_REPEATED_SHARE = 0.01


def _records(text: str) -> dict[int, str]:
    """By line number, in their columns again if an editor has moved them."""
    records: dict[int, str] = {}
    for number, line in enumerate(text.upper().split("\n"), start=1):
        line = line.strip(' \t",;')
        if not line or line.startswith("#"):
            continue
        record = " " * (_POINT_COLUMN - line.find(".")) + line
        if _START.match(record) and len(record) >= _LEAST_LENGTH:
            records[number] = record
        elif records or _FRAGMENT.search(record):
            raise InputError(
                f"line {number} is not a whole record in HITRAN's 160-character format, which has "
                f"fixed columns and no separators: {line[:70]!r}"
            )
    if not records:
        raise InputError("it has no records in HITRAN's 160-character format")
    lengths = [len(record) for record in records.values()]
    if lengths[-1] < min(lengths[:-1], default=0) == max(lengths[:-1], default=0):
        raise InputError(f"truncated: line {max(records)} ends early")
    return records


def _check_repeats(records: dict[int, str], name: str) -> None:
    """Refuse records that come twice, as where two overlapping downloads were joined.

    Two unresolved transitions can have the same record. In a file ordered by wavenumber no other
    wavenumber comes between those, so a few such repeats are kept, with a warning.
    """
    first_lines: dict[str, int] = {}
    repeats, apart = [], []
    wavenumber, wavenumber_since = "", 0
    for number, record in records.items():
        if record[_WAVENUMBER] != wavenumber:
            wavenumber, wavenumber_since = record[_WAVENUMBER], number
        first = first_lines.setdefault(record, number)
        if first < number:
            repeats.append(f"line {number} repeats line {first}")
        if first < wavenumber_since:
            apart.append(repeats[-1])
    if not repeats:
        return
    count = "1 record is" if len(repeats) == 1 else f"{len(repeats)} records are"
    cause = f"{count} repeated ({(apart or repeats)[0]})"
    if apart or len(repeats) > _MOST_REPEATED_SHARE * len(records):
        raise InputError(f"{cause}, and would absorb twice")
    warnings.warn(
        f"{name}: {cause}; every copy absorbs, so remove those that are not transitions of "
        "their own",
        RetrievalWarning,
        stacklevel=3,
    )


def _column(records: dict[int, str], name: str) -> np.ndarray:
    first, end, least, most = _FIELDS[name]
    values = np.full(len(records), np.nan)
    for row, (number, record) in enumerate(records.items()):
        cell = record[first:end]
        try:
            value = float(_BARE_EXPONENT.sub("E-", cell) if name == "intensity" else cell)
        except ValueError:
            value = np.nan
        if not least <= value <= most:
            raise InputError(
                f"line {number} has the {name} {cell.strip()!r}, not a number from "
                f"{least:g} to {most:g}"
            )
        values[row] = value
    return values


def _isotopologues(records: dict[int, str]) -> np.ndarray:
    table = load_table("isotopologues")
    pairs = enumerate(zip(table["molecule"], table["isotopologue"], strict=True))
    rows = {f"{m:2d}{_ISOTOPOLOGUE_CODES[i - 1]}": row for row, (m, i) in pairs}
    codes = {number: re.sub("^0", " ", record[:3]) for number, record in records.items()}
    for number, code in codes.items():
        if code not in rows:
            raise InputError(
                f"line {number} is of molecule {code[:2].strip()}, isotopologue {code[2]}, "
                "which has no partition sum here"
            )
    return np.array([rows[code] for code in codes.values()])


def read(path: str | os.PathLike[str], gas: str | None = None) -> LineList:
    """Read a HITRAN `.par` file, or a `.data` file of HAPI's in the same format.

    Args:
        path: A text file of at most 200 MB.
        gas: Keep only the lines of this molecule, such as `O2`.

    Raises:
        InputError: It names the file and the cause. Repeated records are such a cause, except for
            a few that follow their twins at once; those are kept, with a warning.
    """
    text, name = read_text(Path(path), MOST_BYTES), printable(os.fspath(path))
    try:
        records = _records(text)
        _check_repeats(records, name)
        lines = LineList._make([*(_column(records, n) for n in _FIELDS), _isotopologues(records)])
        wanted = np.char.lower(lines.gas) == gas.lower() if gas else np.full(len(records), True)
        if not wanted.any():
            raise InputError(
                f"it has lines of {', '.join(np.unique(lines.gas))}, and none of {gas}"
            )
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    lines = lines.where(wanted)
    return lines.where(np.argsort(lines.wavenumber_per_cm, kind="stable"))
