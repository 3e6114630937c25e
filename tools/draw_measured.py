"""Draw `docs/measured.png` from the measured OMI and OMPS-LP spectra.

The figure holds our results, and their differences from the other groups'; none of their data.
"""

import argparse
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import gomosjax
from gomosjax.validation.curtain import draw_cells


def draw_limb(curtain: Axes, differences: Axes, folder: Path) -> None:
    ours = gomosjax.retrieve(folder / "radiance_22509.nc", recipe=folder / "seven-wavelengths.toml")
    km = ours.altitude.values / 1e3
    ppmv = 1e6 * ours.O3_number_density / ours.number_density
    ppmv = ppmv.where(ours.O3_number_density_validity == 0).values
    draw_cells(curtain, ours.latitude.values, km[..., None] + [-0.5, 0.5], ppmv, "ozone (ppmv)")
    curtain.set(title="OMPS-LP, orbit 22509, 1 March 2016", ylabel="altitude (km)")

    bremen = xr.load_dataset(folder / "bremen_22509.nc")
    theirs = bremen.O3_volume_mixing_ratio.values[:, np.isin(bremen.altitude, km[0])]
    low, median, high = np.nanpercentile(100 * (ppmv / theirs - 1), [16, 50, 84], axis=0)
    differences.fill_betweenx(km[0], low, high, alpha=0.3, linewidth=0, label="68 % of images")
    differences.plot(median, km[0], label="median")
    differences.set(title="against IUP Bremen", ylabel="altitude (km)", ylim=curtain.get_ylim())


def draw_nadir(axes: Axes, path: Path) -> None:
    ours, sao = gomosjax.retrieve(path, recipe="opera-omi").isel(time=0), xr.load_dataset(path)
    hpa, above_du = ours.pressure_bounds.values, np.cumsum(sao.sao_O3.values[::-1])[::-1]
    shown = hpa[:, 1] > 0.4
    log_above = np.interp(-np.log(hpa[shown]), -np.log(sao.pressure[0, :-1]), np.log(above_du))
    theirs = -np.diff(np.exp(log_above))[:, 0]
    du, sigma = (ours[f"O3_column_number_density{end}"][shown] for end in ("", "_uncertainty"))
    middle_hpa = np.sqrt(hpa[shown].prod(axis=1))
    per_cent = 100 * (du / theirs - 1)
    axes.errorbar(per_cent, middle_hpa, xerr=100 * sigma / theirs, fmt="o", ms=4, label="1 sigma")
    axes.set(title="OMI against SAO", yscale="log", ylim=(1000, 0.4), ylabel="pressure (hPa)")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("measured", type=Path, help="the folder with limb_omps and nadir_omi")
    folder = parser.parse_args().measured
    figure = Figure((11.5, 3.8), layout="constrained")
    curtain, limb, nadir = figure.subplots(1, 3, width_ratios=[2.3, 1, 1])
    draw_limb(curtain, limb, folder / "limb_omps")
    draw_nadir(nadir, folder / "nadir_omi/omi_20060927_korea_with_sao_o3.nc")
    for axes in (limb, nadir):
        axes.set(xlabel="difference (%)", xlim=(-40, 40))
        axes.axvline(0, color="k", linewidth=0.7)
        axes.grid(alpha=0.3)
        axes.legend(loc="upper right", fontsize="x-small")
    figure.savefig(Path(__file__).parents[1] / "docs/measured.png", dpi=100)


if __name__ == "__main__":
    main()
