"""Write one small, simulated file of each kind into `tests/released/format-N`.

Run it once for each new format version. The files of a released version never change.
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import xarray as xr

import gomosjax
from gomosjax._files import parts
from gomosjax._files.netcdf import FORMAT_VERSION

TESTS = Path(__file__).parents[1] / "tests"
sys.path.append(str(TESTS))
from hitran_support import made_up_band  # noqa: E402
from ozone_support import record, sonde  # noqa: E402


def small(dataset: xr.Dataset, levels: slice = slice(8, 14)) -> xr.Dataset:
    step = -(-dataset.sizes.get("spectral", 1) // 12)
    cuts = {"vertical": levels, "vertical_2": levels, "spectral": slice(None, None, step)}
    return dataset.isel(cuts, missing_dims="ignore")


def samples(scratch: Path) -> dict[str, xr.Dataset]:
    level1b = gomosjax.simulate(time="2007-01-25T23:00", latitude_deg=45.0, longitude_deg=0.0)[0]
    profiles, flight = gomosjax.retrieve(level1b, covariance=True, fits=True), sonde(scratch)
    nadir, limb = gomosjax.nadir.simulate(count=3), gomosjax.limb.simulate().spectra
    band, recipe = made_up_band(scratch / "o3.par", 3, (1055, 1070), 1e-19), scratch / "narrow.toml"
    recipe.write_text('extends = "forli"\nspectral.range_per_cm = [1060.0, 1075.0]\n')
    thermal = gomosjax.thermal.simulate(band, recipe=recipe).spectra
    months = 300 + 20 * np.sin(np.arange(36.0) / 2)[:, None] + np.zeros(3)
    sensors = {"A": record(months, error=3.0), "B": record(1.02 * months, error=3.0)}
    total_du = nadir.truth.O3_column_number_density.sum().item()
    return {
        "level1b": small(level1b.isel(time=slice(50, 53))),
        "profiles": small(profiles),
        "screened": small(gomosjax.screen(profiles)),
        "temperature": small(gomosjax.retrieve(level1b, recipe="temperature"), slice(30, 36)),
        "nadir-spectra": small(nadir.spectra),
        "nadir-profile": small(gomosjax.retrieve(nadir.spectra, recipe="opera"), slice(None)),
        "nadir-total": gomosjax.retrieve(nadir.spectra, recipe="godfit"),
        "soft-calibration": gomosjax.nadir.soft_calibration(nadir.spectra, [total_du] * 3),
        "limb-spectra": small(limb),
        "limb-profile": small(gomosjax.retrieve(limb, recipe="omps-nasa")),
        "thermal-spectra": small(thermal),
        "thermal-profile": small(gomosjax.retrieve(thermal, recipe=recipe, lines=band)),
        "sonde": small(flight, slice(None, None, 30)),
        "comparison": gomosjax.compare(profiles, flight),
        "harmoz-alt": gomosjax.convert(profiles, to="harmoz-alt"),
        "harmoz-prs": gomosjax.convert(profiles, to="harmoz-prs"),
        "gridded": gomosjax.grid(profiles, altitude_km=[20, 30], least_count=1),
        "merged": gomosjax.merge(sensors, recipe="gto-ecv"),
    }


def main() -> None:
    folder = TESTS / f"released/format-{FORMAT_VERSION}"
    if folder.exists():
        sys.exit(f"{folder} exists")
    with tempfile.TemporaryDirectory() as scratch:
        datasets = samples(Path(scratch))
    for name, dataset in datasets.items():
        gomosjax.write(dataset, folder / f"{name}.nc")
    gomosjax.write(datasets["profiles"], folder / "profiles-harp.nc", to="harp")
    run = folder / "parts"
    parts.write_part(run, 1, datasets["profiles"], [parts.Entry("a.N1", "", 1, True, [])])
    parts.write_manifest(run, parts.Manifest({}, ["a.N1"], {}, 1))
    parts.write_report(run, [])


if __name__ == "__main__":
    main()
