"""Profiles on other levels or layers, with their errors and kernels."""

from collections.abc import Iterator

import numpy as np
import xarray as xr
from jaxtyping import Float
from numpy.typing import ArrayLike

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError
from gomosjax._files import flags
from gomosjax._files.conventions import (
    DU_PER_MPA,
    KERNEL_DIMENSION,
    OZONE_COLUMN,
    OZONE_UNITS,
    quantity,
)
from gomosjax._files.coordinates import with_coordinates_like, without_coordinates
from gomosjax._files.encodings import with_decoded_variables
from gomosjax._files.gridded import AXIS_UNITS, BOUNDS_DIMENSION
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU
from gomosjax.validation import weights
from gomosjax.validation.quantities import (
    family,
    is_profile,
    on_levels,
    ozone_name,
    pressure_hpa,
    to_quantity,
)
from gomosjax.validation.screening import without_flagged

MOST_LEVELS = 1000
FULL_COVERAGE = 0.999
HIGHEST_GROUND = {"altitude": np.array(6.5), "pressure": np.array(440.0)}
_MOST_WEIGHTS = 4_000_000  # in one matrix
_LEAST_HPA = 1e-6  # stands for the zero at the top of the atmosphere
_LEVELS, _MATRIX = ("time", "vertical"), ("time", "vertical", KERNEL_DIMENSION)
_EXPONENTIAL = ("pressure", "number_density")


def as_height(axis: str, values: np.ndarray) -> np.ndarray:
    return values if axis == "altitude" else -np.log(np.maximum(values, _LEAST_HPA))


def is_layered(rows: xr.Dataset) -> bool:
    bounded = bool({"pressure_bounds", "altitude_bounds"} & rows.keys())
    has_levels = is_profile(rows, "pressure") or is_profile(rows, "altitude")
    on_levels_too = any(is_profile(rows, n) for n in OZONE_UNITS if n != OZONE_COLUMN)
    return bounded and ((is_profile(rows, OZONE_COLUMN) and not on_levels_too) or not has_levels)


def is_whole_column(bounds_hpa: Float[np.ndarray, "*row layer 2"]) -> np.ndarray:
    bottom_hpa, top_hpa = (each.reduce(bounds_hpa, axis=(-2, -1)) for each in (np.fmax, np.fmin))
    return (bottom_hpa > HIGHEST_GROUND["pressure"]) & (top_hpa <= 1)


def heights(rows: xr.Dataset, axis: str) -> np.ndarray | None:
    """Of the levels, or of the bounds if they are layers; None if they are not known."""
    name = f"{axis}_bounds" if is_layered(rows) else axis
    values = on_levels(rows, name, AXIS_UNITS[axis]) if is_profile(rows, name) else None
    values = pressure_hpa(rows) if name == "pressure" else values
    return None if values is None or np.isnan(values).all() else as_height(axis, values)


def _needed_heights(rows: xr.Dataset, axis: str) -> np.ndarray:
    if (found := heights(rows, axis)) is None:
        raise InputError(f"it has no {axis}s")
    return found


def slices(count: int, weights_each: int) -> Iterator[slice]:
    """Of so few rows that their matrices fit in memory."""
    step = max(1, _MOST_WEIGHTS // max(weights_each, 1))
    return (slice(start, start + step) for start in range(0, max(count, 1), step))


def column_weights(
    rows: xr.Dataset, axis: str, bounds: Float[np.ndarray, "row new 2"]
) -> tuple[xr.Dataset, weights.Weights, Float[np.ndarray, "row new"]]:
    """The ozone as the weights take it, the weights that give DU, and the depth that is covered."""
    old, layered = _needed_heights(rows, axis), is_layered(rows)
    kind = "number_density" if axis == "altitude" else "partial_pressure"
    rows = to_quantity(rows, "column_number_density" if layered else kind)  # type: ignore[arg-type]
    known = np.isfinite(rows[OZONE_COLUMN if layered else f"O3_{kind}"].values)
    if layered:
        matrix = weights.sharing(old, known, bounds)
        return rows, matrix, (matrix @ np.nan_to_num(np.ptp(old, axis=2))[..., None])[..., 0]
    matrix = weights.integrating(old, known, bounds)
    du = 1e5 / MOLECULES_CM2_PER_DU if axis == "altitude" else DU_PER_MPA
    return rows, du * matrix, matrix.sum(axis=2)


def _way_back(matrix: weights.Weights, shape: Float[np.ndarray, "row old"]) -> np.ndarray:
    """A pseudo-inverse. Where the new grid is coarser, a change on it keeps the profile's shape."""
    shape = np.nan_to_num(shape)
    shape = np.maximum(shape, 1e-6 * shape.max(axis=1, keepdims=True))[:, None, :]
    size = np.sqrt((matrix**2 * shape).sum(axis=2, keepdims=True))
    scale = np.sqrt(shape) / np.where(size > 0, size, 1.0)
    return scale.swapaxes(1, 2) * np.linalg.pinv(matrix * scale, 1e-10)


def _carried(
    rows: xr.Dataset, name: str, matrix: weights.Weights, units: str | None = None
) -> dict[str, xr.Variable]:
    """A profile and its kin, by suffix."""
    members, changed = family(rows, name), {}
    old = on_levels(rows, name, rows[name].attrs["units"]) if units else _plain(rows, name)
    value = weights.applied(matrix, old)
    blank, turned = 0 * value, matrix.swapaxes(1, 2)
    for suffix, kind in members.items():
        attrs = rows[name + suffix].attrs
        if kind == "linear" or (suffix == "_vertical_resolution" and not units):
            values = blank + weights.applied(matrix, _plain(rows, name + suffix))
            attrs = attrs | {"units": units} if units else attrs
        elif kind == "covariance":
            values = matrix @ np.nan_to_num(rows[name + suffix].values) @ turned
            attrs = attrs | {"units": f"{units}2"} if units else attrs
        elif kind == "kernel":
            shape = np.abs(_plain(rows, f"{name}_apriori") if "_apriori" in members else old)
            values = matrix @ np.nan_to_num(rows[name + suffix].values) @ _way_back(matrix, shape)
        else:
            continue
        if values.ndim == 3:
            values += blank[:, :, None] + blank[:, None, :]
        changed[suffix] = xr.Variable(_MATRIX[: values.ndim], values, attrs)
    for end in ("", "_random"):
        if {f"_covariance{end}", f"_uncertainty{end}"} <= changed.keys():
            variance = np.diagonal(changed[f"_covariance{end}"].values, axis1=1, axis2=2)
            changed[f"_uncertainty{end}"].values = np.sqrt(np.maximum(variance, 0))
    return changed


def _plain(rows: xr.Dataset, name: str) -> np.ndarray:
    shape = rows.sizes["time"], rows.sizes["vertical"]
    return np.broadcast_to(rows.variables[name].transpose(..., "vertical").values, shape) + 0.0


def _to_levels(rows: xr.Dataset, axis: str, grid: np.ndarray) -> dict[str, xr.Variable]:
    if is_layered(rows):
        raise InputError("it holds layers, which go to other layers only")
    new = np.broadcast_to(grid, (rows.sizes["time"], grid.size))
    matrix = weights.interpolating(_needed_heights(rows, axis), as_height(axis, new))
    names = [
        str(name)
        for name, variable in rows.variables.items()
        if variable.dtype.kind == "f" and variable.dims in (_LEVELS, ("vertical",))
    ]
    changed = {axis: quantity(_LEVELS, new.copy(), AXIS_UNITS[axis], "of the level")}
    for name in names:
        if name == axis or any(name.startswith(f"{other}_") for other in names):
            continue
        if name in _EXPONENTIAL:
            old = _plain(rows, name)
            values = np.exp(weights.applied(matrix, np.log(np.where(old > 0, old, np.nan))))
            changed[name] = xr.Variable(_LEVELS, values, rows[name].attrs)
        else:
            changed |= {name + end: each for end, each in _carried(rows, name, matrix).items()}
    return changed


def _to_layers(rows: xr.Dataset, axis: str, grid: np.ndarray) -> dict[str, xr.Variable]:
    edges = np.broadcast_to(np.c_[grid[:-1], grid[1:]], (rows.sizes["time"], grid.size - 1, 2))
    bounds, old = as_height(axis, edges), _needed_heights(rows, axis)
    starts_at_ground = is_layered(rows) or "burst_pressure" in rows
    rows, matrix, covered = column_weights(rows, axis, bounds)
    foot = bounds.min(axis=2)
    if starts_at_ground:
        lowest = np.fmin.reduce(old.reshape(len(old), -1), axis=1)[:, None]
        foot = np.where(
            lowest < as_height(axis, HIGHEST_GROUND[axis]), np.maximum(foot, lowest), foot
        )
    matrix *= (covered >= FULL_COVERAGE * (bounds.max(axis=2) - foot))[..., None]
    changed = _carried(rows, ozone_name(rows), matrix, "DU")
    changed[""].attrs = {"units": "DU", "description": "of each layer"}
    dims = (*_LEVELS, BOUNDS_DIMENSION)
    return {OZONE_COLUMN + suffix: variable for suffix, variable in changed.items()} | {
        f"{axis}_bounds": quantity(dims, edges.copy(), AXIS_UNITS[axis], "of each layer")
    }


def chosen_grid(
    altitude_km: ArrayLike | None, pressure_hpa: ArrayLike | None
) -> tuple[str, np.ndarray]:
    """The axis, and its values from the bottom up."""
    if (altitude_km is None) == (pressure_hpa is None):
        raise InputError("give either altitudes or pressures")
    axis, given = ("pressure", pressure_hpa) if altitude_km is None else ("altitude", altitude_km)
    grid, (least, most) = np.unique(unmasked(given)), (0, 1200)
    least, most = (-1, 200) if axis == "altitude" else (least, most)
    if not 0 < grid.size <= MOST_LEVELS or not least <= grid[0] <= grid[-1] <= most:
        raise InputError(
            f"give 1 to {MOST_LEVELS} {axis}s, from {least} to {most} {AXIS_UNITS[axis]}"
        )
    return axis, grid if axis == "altitude" else grid[::-1]


def regrid(
    profiles: xr.Dataset,
    *,
    altitude_km: ArrayLike | None = None,
    pressure_hpa: ArrayLike | None = None,
    layers: bool = False,
) -> xr.Dataset:
    """Carry profiles to another vertical grid, with their priors, kernels and covariances.

    Flagged values are left out, and nothing is extrapolated: what the profile does not cover is
    NaN. Without a covariance, errors are taken as fully correlated, which overstates them.

    Args:
        profiles: On `time` and `vertical`, with HARP's names.
        altitude_km: The new grid; or else
        pressure_hpa: the new grid.
        layers: If false, every profile is interpolated, linearly in altitude or in the logarithm
            of pressure. If true, the grid is of boundaries, and the result is ozone alone, in DU
            a layer; columns are conserved.

    Raises:
        InputError: The profiles lack that axis, or the air that a conversion needs.
    """
    axis, grid = chosen_grid(altitude_km, pressure_hpa)
    given, profiles = profiles, with_decoded_variables(without_coordinates(profiles))
    if "vertical" not in profiles.dims or "time" not in profiles.dims:
        raise InputError("it has no profiles on time and vertical")
    if layers and grid.size < 2:
        raise InputError("layers need two boundaries or more")
    for name in map(str, filter(flags.is_flag, profiles)):
        if is_profile(profiles, name.removesuffix("_validity")):
            flags.check_known(profiles, name)
    count, carry = profiles.sizes["vertical"], _to_layers if layers else _to_levels
    each = max(count, grid.size) ** 2 if KERNEL_DIMENSION in profiles.dims else count * grid.size
    parts = [
        carry(without_flagged(profiles.isel(time=rows).load()), axis, grid)
        for rows in slices(profiles.sizes["time"], each)
    ]
    changed = {name: xr.Variable.concat([p[name] for p in parts], "time") for name in parts[0]}
    rest = profiles.drop_dims({"vertical", KERNEL_DIMENSION} & set(profiles.dims))
    return with_coordinates_like(given, rest.assign(changed))
