"""`demo`: simulate an occultation, retrieve it, and plot it against its truth."""

import os
from pathlib import Path

import xarray as xr

from gomosjax._api.plot import plot, save_figure
from gomosjax._api.retrieve import retrieve
from gomosjax._files.products import write
from gomosjax.occultation.simulation.simulator import simulate


def demo(folder: str | os.PathLike[str] = "gomosjax-demo") -> xr.Dataset:
    """Simulate Sirius setting, retrieve from the N1 file, and write all of it into a folder.

    Returns:
        The retrieved profiles.
    """
    folder = Path(folder)
    level1b, truth = simulate(star_id=1, star_magnitude=-1.44, obliquity_deg=20.0)
    write(level1b, folder / "simulated.N1", to="n1")
    write(truth, folder / "truth.nc")
    profiles = retrieve(folder / "simulated.N1", fits=True)
    write(profiles, folder / "profiles.nc")
    save_figure(plot(profiles, truth=truth), folder / "profiles.png")
    save_figure(plot(profiles, "kernels"), folder / "kernels.png")
    save_figure(plot(profiles, "spectra"), folder / "spectra.png")
    return profiles
