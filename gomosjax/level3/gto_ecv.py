"""GTO-ECV: total ozone, adjusted to a reference sensor and averaged (ATBD, 2.2)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files import gridded
from gomosjax._files.conventions import OZONE_COLUMN, label, quantity
from gomosjax.level3.recipe import Adjustment, MergeRecipe, calendar_month, during
from gomosjax.level3.series import Block, Series, by_calendar_month, mean, ratio

Zonal = Float[np.ndarray, "month latitude"]
_DRIFT_WITHIN_DEG = 60.0
_ALTERNATIONS = 20


class _Factors(NamedTuple):
    value: Zonal
    error: Zonal
    """Relative, as is the next."""
    scatter: Float[np.ndarray, " latitude"]
    """Of the adjusted zonal means about the reference's."""


def _block(series: Series, month: np.datetime64) -> Block:
    """On day, latitude and longitude, though there may be only one day and one longitude."""
    start = month.astype("datetime64[M]")
    time = np.arange(start, start + 1, dtype=gridded.TIME_TYPES[series.period])
    block = series.at(time.astype("datetime64[ns]"))
    block = block._replace(value=np.where(block.value > 0, block.value, np.nan))
    return Block._make(values.reshape(*values.shape[:2], -1) for values in block)


def _zonal_ratio(reference: np.ndarray, other: np.ndarray) -> Float[np.ndarray, " *month latitude"]:
    """Over the longitudes that both have."""
    both = 0 * (reference + other)
    return ratio(mean(reference + both, -1), mean(other + both, -1))


def _running_mean(values: np.ndarray, window: int) -> np.ndarray:
    """Bridged across gaps, and held beyond the ends."""
    index, known = np.arange(values.size), np.flatnonzero(np.isfinite(values))
    if not window or not known.size:
        return np.zeros(values.size)
    near = np.abs(known[:, None] - known) <= window // 2
    return np.interp(index, known, near @ values[known] / near.sum(axis=1))


def _factors(ratios: Zonal, time: np.ndarray, latitude_deg: np.ndarray, window: int) -> _Factors:
    """A factor for each latitude and calendar month, times a drift that all latitudes share."""
    logs, month, drift = np.log(ratios), calendar_month(time), np.zeros(time.size)
    area = np.cos(np.radians(latitude_deg)) * (np.abs(latitude_deg) < _DRIFT_WITHIN_DEG)
    for _ in range(_ALTERNATIONS):
        seasonal = by_calendar_month(logs - drift[:, None], month)
        drift = _running_mean(mean(logs - seasonal[month], 1, weight=area), window)
    years = np.stack([np.isfinite(logs[month == number]).sum(axis=0) for number in range(12)])
    misfit = np.nansum((logs - seasonal[month] - drift[:, None]) ** 2, axis=0)
    scatter = np.sqrt(ratio(misfit, years.sum(axis=0) - (years > 0).sum(axis=0)))
    # A month that never overlaps gets the year's factor, with the seasons' spread as its error.
    annual = mean(seasonal)
    error = np.where(
        years > 0, ratio(scatter, np.sqrt(years)), np.sqrt(mean((seasonal - annual) ** 2))
    )
    seasonal = np.where(years > 0, seasonal, annual)
    # Where the drift is only held, it may be as far off as it is seen to wander.
    overlaps = np.isfinite(logs).any(axis=1)
    error = np.hypot(error[month], np.where(overlaps, 0.0, drift[overlaps].std())[:, None])
    return _Factors(np.exp(seasonal[month] + drift[:, None]), error, scatter)


def _overlap_factors(
    ratios: Zonal, time: np.ndarray, latitude_deg: np.ndarray, least: int, window: int
) -> _Factors:
    if (months := int(np.isfinite(ratios).any(axis=1).sum())) < least:
        raise InputError(f"it overlaps the reference by {months} months, and {least} are needed")
    if not 0.8 < (typical := np.nanmedian(ratios)) < 1.25:
        raise InputError(f"the reference is {typical:.3g} times as large; check the units")
    return _factors(ratios, time, latitude_deg, window)


def _allowed(settings: Adjustment, time: np.ndarray, latitude_deg: np.ndarray) -> np.ndarray:
    south, north = np.array(settings.latitude_limits_deg)[calendar_month(time)].T[:, :, None]
    return ((latitude_deg > south) | (south == -90)) & ((latitude_deg < north) | (north == 90))


def _merge_month(
    blocks: Sequence[Block], factors: Sequence[_Factors], index: int, by_counts: bool
) -> tuple[np.ndarray, ...]:
    value, error, count = (np.stack(each) for each in zip(*blocks, strict=True))
    factor, factor_error = (
        np.stack([each[part][index] for each in factors])[..., None] for part in (0, 1)
    )
    value, error = value * factor[:, None], np.nan_to_num(error * factor[:, None])
    weight = np.isfinite(value) * (count if by_counts else 1.0)
    weight = np.nan_to_num(ratio(weight, weight.sum(axis=0)))
    weight = ratio(weight, weight.sum(axis=(0, 1)))  # the days count alike
    merged, share = (weight * np.nan_to_num(value)).sum(axis=(0, 1)), weight.sum(axis=1)
    # Half of the variance between two sensors is each one's. It stands in if it is the larger.
    scatter = np.nan_to_num(np.stack([each.scatter for each in factors]))[..., None]
    variance = np.maximum(
        ((weight * error) ** 2).sum(axis=(0, 1)), ((share * scatter * merged) ** 2).sum(axis=0) / 2
    )
    variance += ((share * np.nan_to_num(factor_error) * merged) ** 2).sum(axis=0)
    counted = (np.isfinite(value) * count).sum(axis=(0, 1))
    return merged, np.sqrt(np.where(variance > 0, variance, np.nan)), (share > 0).sum(0), counted


def merge_totals(
    recipe: MergeRecipe,
    sensors: Sequence[Series],
    reanalysis: Series | None,
    fail: Callable[[str], None],
) -> xr.Dataset:
    """The first sensor is the reference. One that cannot be adjusted is reported and left out."""
    settings, reference = recipe.adjustment, sensors[0]
    assert settings
    if reference.key != OZONE_COLUMN or {"altitude", "pressure"} & set(reference.first.dims):
        raise InputError(f"{reference.name}: this recipe merges total ozone, not profiles")
    latitude_deg, shape = reference.first.latitude.values, reference.first[OZONE_COLUMN].shape[1:]
    every = [each.time for each in (*sensors, reanalysis) if each]
    time = gridded.span(every, gridded.MONTHLY, int(np.prod(shape)))
    ratios = np.empty((len(sensors), time.size, latitude_deg.size))
    for index, month in enumerate(time):
        days = np.stack([_block(sensor, month).value for sensor in sensors])
        shared = 0 * (days + days[0])  # the days and cells that both have
        ratios[:, index] = _zonal_ratio(mean(days[0] + shared, 1), mean(days + shared, 1))
    ratios[:, ~during(recipe.sensor(reference.name).period, time)] = np.nan

    kept, factors = [reference], []
    least, window = settings.least_overlap_months, settings.drift_window_months
    for sensor, own in zip(sensors[1:], ratios[1:], strict=True):
        try:
            factors.append(_overlap_factors(own, time, latitude_deg, least, window))
            kept.append(sensor)
        except InputError as problem:
            fail(f"{sensor.name}: {problem}")
    scatter = np.fmin.reduce([np.nan * latitude_deg, *(each.scatter for each in factors)])
    factors.insert(0, _Factors(np.ones(ratios.shape[1:]), np.zeros(ratios.shape[1:]), scatter))
    for sensor, each in zip(kept, factors, strict=True):
        each.value[~during(recipe.sensor(sensor.name).period, time)] = np.nan

    by_counts = all(sensor.has_counts for sensor in kept)
    months = [
        _merge_month([_block(sensor, month) for sensor in kept], factors, index, by_counts)
        for index, month in enumerate(time)
    ]
    allowed = _allowed(settings, time, latitude_deg)[..., None]
    value, error, used, count = (np.array(each) for each in zip(*months, strict=True))
    value, modelled = np.where(allowed, value, np.nan), np.zeros(time.size, bool)
    if reanalysis:
        model = np.array([mean(_block(reanalysis, month).value) for month in time])
        until = during(("1900-01", settings.reanalysis_until), time)
        modelled = (until | ~np.isfinite(value).any(axis=(1, 2)).cumsum().astype(bool)) & (
            np.isfinite(model).any(axis=(1, 2))
        )
        own = np.where(modelled[:, None], np.nan, _zonal_ratio(value, model))
        try:
            calibration = _overlap_factors(own, time, latitude_deg, least, window=0)
        except InputError as problem:
            raise InputError(f"{reanalysis.name}: {problem}") from None
        model = np.where(allowed, model * calibration.value[..., None], np.nan)
        value[modelled] = model[modelled]
        relative = np.hypot(calibration.error, calibration.scatter)[..., None]
        error[modelled], used[modelled], count[modelled] = (relative * model)[modelled], 0, 0

    record = reference.empty_record(time, [sensor.name for sensor in kept])
    dims, present = gridded.dimensions(record), np.isfinite(value)

    def field(values: np.ndarray) -> np.ndarray:
        return values.reshape(time.size, *shape)

    record[OZONE_COLUMN] = quantity(dims, field(value), "DU", "merged total ozone")
    record[f"{OZONE_COLUMN}_uncertainty"] = quantity(
        dims, field(error + 0 * value), "DU", "1 sigma, about the level of the reference"
    )
    record["sensor_count"] = label(dims, field(used * present).astype(np.int8), "sensors merged")
    if by_counts:
        record["count"] = label(dims, field(count * present).astype(np.int32), "values merged")
    record["from_reanalysis"] = label(
        ["time"], modelled.astype(np.int8), "1 if it is no measurement"
    )
    record["adjustment_factor"] = quantity(
        ["sensor", "time", "latitude"],
        [f.value for f in factors],
        "1",
        "that each was multiplied by",
    )
    filled = np.flatnonzero(present.any(axis=(1, 2)))
    if not filled.size:
        raise InputError("no value lies within the recipe's periods and latitudes")
    return record.isel(time=slice(filled[0], filled[-1] + 1))
