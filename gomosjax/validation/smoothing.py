"""A reference as a retrieval would have seen it (OPERA paper, section 4.1)."""

from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    DU_PER_MPA,
    OZONE_COLUMN,
    OZONE_DENSITY,
    OZONE_RATIO,
    OZONE_UNITS,
    quantity,
    values_in,
)
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU
from gomosjax.validation import weights
from gomosjax.validation.quantities import (
    as_rows,
    is_profile,
    on_levels,
    ozone_name,
    per_ppmv,
    pressure_hpa,
    to_quantity,
)
from gomosjax.validation.regridding import (
    FULL_COVERAGE,
    column_weights,
    heights,
    is_layered,
    is_whole_column,
    slices,
)
from gomosjax.validation.screening import without_flagged

Profiles = Float[np.ndarray, "row level"]
_KIND_ON = {"altitude": "number_density", "pressure": "volume_mixing_ratio"}
_LEAST_COVERAGE = 0.8
_MOSTLY = 0.95
_MOST_BORROWED = 0.1  # of a kernel's weight, on levels that the retrieval itself had to supply
_FINER = 0.5  # a reference whose steps are less than this share of the retrieval's is averaged


def _shared_axis(
    reference: xr.Dataset, retrievals: xr.Dataset, name: str
) -> tuple[str, np.ndarray]:
    """The retrieval's natural one, unless much of the reference is known only on the other."""
    found = []
    for axis in ("altitude", "pressure")[:: 1 if name == OZONE_DENSITY else -1]:
        own, theirs = heights(retrievals, axis), heights(reference, axis)
        if own is not None and theirs is not None:
            found.append((axis, own, _placed(reference, axis, theirs)))
    if not found:
        raise InputError("the two have neither altitudes nor pressures in common")
    if found[0][2] < _MOSTLY * found[-1][2] and _converts(retrievals, name, found[-1][0]):
        return found[-1][:2]
    return found[0][:2]


def _converts(rows: xr.Dataset, name: str, axis: str) -> bool:
    """Whether the rows have the air that turns what is integrated along an axis into their own."""
    kinds = {name.removeprefix("O3_"), _KIND_ON[axis]}
    try:
        return len(kinds) == 1 or all(np.isfinite(per_ppmv(rows, kind)).any() for kind in kinds)
    except InputError:
        return is_layered(rows)


def _placed(reference: xr.Dataset, axis: str, height: np.ndarray) -> int:
    """How many of its values can be integrated along an axis."""
    try:
        kind: Any = "column_number_density" if is_layered(reference) else _KIND_ON[axis]
        values = to_quantity(reference, kind)[f"O3_{kind}"].values
    except InputError:
        return 0
    return int(np.isfinite(values + height.reshape(*values.shape, -1).sum(axis=2)).sum())


def _columns(reference: xr.Dataset, axis: str, bounds: np.ndarray) -> tuple[Profiles, Profiles]:
    """DU in what is covered of each layer, and the share that this is."""
    rows, matrix, covered = column_weights(reference, axis, bounds)
    depth = np.ptp(bounds, axis=2)
    du = (matrix @ np.nan_to_num(rows[ozone_name(rows)].values)[..., None])[..., 0]
    return du, np.minimum(covered / np.where(depth > 0, depth, np.nan), 1.0)


def _cells(height: Profiles) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Bounds halfway to the neighbours, and the steps to these."""
    step = np.pad(np.diff(height), ((0, 0), (1, 1)), constant_values=np.nan)
    before, after = step[:, :-1], step[:, 1:]
    before, after = (
        np.where(np.isnan(before), after, before),
        np.where(np.isnan(after), before, after),
    )
    return np.stack([height - before / 2, height + after / 2], axis=2), before, after


def _at_levels(mean: Profiles, before: Profiles, after: Profiles) -> Profiles:
    """The values of a smooth profile that has these means over its cells."""
    change = np.pad(np.diff(mean), ((0, 0), (1, 1)), constant_values=np.nan)
    width = (before + after) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        below, above = change[:, :-1] / before, change[:, 1:] / after
    return mean - np.nan_to_num(
        (after - before) * (below + above) / 8 + width * (above - below) / 24
    )


def _step(height: Profiles) -> Float[np.ndarray, " row"]:
    extent = np.fmax.reduce(height, axis=1) - np.fmin.reduce(height, axis=1)
    return extent / (np.isfinite(height).sum(axis=1) - 1).clip(1)


def _on_levels(reference: xr.Dataset, retrievals: xr.Dataset, name: str) -> Profiles:
    axis, height = _shared_axis(reference, retrievals, name)
    kind = _KIND_ON[axis]
    bounds, before, after = _cells(height)
    du, coverage = _columns(reference, axis, bounds)
    if axis == "altitude":
        size = 1e5 * np.ptp(bounds, axis=2) / MOLECULES_CM2_PER_DU
    else:
        size = DU_PER_MPA / 10 * np.ptp(bounds, axis=2)
    with np.errstate(divide="ignore", invalid="ignore"):
        values = _at_levels(np.where(coverage >= FULL_COVERAGE, du / size, np.nan), before, after)
    values = values if axis == "altitude" else values * np.exp(height)
    if not is_layered(reference):
        own = np.asarray(heights(reference, axis))
        finer = _step(own) < _FINER * _step(height)
        profile = to_quantity(reference, kind)[f"O3_{kind}"].values  # type: ignore[arg-type]
        between = weights.applied(weights.interpolating(own, height), profile)
        values = np.where(finer[:, None], values, between)
    if name == f"O3_{kind}":
        return values
    return values * per_ppmv(retrievals, name.removeprefix("O3_")) / per_ppmv(retrievals, kind)


def _held_beyond(values: Profiles) -> Profiles:
    """With each gap bridged, and the ends held."""
    index, filled = np.arange(values.shape[1]), np.zeros_like(values)
    for row, known in enumerate(np.isfinite(values)):
        if known.any():
            filled[row] = np.interp(index, index[known], values[row, known])
    return filled


def has_total(rows: xr.Dataset) -> bool:
    """Whether it states one, perhaps beside a profile. A sonde's column ends at its burst."""
    return (
        OZONE_COLUMN in rows and not is_profile(rows, OZONE_COLUMN) and "burst_pressure" not in rows
    )


def total_du(rows: xr.Dataset) -> Float[np.ndarray, " row"]:
    if ozone_name(rows) != OZONE_COLUMN and not has_total(rows):
        raise InputError("a profile on levels has no total to compare with a total")
    du = values_in(rows, OZONE_COLUMN, "DU")
    if du.ndim == 1:
        return du
    bounds_hpa = on_levels(rows, "pressure_bounds", "hPa")
    total = np.where(np.isnan(bounds_hpa).any(axis=2), 0.0, du).sum(axis=1)
    return np.where(is_whole_column(bounds_hpa), total, np.nan)


def with_layer_columns(rows: xr.Dataset) -> xr.Dataset:
    """Layers are compared by their columns, in whatever form they give ozone."""
    if is_layered(rows) and ozone_name(rows) != OZONE_COLUMN:
        return to_quantity(rows, "column_number_density")
    return rows


def _with_air(reference: xr.Dataset, retrievals: xr.Dataset) -> xr.Dataset:
    """Mixing ratios on altitudes that come without air take that of the retrievals."""
    if ozone_name(reference) != OZONE_RATIO or pressure_hpa(reference) is not None:
        return reference
    own, theirs = heights(reference, "altitude"), heights(retrievals, "altitude")
    hpa = pressure_hpa(retrievals)
    if own is None or theirs is None or hpa is None or not is_profile(retrievals, "temperature"):
        return reference
    matrix, dims = weights.interpolating(theirs, own), ("time", "vertical")
    kelvin = weights.applied(matrix, on_levels(retrievals, "temperature", "K"))
    return reference.assign(
        pressure=quantity(dims, np.exp(weights.applied(matrix, np.log(hpa))), "hPa", "borrowed"),
        temperature=quantity(dims, kelvin, "K", "borrowed"),
    )


def _seen(reference: xr.Dataset, retrievals: xr.Dataset) -> tuple[np.ndarray, ...]:
    reference = _with_air(reference, retrievals)
    name = ozone_name(retrievals)
    units, total = OZONE_UNITS[name], not is_profile(retrievals, name)
    if not is_profile(reference, ozone_name(reference)) or (total and has_total(reference)):
        du = total_du(reference)
        return du, du, np.ones_like(du)
    has_prior = is_profile(retrievals, f"{name}_apriori")
    if total and not (has_prior and is_layered(retrievals)):
        raise InputError("a total needs the layers of its prior to be compared with a profile")
    prior = on_levels(retrievals, f"{name}_apriori", units) if has_prior else None
    filler = _held_beyond(on_levels(retrievals, name, units)) if prior is None else prior
    if name == OZONE_COLUMN:
        if not is_layered(retrievals):
            raise InputError(f"the layers of {name} need pressure_bounds")
        du, coverage = _columns(reference, *_shared_axis(reference, retrievals, name))
        extended = du + (1 - coverage) * filler
    else:
        extended = _on_levels(reference, retrievals, name)
        coverage = np.isfinite(extended).astype(float)
        extended = np.where(coverage > 0, extended, filler)
    base = np.zeros_like(extended) if prior is None else np.nan_to_num(prior)
    departure, smoothed = np.nan_to_num(extended) - base, extended
    kernel = (
        np.nan_to_num(retrievals[f"{name}_avk"].values) if f"{name}_avk" in retrievals else None
    )
    if total:
        with np.errstate(invalid="ignore"):
            share = np.nansum(coverage * base, axis=1) / base.sum(axis=1)
        seen = base + departure * (1 if kernel is None else kernel)
        return np.nansum(extended, axis=1), np.where(share > 0.5, seen.sum(axis=1), np.nan), share
    if kernel is not None:
        smoothed = base + (kernel @ departure[..., None])[..., 0]
        if prior is None:
            weight = np.abs(kernel * np.nan_to_num(extended)[:, None, :])
            borrowed = (weight @ (1 - np.nan_to_num(coverage))[..., None])[..., 0]
            smoothed = np.where(borrowed > _MOST_BORROWED * weight.sum(axis=2), np.nan, smoothed)
    return extended, np.where(coverage >= _LEAST_COVERAGE, smoothed, np.nan), coverage


def smooth(reference: xr.Dataset, retrievals: xr.Dataset) -> xr.Dataset:
    """Put reference ozone on the grid of retrievals, extend it, and apply their kernels.

    The columns of the reference are conserved. Beyond its ends it is continued by the retrieval's
    prior, or, if there is none, by the retrieval itself. Mixing ratios that come without air are
    converted with the retrieval's.

    Args:
        reference: Profiles or totals: one row, or one for each retrieval. A row that was
            chosen with `isel(time=n)` will do, here and for the retrievals.
        retrievals: Profiles on levels or layers, or totals. Without a kernel nothing is smoothed.

    Returns:
        In the retrievals' quantity: `unsmoothed`; `smoothed`, which is NaN where the reference
        covers less than 80 % of a layer; and that `coverage`.

    Raises:
        InputError: The two cannot be brought to one grid or quantity.
    """
    reference, retrievals = (as_rows(each) for each in (reference, retrievals))
    retrievals = with_layer_columns(retrievals)
    count = retrievals.sizes["time"]
    if not count or not reference.sizes["time"]:
        empty = "the reference has" if count else "the retrievals have"
        raise InputError(f"{empty} no rows; if they came from `collocate`, it found no pair")
    if reference.sizes["time"] not in (1, count):
        raise InputError(f"the reference must have one row, or {count}")
    matched = np.arange(count) % reference.sizes["time"]
    each = retrievals.sizes.get("vertical", 1) * reference.sizes.get("vertical", 1)
    parts = [
        _seen(
            without_flagged(reference.isel(time=matched[rows]).load()),
            without_flagged(retrievals.isel(time=rows).load()),
        )
        for rows in slices(count, each)
    ]
    unsmoothed, smoothed, coverage = map(np.concatenate, zip(*parts, strict=True))
    dims = ("time", "vertical")[: smoothed.ndim]
    units = OZONE_UNITS[ozone_name(retrievals)] if "vertical" in dims else "DU"
    return xr.Dataset(
        {
            "unsmoothed": quantity(
                dims, unsmoothed, units, "the reference, regridded and extended"
            ),
            "smoothed": quantity(dims, smoothed, units, "that, through the retrieval's kernel"),
            "coverage": quantity(dims, coverage, "1", "share that the reference measured"),
        }
    )
