"""A gridded record through time."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gomosjax._files import gridded
from gomosjax.level3.series import mean
from gomosjax.validation.plots import literal

_MEAN_WITHIN_DEG = 60.0


def draw_record(figure: Figure, record: xr.Dataset, altitudes_km: Sequence[float] | None) -> str:
    record = gridded.as_record(record)
    name, where = record.attrs[gridded.KEY], ""
    for axis in {"altitude", "pressure"} & set(record.dims):
        level = record[axis].values
        km = level if axis == "altitude" else 16 * np.log10(1013 / level)
        filled = record[name].count([d for d in record[name].dims if d != axis]).values
        score = record[name].fillna(0).sum([d for d in record[name].dims if d != axis]).values
        score = -np.abs(km - altitudes_km[0]) if altitudes_km else score * (filled > 0)
        record = record.isel({axis: int(score.argmax())})
        where = f" at {float(record[axis]):.3g} {gridded.AXIS_UNITS[axis]}"

    def zonal(key: str) -> np.ndarray:
        values = record[key].values.astype(float)
        return mean(values, -1) if "longitude" in record[key].dims else values

    time, north = record.time.values, record.latitude.values
    area = np.cos(np.radians(north)) * (np.abs(north) < _MEAN_WITHIN_DEG)
    figure.set_size_inches(9, 6.5)
    top, bottom = figure.subplots(2, sharex=True, height_ratios=[3, 2])
    units = literal(record[name].attrs.get("units", ""))
    end = time[-1].astype(gridded.TIME_TYPES[record.attrs[gridded.PERIOD]]) + 1
    half = np.diff(north).min() / 2 if north.size > 1 else 90
    mesh = top.pcolormesh(np.r_[time, end], np.r_[north - half, north[-1] + half], zonal(name).T)
    figure.colorbar(mesh, ax=top, label=units)
    top.set_ylabel("latitude (degrees)")
    lines, own = {"merged": name}, ""
    if f"{name}_sensor_anomaly" in record:
        lines, own, what = {"merged": f"{name}_anomaly"}, f"{name}_sensor_anomaly", "anomaly"
        units = literal(record[own].attrs["units"])
    elif "adjustment_factor" in record:
        lines, own, what, units = {}, "adjustment_factor", "adjustment factor", "1"
    else:
        what = "mean"
    for sensor, values in zip(record.sensor.values, zonal(own), strict=True) if own else ():
        bottom.plot(time, mean(values, -1, weight=area), linewidth=0.8, label=literal(sensor))
    for key, variable in lines.items():
        bottom.plot(time, mean(zonal(variable), -1, weight=area), "k.-", ms=2, lw=1, label=key)
    bottom.set_ylabel(f"{what}, 60°S-60°N" + f" ({units})" * (units != "1"))
    if own:
        bottom.legend(fontsize="small", ncols=4)
    return name + where
