"""The embedded tables, which `tools/build_data.py` makes."""

from functools import cache
from pathlib import Path

import numpy as np

DATA_FOLDER = Path(__file__).parents[1] / "_data"


@cache
def load_table(name: str) -> dict[str, np.ndarray]:
    """The read-only arrays of one table, with its `source` and `licence`."""
    with np.load(DATA_FOLDER / f"{name}.npz", allow_pickle=False) as archive:
        table = dict(archive)
    for values in table.values():
        values.flags.writeable = False
    return table
