"""Cross sections from lines, against HAPI on the same lines, grid and cut-off."""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from timing import REFERENCE, Row, race, ratio_row

import gomosjax

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from hitran_support import LINE_FILES, hapi_cross_section, made_up_band

REAL_LINES = REFERENCE / "spectroscopy/hitran"
LEAST_RATIO, MOST_ERROR, STEP_PER_CM, STATE = 10, 1e-3, 0.002, (1e4, 220.0)


def lines(scratch):
    paths = {gas: REAL_LINES / name for gas, name in LINE_FILES.items()}
    if not REAL_LINES.exists():
        paths = {"made-up": made_up_band(scratch / "band.par", 1, (10500, 10800), 1e-22, 500)}
    for name, path in paths.items():
        found = gomosjax.lines.read(path)
        first, last = found.wavenumber_per_cm[[0, -1]]
        grid = np.arange(first - 1, last + 1, max(STEP_PER_CM, (last - first) / 3e5)) + 1.23e-7
        calls = {
            "ours": partial(gomosjax.lines.LineSpectrum(found, grid), *STATE),
            "theirs": partial(hapi_cross_section(path), grid, *STATE),
        }
        ours, theirs = (np.asarray(call()) for call in calls.values())
        error = np.abs(ours[theirs > 0] / theirs[theirs > 0] - 1).max()
        what = f"{found.wavenumber_per_cm.size} {name} lines at {grid.size} points"
        yield ratio_row(f"{what}, against HAPI", *race(5, calls).values(), LEAST_RATIO)
        yield Row("their largest difference", f"{100 * error:.3f} %", "0.1 %", error < MOST_ERROR)
