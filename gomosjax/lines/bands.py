"""The spectral lines that a retrieval or simulation uses, from the user's HITRAN file."""

import hashlib
import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gomosjax._base.errors import InputError, RetrievalWarning, printable
from gomosjax.lines import hitran
from gomosjax.lines.voigt import LineList
from gomosjax.physics.spectroscopy.cross_sections import STILL_ABSORBING

_LEAST_LINES = 5
_END_PER_CM = 2.0  # the lines this near to an end show how strong the band is there
_MOST_SHORT = 0.1  # of the range; the lines of a sparse band may end this far within it


class Band(NamedTuple):
    """The lines of one gas in and near a range."""

    lines: LineList
    source: str
    unit: str = "cm2"


def _is_cut_off(lines: LineList, first_per_cm: float, last_per_cm: float) -> bool:
    """Whether the lines end within the range while they are still strong. A band fades out."""
    centres, strengths = np.asarray(lines.wavenumber_per_cm), np.asarray(lines.intensity_cm)
    peak = strengths[(centres > first_per_cm) & (centres < last_per_cm)].max()
    ends = (
        (centres.min(), centres.min() - first_per_cm),
        (centres.max(), last_per_cm - centres.max()),
    )
    return any(
        short_per_cm > _MOST_SHORT * (last_per_cm - first_per_cm)
        and strengths[np.abs(centres - end_per_cm) < _END_PER_CM].max() > STILL_ABSORBING * peak
        for end_per_cm, short_per_cm in ends
    )


def read_bands(
    path: str | os.PathLike[str] | None,
    gases: Sequence[str],
    range_per_cm: Sequence[float],
    wing_per_cm: float,
) -> dict[str, Band]:
    """The first gas is needed; the others are taken if the file has them."""
    first, last = sorted(range_per_cm)
    low, high = 50 * np.floor((first - wing_per_cm) / 50), 50 * np.ceil((last + wing_per_cm) / 50)
    remedy = (
        f"get the lines of {', '.join(gases)}, with all isotopologues, at {low:.0f}-{high:.0f} "
        "cm-1 from hitran.org as a 160-character .par file, and give it with --lines"
    )
    if path is None:
        raise InputError(f"this recipe needs spectral lines: {remedy}")
    try:
        lines = hitran.read(path)
    except InputError as error:
        raise InputError(f"{error}; {remedy}") from None
    name, centres = printable(os.fspath(path)), np.asarray(lines.wavenumber_per_cm)
    if not (own := centres[lines.gas == gases[0]]).size:
        found = ", ".join(np.unique(lines.gas))
        raise InputError(f"{name}: it has lines of {found}, and none of {gases[0]}; {remedy}")
    if (count := np.count_nonzero((own > first) & (own < last))) < _LEAST_LINES:
        raise InputError(
            f"{name}: its {gases[0]} lines span {own[0]:.0f}-{own[-1]:.0f} cm-1, with {count} in "
            f"the fitted range; {remedy}"
        )
    if _is_cut_off(lines.where(lines.gas == gases[0]), first, last):
        warnings.warn(
            f"{name}: its {gases[0]} lines span only {own[0]:.0f}-{own[-1]:.0f} of the fitted "
            f"{first:.0f}-{last:.0f} cm-1; {remedy}",
            RetrievalWarning,
            stacklevel=2,
        )
    bands, near = {}, (centres > low - wing_per_cm) & (centres < high + wing_per_cm)
    for gas in gases:
        if (kept := near & (lines.gas == gas)).any():
            digest = hashlib.sha256(np.array(lines.where(kept), float).tobytes()).hexdigest()[:12]
            source = f"{Path(name).name}: {kept.sum()} Voigt lines, digest {digest}"
            bands[gas] = Band(lines.where(kept), source)
    return bands
