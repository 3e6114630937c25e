"""The delay between the flicker of two colours, by windowed cross-correlation.

Times are counted in samples. Windows differ in length and a peak has no useful derivative, so
this is NumPy.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.interpolate import CubicSpline
from scipy.ndimage import gaussian_filter1d

_SEARCH_SHARE, _SEARCH_BLURS = 0.25, 3.0  # of the model's delay, and of the blur, either way
_TREND_WIDTHS = 0.25
_LEAST_WIDTH = 8.0


class Delays(NamedTuple):
    """NaN where a window has a gap, or no peak within the search."""

    centre: Float[np.ndarray, " window"]
    """The mean red time, by how much each sample tells of the delay."""
    spread: Float[np.ndarray, " window"]
    excess: Float[np.ndarray, " window"]
    """Of the delay over the model's."""
    error: Float[np.ndarray, " window"]
    correlation: Float[np.ndarray, " window"]


def _running_mean(signal: np.ndarray, width: np.ndarray) -> np.ndarray:
    edges, width = np.arange(signal.size + 1) - 0.5, np.maximum(width, 1.0)
    total = np.pad(np.cumsum(signal), (1, 0))
    ends = np.clip(np.arange(signal.size) + np.outer([-0.5, 0.5], width), edges[0], edges[-1])
    return np.diff(np.interp(ends, edges, total), axis=0)[0] / np.diff(ends, axis=0)[0]


def _one_window(
    red: np.ndarray, blue: np.ndarray, centre: float, width: float, reach: int, blur: float
) -> tuple[float, ...]:
    nothing = (np.nan,) * len(Delays._fields)
    times = np.arange(int(np.ceil(centre - width)), int(centre + width) + 1)
    if width < _LEAST_WIDTH or times[0] <= reach or times[-1] + reach >= red.size - 1:
        return nothing
    lags = np.arange(-reach, reach + 1)
    weight = np.cos(np.pi / 2 * (times - centre) / width) ** 2
    weight /= weight.sum()
    rows = np.vstack([red[times], blue[times + lags[:, None]]])
    rows -= (rows @ weight)[:, None]
    power = rows**2 @ weight
    if not (power > 0).all():
        return nothing
    correlation = rows[1:] @ (weight * rows[0]) / np.sqrt(power[0] * power[1:])
    best = int(correlation.argmax())
    if best in (0, lags.size - 1) or correlation[best] <= 0:
        return (*nothing[:-1], correlation[best])
    before, peak, after = correlation[best - 1 : best + 2]
    curvature = 2 * peak - before - after
    fraction = (after - before) / (2 * curvature)
    peak = min(peak + curvature * fraction**2 / 2, 1.0)

    # What does not correlate acts as noise, with as many independent values as the blur leaves.
    independent = 1 / (2 * np.sqrt(np.pi) * blur * weight @ weight)
    error = np.sqrt((1 - peak**2) / (peak * curvature * independent))
    telling = weight * np.maximum(np.gradient(rows[0]) * np.gradient(rows[1 + best]), 0)
    if not telling.any():
        return nothing
    middle = np.average(times, weights=telling)
    spread = np.sqrt(np.average((times - middle) ** 2, weights=telling))
    return middle, spread, lags[best] + fraction, error, peak


def measure_delays(
    red: Float[np.ndarray, " sample"],
    blue: Float[np.ndarray, " sample"],
    model: Float[np.ndarray, " sample"],
    smearing: float,
    blur: float,
    centre: Float[np.ndarray, " window"],
    width: Float[np.ndarray, " window"],
) -> Delays:
    """Compare the signals under Hanning windows.

    Args:
        red: Electrons; NaN in a gap.
        blue: The same.
        model: How much later blue is expected to meet what red meets at each sample.
        smearing: What red must be averaged over, in delays, to be as smeared by its band as blue.
        blur: The sigma of a Gaussian that both signals are smoothed with.
        centre: Of each window.
        width: Its full width at half maximum.
    """
    times, known = np.arange(red.size), np.isfinite(red + blue)
    if known.sum() < 4:
        return Delays(*np.full((len(Delays._fields), centre.size), np.nan))
    red, blue = (np.interp(times, times[known], signal[known]) for signal in (red, blue))
    red = _running_mean(red, smearing * np.abs(model))
    # Roots keep a few caustics from outweighing all else, and make photon noise even.
    red, blue = (np.sqrt(np.maximum(gaussian_filter1d(s, blur), 0)) for s in (red, blue))
    later = np.clip(times + model, 0, times[-1])
    blue = CubicSpline(times, blue)(later)
    trend = _TREND_WIDTHS * np.interp(times, np.sort(centre), width[np.argsort(centre)])
    red, blue = (s - _running_mean(_running_mean(s, trend), trend) for s in (red, blue))
    red[~known], blue[~known[np.round(later).astype(int)]] = np.nan, np.nan
    reach = _SEARCH_SHARE * np.abs(np.interp(centre, times, model)) + _SEARCH_BLURS * blur
    windows = zip(centre, width, np.ceil(reach).astype(int), strict=True)
    return Delays(*np.transpose([_one_window(red, blue, *window, blur) for window in windows]))
