"""Look-up tables of line absorption, computed once and then read from the cache."""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError
from gomosjax._base.interpolation import CUBIC_NODES
from gomosjax._files.cache import cache_folder, remembered
from gomosjax.lines.lookup_table import PRESSURES_PA, TEMPERATURES_K, LineTable
from gomosjax.lines.voigt import LineSpectrum

MOST_VALUES = 250_000_000


def tabulate(
    spectrum: LineSpectrum,
    *,
    pressure_pa: ArrayLike = PRESSURES_PA,
    temperature_k: ArrayLike = TEMPERATURES_K,
    cache: str | os.PathLike[str] | bool = True,
) -> LineTable:
    """The air-broadened cross sections at every pair of pressure and temperature.

    Args:
        spectrum: The lines and their grid.
        pressure_pa: Four or more increasing nodes; by default 24, from 0.5 Pa to 1100 hPa.
        temperature_k: The same; by default 10, from 150 to 330 K. `LineTable` says what those miss.
        cache: A folder to keep the table in. True is that of the compilation cache if there is
            one, or else the user's cache; False keeps nothing.

    Raises:
        InputError: The nodes are wrong, or the table would have over 250 million values.
    """
    nodes = {"pressure_pa": unmasked(pressure_pa)}
    nodes["temperature_k"] = unmasked(temperature_k)
    for name, values in nodes.items():
        if (
            values.ndim != 1
            or values.size < CUBIC_NODES
            or not np.diff(values, prepend=0).min() > 0
        ):
            raise InputError(f"{name} must be {CUBIC_NODES} or more positive, increasing values")
    pressures, kelvins = nodes.values()
    grid = spectrum.wavenumber_per_cm
    if (count := pressures.size * kelvins.size * grid.size) > MOST_VALUES:
        raise InputError(f"the table would have {count:,} values; the limit is {MOST_VALUES:,}")

    def compute() -> bytes:
        values = np.array([np.asarray(spectrum(p, t), "<f4") for p in pressures for t in kelvins])
        if not np.isfinite(values).all():
            raise InputError("the table is not finite; temperature_k must lie within 50-1000 K")
        return values.tobytes()

    if folder := _folder(cache):
        parts = [*jax.tree.leaves(spectrum), spectrum.wing_per_cm, pressures, kelvins]
        identity = b"".join(repr(np.shape(x)).encode() + np.asarray(x).tobytes() for x in parts)
        content = remembered(folder, identity, ".lines", compute)
    else:
        content = compute()
    values = np.frombuffer(content, "<f4").reshape(-1, grid.size)
    return LineTable(grid, *(jnp.asarray(part, float) for part in (pressures, kelvins, values)))


def _folder(cache: str | os.PathLike[str] | bool) -> Path | None:
    if not isinstance(cache, bool):
        return Path(cache)
    return cache_folder() if cache else None
