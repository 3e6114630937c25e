"""Laboratory cross sections: plain columns (Mainz, QDOAS, TUV), libRadtran and HITRAN `.xsc`."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from gomosjax._base.errors import InputError, printable
from gomosjax._base.text import read_text
from gomosjax._files.headings import stated_facts
from gomosjax._files.laboratory import ALL, TABLES, laboratory_cross_section
from gomosjax._files.netcdf import NETCDF_MAGIC
from gomosjax._files.text_table import parse_table
from gomosjax.physics.spectroscopy.air import air_to_vacuum_nm
from gomosjax.physics.spectroscopy.cross_sections import CrossSection, join_bands, join_temperatures

MOST_BYTES = 50_000_000
_OPTIONS = {
    "medium": "air|vacuum",
    "wavelength": "nm|um|angstrom|cm-1",
    "unit": "cm2|1e-20cm2|m2|cm5|1",
    "temperature": "KELVIN",
}
_NM_PER_UNIT = {"nm": 1.0, "um": 1e3, "angstrom": 0.1}
_UNITS = {"cm2": (1.0, "cm2"), "m2": (1e4, "cm2"), "cm5": (1.0, "cm5"), "1": (1.0, "1")}
_PLAUSIBLE_PEAK = {"cm2": (1e-28, 1e-14), "cm5": (1e-50, 1e-42), "1": (1e-100, 1e100)}
_POLYNOMIAL_TEMPERATURES_K = np.array([203.0, 223.0, 243.0, 268.0, 293.0])

_POLYNOMIAL = r"c0\+c1\*\(t-t0\)\+c2\*\(t-t0\)(\^|\*\*)2"
# The heading of an .xsc block has fixed columns, and a number that fills its own touches the last.
_XSC_HEADER = re.compile(
    r"^[ \t]*(?=\S*[a-z])\S{1,40}?"
    + r"([ \t]+\d+\.\d*?|\d{5}\.\d{4})" * 2
    + r"([ \t]+\d+|\d{7})([ \t]+\d+\.\d*?|\d{4}\.\d\d)([ \t]+\d+\.?\d*|\d{4}\.\d).*$",
    re.IGNORECASE | re.MULTILINE,
)
_LINE_RECORD = re.compile(
    r"[ \d]\d\w[ \d]{5}\.\d{6} \d\.\d{3}E-\d\d \d\.\d{3}E[-+]\d\d[.\d]", re.IGNORECASE
)


def read_cross_section(
    path: str | os.PathLike[str],
    *,
    medium: str | None = None,
    wavelength: str | None = None,
    unit: str | None = None,
    temperature: float | Sequence[float] | None = None,
) -> CrossSection:
    """Read a laboratory spectrum and convert it to vacuum nanometres.

    What the file's heading does not state must be given; what is given overrides the heading.

    Args:
        path: A text file.
        medium: `air` or `vacuum`.
        wavelength: The unit of the first column: `nm`, `um`, `angstrom` or `cm-1`.
        unit: `cm2`, `m2`, `cm5` or `1`, after a factor if there is one, as in `1e-20cm2`.
        temperature: In kelvin, one for each column of cross sections.

    Raises:
        InputError: It names the file and the cause.
    """
    path = Path(path)
    options = {"medium": medium, "wavelength": wavelength, "unit": unit}
    given = {key: str(value).lower() for key, value in options.items() if value is not None}
    if temperature is not None:
        given["temperature"] = "/".join(map(str, np.ravel(temperature)))
    if os.path.isfile(path) and os.access(path, os.R_OK):  # noqa: PTH113 (it never raises)
        with path.open("rb") as file:
            if file.read(4) in NETCDF_MAGIC:
                raise InputError(f"{path}: a netCDF file; cross sections are read from text")
    text = read_text(path, MOST_BYTES)
    source = printable(path.name) + "".join(f",{key}={value}" for key, value in given.items())
    try:
        if _LINE_RECORD.search(text[:2000]):
            raise InputError("a HITRAN line list, not a table of cross sections; see --lines")
        first = _XSC_HEADER.search(text[:2000])
        if first and re.match(r"\s*(\s*-?\d\.\d+e[-+]\d+){3}", text[first.end() :], re.IGNORECASE):
            return _read_xsc(text, source)
        return _read_columns(text, given, source)
    except InputError as error:
        raise InputError(f"{path}: {str(error).removeprefix(source + ': ')}") from None


def named_or_read(gas: str, given: str | os.PathLike[str], **stated: Any) -> CrossSection:
    """A laboratory's table by its name, unless there is a file of that name."""
    if isinstance(given, str) and given.lower() in TABLES and not os.path.isfile(given):  # noqa: PTH113
        if stated:
            raise InputError(f"the cross section {given} takes no options")
        return laboratory_cross_section(gas, given.lower())
    return read_cross_section(given, **stated)


def read_cross_section_option(option: str) -> tuple[str, CrossSection]:
    """The gas and table of `GAS=FILE[,KEY=VALUE]...`."""
    gas, _, path = option.partition("=")
    given = {}
    while not os.path.isfile(path) and (last := re.fullmatch(r"(.*),\s*(\w+)=([^,]*)", path)):  # noqa: PTH113
        path, key = last[1], last[2].lower()
        if key not in _OPTIONS:
            raise InputError(f"{path}: unknown option {key}; there are {', '.join(_OPTIONS)}")
        given[key] = last[3].strip()
    if not gas or not path:
        raise InputError(f"--cross-section {option}: expected GAS=FILE, or {ALL} alone")
    return gas.strip(), named_or_read(gas.strip(), os.path.expanduser(path), **given)  # noqa: PTH111


def _read_columns(text: str, given: dict[str, str], source: str) -> CrossSection:
    heading, table = parse_table(text)
    values = table[:, 1:].T
    facts = stated_facts(heading, len(values)) | given
    squeezed = re.sub(r"[ \t\"]", "", "\n".join(heading).lower())
    if re.search(_POLYNOMIAL, squeezed):
        origin = re.search(r"t0=(\d+(?:[.,]\d+)?)", squeezed)
        if len(values) != 3 or not origin:
            raise InputError("a polynomial in temperature needs T0 and the columns C0, C1 and C2")
        offset_k = _POLYNOMIAL_TEMPERATURES_K - float(origin[1].replace(",", "."))
        values = np.vander(offset_k, 3, increasing=True) @ values
        facts["temperature"] = "/".join(map(str, _POLYNOMIAL_TEMPERATURES_K))
    if facts.get("wavelength") == "cm-1":
        facts.setdefault("medium", "vacuum")
    wanted = _OPTIONS | {"temperature": "/".join(["KELVIN"] * min(len(values), 20))}
    if missing := [key for key in wanted if key not in facts]:
        suffix = "".join(f",{key}={wanted[key]}" for key in missing)
        raise InputError(
            f"the file does not clearly state these, or contradicts itself, so add them after its "
            f"name, with one choice each: {suffix}"
        )

    factor, unit = _parse_unit(facts["unit"])
    least, most = _PLAUSIBLE_PEAK[unit]
    peak = factor * float(np.abs(values).max())
    if not least <= peak <= most:
        raise InputError(
            f"a peak of {peak:.3g} {unit} is not physical; is the unit {facts['unit']} right?"
        )
    temperature_k = _parse_temperatures(facts["temperature"], len(values))
    vacuum_nm = _vacuum_nm(table[:, 0], facts["wavelength"], facts["medium"])
    upward = slice(None, None, 1 if vacuum_nm[-1] > vacuum_nm[0] else -1)
    order = np.argsort(temperature_k)
    return CrossSection(
        vacuum_nm[upward], temperature_k[order], factor * values[order, upward], source, unit
    )


def _parse_unit(text: str) -> tuple[float, str]:
    match = re.fullmatch(r"(1(?:\.0*)?e[-+]?\d\d?)?\*?(cm2|m2|cm5)|1", re.sub(r"[ ^]", "", text))
    if not match:
        raise InputError(f"unit must be like {_OPTIONS['unit']}, not {text!r}")
    factor, unit = _UNITS[match[2] or "1"]
    return factor * float(match[1] or 1), unit


def _parse_temperatures(text: str, columns: int) -> np.ndarray:
    try:
        temperature_k = np.array([float(word.strip(" kK")) for word in text.split("/")])
    except ValueError:
        temperature_k = np.array([])
    if temperature_k.size != columns or not ((temperature_k >= 50) & (temperature_k <= 3000)).all():
        raise InputError(
            f"temperature must be {columns} number(s) of 50-3000 kelvin, one for each column, "
            f"joined by /, not {text!r}"
        )
    return temperature_k


def _vacuum_nm(column: np.ndarray, unit: str, medium: str) -> np.ndarray:
    for key, value in (("wavelength", unit), ("medium", medium)):
        if value not in _OPTIONS[key].split("|"):
            raise InputError(f"{key} must be {_OPTIONS[key]}, not {value!r}")
    if not ((column > 1e-6) & (column < 1e9)).all():
        raise InputError("the first column must be positive wavelengths")
    steps = np.diff(column) * np.sign(column[-1] - column[0])
    if (steps <= 0).any():
        where = column[1:][steps <= 0][0]
        raise InputError(f"the wavelengths repeat or are out of order at {where:g}")
    wavelength_nm = 1e7 / column if unit == "cm-1" else _NM_PER_UNIT[unit] * column
    return air_to_vacuum_nm(wavelength_nm) if medium == "air" else wavelength_nm


def _read_xsc(text: str, source: str) -> CrossSection:
    _, *parts = _XSC_HEADER.split(text)
    blocks = []
    for index in range(0, len(parts), 6):
        first, last, count, kelvin, torr = map(float, parts[index : index + 5])
        values = re.findall(r"-?\d\.\d+[eE][-+]\d\d", parts[index + 5])
        if len(values) < count or any(map(float, values[int(count) :])) or not 0 < first < last:
            raise InputError(f"block {index // 6 + 1} has {len(values)} values, not {count:.0f}")
        vacuum_nm = 1e7 / np.linspace(last, first, int(count))
        spectrum = np.array(values[: int(count)], dtype=float)[None, ::-1]
        blocks.append((torr, CrossSection(vacuum_nm, np.array([kelvin]), spectrum, source)))

    bands: list[dict[float, CrossSection]] = []
    for _, table in sorted(blocks, key=lambda block: block[0]):
        centre_nm = np.median(table.wavelength_nm)
        for band in bands:
            other_nm = next(iter(band.values())).wavelength_nm
            if other_nm[0] <= centre_nm <= other_nm[-1]:
                band.setdefault(table.temperature_k[0], table)  # the lowest pressure stays
                break
        else:
            bands.append({table.temperature_k[0]: table})
    return join_bands([join_temperatures(list(band.values())) for band in bands], source)
