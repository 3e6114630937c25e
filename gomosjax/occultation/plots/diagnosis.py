"""One page that shows whether an occultation meets the retrieval's assumptions."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    FITTED_TRANSMITTANCE,
    OZONE_DENSITY,
    TRANSMITTANCE,
    values_in,
)
from gomosjax.occultation.product import SHIFT, STRENGTH, is_shifted

_LAYERS_KM = ((15, 25), (25, 40), (40, 60))
_TOP_KM, _SCINTILLATION_TOP_KM = 90.0, 60.0
_BIN_PIXELS = 4


def _raised(variable: xr.DataArray) -> dict[str, int]:
    """How many values have each bit of a bit field set."""
    values = np.nan_to_num(variable.values).astype(int).clip(0)
    names = str(variable.attrs.get("flag_meanings", "")).split()
    pairs = zip(names, np.atleast_1d(variable.attrs.get("flag_masks", [])), strict=False)
    counts = {name.replace("_", " "): np.count_nonzero(values & mask) for name, mask in pairs}
    return {name: int(count) for name, count in counts.items() if count}


def findings(row: xr.Dataset) -> list[str]:
    km = values_in(row, "altitude", "km")
    lines = [f"status {int(row.status)}, with {np.isfinite(km).sum()} levels"]
    if SHIFT in row:
        shift_nm, sigma_nm = float(row[SHIFT]), float(row[f"{SHIFT}_uncertainty"])
        doubt = ": are the wavelengths in air?" if is_shifted(shift_nm, sigma_nm) else ""
        lines.append(f"wavelength shift {shift_nm:+.3f} ± {sigma_nm:.3f} nm{doubt}")
    chi_square = row.chi_square.values[np.isfinite(row[OZONE_DENSITY].values)]
    if chi_square.size:
        lines.append(f"chi-square: median {np.median(chi_square):.2f}, most {chi_square.max():.2f}")
    modelled = bool(row.get("background_source", 0))
    lines.append(f"background air: {'NRLMSISE-00' if modelled else 'from the input'}")
    corrected = int((row.scintillation_correction.values[np.isfinite(km)] == 1).sum())
    lines.append(f"photometer correction at {corrected} levels")
    flags = _raised(row[f"{OZONE_DENSITY}_validity"].where(np.isfinite(km)))
    lines += [f"{name} at {count} levels" for name, count in flags.items()] or ["no level flagged"]
    if "input_validity" in row:
        lines += [f"the input says: {name}" for name in _raised(row.input_validity)]
    return lines


def _draw_mean_residuals(axes: Axes, nm: np.ndarray, km: np.ndarray, ratio: np.ndarray) -> None:
    """Scaled so that independent noise has a sigma of 1; what the model lacks stands out."""
    size = nm.size // _BIN_PIXELS * _BIN_PIXELS
    for bottom_km, top_km in _LAYERS_KM:
        layer = ratio[(km >= bottom_km) & (km < top_km), :size]
        layer = layer.reshape(len(layer), size // _BIN_PIXELS, _BIN_PIXELS)
        count = np.isfinite(layer).sum(axis=(0, 2))
        mean = np.nansum(layer, axis=(0, 2)) / np.sqrt(np.where(count, count, np.nan))
        middle_nm = nm[:size].reshape(-1, _BIN_PIXELS).mean(axis=1)
        axes.plot(middle_nm, mean, linewidth=0.7, label=f"{bottom_km}-{top_km} km")
    axes.axhspan(-2, 2, color="0.9", zorder=0)
    axes.set(xlabel="vacuum wavelength (nm)", ylabel="mean residual / its noise")
    axes.legend(ncols=3, fontsize="small")


def draw_diagnosis(figure: Figure, row: xr.Dataset) -> None:
    if not {FITTED_TRANSMITTANCE, OZONE_DENSITY, "scintillation_correction"} <= set(row):
        raise InputError(
            "a diagnosis needs an occultation's Level 1b, or its ozone retrieved with --fits"
        )
    row = row.isel(vertical=np.isfinite(row.altitude.values))
    row = row.isel(spectral=np.isfinite(row.wavelength.values))
    km, nm = values_in(row, "altitude", "km"), values_in(row, "wavelength", "nm")
    if not km.size:
        raise InputError("it has no levels")
    residual = row[TRANSMITTANCE] - row[FITTED_TRANSMITTANCE]
    ratio = (
        (residual / row[f"{TRANSMITTANCE}_uncertainty"]).transpose("vertical", "spectral").values
    )

    figure.set_size_inches(11.7, 8.3)
    axes = figure.subplot_mosaic(
        [["map", "chi", "strength"], ["mean", "text", "text"]],
        width_ratios=[3, 1, 1],
        height_ratios=[2, 1],
    )
    mesh = axes["map"].pcolormesh(nm, km, ratio, cmap="RdBu_r", vmin=-4, vmax=4, rasterized=True)
    figure.colorbar(mesh, ax=axes["map"], location="top", label="residual / noise", aspect=50)
    axes["map"].set(ylabel="tangent altitude (km)", facecolor="0.8", ylim=(km.min(), _TOP_KM))
    axes["mean"].sharex(axes["map"])
    _draw_mean_residuals(axes["mean"], nm, km, ratio)

    flagged = row[f"{OZONE_DENSITY}_validity"].values > 0
    axes["chi"].plot(row.chi_square, km, ".-", markersize=3, linewidth=0.6)
    axes["chi"].plot(row.chi_square[flagged], km[flagged], "rx")
    if STRENGTH in row:
        low = km < _SCINTILLATION_TOP_KM
        axes["strength"].plot(row[STRENGTH][low], km[low])
    for name, label in (("chi", "reduced chi-square"), ("strength", "scintillation strength")):
        axes[name].sharey(axes["map"])
        axes[name].axvline(1, color="k", linewidth=0.6)
        axes[name].set(xlabel=label, xlim=(0, max(2.0, axes[name].get_xlim()[1])))
        axes[name].grid(alpha=0.3)
    axes["text"].text(0, 1, "\n".join(findings(row)), va="top", linespacing=1.6, parse_math=False)
    axes["text"].set_axis_off()
