"""Differences from a reference, pair by pair and by latitude band."""

import warnings
from collections.abc import Sequence

import numpy as np
import xarray as xr

from gomosjax._files.conventions import (
    OZONE_COLUMN,
    OZONE_TOTAL,
    OZONE_UNITS,
    label,
    quantity,
    values_in,
)
from gomosjax._files.gridded import AXIS_UNITS, BOUNDS_DIMENSION
from gomosjax.validation import weights
from gomosjax.validation.quantities import on_levels, ozone_name
from gomosjax.validation.regridding import heights, is_layered, slices
from gomosjax.validation.smoothing import has_total, smooth, total_du, with_layer_columns

PERCENTILES = (2.5, 16.0, 84.0, 97.5)
PROFILE_REQUIREMENT, TOTAL_REQUIREMENT = (20.0, 15.0), (3.0, 3.0)
"""In per cent, in the troposphere and the stratosphere."""
_ROWS = ("time", "vertical")


def paired(reference: xr.Dataset, retrievals: xr.Dataset) -> xr.Dataset:
    """Of rows that match one to one, and whose flagged values are NaN."""
    retrievals = with_layer_columns(retrievals)
    name, seen = ozone_name(retrievals), smooth(reference, retrievals)
    units, dims, stem = OZONE_UNITS[name], seen.smoothed.dims, name
    if "vertical" in dims:
        value = on_levels(retrievals, name, units)
    else:
        value, stem = total_du(retrievals), OZONE_COLUMN if has_total(retrievals) else OZONE_TOTAL
        name, units = OZONE_COLUMN, "DU"
    error = np.full_like(value, np.nan)
    # The kernel has dealt with the smoothing error, so the noise is what a difference should show.
    for end in ("_uncertainty", "_uncertainty_random"):
        if stem + end in retrievals and retrievals[stem + end].dims == dims:
            error = values_in(retrievals, stem + end, units) + 0 * value
    base = np.where(seen.smoothed.values > 0, seen.smoothed.values, np.nan)
    variables = {
        "satellite": quantity(dims, value, units, name),
        "satellite_uncertainty": quantity(
            dims, error, units, "1 sigma; of noise, if that is known"
        ),
        "reference": seen.smoothed.variable,
        "reference_unsmoothed": seen.unsmoothed.variable,
        "coverage": seen.coverage.variable,
        "difference": quantity(dims, 100 * (value / base - 1), "%", "satellite less reference"),
    }
    if "vertical" in dims:
        axis = "altitude" if heights(retrievals, "altitude") is not None else "pressure"
        axis = "pressure" if name == OZONE_COLUMN else axis
        key, more = (f"{axis}_bounds", [BOUNDS_DIMENSION]) if is_layered(retrievals) else (axis, [])
        values = on_levels(retrievals, key, AXIS_UNITS[axis])
        variables[key] = quantity([*_ROWS, *more], values, AXIS_UNITS[axis], "the satellite's")
        if more and np.nansum(np.diff(values.mean(axis=2))) > 0:  # listed from the top down
            return xr.Dataset(variables).isel(vertical=slice(None, None, -1))
    return xr.Dataset(variables)


def _common_levels(pairs: xr.Dataset) -> tuple[np.ndarray, str | None, np.ndarray]:
    """The differences on levels that all pairs share, and the axis and values of those."""
    difference = pairs.difference.values
    if difference.ndim == 1:
        return difference[:, None], None, np.zeros(1)
    if "pressure_bounds" in pairs:
        bounds_hpa = np.nanmedian(pairs.pressure_bounds.values, axis=0)
        return difference, "pressure", np.sqrt(bounds_hpa.clip(1e-3).prod(axis=1))
    axis = "altitude" if "altitude" in pairs else "pressure"
    own = np.asarray(heights(pairs, axis))
    grid = own[0]
    if not np.allclose(own, grid, atol=1e-4):
        step, used = (1.0 if axis == "altitude" else np.log(10) / 16), own[np.isfinite(difference)]
        grid = step * np.arange(np.floor(used.min() / step), np.ceil(used.max() / step) + 1)
        new = np.broadcast_to(grid, (len(own), grid.size))
        difference = np.concatenate(
            [
                weights.applied(weights.interpolating(own[rows], new[rows]), difference[rows])
                for rows in slices(len(own), own.shape[1] * grid.size)
            ]
        )
    return difference, axis, grid if axis == "altitude" else np.exp(-grid)


def _tropopause_hpa(latitude_deg: np.ndarray) -> np.ndarray:
    """A climatological one; it only decides which requirement holds."""
    return 300 - 215 * np.cos(np.radians(latitude_deg)) ** 2


def statistics(
    pairs: xr.Dataset, edges_deg: Sequence[float], requirement: tuple[float, float] | None
) -> dict[str, xr.Variable]:
    """For each band, and last for all latitudes together."""
    bands = np.vstack([np.c_[edges_deg[:-1], edges_deg[1:]], [-90, 90]]).astype(float)
    north = pairs.latitude.values
    members = [
        (north >= a) & ((north < b) | ((north == b) & (b == edges_deg[-1]))) for a, b in bands
    ]
    members[-1] = np.ones(north.size, bool)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty bands
        difference, axis, grid = _common_levels(pairs)
        groups = [np.vstack([difference[rows], np.nan * difference[:1]]) for rows in members]
        spread = np.array([np.nanpercentile(g, [50, *PERCENTILES], axis=0) for g in groups])
    tropopause_hpa = [
        np.median(_tropopause_hpa(north[rows] if rows.any() else band.mean()))
        for rows, band in zip(members, bands, strict=True)
    ]
    hpa = 1013 * 10 ** (-grid / 16) if axis == "altitude" else grid
    requirement = requirement or (PROFILE_REQUIREMENT if axis else TOTAL_REQUIREMENT)
    required = np.where(hpa > np.array(tropopause_hpa)[:, None], *requirement).astype(float)
    count, dims = (
        np.array([np.isfinite(g).sum(axis=0) for g in groups], np.int32),
        ("band", "level"),
    )
    variables = {
        "band_bounds": quantity(
            ["band", BOUNDS_DIMENSION], bands, "degree_north", "the last is all"
        ),
        "percentile": quantity(["percentile"], PERCENTILES, "%", "of the differences"),
        "difference_median": quantity(dims, spread[:, 0], "%", "satellite less reference"),
        "difference_percentiles": quantity(
            (*dims, "percentile"), spread[:, 1:].swapaxes(1, 2), "%", "satellite less reference"
        ),
        "difference_count": label(dims, count, "pairs"),
        "requirement": quantity(dims, required, "%", "on the size of the median"),
        "requirement_met": label(
            dims,
            (np.abs(spread[:, 0]) <= required).astype(np.int8),
            "1 if so; 0 if not, or no pairs",
        ),
    }
    if axis:
        variables[f"level_{axis}"] = quantity(
            ["level"], grid, AXIS_UNITS[axis], "of the statistics"
        )
    return variables
