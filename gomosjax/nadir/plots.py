"""Ozone, kernels and spectra of one ground pixel."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    OZONE_COLUMN,
    RADIANCE,
    RADIANCE_UNITS,
    SUN_NORMALISED,
    THERMAL_RADIANCE,
    THERMAL_UNITS,
    spectrum_name,
    values_in,
)
from gomosjax.physics.emission import brightness_temperature

_TOP_HPA = 0.1


def _pressure_axis(axes: Axes, bounds_hpa: np.ndarray, x_label: str) -> np.ndarray:
    axes.set(yscale="log", ylim=(bounds_hpa.max(), _TOP_HPA), xlabel=x_label)
    axes.set_ylabel("pressure (hPa)" if axes.get_subplotspec().is_first_col() else "")  # type: ignore[union-attr]
    axes.grid(alpha=0.3)
    return np.sqrt(bounds_hpa.prod(axis=1))


def on_layers(truth: xr.Dataset, bounds_hpa: np.ndarray) -> np.ndarray:
    own_hpa, ozone_du = values_in(truth, "pressure_bounds", "hPa"), truth[OZONE_COLUMN].values
    if ozone_du.ndim != 1:
        raise InputError("the truth must be a profile")
    height = -np.log(np.r_[own_hpa[0, 0], own_hpa[:, 1]])
    return np.diff(np.interp(-np.log(bounds_hpa), height, np.r_[0, ozone_du.cumsum()]))[:, 0]


def _draw_ozone(figure: Figure, row: xr.Dataset, truth: xr.Dataset | None) -> None:
    figure.set_size_inches(6.5, 5.5)
    axes, bounds_hpa = figure.subplots(), values_in(row, "pressure_bounds", "hPa")
    hpa, ozone = _pressure_axis(axes, bounds_hpa, "ozone in each layer (DU)"), row[OZONE_COLUMN]
    error, prior, kernel = (
        row.get(f"{OZONE_COLUMN}_{end}") for end in ("uncertainty", "apriori", "avk")
    )
    if ozone.ndim:
        axes.errorbar(ozone, hpa, xerr=error, fmt=".-", capsize=2, label="retrieved")
    if prior is not None:
        axes.plot(prior, hpa, ":", color="C1", label="prior" if ozone.ndim else "assumed")
    title = f"total {float(ozone.sum()):.1f} DU"
    if truth is not None:
        true = on_layers(truth, bounds_hpa)
        axes.plot(true, hpa, "k--", linewidth=1, label="truth")
        title += f"; truth {true.sum():.1f} DU"
        if ozone.ndim and prior is not None and kernel is not None:
            smoothed = prior.values + kernel.values @ (true - prior.values)
            axes.plot(smoothed, hpa, color="C2", linewidth=1, label="truth through the kernel")
    axes.set_title(title, fontsize="medium")
    axes.legend()


def _draw_kernels(figure: Figure, row: xr.Dataset) -> None:
    if f"{OZONE_COLUMN}_avk" not in row:
        raise InputError("it holds no averaging kernels")
    figure.set_size_inches(6.5, 5.5)
    axes, kernel = figure.subplots(), row[f"{OZONE_COLUMN}_avk"].values
    x_label = "relative averaging kernel" if kernel.ndim == 2 else "column averaging kernel"
    hpa = _pressure_axis(axes, values_in(row, "pressure_bounds", "hPa"), x_label)
    if kernel.ndim == 1:
        axes.plot(kernel, hpa, ".-")
        return
    prior = row[f"{OZONE_COLUMN}_apriori"].values
    for layer, values in enumerate(kernel * prior / prior[:, None]):
        colour = colormaps["turbo"](layer / len(hpa))
        axes.plot(values, hpa, color=colour, marker="o", markevery=[layer], markersize=4)


def _draw_brightness(figure: Figure, row: xr.Dataset) -> None:
    per_cm = values_in(row, "wavenumber", "1/cm")
    names = {"measured": THERMAL_RADIANCE, "fitted": f"fitted_{THERMAL_RADIANCE}"}
    kelvin = {
        key: brightness_temperature(per_cm, values_in(row, name, THERMAL_UNITS))
        for key, name in names.items()
        if name in row
    }
    panels = figure.subplots(len(kelvin), sharex=True, squeeze=False)[:, 0]
    for key, values in kelvin.items():
        panels[0].plot(per_cm, values, linewidth=0.7, label=key)
    panels[0].set_ylabel("brightness temperature (K)")
    for axes in panels[1:]:
        panels[0].legend()
        axes.plot(per_cm, kelvin["measured"] - kelvin["fitted"], ".", markersize=2)
        axes.set_ylabel("residual (K)")
    panels[-1].set_xlabel("wavenumber (cm$^{-1}$)")


def _draw_spectrum(figure: Figure, row: xr.Dataset) -> None:
    figure.set_size_inches(9, 5.5)
    if THERMAL_RADIANCE in row:
        _draw_brightness(figure, row)
        return
    if name := spectrum_name(row, RADIANCE):
        axes = figure.subplots()
        axes.semilogy(
            values_in(row, "wavelength", "nm"), values_in(row, name, RADIANCE_UNITS), linewidth=1
        )
        axes.set(xlabel="wavelength (nm)", ylabel="radiance (photons/s/cm$^2$/sr/nm)")
        return
    if SUN_NORMALISED not in row:
        raise InputError("it holds no spectra; retrieve with --fits")
    if f"fitted_{SUN_NORMALISED}" not in row:
        axes = figure.subplots()
        axes.semilogy(
            values_in(row, "wavelength", "nm"), values_in(row, SUN_NORMALISED, "1/sr"), ".", ms=2
        )
        axes.set(xlabel="wavelength (nm)", ylabel="radiance over irradiance (1/sr)")
        return
    axes, residuals = figure.subplots(2, sharex=True, height_ratios=[2, 1])
    nm, measured, fitted = (
        row[name].values for name in ("wavelength", SUN_NORMALISED, f"fitted_{SUN_NORMALISED}")
    )
    axes.semilogy(nm, measured, ".", markersize=2, label="measured")
    axes.semilogy(nm, fitted, linewidth=1, label="fitted")
    axes.set(ylabel="radiance over irradiance (1/sr)")
    axes.legend()
    residuals.plot(
        nm, (measured - fitted) / row[f"{SUN_NORMALISED}_uncertainty"].values, ".", markersize=2
    )
    residuals.set(xlabel="wavelength (nm)", ylabel="residual (sigma)")


def draw_nadir(figure: Figure, kind: str, row: xr.Dataset, truth: xr.Dataset | None) -> None:
    if OZONE_COLUMN in row and row[OZONE_COLUMN].isnull().all():
        raise InputError("that ground pixel was not retrieved; see its status")
    if kind == "profiles":
        _draw_ozone(figure, row, truth)
    elif kind == "kernels":
        _draw_kernels(figure, row)
    else:
        _draw_spectrum(figure, row)
