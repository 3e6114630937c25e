"""A profile of bending angles as plain text: a heading of settings, then named columns."""

import re
from datetime import datetime
from pathlib import Path

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._base.text import read_text
from gomosjax._files.conventions import BENDING, IMPACT, label, quantity
from gomosjax._files.text_table import parse_table
from gomosjax._files.units import scale_between

MOST_BYTES = 5_000_000
_SETTINGS = {
    "latitude": ("latitude_deg", "degree_north"),
    "longitude": ("longitude_deg", "degree_east"),
    "wavelength": ("wavelength_nm", "nm"),
    "earth_radius": ("earth_radius_km", "km"),
}
_COLUMNS = {
    IMPACT: "km",
    "impact_height": "km",
    f"{BENDING}_uncertainty": "rad",
    "uncertainty": "rad",
    BENDING: "rad",
}
_UNITS = {"µrad": "urad", "μrad": "urad", "deg": "degree"}
_COLUMN = re.compile(
    rf"({'|'.join(name.replace('_', '[_ ]') for name in _COLUMNS)})[_ ]*[\[(]?(\w*)[\])]?"
)
_EXAMPLE = f"{IMPACT}_km {BENDING}_urad {BENDING}_uncertainty_urad"


def _setting(heading: list[str], key: str, example: str) -> str:
    pattern = rf"(?<![a-z_]){key}[\"']?\s*[=:,;\t ][\s=:,;\"']*(.*?)[\s,;\"']*$"
    found = {m[1] for line in heading if (m := re.search(pattern, line, re.IGNORECASE))}
    if len(found) != 1:
        raise InputError(f"its heading must have one line like `{key} = {example}`")
    return found.pop()


def _number(heading: list[str], key: str) -> float:
    text = _setting(heading, key, "NUMBER")
    if not re.fullmatch(r"[+-]?\d+([.,]\d*)?", text, re.ASCII):
        raise InputError(f"{key} is {text[:40]!r}, not a number")
    return float(text.replace(",", "."))


def _time(heading: list[str]) -> np.datetime64:
    text = _setting(heading, "time_utc", "2007-01-11T23:00")
    try:
        moment = datetime.fromisoformat(text.upper())
    except ValueError:
        raise InputError(f"time_utc must be like 2007-01-11T23:00, not {text[:40]!r}") from None
    if not 1960 <= moment.year < 2090 or moment.utcoffset():
        raise InputError(f"time_utc must be in UTC and in the years 1960 to 2089, not {text!r}")
    return np.datetime64(moment.replace(tzinfo=None), "ns")


def _columns(names: str, table: np.ndarray) -> dict[str, np.ndarray]:
    """In km and rad."""
    columns, found = {}, _COLUMN.findall(names.lower())
    if len(found) != table.shape[1]:
        raise InputError(
            f"the line above the numbers must name their {table.shape[1]} columns, with units, "
            f"as in `{_EXAMPLE}`; {names[:60]!r} neither does so nor is a row of numbers"
        )
    for (name, unit), values in zip(found, table.T, strict=True):
        name = name.replace(" ", "_")
        scale = scale_between(_UNITS.get(unit, unit), _COLUMNS[name])
        if scale is None:
            known = "km or m" if _COLUMNS[name] == "km" else "rad, mrad, urad or deg"
            raise InputError(f"the name of the column {name} must end in its unit: {known}")
        columns[f"{BENDING}_{name}" if name == "uncertainty" else name] = scale * values
    if len(columns) < len(found) or (IMPACT in columns) == ("impact_height" in columns):
        raise InputError(f"it needs one column of each kind, as in `{_EXAMPLE}`")
    if BENDING not in columns:
        raise InputError(f"it has no column {BENDING}")
    return columns


def read_bending_table(path: Path) -> xr.Dataset | None:
    """None if the file is no text that speaks of bending angles."""
    with path.open("rb") as file:
        if b"bending" not in file.read(100_000).replace(b"\0", b"").lower():
            return None
    try:
        text = read_text(path, MOST_BYTES)
    except InputError as error:
        raise InputError(str(error).removeprefix(f"{path}: ")) from None
    heading, table = parse_table(text)
    variables = {"datetime": label(["time"], [_time(heading)], "of the profile")}
    for name, (key, units) in _SETTINGS.items():
        variables[name] = quantity(["time"], [_number(heading, key)], units, key)
    columns = _columns(heading[-1], table)
    if "impact_height" in columns:
        columns[IMPACT] = columns.pop("impact_height") + variables["earth_radius"].values
    for name, values in columns.items():
        variables[name] = quantity(["time", "vertical"], values[None], _COLUMNS[name], "measured")
    return xr.Dataset(variables)
