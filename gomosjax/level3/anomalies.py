"""The median of deseasonalised anomalies (ATBD, equations 3-1 to 3-3 and 4-1 to 4-4)."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files import gridded
from gomosjax._files.conventions import label, quantity
from gomosjax.level3.recipe import (
    Anomalies,
    MergeRecipe,
    Period,
    calendar_month,
    during,
    plain,
)
from gomosjax.level3.series import Series, by_calendar_month, mean, ratio

Stack = Float[np.ndarray, "sensor month *cell"]
Field = Float[np.ndarray, "month *cell"]
_COVERS = 0.8  # of a period's months, for a sensor to count as covering it


class Deseasonalised(NamedTuple):
    anomaly: Field
    error: Field
    cycle: Float[np.ndarray, "12 *cell"]


def deseasonalise(
    value: Field, error: Field, month: np.ndarray, in_cycle: np.ndarray, settings: Anomalies
) -> Deseasonalised:
    """Equation 4-2 is misprinted: its factor is the value over the cycle, not the anomaly."""
    cycle = by_calendar_month(value[in_cycle], month[in_cycle], settings.least_years)
    variance = (error**2 + 0 * value)[in_cycle]
    years = np.stack([np.isfinite(value[in_cycle & (month == m)]).sum(axis=0) for m in range(12)])
    cycle_variance = ratio(by_calendar_month(variance, month[in_cycle]), years)[month]
    if settings.kind == "absolute":
        anomaly = value - cycle[month]
        return Deseasonalised(anomaly, np.sqrt(error**2 + cycle_variance) + 0 * anomaly, cycle)
    share = ratio(value, cycle[month])
    error = ratio(np.sqrt(error**2 + share**2 * cycle_variance), cycle[month])
    return Deseasonalised(share - 1, error, cycle)


def at_median(anomalies: Stack, *others: Stack) -> list[Field]:
    """The median, and what the others hold for its sensor, or for its two neighbours on average."""
    order, count = np.argsort(anomalies, axis=0), np.isfinite(anomalies).sum(axis=0)
    middle = np.take_along_axis(order, np.stack([(count - 1).clip(0) // 2, count // 2]), axis=0)
    return [np.take_along_axis(each, middle, axis=0).mean(axis=0) for each in (anomalies, *others)]


def merged_error(anomalies: Stack, errors: Stack) -> Field:
    """Equation 4-4."""
    median, own = at_median(anomalies, errors)
    spread = ratio(mean((anomalies - median) ** 2), np.isfinite(anomalies).sum(axis=0))
    return np.fmin(own, np.sqrt(mean(errors**2 + 0 * anomalies) + spread))


def _offsets(
    anomalies: Stack, aligned: np.ndarray, in_offset: np.ndarray, settings: Anomalies
) -> tuple[np.ndarray, np.ndarray]:
    """To add to each sensor, and their variances; NaN where a sensor overlaps too little.

    Sensors join one at a time, the best agreeing first, so that one that drifts misleads no other.
    """
    offset = np.full((len(anomalies), 1, *anomalies.shape[2:]), np.nan)
    offset[aligned], variance = 0.0, 0.0 * np.ones_like(offset)
    for _ in range(len(anomalies) - 1):
        target = (
            at_median(anomalies + offset)[0] if settings.offset_to == "median" else anomalies[0]
        )
        gap = np.where(in_offset & np.isnan(offset), target - anomalies, np.nan)
        shift = mean(gap, 1, settings.least_overlap_months)[:, None]
        scatter = mean((gap - shift) ** 2, 1)[:, None]
        best = np.nan_to_num(scatter, nan=np.inf).argmin(axis=0)
        joins = (np.arange(len(gap)).reshape(-1, *[1] * best.ndim) == best) & np.isfinite(shift)
        months = np.isfinite(gap).sum(axis=1, keepdims=True)
        offset = np.where(joins, shift, offset)
        variance = np.where(joins, ratio(scatter, months - 1), variance)
    return offset, variance


def _excess_variance(anomalies: Stack, errors: Stack) -> np.ndarray:
    """How much more each sensor departs from the others than their stated errors explain."""
    errors, excess = np.nan_to_num(errors), np.zeros((len(anomalies), 1, *anomalies.shape[2:]))
    for number in range(len(anomalies)) if len(anomalies) > 1 else ():
        others, error = at_median(np.delete(anomalies, number, 0), np.delete(errors, number, 0))
        squares = (anomalies[number] - others) ** 2 - errors[number] ** 2 - error**2
        excess[number] = np.fmax(mean(squares), 0.0)
    return excess


def _cycle_periods(recipe: MergeRecipe, sensors: Sequence[Series], time: np.ndarray) -> list:
    assert recipe.anomalies
    common, periods = recipe.anomalies.cycle_period, []
    for sensor in sensors:
        own: Period | None = recipe.sensor(sensor.name).cycle_period or common
        if own is not None:
            filled = np.isfinite(sensor.at(time).value).reshape(time.size, -1).any(axis=1)
            filled &= during(own, time) & during(recipe.sensor(sensor.name).period, time)
            months = int((np.datetime64(own[1]) - np.datetime64(own[0])).astype(int)) + 1
            own = own if filled.sum() >= _COVERS * months else None
        periods.append(own)
    return periods


def _merge_band(
    recipe: MergeRecipe, sensors: Sequence[Series], periods: list, time: np.ndarray, band: slice
) -> dict[str, np.ndarray]:
    settings, month = recipe.anomalies, calendar_month(time)
    assert settings
    own, values, parts = [recipe.sensor(sensor.name) for sensor in sensors], [], []
    for sensor, rules, period in zip(sensors, own, periods, strict=True):
        value, error, _ = sensor.at(time, band)
        value[~during(rules.period, time)] = np.nan
        values.append(value)
        parts.append(deseasonalise(value, error, month, during(period, time), settings))
    anomalies, errors, cycles = (np.stack(each) for each in zip(*parts, strict=True))
    aligned = np.array([period is not None and period == periods[0] for period in periods])
    aligned = np.r_[True, (aligned & [rules.offset_period is None for rules in own])[1:]]
    in_offset = np.array([during(rules.offset_period, time) for rules in own])
    in_offset = in_offset.reshape(*in_offset.shape, *[1] * (anomalies.ndim - 2))
    offset, offset_variance = _offsets(anomalies, aligned, in_offset, settings)
    anomalies += offset
    systematic = np.sqrt(offset_variance + _excess_variance(anomalies, errors)) + 0 * anomalies
    merged, systematic = at_median(anomalies, systematic)
    random = merged_error(anomalies, errors)

    names = [plain(sensor.name) for sensor in sensors]
    source = plain(settings.cycle_from or "")
    number = names.index(source) if source in names else 0
    tied = np.isfinite(anomalies).any(axis=1, keepdims=True)
    cycle = np.where(tied[number], cycles[number], cycles[0])
    size = cycle[month] if settings.kind == "relative" else np.ones(())
    restored = cycle[month] + size * (merged - np.where(tied[number], offset[number], 0.0))
    setters = [name in map(plain, settings.level_from) for name in names]
    if any(setters) or number:
        used = np.stack(values) + 0 * anomalies
        own_factor, factor = (
            ratio(mean(level + 0 * restored), mean(restored + 0 * level))
            for level in (used[0], mean(used[setters]))
        )
        factor = np.where(np.isnan(factor), own_factor, factor)
        restored, size, cycle = factor * restored, factor * size, factor * cycle
    total = np.hypot(np.nan_to_num(random), systematic)
    return {
        "": restored,
        "_uncertainty": size * np.where(total > 0, total, np.nan) + 0 * restored,
        "_anomaly": merged,
        "_anomaly_uncertainty": random,
        "_anomaly_uncertainty_systematic": systematic,
        "_seasonal_cycle": cycle,
        "_sensor_anomaly": anomalies.astype(np.float32),
        "_sensor_offset": offset[:, 0],
    }


def merge_anomalies(
    recipe: MergeRecipe, sensors: Sequence[Series], fail: Callable[[str], None]
) -> xr.Dataset:
    """The first sensor is the reference. One that adds nothing anywhere is reported."""
    settings, reference = recipe.anomalies, sensors[0]
    assert settings
    if reference.period != gridded.MONTHLY:
        raise InputError(f"{reference.name}: this recipe merges monthly means, not daily ones")
    name, first = reference.key, reference.first[reference.key]
    cells = len(sensors) * first.size // first.sizes["time"]
    time = gridded.span([sensor.time for sensor in sensors], gridded.MONTHLY, cells)
    periods = _cycle_periods(recipe, sensors, time)
    record = reference.empty_record(time, [sensor.name for sensor in sensors])
    dims, bands = gridded.dimensions(record), record.sizes["latitude"]
    step = max(1, bands * 2_000_000 // (cells * time.size))
    parts = [
        _merge_band(recipe, sensors, periods, time, slice(start, start + step))
        for start in range(0, bands, step)
    ]
    units = "1" if settings.kind == "relative" else reference.units
    layout = {
        "": (dims, reference.units, "merged, with the seasonal cycle restored"),
        "_uncertainty": (dims, reference.units, "1 sigma, of both errors of the anomaly"),
        "_anomaly": (dims, units, "median of the deseasonalised anomalies"),
        "_anomaly_uncertainty": (dims, units, "1 sigma, by equation 4-4 of the ATBD"),
        "_anomaly_uncertainty_systematic": (
            dims,
            units,
            "of offsets, and of sensors that disagree",
        ),
        "_seasonal_cycle": (["month", *dims[1:]], reference.units, "that was restored"),
        "_sensor_anomaly": (["sensor", *dims], units, "of each sensor, with its offset"),
        "_sensor_offset": (["sensor", *dims[1:]], units, "that was added to the anomaly"),
    }
    for suffix, (own, *about) in layout.items():
        values = np.concatenate([part[suffix] for part in parts], axis=own.index("latitude"))
        record[name + suffix] = quantity(own, values, *about)
    present = np.isfinite(record[f"{name}_sensor_anomaly"].values)
    record["sensor_count"] = label(dims, present.sum(axis=0).astype(np.int8), "sensors merged")
    record["cycle_period"] = label(
        ["sensor"], [" to ".join(p) if p else "whole record" for p in periods], "of its own cycle"
    )
    if not present[0].any():
        raise InputError(
            f"{reference.name}: a seasonal cycle needs {settings.least_years} years of some month"
        )
    for sensor, own_present in zip(sensors, present, strict=True):
        if not own_present.any():
            fail(
                f"{sensor.name}: nowhere does it have {settings.least_years} years of a month, and "
                f"{settings.least_overlap_months} months of overlap"
            )
    record = record.isel(sensor=present.reshape(len(present), -1).any(axis=1))
    return record.assign_coords(month=label(["month"], np.arange(1, 13, dtype=np.int8), "month"))
