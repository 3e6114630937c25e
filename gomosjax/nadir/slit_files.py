"""Slit functions in text files."""

import os
from pathlib import Path

import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._base.text import read_text
from gomosjax._files.text_table import parse_table
from gomosjax.physics.line_shapes import Tabulated

_MOST_BYTES, _MOST_CENTRES = 20_000_000, 400
_FWHM_NM, _MOST_REACH_NM, _LEAST_OFFSETS = (0.05, 3.0), 8.0, 9


def read_slit(path: str | os.PathLike[str]) -> Tabulated:
    """Offsets in nm and responses; or a matrix of them, under a row of 0 and the centres in nm.

    As in QDOAS, it is the shape of a recorded line: an offset is the pixel's less the light's.
    """
    text = read_text(Path(path), _MOST_BYTES)
    try:
        return _slit(parse_table(text)[1])
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _slit(table: np.ndarray) -> Tabulated:
    centre_nm = np.zeros(1)
    if table.shape[1] > 2 or (table[0, 0] == 0 and table[0, 1] > 200 and table[1, 0] < 0):
        centre_nm, table = table[0, 1:], table[1:]
        if (np.diff(centre_nm, prepend=200) <= 0).any() or centre_nm.size > _MOST_CENTRES:
            raise InputError(
                f"its first row must be 0 and at most {_MOST_CENTRES} increasing centres in nm"
            )
    table = table[::-1] if table[0, 0] > table[-1, 0] else table
    offset_nm, response = table[:, 0], table[:, 1:].T
    if (
        (np.diff(offset_nm) <= 0).any()
        or not offset_nm[0] < 0 < offset_nm[-1]
        or offset_nm.size < _LEAST_OFFSETS
    ):
        raise InputError(
            f"it must start with {_LEAST_OFFSETS} or more ordered offsets in nm, around 0"
        )
    peak = response.max(axis=1, keepdims=True)
    if (
        (peak <= 0).any()
        or (response[:, [0, -1]] > 0.05 * peak).any()
        or (response < -0.05 * peak).any()
    ):
        raise InputError("the response must be positive, and fall to under 5 % at both ends")
    slit = Tabulated.of(centre_nm, -offset_nm[::-1], response[:, ::-1])
    widths_nm = slit.fwhm(centre_nm)
    if (
        widths_nm.min() < _FWHM_NM[0]
        or widths_nm.max() > _FWHM_NM[1]
        or slit.reach > _MOST_REACH_NM
    ):
        raise InputError(
            f"read in nm, it is {widths_nm.max():.3g} wide and reaches {slit.reach:.3g}; the "
            f"limits are {_FWHM_NM[0]} to {_FWHM_NM[1]:g}, and {_MOST_REACH_NM:g}"
        )
    return slit
