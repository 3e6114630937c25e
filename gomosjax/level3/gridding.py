"""Daily and monthly means in cells of latitude and longitude, summed up as the rows come."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_UNITS, label, quantity, values_in
from gomosjax._files.places import Places
from gomosjax._files.times import to_datetime
from gomosjax.validation.quantities import UNITS, is_profile, on_levels, ozone_name, to_quantity
from gomosjax.validation.regridding import heights, is_layered, regrid
from gomosjax.validation.smoothing import with_layer_columns

_DEFAULT_KM = np.arange(0.0, 101.0)
_BELOW_GROUND_HPA = 1100.0
_AIR = (
    "altitude", "altitude_bounds", "pressure", "pressure_bounds", "burst_pressure",
    "number_density", "temperature",
)  # fmt: skip
Sums = dict[np.datetime64, np.ndarray]
"""For each period and cell: the count, and the sums of values, squares and variances."""


@dataclass(frozen=True)
class Cells:
    period: Literal["day", "month"]
    latitude_step_deg: float
    longitude_step_deg: float
    """360 gives zonal means."""
    least_count: int

    def __post_init__(self) -> None:
        if self.period not in ("day", "month"):
            raise InputError(f"period must be day or month, not {self.period!r}")
        for name, whole in (("latitude", 180), ("longitude", 360)):
            step = getattr(self, f"{name}_step_deg")
            if not 0.1 <= step <= whole or abs(whole / step - round(whole / step)) > 1e-9:
                raise InputError(f"{name}_step_deg must divide {whole}, and be 0.1 or more")
        if self.least_count < 1:
            raise InputError("least_count must be 1 or more")

    @property
    def shape(self) -> tuple[int, int]:
        return round(180 / self.latitude_step_deg), round(360 / self.longitude_step_deg)

    def index(self, places: Places) -> np.ndarray:
        """A cell holds its southern and its western edge; the northernmost holds the pole too."""
        bands, sectors = self.shape
        north = np.floor((places.latitude_deg + 90) / self.latitude_step_deg + 1e-9)
        east = np.floor((places.longitude_deg + 180) / self.longitude_step_deg + 1e-9)
        return (np.minimum(north, bands - 1) * sectors + east % sectors).astype(int)


def _own_grid(rows: xr.Dataset) -> tuple[str, np.ndarray]:
    if is_layered(rows):
        bounds = on_levels(rows, "pressure_bounds", "hPa")
        bounds = bounds[np.isfinite(bounds).all(axis=(1, 2))]
        if not bounds.size:
            raise InputError("its first rows have no layers; give the pressures")
        return "pressure", np.r_[
            _BELOW_GROUND_HPA, -np.median(np.sort(-bounds.min(axis=2)), axis=0)
        ]
    log_hpa = heights(rows, "pressure")
    fixed = log_hpa is not None and len(log_hpa) > 1 and np.allclose(log_hpa, log_hpa[0])
    if heights(rows, "altitude") is not None and not (fixed and "sensor_name" in rows):
        return "altitude", _DEFAULT_KM
    if log_hpa is None:
        raise InputError("it has neither altitudes nor pressures")
    return "pressure", np.unique(np.exp(-log_hpa[0][np.isfinite(log_hpa[0])]))[::-1]


class Averager:
    """The first rows settle whatever of the variable, its units and the levels is not given."""

    def __init__(self, cells: Cells, name: str | None, grid: tuple[str, np.ndarray] | None) -> None:
        self.cells, self.name, self.grid = cells, name, grid
        self.units, self.shape, self.layers = "", (0,), False
        self.period = gridded.DAILY if cells.period == "day" else gridded.MONTHLY
        self.sums: Sums = {}

    def _values(self, rows: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
        if self.name in (None, OZONE_COLUMN):
            rows = with_layer_columns(rows)
        name = self.name or ozone_name(rows)
        kind = name.partition("_")[2]
        if name not in rows and kind in UNITS and kind != "column_number_density":
            rows = to_quantity(rows, kind)  # type: ignore[arg-type]
        layers = name == OZONE_COLUMN and (
            is_profile(rows, name) or (self.grid is not None and "vertical" in rows.dims)
        )
        if name == OZONE_COLUMN and not layers and "burst_pressure" in rows:
            raise InputError("a sonde's column ends at its burst, and is no total")
        if name not in rows and not layers:
            raise InputError(f"it has no variable {name}")
        grid = self.grid
        if layers or is_profile(rows, name):
            axis, levels = grid = grid or _own_grid(rows)
            if self.shape == (1,) and self.grid is None:
                raise InputError(f"its {name} is a profile, but that of the first input is not")
            own = ozone_name(rows) if layers else name
            wanted = (
                own,
                f"{own}_uncertainty",
                f"{own}_uncertainty_random",
                f"{own}_covariance",
                *_AIR,
            )
            rows = rows[[key for key in wanted if key in rows]]
            where = {"altitude_km" if axis == "altitude" else "pressure_hpa": levels}
            rows = regrid(rows, **where, layers=layers)
        elif grid or rows[name].dims != ("time",):
            raise InputError(f"its {name} is no profile" if grid else f"{name} must lie on time")
        units = self.units or OZONE_UNITS.get(name) or str(rows[name].attrs.get("units", ""))

        def read(key: str) -> np.ndarray:
            own = rows[key].attrs.get("units") == units and rows[key].dtype.kind in "fiu"
            values = rows[key].values if own else values_in(rows, key, units)
            full = rows.variables[key].copy(data=values).set_dims(rows[name].sizes).values
            return full.astype(float).reshape(len(full), -1)

        value = read(name)
        errors = [
            key for key in (f"{name}_uncertainty", f"{name}_uncertainty_random") if key in rows
        ]
        error = read(errors[0]) if errors else np.nan * value
        if np.isnan(value).all():  # then it settles nothing
            return value, error
        self.name, self.grid, self.units, self.layers = name, grid, units, layers
        self.shape = value.shape[1:]
        return value, error

    def sum_into(self, sums: Sums, rows: xr.Dataset) -> None:
        places = Places.of(rows)
        value, error = self._values(rows)
        if np.isnan(value).all():
            return
        placed, columns = np.isfinite(places.seconds), np.prod(self.cells.shape)
        places, value, error = places.take(placed), value[placed], error[placed]
        size = int(value.shape[1] * columns)
        index = self.cells.index(places)[:, None] + columns * np.arange(value.shape[1])
        periods = to_datetime(places.seconds).astype(gridded.TIME_TYPES[self.period])
        if periods.size:
            gridded.span([np.array([*self.sums, *sums, *np.unique(periods)])], self.period, size)
        for period in np.unique(periods):
            own = (periods == period)[:, None] & np.isfinite(value)
            if not own.any():
                continue
            if period not in sums:
                sums[period] = np.zeros((4, size))
            terms = (None, value[own], value[own] ** 2, np.nan_to_num(error[own]) ** 2)
            sums[period] += [np.bincount(index[own], term, size) for term in terms]

    def accept(self, sums: Sums) -> None:
        """Those of a whole input, so that one that fails midway leaves no trace."""
        for period, values in sums.items():
            self.sums[period] = self.sums[period] + values if period in self.sums else values

    def record(self, removed: str = "") -> xr.Dataset:
        if not self.sums or self.name is None:
            raise InputError(f"no value is left after screening{removed and f' ({removed})'}")
        bands, sectors = self.cells.shape
        axes = gridded.cells("latitude", np.linspace(-90, 90, bands + 1))
        if sectors > 1:
            axes |= gridded.cells("longitude", np.linspace(-180, 180, sectors + 1))
        if self.grid:
            axes |= (gridded.cells if self.layers else gridded.levels)(*self.grid)
        time = gridded.span([np.array(list(self.sums))], self.period, 1)
        record = gridded.empty_record(time, self.period, self.name, axes)
        dims = gridded.dimensions(record)
        results = np.full((4, *(record.sizes[dim] for dim in dims)), np.nan)
        results[0] = 0
        for period, (count, total, squares, variances) in self.sums.items():
            with np.errstate(divide="ignore", invalid="ignore"):
                mean = np.where(count >= self.cells.least_count, total / count, np.nan)
                spread = np.where(count > 1, squares - count * mean**2, np.nan).clip(0) / (
                    count - 1
                )
                noise = np.where(variances > 0, variances / count, np.nan) + 0 * mean
                row = [count, mean, np.sqrt(np.fmax(spread, noise) / count), np.sqrt(spread)]
            results[:, np.searchsorted(time, period)] = np.reshape(row, (4, *results.shape[2:]))
        record[self.name] = quantity(
            dims, results[1], self.units, f"mean of the {self.cells.period}"
        )
        record[f"{self.name}_uncertainty"] = quantity(
            dims, results[2], self.units, "standard error, from the scatter or else the noise"
        )
        record[f"{self.name}_standard_deviation"] = quantity(
            dims, results[3], self.units, "of the values"
        )
        return record.assign(count=label(dims, results[0].astype(np.int32), "values in the cell"))
