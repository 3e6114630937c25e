"""The radiances of one limb image."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from gomosjax._files.conventions import (
    NORMALISED,
    limb_radiance_name,
    limb_radiance_units,
    values_in,
)

_SHOWN_NM, _SHOWN_KM = (295, 310, 322, 353, 600, 745), (15, 25, 35, 45, 55)


def draw_image(figure: Figure, row: xr.Dataset) -> None:
    figure.set_size_inches(10, 5)
    profiles, spectra = figure.subplots(1, 2)
    kind = str(limb_radiance_name(row))
    radiance = values_in(row.transpose("vertical", ...), kind, limb_radiance_units(kind))
    km, nm = values_in(row, "altitude", "km"), values_in(row, "wavelength", "nm")
    for index in sorted({np.nan_to_num(abs(nm - each), nan=np.inf).argmin() for each in _SHOWN_NM}):
        profiles.plot(radiance[:, index], km, linewidth=1, label=f"{nm[index]:.0f} nm")
    for index in sorted({np.nan_to_num(abs(km - each), nan=np.inf).argmin() for each in _SHOWN_KM}):
        spectra.plot(nm, radiance[index], ".", markersize=3, label=f"{km[index]:.1f} km")
    name = "normalised radiance" if kind == NORMALISED else "radiance over irradiance (1/sr)"
    profiles.set(xscale="log", xlabel=name, ylabel="tangent height (km)")
    spectra.set(yscale="log", xlabel="wavelength (nm)", ylabel=name)
    for axes in (profiles, spectra):
        axes.legend(fontsize="small")
