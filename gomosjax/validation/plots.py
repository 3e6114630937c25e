"""Sondes and other instruments' profiles, comparisons, and series of totals."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gomosjax._base.errors import InputError
from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_UNITS, values_in
from gomosjax._files.places import Places
from gomosjax._files.times import to_datetime
from gomosjax.validation.quantities import is_profile, on_levels, ozone_name
from gomosjax.validation.regridding import heights
from gomosjax.validation.screening import without_flagged

_MOST_POINTS = 20_000


def literal(text: object) -> str:
    return str(text).replace("$", r"\$").lstrip("_")


def height_axis(axes: Axes, axis: str) -> None:
    axes.set_ylabel(f"{axis} ({gridded.AXIS_UNITS[axis]})")
    if axis == "pressure":
        axes.set_yscale("log")
        axes.yaxis.set_inverted(True)


def draw_other_profile(figure: Figure, row: xr.Dataset) -> None:
    rows = without_flagged(row.expand_dims("time"))
    name, axis = (
        ozone_name(rows),
        "altitude" if heights(rows, "altitude") is not None else "pressure",
    )
    if (height := heights(rows, axis)) is None or rows[name].isnull().all():
        raise InputError("that row has no unflagged ozone on known levels")
    height = height[0].reshape(height.shape[1], -1).mean(axis=1)
    y, units = height if axis == "altitude" else np.exp(-height), OZONE_UNITS[name]
    figure.set_size_inches(8, 5.5)
    has_air = is_profile(rows, "temperature") and bool(rows.temperature.notnull().any())
    panels = figure.subplots(1, 1 + has_air, sharey=True, squeeze=False)[0]
    ozone = on_levels(rows, name, units)[0]
    panels[0].plot(ozone, y, linewidth=1)
    if is_profile(rows, f"{name}_uncertainty"):
        error = on_levels(rows, f"{name}_uncertainty", units)[0]
        panels[0].fill_betweenx(y, ozone - error, ozone + error, alpha=0.3, linewidth=0)
    panels[0].set_xlabel(f"{name.replace('_', ' ')} ({units})")
    if "burst_pressure" in row:
        panels[0].set_title(f"{float(row[OZONE_COLUMN]):.1f} DU to the burst", fontsize="medium")
    height_axis(panels[0], axis)
    for axes in panels[1:]:
        axes.plot(on_levels(rows, "temperature", "K")[0], y, color="C3", linewidth=1)
        axes.set_xlabel("temperature (K)")


def draw_comparison(figure: Figure, result: xr.Dataset) -> None:
    axis = next((a for a in ("altitude", "pressure") if f"level_{a}" in result), None)
    if axis is None:
        figure.set_size_inches(8, 4.5)
        axes, required = figure.subplots(), float(result.requirement.max())
        axes.plot(result.latitude, result.difference, ".", color="0.6", markersize=3)
        bands = result.isel(level=0, band=slice(-1))
        spread = np.abs(bands.difference_percentiles[:, 1:3] - bands.difference_median).values.T
        axes.errorbar(bands.band_bounds.values.mean(1), bands.difference_median, spread, fmt="o")
        axes.hlines([-required, required], -90, 90, "k", "--", linewidth=1)
        axes.set(xlabel="latitude (degrees)", ylabel="satellite less reference (%)")
        return
    used = np.flatnonzero(result.difference_count.values.any(axis=1))
    used = used[:-1] if used.size == 2 else used[-8:]  # one band is the same as all
    figure.set_size_inches(1.5 + 3 * used.size, 5.5)
    panels = figure.subplots(1, used.size, sharey=True, sharex=True, squeeze=False)[0]
    for axes, number in zip(panels, used, strict=True):
        band = result.isel(band=number, level=result.difference_count.values.any(axis=0))
        y, spread = band[f"level_{axis}"].values, band.difference_percentiles.values.T
        axes.fill_betweenx(y, spread[0], spread[3], alpha=0.15, color="C0", lw=0, label="95 %")
        axes.fill_betweenx(y, spread[1], spread[2], alpha=0.3, color="C0", lw=0, label="68 %")
        axes.plot(band.difference_median, y, ".-", label="median")
        for sign, name in ((1, "requirement"), (-1, None)):
            axes.plot(sign * band.requirement, y, "k--", linewidth=1, label=name)
        south, north = band.band_bounds.values
        title = f"{south:g}° to {north:g}°, {int(band.difference_count.max())} pairs"
        axes.set(xlabel="satellite less reference (%)", title=title)
        axes.grid(alpha=0.3)
    panels[0].set_xlim(np.clip(panels[0].get_xlim(), -100, 100))
    height_axis(panels[0], axis)
    panels[-1].legend(fontsize="small")


def draw_totals(figure: Figure, rows: xr.Dataset) -> None:
    figure.set_size_inches(9, 4.5)
    axes = figure.subplots()
    if "overpass" in rows.dims:
        before = rows.overpass_satellite - rows.overpass_ground
        for values, name in ((before, "before"), (before + rows.overpass_correction, "corrected")):
            axes.plot(rows.overpass_datetime, values, ".", markersize=2, label=name)
        axes.set_ylabel("satellite less ground (DU)")
        axes.legend()
        return
    rows = rows.isel(time=slice(None, None, 1 + rows.sizes["time"] // _MOST_POINTS))
    places = Places.of(rows)
    total_du = values_in(rows, OZONE_COLUMN, "DU")
    dots = axes.scatter(to_datetime(places.seconds), total_du, 12, places.latitude_deg)
    figure.colorbar(dots, label="latitude (degrees)")
    axes.set_ylabel("total ozone (DU)")
