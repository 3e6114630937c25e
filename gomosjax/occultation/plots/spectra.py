"""Transmission spectra, their fits and the residuals."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    BAD_PIXEL_FLAGS,
    FITTED_TRANSMITTANCE,
    TRANSMITTANCE,
    values_in,
)

_LONGEST_NM = 700.0
_MOST_SPECTRA = 12


def draw_spectra(figure: Figure, spectra: xr.Dataset, altitudes_km: Sequence[float]) -> None:
    """Draw the spectra nearest these altitudes, from one row of profiles or from Level 1b."""
    if TRANSMITTANCE not in spectra:
        raise InputError("it has no spectra; retrieve with --fits (fits=True) to keep them")
    if not 0 < len(altitudes_km) <= _MOST_SPECTRA or not np.isfinite(altitudes_km).all():
        raise InputError(f"give 1 to {_MOST_SPECTRA} altitudes in km")
    km, fitted = values_in(spectra, "altitude", "km"), FITTED_TRANSMITTANCE in spectra
    usable = np.isfinite(km) & spectra[TRANSMITTANCE].notnull().any("spectral").values
    if "validity" in spectra:
        usable &= spectra.validity.values == 0
    if not usable.any():
        raise InputError("it has no usable spectrum")
    distance_km = np.where(usable, np.abs(km - np.array(altitudes_km)[:, None]), np.inf)
    levels = sorted(set(distance_km.argmin(axis=1)), key=lambda level: -km[level])

    figure.set_size_inches(10, 4.5 + 1.1 * fitted * len(levels))
    heights = [4] + [1] * (fitted * len(levels))
    top, *below = figure.subplots(len(heights), sharex=True, height_ratios=heights, squeeze=False)[
        :, 0
    ]
    for index, level in enumerate(levels):
        ray, colour = spectra.isel({spectra.altitude.dims[0]: level}), f"C{index}"
        nm, measured = values_in(ray, "wavelength", "nm"), ray[TRANSMITTANCE].values
        nm = np.where(nm < _LONGEST_NM, nm, np.nan)
        if f"{TRANSMITTANCE}_validity" in ray:
            bad = ray[f"{TRANSMITTANCE}_validity"].values.astype(int) & BAD_PIXEL_FLAGS
            measured = np.where(bad, np.nan, measured)
        top.plot(nm, measured, color=colour, linewidth=0.6, label=f"{km[level]:.1f} km")
        if not fitted:
            continue
        fit_label = "fit" if level == levels[-1] else None
        top.plot(nm, ray[FITTED_TRANSMITTANCE], "k", linewidth=0.8, label=fit_label)
        residual, y_label = measured - ray[FITTED_TRANSMITTANCE].values, "residual"
        if f"{TRANSMITTANCE}_uncertainty" in ray:
            error = ray[f"{TRANSMITTANCE}_uncertainty"].values
            residual, y_label = residual / np.where(error > 0, error, np.nan), "residual\n/ noise"
        below[index].plot(nm, residual, color=colour, linewidth=0.5)
        below[index].axhline(0, color="k", linewidth=0.5)
        below[index].set_ylabel(y_label)
    top.set(ylabel="transmission", ylim=(-0.1, 1.3))
    top.grid(alpha=0.3)
    top.legend(loc="upper center", ncols=7, fontsize="small")
    figure.axes[-1].set_xlabel("vacuum wavelength (nm)")
