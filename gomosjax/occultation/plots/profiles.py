"""Profiles with their errors, and averaging kernels. Each function takes one row of a dataset."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import profile_name, species_in, values_in

_SHOWN_KM = {"NO2": (10, 60), "NO3": (15, 60), "aerosol": (5, 45), "H2O": (5, 55), "O2": (5, 60)}
_SHOWN_KM |= {"OClO": (10, 45), "BrO": (10, 45)}
_WHOLE_KM = (5, 105)
_ORDER = ("O3", "NO2", "NO3", "aerosol")
_KERNEL_SPACING_KM = 5.0
_WIDEST_PER_CENT = 30.0


def _species(row: xr.Dataset, suffix: str = "") -> list[str]:
    found = [name for name in species_in(row) if profile_name(name) + suffix in row]
    found = [name for name in found if np.nan_to_num(row[profile_name(name) + suffix].values).any()]
    return sorted(found, key=lambda name: _ORDER.index(name) if name in _ORDER else len(_ORDER))


def _optional(row: xr.Dataset, name: str, units: str = "") -> np.ndarray:
    if name not in row:
        return np.full(row.sizes["vertical"], np.nan)
    return values_in(row, name, units) if units else row[name].values


def _shown(species: str, altitude_km: np.ndarray) -> np.ndarray:
    bottom_km, top_km = _SHOWN_KM.get(species, _WHOLE_KM)
    return np.where((altitude_km >= bottom_km) & (altitude_km <= top_km), 1.0, np.nan)


def _frame(axes: Axes, species: str, x_label: str) -> None:
    axes.set(xlabel=x_label, ylim=_SHOWN_KM.get(species, _WHOLE_KM))
    axes.grid(alpha=0.3)
    if axes.get_subplotspec().is_first_col():  # type: ignore[union-attr]
        axes.set_ylabel("tangent altitude (km)")


def _draw_profile(
    axes: Axes, ratio_axes: Axes, species: str, row: xr.Dataset, truth: xr.Dataset | None
) -> None:
    name, km = profile_name(species), values_in(row, "altitude", "km")
    units, x_label = "molec/cm3", "density (cm$^{-3}$)"
    if species == "aerosol":
        units, x_label = "1/km", "at 500 nm (km$^{-1}$)"
    value = _shown(species, km) * values_in(row, name, units)
    error = _optional(row, f"{name}_uncertainty", units)
    axes.plot(value, km, ".-", markersize=3, linewidth=1, label="retrieved")
    flagged = (_optional(row, f"{name}_validity") > 0) & np.isfinite(value)
    if flagged.any():
        axes.plot(value[flagged], km[flagged], "x", color="C3", label="flagged")

    scale = np.abs(value)
    if truth is not None and name in truth:
        true_km, true = values_in(truth, "altitude", "km"), values_in(truth, name, units)
        axes.plot(_shown(species, true_km) * true, true_km, "k--", linewidth=1, label="truth")
        order = np.argsort(true_km)[: np.isfinite(true_km).sum()]
        scale = np.interp(km, true_km[order], true[order])
        scale = np.where(scale > 0, scale, np.nan)
        ratio_axes.plot(100 * (value / scale - 1), km, ".", markersize=4)
        _frame(ratio_axes, species, "difference from truth (%)")
    else:
        _frame(ratio_axes, species, "uncertainty (%)")
    share = 100 * error / np.where(scale > 0, scale, np.nan)
    ratio_axes.fill_betweenx(km, -share, share, alpha=0.3, linewidth=0)
    reach = _WIDEST_PER_CENT * (1 if species in ("O3", "O2") else 4)
    ratio_axes.set_xlim(-reach, reach)

    # Ozone spans five decades; this axis is logarithmic, yet shows negative values.
    if species == "O3":
        axes.set_xscale("symlog", linthresh=1e8, linscale=1.0)
        axes.set_xticks([-1e12, -1e10, -1e8, 0, 1e8, 1e10, 1e12])
        axes.set_xlim(min(-1e8, 2 * np.nanmin(value, initial=0)), 2e13)
    else:
        axes.ticklabel_format(axis="x", scilimits=(-2, 3), useMathText=True)
        axes.set_xlim(axes.get_xlim())
    axes.fill_betweenx(km, value - error, value + error, alpha=0.3, linewidth=0, label="1 sigma")
    axes.set_title(species)
    _frame(axes, species, x_label)


def draw_profiles(figure: Figure, row: xr.Dataset, truth: xr.Dataset | None) -> None:
    species = _species(row)
    if not species:
        raise InputError("this row has no value to plot: it failed, or was screened out")
    figure.set_size_inches(max(3.3 * len(species), 7), 8)
    grid = figure.subplots(2, len(species), squeeze=False)
    for name, column in zip(species, grid.T, strict=True):
        _draw_profile(column[0], column[1], name, row, truth)
    grid[0, 0].legend(loc="upper right", fontsize="small")


def draw_kernels(figure: Figure, row: xr.Dataset) -> None:
    species, km = _species(row, "_avk"), values_in(row, "altitude", "km")
    if not species:
        raise InputError("this row has no averaging kernels; those of `retrieve` do")
    figure.set_size_inches(2.7 * (len(species) + 1), 6)
    *panels, widths = figure.subplots(1, len(species) + 1)
    real = np.isfinite(km)
    thickness_km = np.gradient(km[real])
    for name, axes in zip(species, panels, strict=True):
        kernel = row[f"{profile_name(name)}_avk"].values[np.ix_(real, real)] / thickness_km
        bottom_km, top_km = _SHOWN_KM.get(name, _WHOLE_KM)
        wanted_km = np.arange(bottom_km + _KERNEL_SPACING_KM, top_km, _KERNEL_SPACING_KM)
        levels = np.unique(np.abs(km[real] - wanted_km[:, None]).argmin(axis=1))
        for level, shade in zip(levels, np.linspace(0, 0.9, levels.size), strict=True):
            axes.plot(kernel[level], km[real], color=colormaps["viridis"](shade), linewidth=1)
        axes.set_title(name)
        _frame(axes, name, "kernel (km$^{-1}$)")
        width_km = _optional(row, f"{profile_name(name)}_vertical_resolution", "km")
        widths.plot(_shown(name, km) * width_km, km, label=name)
    widths.set(title="resolution", xlim=(0, None))
    widths.legend(loc="upper left", fontsize="small")
    _frame(widths, "O3", "full width at half maximum (km)")
