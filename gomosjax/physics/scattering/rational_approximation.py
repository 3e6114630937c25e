"""Hyperbolic functions of a matrix as sums of simple poles."""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

# The first pole is that of tanh, at x^2 = -pi^2 / 4. These are the ratios of each later one to the
# one before, rounded from a fit of their positions. The residues are fitted by least squares.
_FIRST_RATIOS, _MIDDLE_RATIO, _LAST_RATIOS = (3.89, 1.82, 3.27, 4.28, 4.52), 4.62, (4.8, 5.5, 13.2)
_REACH = 12.0  # the last pole over the largest x^2


class Poles(NamedTuple):
    """tanh(x) / x and (x coth(x) - 1) / x^2 are each a sum of residue / (x^2 + position)."""

    position: Float[np.ndarray, " pole"]
    residue: Float[np.ndarray, "2 pole"]


@cache
def poles_up_to(largest: float) -> Poles:
    """The sums are good to 5e-5 for x from 0 to `largest`, and soon far off beyond it."""
    first = np.pi**2 / 4
    span = _REACH * largest**2 / (first * math.prod(_FIRST_RATIOS + _LAST_RATIOS))
    middle = (_MIDDLE_RATIO,) * max(0, math.ceil(math.log(span, _MIDDLE_RATIO)))
    position = np.cumprod([first, *_FIRST_RATIOS, *middle, *_LAST_RATIOS])
    x = np.geomspace(0.03, largest, 600)
    basis = np.sqrt(position) / (x[:, None] ** 2 + position)
    functions = np.tanh(x) / x, (x / np.tanh(x) - 1) / x**2
    fits = [np.linalg.lstsq(basis / values[:, None], np.ones_like(x))[0] for values in functions]
    return Poles(position, np.sqrt(position) * np.array(fits))
