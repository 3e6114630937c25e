"""The time, place and footprint of each row of a dataset."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import REFERENCE_ALTITUDE_M, values_in
from gomosjax._files.times import to_datetime, to_seconds
from gomosjax.physics.atmosphere.geodesy import local_axes

Region = tuple[float, float, float, float]
"""South, north, west and east, in degrees. It may cross the date line."""


def corners_of(rows: xr.Dataset) -> Float[np.ndarray, "row 2 4"]:
    """The latitudes and longitudes of each footprint; NaN if there are none."""
    names, count = ("latitude_bounds", "longitude_bounds"), rows.sizes["time"]
    if all(name in rows and rows[name].shape == (count, 4) for name in names):
        return np.stack([values_in(rows, name, "degree") for name in names], axis=1)
    return np.broadcast_to(np.nan, (count, 2, 4))


def _within_a_turn(degrees: np.ndarray) -> np.ndarray:
    return np.where(np.abs(degrees) <= 360, degrees, np.nan)


def _at_reference_level(rows: xr.Dataset, values: np.ndarray) -> Float[np.ndarray, " row"]:
    """Of a coordinate that changes along a profile, the value nearest 30 km or its middle."""
    shape = rows.sizes["time"], rows.sizes["vertical"]
    off = np.abs(np.arange(shape[1]) - shape[1] / 2)
    if "altitude" in rows and rows.altitude.dims[-1:] == ("vertical",):
        off = np.abs(values_in(rows, "altitude", "m") - REFERENCE_ALTITUDE_M)
    values = np.broadcast_to(values, shape)
    nearest = np.where(np.isnan(values), np.inf, np.nan_to_num(off, nan=1e9)).argmin(axis=1)
    return values[np.arange(shape[0]), nearest]


class Places(NamedTuple):
    seconds: Float[np.ndarray, " row"]
    """NaN for a row without a possible time and place."""
    latitude_deg: Float[np.ndarray, " row"]
    longitude_deg: Float[np.ndarray, " row"]
    corners_deg: Float[np.ndarray, "row 2 4"]

    @classmethod
    def of(cls, rows: xr.Dataset) -> "Places":
        def column(name: str, values: np.ndarray) -> np.ndarray:
            if rows[name].dims in (("vertical",), ("time", "vertical")):
                return _at_reference_level(rows, values)
            if rows[name].dims not in ((), ("time",)):
                raise InputError(f"{name} must have one value for each row")
            return np.broadcast_to(values, rows.sizes["time"])

        def is_clock(name: str) -> bool:
            return rows[name].dtype.kind == "M" and set(rows[name].dims) <= {"time", "vertical"}

        clocks = [name for name in ("datetime", "datetime_start") if name in rows]
        if not clocks or not is_clock(clocks[0]) or "time" not in rows.dims:
            raise InputError("it has no datetime, in units like 'seconds since 2000-01-01'")

        def degrees(name: str) -> np.ndarray:
            return column(name, _within_a_turn(values_in(rows, name, "degree")))

        def place(name: str) -> np.ndarray:
            sensor = f"sensor_{name}"
            if sensor in rows and name not in rows:
                return degrees(sensor)
            if sensor not in rows or "location_name" not in rows:
                return degrees(name)
            # A station's zenith sky or Sun lies in another place at each height, or in none.
            at_station = (rows["location_name"].values != "") & np.isfinite(degrees(sensor))
            return np.where(at_station, degrees(sensor), degrees(name))

        # Rows that were joined from several products each have only their own kind of these.
        north, east = place("latitude"), place("longitude")
        times = [column(name, to_seconds(rows[name].values)) for name in clocks if is_clock(name)]
        seconds = np.where(np.isfinite(times[0]), times[0], times[-1])
        sound = (np.abs(north) <= 90) & (np.abs(east) <= 360) & np.isfinite(seconds)
        return cls(*np.where(sound, [seconds, north, east], np.nan), corners_of(rows))  # type: ignore[call-arg]

    def take(self, index: np.ndarray) -> "Places":
        return Places._make(values[index] for values in self)

    def single(self) -> tuple[np.datetime64, float, float]:
        """The time, latitude and longitude of the one row that was taken."""
        time = to_datetime(self.seconds).ravel()[0]
        return time, float(self.latitude_deg), float(self.longitude_deg)

    @property
    def up(self) -> Float[np.ndarray, "row 3"]:
        return local_axes(self.latitude_deg, self.longitude_deg)[2]
