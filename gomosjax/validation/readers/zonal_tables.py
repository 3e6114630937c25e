"""Monthly zonal means as text: the total-ozone tables of the assessments, and NOAA's SBUV layers.

Neither states its unit. Both layouts are in DU, and values that cannot be are refused.
"""

import re

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_TOTAL, quantity
from gomosjax._files.limits import TOTAL_DU, possible
from gomosjax.validation.readers import fields

TOTALS_SIGNATURE = re.compile(r"[a-z]*[ \t;,\"]+".join(fields.MONTHS), re.IGNORECASE)
LAYERS_SIGNATURE = re.compile(
    r"^[ \t\"]*\d{4}[ \t;,\"]+\d\d?[\s;,\"]+[-\N{MINUS SIGN}]87[.,]5\b", re.MULTILINE
)
_SBUV_HPA = np.r_[1013.25, 1013.25 * 10 ** (-np.arange(6, 18) / 5), 0.0]
_SBUV_EDGES_DEG = np.arange(-90.0, 91.0, 5.0)
_SBUV_FILL = 999.0
_SBUV_AGREEMENT = 0.2


def read_totals(text: str) -> xr.Dataset:
    """For each year: a title that starts with it, the names of the months, and a row a band."""
    lines = fields.filled_lines(text)
    heads = [index for index, (_, line) in enumerate(lines) if TOTALS_SIGNATURE.search(line)]
    months, tables = [], []
    for head, end in zip(heads, [*(index - 1 for index in heads[1:]), len(lines)], strict=True):
        where = f"the line above line {lines[head][0]}"
        if not head or not (year := re.match(r"\d{4}\b", lines[head - 1][1], re.ASCII)):
            raise InputError(f"{where} must start with the year")
        months += [fields.calendar_day(int(year[0]), month, 1, where) for month in range(1, 13)]
        table = fields.table(lines[head + 1 : end], 14)
        tables.append(table[np.argsort(table[:, 0])])
        if not len(table) or not np.array_equal(tables[-1][:, :2], tables[0][:, :2]):
            raise InputError(f"{year[0]} has no latitude bands, or others than the first year")
    south, north = tables[0][:, :2].T
    edges = np.r_[south, north[-1]]
    if (south[1:] != north[:-1]).any() or not (np.diff(edges) > 0).all() or abs(edges).max() > 90:
        raise InputError("its first two columns must be the edges of adjoining latitude bands")
    total_du = np.concatenate([table[:, 2:].T for table in tables])
    total_du = possible(np.where(total_du == 0, np.nan, total_du), TOTAL_DU, "total ozone", "DU")
    axes = gridded.cells("latitude", edges)
    record = gridded.empty_record(months, gridded.MONTHLY, OZONE_COLUMN, axes)
    record[OZONE_COLUMN] = quantity(["time", "latitude"], total_du, "DU", "total ozone")
    return record


def read_layers(text: str) -> xr.Dataset:
    """For each month: its date, then for each band five numbers and 13 layers on two lines."""
    lines, bands = fields.filled_lines(text), _SBUV_EDGES_DEG.size - 1
    lines = lines[next((i for i, line in enumerate(lines) if fields.is_numeric(line[1])), 0) :]
    months, tables = [], []
    for start in range(0, len(lines), 1 + 3 * bands):
        (number, date), *block = lines[start : start + 1 + 3 * bands]
        year, month = fields.numbers((number, date.replace(",", " ")), 2)
        months.append(fields.calendar_day(year, month, 1, f"line {number}"))
        if len(block) < 3 * bands:
            raise InputError(f"truncated: the month of line {number} lacks some latitudes")
        tables.append(np.hstack([fields.table(block[i::3], n) for i, n in enumerate((5, 8, 5))]))
        if (tables[-1][:, 0] != _SBUV_EDGES_DEG[:-1] + 2.5).any():
            raise InputError(f"the month of line {number} does not have the 36 bands of 5 degrees")
    table = np.where(np.array(tables) >= _SBUV_FILL, np.nan, tables)
    layers_du = table[..., 5:].swapaxes(1, 2)
    layers_du = np.where(layers_du < 0, np.nan, layers_du)
    total_du = possible(table[..., 4], TOTAL_DU, "total ozone", "DU")
    sum_du = layers_du.sum(axis=1)
    wrong = np.isfinite(sum_du) & np.isnan(possible(sum_du, TOTAL_DU, "sum of layers", "DU"))
    if (apart := np.abs(sum_du / total_du - 1) > _SBUV_AGREEMENT).any():
        month, band = np.argwhere(apart)[0]
        raise InputError(
            f"in {str(months[month])[:7]} at latitude {table[month, band, 0]:g} its layers add up "
            f"to {sum_du[month, band]:.0f} DU, but its total is {total_du[month, band]:.0f}"
        )
    layers_du = np.where(wrong[:, None], np.nan, layers_du)
    axes = gridded.cells("pressure", _SBUV_HPA) | gridded.cells("latitude", _SBUV_EDGES_DEG)
    record = gridded.empty_record(months, gridded.MONTHLY, OZONE_COLUMN, axes)
    record[OZONE_COLUMN] = quantity(gridded.dimensions(record), layers_du, "DU", "of each layer")
    record[OZONE_TOTAL] = quantity(["time", "latitude"], total_du, "DU", "as the file has it")
    return record
