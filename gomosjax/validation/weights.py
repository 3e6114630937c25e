"""The matrices that carry profiles to another vertical grid, for many rows at once.

A height is an altitude, or minus the logarithm of a pressure. Levels may come in any order, repeat,
or be NaN.
"""

import numpy as np
from jaxtyping import Bool, Float

Weights = Float[np.ndarray, "row new old"]
_SAME = 1e-6  # heights nearer than this are one


def _sorted(height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.argsort(height, axis=1, kind="stable")
    return order, np.take_along_axis(height, order, axis=1)


def interpolating(old: Float[np.ndarray, "row old"], new: Float[np.ndarray, "row new"]) -> Weights:
    """Linear. A level outside the old ones gets no weight at all."""
    order, old = _sorted(old)
    last = np.isfinite(old).sum(axis=1, keepdims=True) - 1
    below = (old[:, None, :] <= new[:, :, None] + _SAME).sum(axis=2) - 1
    sides = np.maximum(below, 0), np.clip(below + 1, 0, np.maximum(last, 0))
    lower, upper = (np.take_along_axis(old, side, axis=1) for side in sides)
    on_level = np.abs(new - lower) <= _SAME
    inside = on_level | ((new > lower) & (new < upper))
    share = np.where(
        inside & ~on_level, (new - lower) / np.where(upper > lower, upper - lower, 1), 0
    )
    weights = np.zeros((*new.shape, old.shape[1]))
    for side, weight in ((sides[1], share), (sides[0], inside - share)):
        index = np.take_along_axis(order, side, axis=1)
        np.put_along_axis(weights, index[..., None], weight[..., None], axis=2)
    return weights


def _passed(start: np.ndarray, depth: np.ndarray, bounds: np.ndarray) -> list[np.ndarray]:
    """The share of each old interval that lies below the foot, and the top, of each new one."""
    start, depth = start[:, None, :], np.where(depth > 0, depth, np.nan)[:, None, :]
    edges = bounds.min(axis=2), bounds.max(axis=2)
    return [np.nan_to_num(np.clip((edge[:, :, None] - start) / depth, 0, 1)) for edge in edges]


def integrating(
    old: Float[np.ndarray, "row old"],
    known: Bool[np.ndarray, "row old"],
    bounds: Float[np.ndarray, "row new 2"],
) -> Weights:
    """The integral over each layer of a profile that is linear between neighbouring known levels.

    A row of weights sums to the depth that is covered.
    """
    order, old = _sorted(old)
    known = np.take_along_axis(known, order, axis=1)
    depth = np.where(known[:, 1:] & known[:, :-1], np.nan_to_num(np.diff(old)), 0.0)
    foot, top = _passed(old[:, :-1], depth, bounds)
    upper = depth[:, None, :] * (top**2 - foot**2) / 2
    weights = np.zeros((*bounds.shape[:2], old.shape[1]))
    weights[..., 1:] = upper
    weights[..., :-1] += depth[:, None, :] * (top - foot) - upper
    return np.take_along_axis(weights, np.argsort(order, axis=1)[:, None, :], axis=2)


def sharing(
    old: Float[np.ndarray, "row old 2"],
    known: Bool[np.ndarray, "row old"],
    bounds: Float[np.ndarray, "row new 2"],
) -> Weights:
    """The share of each known old layer that lies in each new one, if it is even in height."""
    foot, top = _passed(old.min(axis=2), np.where(known, np.ptp(old, axis=2), 0.0), bounds)
    return top - foot


def applied(weights: Weights, values: Float[np.ndarray, "row old"]) -> Float[np.ndarray, "row new"]:
    """NaN where there is no weight, or any on a missing value."""
    missing = ~np.isfinite(values)
    parts = weights @ np.stack([np.where(missing, 0.0, values), missing, ~missing], axis=2)
    return np.where((parts[..., 1] > 0) | ~(parts[..., 2] > 0), np.nan, parts[..., 0])
