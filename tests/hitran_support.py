"""HAPI as an independent source of cross sections, and made-up line lists."""

import contextlib
import io
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np

LINE_FILES = {
    "O2": "O2_hit12_750-776nm.par",
    "O3": "O3_format_sample.data",
    "H2O": "H2O_hit09_cut.par",
}


@contextlib.contextmanager
def quietly():
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        yield


def hapi_cross_section(path):
    """A function of grid, pressure and temperature. HAPI reads the file by itself."""
    with quietly(), tempfile.TemporaryDirectory() as folder:
        import hapi

        shutil.copyfile(path, Path(folder, f"{path.stem}.par"))
        hapi.db_begin(folder)

    def cross_section_cm2(grid_per_cm, pressure_pa, temperature_k, mixing_ratio=0, wing=25.0):
        with quietly():
            return hapi.absorptionCoefficient_Voigt(
                SourceTables=path.stem,
                Environment={"p": pressure_pa / 101325, "T": temperature_k},
                Diluent={"air": 1 - mixing_ratio}
                | ({"self": mixing_ratio} if mixing_ratio else {}),
                WavenumberGrid=grid_per_cm,
                WavenumberWing=wing,
                WavenumberWingHW=0,
            )[1]

    return cross_section_cm2


def record(molecule, wavenumber, intensity, width=0.07, energy=200.0, shift=-0.008):
    start = f"{molecule:2d}1{wavenumber:12.6f}{intensity:10.3E} 1.000E-02{width:6.4f}"
    start = (
        start[:35] + start[36:] + f"0.300{energy:10.4f}0.70" + f"{shift:9.6f}".replace("0.", ".")
    )
    return start + " " * 60 + "000000" + " 0" * 6 + " " + f"{1:7.1f}" * 2


def made_up_band(path, molecule, range_per_cm, strongest_cm, count=60, seed=0):
    """Random lines. They are no spectroscopy."""
    random = np.random.default_rng(seed)
    lines = zip(
        np.sort(random.uniform(*range_per_cm, count)),
        strongest_cm * 10 ** random.uniform(-2, 0, count),
        random.uniform(0.05, 0.1, count),
        random.uniform(0, 600, count),
        strict=True,
    )
    path.write_text("".join(record(molecule, *line) + "\n" for line in lines))
    return path


def made_up_ozone_band(folder):
    """Random lines with about the strength of the real band at 9.6 micrometres."""
    parts = [
        (3, (1020, 1068), 5e-20, 500),
        (3, (1068, 1080), 2e-23, 12),  # a band fades out
        (1, (1020, 1080), 2e-24, 12),
        (2, (1050, 1080), 2e-23, 12),
    ]
    text = "".join(made_up_band(folder / "part", *part).read_text() for part in parts)
    (folder / "made-up.par").write_text(text)
    return folder / "made-up.par"
