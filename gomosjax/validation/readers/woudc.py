"""WOUDC's extended CSV: ozonesondes, lidar profiles and daily total ozone.

The format fixes the units. WOUDC's own parser refuses files that a spreadsheet has saved again.
"""

import csv
import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.concatenation import stack
from gomosjax._files.conventions import OZONE_COLUMN, label, quantity
from gomosjax._files.limits import TOTAL_DU, possible, without_fills
from gomosjax.validation.readers import fields
from gomosjax.validation.readers.sites import CELSIUS_K, Flight, Site, lidar, sonde

SIGNATURE = re.compile(r"^[ \t\"]*# ?content\b", re.IGNORECASE | re.MULTILINE)
_TITLE = re.compile(r"# ?([a-z_0-9]+)", re.IGNORECASE)
_MONTHLY_AGREEMENT = 1.5
"""The ratio by which the mean of the days may differ from the stated one; days may be missing."""


class _Table(NamedTuple):
    name: str
    rows: list[tuple[int, list[str]]]
    """With their line numbers. The first names the columns."""

    def cells(self, column: str, needed: bool = True) -> list[tuple[str, str]]:
        """The text of each cell, and where it is."""
        if len(self.rows) < 2:
            raise InputError(f"its table #{self.name} has no rows")
        names = [re.sub(r"[ _]", "", name).lower() for name in self.rows[0][1]]
        wanted = column.replace("_", "").lower()
        if names.count(wanted) > 1 or (needed and wanted not in names):
            raise InputError(f"its table #{self.name} must have one column {column}")
        index, found = names.index(wanted) if wanted in names else None, []
        for line, row in self.rows[1:]:
            if len(row) > len(names) and len(self.rows) > 2:
                raise InputError(f"line {line} has more values than #{self.name} has columns")
            text = row[index] if index is not None and index < len(row) else ""
            found.append((text, f"{column} on line {line}"))
        return found

    def numbers(self, column: str, needed: bool = True) -> np.ndarray:
        return np.array([fields.number(*cell) for cell in self.cells(column, needed)])

    def measured(self, column: str, needed: bool = True) -> np.ndarray:
        """The format has no fill value, but stations use their own."""
        return without_fills(self.numbers(column, needed))

    def first(self, column: str, needed: bool = True) -> tuple[str, str]:
        return self.cells(column, needed)[0]

    def check_marks(self) -> None:
        marks = {
            found[1]: line
            for line, row in self.rows
            for cell in row
            if (found := re.fullmatch(r"[+-]?\d+([.,])\d+", cell))
        }
        if len(marks) > 1:
            raise InputError(
                f"line {marks['.']} has a decimal point and line {marks[',']} a comma; "
                "one of them may mark thousands"
            )


def _tables(text: str) -> list[_Table]:
    heading = re.search(r"class\"?[ ]*([,;\t|])[ \"]*category", text, re.IGNORECASE)
    if not heading:
        raise InputError("its table #CONTENT must have the columns Class and Category")
    tables: list[_Table] = []
    for number, line in enumerate(text.replace("\N{MINUS SIGN}", "-").split("\n"), start=1):
        if line.lstrip(' \t"').startswith("*") or not line.strip(' \t",;|'):
            continue
        try:
            row = next(csv.reader([line], delimiter=heading[1], skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        row = [cell.strip() for cell in row]
        while row and not row[-1]:
            row.pop()
        if len(row) == 1 and (title := _TITLE.fullmatch(row[0])):
            tables.append(_Table(title[1].upper(), []))
        elif tables and row:
            tables[-1].rows.append((number, row))
    return tables


def _one(tables: list[_Table], name: str, only: bool = False) -> _Table:
    found = [table for table in tables if table.name == name]
    if not found or (only and len(found) > 1):
        raise InputError(f"it must have one table #{name}, and has {len(found)}")
    return found[0]


def _site(tables: list[_Table]) -> Site:
    place, instrument = _one(tables, "LOCATION"), _one(tables, "INSTRUMENT")
    if len(place.rows) > 1 and len(place.rows[1][1]) > len(place.rows[0][1]):
        raise InputError(f"line {place.rows[1][0]} has more values than #LOCATION has columns")
    sensor = (instrument.first(part, part == "Name")[0] for part in ("Name", "Model", "Number"))
    return Site(
        _one(tables, "PLATFORM").first("Name")[0],
        " ".join(filter(None, sensor)),
        place.numbers("Latitude")[0],
        place.numbers("Longitude")[0],
        place.numbers("Height", needed=False)[0],
    )


def _ahead_of_utc(stamp: _Table) -> np.ndarray:
    text, where = stamp.first("UTCOffset")
    size = text.lstrip("+-")
    hours = fields.clock(size, where) / np.timedelta64(1, "h") if ":" in size else None
    hours = fields.number(size, where) if hours is None else hours
    if not hours <= 14:
        raise InputError(f"{where} is {text[:40]!r}, not an offset like +01:00:00")
    return fields.hours_of(-hours if text.startswith("-") else hours)


def _moment(table: _Table, stamp: _Table, prefix: str = "") -> np.ndarray:
    local = fields.day(*table.first(f"{prefix}Date")) + fields.clock(*table.first(f"{prefix}Time"))
    return local - _ahead_of_utc(stamp)


def _summary(tables: list[_Table], name: str, column: str) -> float:
    found = [table for table in tables if table.name == name and len(table.rows) > 1]
    try:
        return without_fills(found[0].numbers(column, needed=False), 99)[0] if found else np.nan
    except InputError:  # it only serves as a check
        return np.nan


def _sonde(tables: list[_Table]) -> xr.Dataset:
    profile, stamp = _one(tables, "PROFILE", only=True), _one(tables, "TIMESTAMP")
    profile.check_marks()
    flight = Flight(
        profile.measured("Pressure"),
        profile.measured("O3PartialPressure"),
        without_fills(profile.numbers("Temperature", needed=False), 99) + CELSIUS_K,
        profile.measured("GPHeight", needed=False),
    )
    column_du, *totals_du = (
        _summary(tables, "FLIGHT_SUMMARY", name)
        for name in ("IntegratedO3", "SondeTotalO3", "TotalO3")
    )
    total_du = next((du for du in totals_du if TOTAL_DU[0] <= du <= TOTAL_DU[1]), np.nan)
    return sonde(_site(tables), _moment(stamp, stamp), flight, column_du, total_du=total_du)


def _lidar(tables: list[_Table]) -> xr.Dataset:
    site, stamp, time, rows = _site(tables), _one(tables, "TIMESTAMP"), None, []
    _one(tables, "OZONE_PROFILE")
    for table in tables:
        if table.name == "TIMESTAMP":
            stamp = table
        elif table.name == "OZONE_SUMMARY" and table.first("StartTime", needed=False)[0]:
            time = _moment(table, stamp, "Start")
        elif table.name == "OZONE_PROFILE":
            table.check_marks()
            profiles = {
                "altitude_m": table.measured("Altitude"),
                "ozone_cm3": without_fills(table.numbers("OzoneDensity"), 99),
                "error_cm3": without_fills(table.numbers("StandardError", needed=False), 99),
                "resolution_m": table.measured("RangeResolution", needed=False),
                "air_cm3": table.measured("AirDensity", needed=False),
                "temperature_k": table.measured("Temperature", needed=False),
            }
            rows.append(lidar(site, _moment(stamp, stamp) if time is None else time, **profiles))
            time = None
    return stack(rows)


def _totals(tables: list[_Table]) -> xr.Dataset:
    site, daily = _site(tables), _one(tables, "DAILY", only=True)
    daily.check_marks()
    days = np.array([fields.day(*cell) for cell in daily.cells("Date")])
    hours = daily.numbers("UTC_Mean", needed=False)
    noon = 12 - ((site.longitude_deg + 180) % 360 - 180) / 15
    # The date is the station's own, so the time is that within 12 hours of its noon.
    hours = noon + np.where((hours >= 0) & (hours <= 36), (hours - noon + 12) % 24 - 12, 0)
    total_du = without_fills(daily.numbers("ColumnO3"), 99.9)
    total_du = possible(np.where(total_du == 0, np.nan, total_du), TOTAL_DU, "total ozone", "DU")
    monthly_du, known_du = _summary(tables, "MONTHLY", "ColumnO3"), total_du[np.isfinite(total_du)]
    if known_du.size and TOTAL_DU[0] <= monthly_du <= TOTAL_DU[1]:
        ratio = known_du.mean() / monthly_du
        if max(ratio, 1 / ratio) > _MONTHLY_AGREEMENT:
            raise InputError(
                f"its days average {known_du.mean():.0f} DU, but #MONTHLY says {monthly_du:.0f}"
            )
    codes = [text.upper()[:10] for text, _ in daily.cells("ObsCode", needed=False)]
    spread_du, rows = without_fills(daily.numbers("StdDevO3", needed=False), 99), ["time"]
    site.variables(days)  # checks the place, before it is used for the time
    return xr.Dataset(
        site.variables(days + fields.hours_of(hours))
        | {
            OZONE_COLUMN: quantity(rows, total_du, "DU", "the day's total ozone"),
            f"{OZONE_COLUMN}_standard_deviation": quantity(rows, spread_du, "DU", "over the day"),
            "observation_code": label(rows, codes, "WOUDC's; 0 or DS is direct sun"),
        }
    )


def read_woudc(text: str) -> xr.Dataset:
    tables = _tables(text)
    category = _one(tables, "CONTENT").first("Category")[0]
    readers = {"ozonesonde": _sonde, "lidar": _lidar, "totalozone": _totals}
    if category.lower() not in readers:
        raise InputError(
            f"a WOUDC file of the category {category[:40]!r}; OzoneSonde, Lidar and TotalOzone "
            "are read"
        )
    return readers[category.lower()](tables)
