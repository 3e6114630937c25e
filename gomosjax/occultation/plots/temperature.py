"""A retrieved temperature, and its kernels. Each function takes one row of a dataset."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.figure import Figure

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import BENDING, PHOTOMETER_DELAY, values_in

_KERNELS = 10


def _levels(row: xr.Dataset) -> tuple[xr.Dataset, np.ndarray]:
    if not np.isfinite(row.temperature.values).any():
        raise InputError("this row has no value to plot: it failed, or was screened out")
    row = row.isel(vertical=np.isfinite(row.altitude.values))
    return row, values_in(row, "altitude", "km")


def draw_temperature(figure: Figure, row: xr.Dataset, truth: xr.Dataset | None) -> None:
    row, km = _levels(row)
    kelvin, error, background = (
        values_in(row, f"temperature{suffix}", "K") for suffix in ("", "_uncertainty", "_apriori")
    )
    figure.set_size_inches(10, 6.5)
    profile, difference, source = figure.subplots(1, 3, sharey=True)
    profile.plot(kelvin, km, linewidth=1, label="retrieved")
    profile.fill_betweenx(km, kelvin - error, kelvin + error, alpha=0.3, lw=0, label="1 sigma")
    profile.plot(background, km, color="gray", linewidth=1, label="background")
    flagged = row.temperature_validity.values > 0
    if flagged.any():
        profile.plot(kelvin[flagged], km[flagged], "x", color="C3", markersize=4, label="flagged")
    compared, name = background, "background"
    if truth is not None and "temperature" in truth:
        true_km, true = values_in(truth, "altitude", "km"), values_in(truth, "temperature", "K")
        order = np.argsort(true_km)[: np.isfinite(true_km).sum()]
        compared, name = np.interp(km, true_km[order], true[order]), "truth"
        profile.plot(compared, km, "k--", linewidth=1, label=name)
    profile.set(xlabel="temperature (K)", ylabel="altitude (km)")
    profile.legend(fontsize="small")
    difference.plot(kelvin - compared, km, linewidth=1)
    difference.fill_betweenx(km, -error, error, alpha=0.3, linewidth=0)
    difference.set(xlabel=f"difference from {name} (K)")
    if f"{PHOTOMETER_DELAY}_correlation" in row:
        source.plot(row[f"{PHOTOMETER_DELAY}_correlation"].values, km, ".", markersize=4)
        source.set(xlabel="correlation of the photometers", xlim=(0, 1.02))
    else:
        ratio = values_in(row, BENDING, "rad") / values_in(row, f"{BENDING}_apriori", "rad")
        source.plot(100 * (ratio - 1), km, linewidth=1)
        source.set(xlabel="bending angle over the background's (%)")
    for axes in figure.axes:
        axes.grid(alpha=0.3)


def draw_temperature_kernels(figure: Figure, row: xr.Dataset) -> None:
    row, km = _levels(row)
    figure.set_size_inches(7, 6)
    kernels, widths = figure.subplots(1, 2, sharey=True)
    kernel = row.temperature_avk.values[:, : km.size] / (np.gradient(km) if km.size > 1 else 1)
    for share in (np.arange(_KERNELS) + 0.5) / _KERNELS:
        colour = colormaps["viridis"](0.9 * share)
        kernels.plot(kernel[int(share * km.size)], km, color=colour, linewidth=1)
    kernels.set(xlabel="kernel (km$^{-1}$)", ylabel="altitude (km)")
    widths.plot(values_in(row, "temperature_vertical_resolution", "km"), km)
    widths.set(xlabel="full width at half maximum (km)", xlim=(0, None))
    for axes in figure.axes:
        axes.grid(alpha=0.3)
