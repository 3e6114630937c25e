"""What cannot be a measurement: the usual fill values, and the physical limits of each quantity."""

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import OZONE_COLUMN, OZONE_DENSITY, OZONE_PRESSURE, OZONE_RATIO

TOTAL_DU = (50.0, 800.0)
"""The least and the most ever measured are near 70 and 680."""
OZONE_LIMITS = {
    OZONE_DENSITY: (-2e12, 2e13),
    OZONE_RATIO: (-2.0, 60.0),
    OZONE_PRESSURE: (-0.5, 40.0),
    OZONE_COLUMN: (-100.0, TOTAL_DU[1]),
}
"""In `OZONE_UNITS`, of one level or layer. Noise may take a value a little below zero."""
AIR_LIMITS = {
    "altitude": ("km", -0.5, 1000.0),
    "pressure": ("hPa", 1e-12, 1100.0),
    "temperature": ("K", 80.0, 2500.0),
    "number_density": ("molec/cm3", 1.0, 4e19),
}
_NINES = [10.0**digits - less for digits in range(2, 10) for less in (1, 0.1, 0.01, 0.001)]
_FILLS = np.array([*_NINES, 32767, 32768, 65535, 90000, 2**31 - 1, 2**31])
_HUGE = 1e29
_LEAST_POSITIVE_FILL = {
    ("temperature", "K"): 999,
    ("altitude", "km"): 999,
    ("altitude", "m"): 99999,
}
_LEAST_REPEATS = 3
_MOST_IMPOSSIBLE_SHARE = 0.05


def is_fill(values: np.ndarray, least_positive: float = np.inf) -> np.ndarray:
    """Whether each number, as it is stored, is one that files often use undeclared for a gap.

    Those are -99, -999.9 and their like, the ends of the integers, GEOMS's -90000, and anything
    vast. A positive one may well be a pressure or a height, so it counts from `least_positive` on.
    """
    values = np.asarray(values, float)
    found = np.asarray(np.abs(values) > _HUGE)
    near = ((values <= -_FILLS.min()) | (values >= least_positive)) & (np.abs(values) < 3e9)
    size = np.abs(values[near])[:, None]
    found[near] = (np.abs(size - _FILLS) <= 1e-7 * _FILLS).any(axis=1)
    return found


def without_fills(values: np.ndarray, least_positive: float = np.inf) -> np.ndarray:
    return np.where(is_fill(values, least_positive), np.nan, values)


def fills_of(name: str, variable: xr.Variable) -> np.ndarray:
    """Where a variable with HARP's name holds a fill."""
    is_measured = name.startswith(("O3_", *AIR_LIMITS)) and "units" in variable.attrs
    if not is_measured or variable.dtype.kind not in "fiu" or name.endswith("_validity"):
        return np.zeros(variable.shape, bool)
    if "covariance" in name:  # the square of a density is vast
        return is_fill(variable.values) & (np.abs(variable.values) < _HUGE)
    values, units = np.asarray(variable.values, float), str(variable.attrs["units"])
    if name == "pressure" and "vertical" in variable.dims:
        stray = _is_spike(values, variable.dims.index("vertical"))
        return is_fill(values) | (is_fill(values, 999) & stray)
    # 99.0 may be a measurement, as of the total in the ozone hole.
    least = 99.9 if name.startswith("O3_") else _LEAST_POSITIVE_FILL.get((name, units), np.inf)
    return is_fill(values, least - 1e-4)


def _is_spike(pressure: np.ndarray, axis: int) -> np.ndarray:
    """Whether a level's pressure is far above those of both its neighbours, or of its only one."""
    beside = np.pad(
        np.moveaxis(pressure, axis, -1),
        [(0, 0)] * (pressure.ndim - 1) + [(1, 1)],
        constant_values=np.nan,
    )
    return pressure > 2 * np.moveaxis(np.fmax(beside[..., :-2], beside[..., 2:]), -1, axis)


def with_nan_for_fills(dataset: xr.Dataset) -> xr.Dataset:
    changes = {}
    for name, variable in dataset.variables.items():
        if name not in dataset.dims and (fills := fills_of(str(name), variable)).any():
            changes[name] = variable.copy(data=np.where(fills, np.nan, variable.values))
    return dataset.assign(changes) if changes else dataset


def repeats(values: np.ndarray) -> np.ndarray:
    """Whether each value occurs several times, as a station's own mark for a gap does."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (counts[index].reshape(values.shape) >= _LEAST_REPEATS) & ~np.isnan(values)


def possible(
    values: np.ndarray, bounds: tuple[float, float], what: str, units: str, hint: str = ""
) -> np.ndarray:
    """With NaN for fills and for a few impossible values. Many mean a wrong column or unit."""
    outside = (values < bounds[0]) | (values > bounds[1])
    fills = is_fill(values) | (outside & (is_fill(values, 0) | np.isin(values, (-1, -9))))
    if (np.isfinite(values) & ~outside).any():
        fills |= outside & repeats(values) & (np.unique(values[outside & ~fills]).size <= 2)
    wrong = outside & ~fills
    if wrong.sum() > max(1, _MOST_IMPOSSIBLE_SHARE * np.isfinite(values).sum()):
        raise InputError(
            f"its {what} is impossible: {wrong.sum()} of {values.size} values lie outside "
            f"{bounds[0]:g} to {bounds[1]:g} {units}, such as {values[wrong][0]:g}{hint}"
        )
    return np.where(wrong | fills, np.nan, values)
