"""Spectra of several detectors on one axis, as HARP gives GOME's, GOME-2's and SCIAMACHY's.

The detectors overlap, and the ends of each get too little light to be calibrated. Each overlap is
cut at one wavelength, so that only good pixels are fitted, and a radiance is divided by the solar
pixel of its own detector.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from jaxtyping import Float

_MOST_DETECTORS, _LEAST_PIXELS = 8, 20  # anything else is an unordered list of wavelengths
_GAP_NM = 0.15  # either side of a cut; a radiance may take a solar pixel from nearly this far


def _cut(row_nm: np.ndarray, joins_nm: Sequence[float]) -> np.ndarray:
    known = np.flatnonzero(row_nm > 0)
    steps_nm = np.diff(row_nm[known])
    backward = steps_nm * np.sign(np.median(steps_nm)) < 0
    detectors = np.split(known, np.flatnonzero(backward) + 1)
    if len(detectors) > _MOST_DETECTORS or min(map(len, detectors)) < _LEAST_PIXELS:
        return row_nm
    kept_nm = row_nm.copy()
    for lower, upper in pairwise(sorted(detectors, key=lambda own: row_nm[own].min())):
        first_nm, last_nm = row_nm[upper].min(), row_nm[lower].max()
        if first_nm < last_nm < row_nm[upper].max():
            listed = (nm for nm in joins_nm if first_nm <= nm <= last_nm)
            join_nm = next(listed, (first_nm + last_nm) / 2)
            kept_nm[lower[row_nm[lower] > join_nm - _GAP_NM]] = np.nan
            kept_nm[upper[row_nm[upper] < join_nm + _GAP_NM]] = np.nan
    return kept_nm


def without_overlaps(
    wavelength_nm: Float[np.ndarray, "time pixel"], joins_nm: Sequence[float]
) -> Float[np.ndarray, "time pixel"]:
    """NaN for the pixels that are cut. An overlap without a listed join is cut in its middle."""
    rows = [row for row, own in enumerate(wavelength_nm) if _turns_back(own)]
    if rows:
        wavelength_nm = wavelength_nm.copy()
        wavelength_nm[rows] = [_cut(wavelength_nm[row], joins_nm) for row in rows]
    return wavelength_nm


def _turns_back(row_nm: np.ndarray) -> bool:
    steps_nm = np.diff(row_nm[row_nm > 0])
    return bool((steps_nm < 0).any() and (steps_nm > 0).any())
