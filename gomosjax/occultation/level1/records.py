"""Tell the occultations of a Level 1b dataset apart, and choose among their records."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import SUMMARY, SummaryFlag, values_in
from gomosjax._files.times import to_seconds

LONGEST_GAP_S = 20.0
_ONE_PER_OCCULTATION = (
    "datetime_length", "orbit_index", "scene_type", "star_id", "star_magnitude", "star_temperature",
    "ray_delay", "ray_wavelength", "wavelength", "photometer_wavelength", "reference_spectrum",
    "background_altitude", "background_air_density", SUMMARY,
)  # fmt: skip
_ONE_PER_RECORD = (
    "datetime_start", "index", "validity", "altitude", "latitude", "longitude", "sensor_altitude",
    "sensor_latitude", "sensor_longitude", "temperature", "solar_zenith_angle",
)  # fmt: skip
_MAY_BE_SINGLE = ("datetime_start", "latitude", "longitude", "sensor_altitude")


def split_occultations(level1b: xr.Dataset) -> list[xr.Dataset]:
    """The occultations of a dataset that may hold several, as a merged HARP file does.

    One without times is taken for one occultation.
    """
    if "datetime" in level1b and "datetime_start" not in level1b:
        level1b = level1b.rename_vars(datetime="datetime_start")
    times = level1b.variables.get("datetime_start")
    if times is not None and times.dtype.kind != "M":
        raise InputError("it has no datetime_start in units of time since a date")
    for name in _ONE_PER_RECORD:
        allowed = [("time",), ()] if name in _MAY_BE_SINGLE else [("time",)]
        if name in level1b and level1b.variables[name].dims not in allowed:
            raise InputError(f"{name} must have the dimension time alone")
    if "index" in level1b and level1b.sizes["time"] > 1:
        steps = np.diff(level1b.variables["index"].values)
        breaks = steps * np.median(steps) < 0
    elif times is not None and times.ndim:
        breaks = np.abs(np.diff(to_seconds(times))) > LONGEST_GAP_S
    else:
        breaks = np.zeros(0, bool)
    repeated = [
        n for n in _ONE_PER_OCCULTATION if n in level1b and "time" in level1b.variables[n].dims
    ]
    if not breaks.any() and not repeated:
        return [level1b]
    edges = [0, *(np.flatnonzero(breaks) + 1), level1b.sizes["time"]]
    parts = [level1b.isel(time=slice(*ends)) for ends in pairwise(edges)]
    return [part.assign({n: part.variables[n].isel(time=0) for n in repeated}) for part in parts]


@dataclass(frozen=True)
class Records:
    """Some records of one occultation. Unlike `isel`, choosing them copies nothing."""

    level1b: xr.Dataset
    rows: np.ndarray

    def __len__(self) -> int:
        return self.rows.size

    def __contains__(self, name: str) -> bool:
        return name in self.level1b.variables

    def __getitem__(self, name: str) -> np.ndarray:
        return self._chosen(name, self.level1b.variables[name].values)

    def values_in(self, name: str, units: str) -> np.ndarray:
        return self._chosen(name, values_in(self.level1b, name, units))

    def _chosen(self, name: str, values: np.ndarray) -> np.ndarray:
        dims = self.level1b.variables[name].dims
        return values.take(self.rows, dims.index("time")) if "time" in dims else values

    @property
    def summary(self) -> SummaryFlag:
        """No flag is raised in a dataset that has no summary."""
        given = np.nan_to_num(self.level1b.variables[SUMMARY].values) if SUMMARY in self else 0
        return SummaryFlag(int(np.max(given)) & sum(SummaryFlag))
