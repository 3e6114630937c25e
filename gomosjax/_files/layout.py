"""The floating variables of a product, and those that all profiles in layers share."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from gomosjax._files.conventions import (
    KERNEL_DIMENSION,
    OZONE_COLUMN,
    OZONE_TOTAL,
    Variables,
    quantity,
)

Layout = dict[str, tuple[Sequence[str], str, str]]
"""For each name, the dimensions after `time`, the units and the description."""

LEVELS, MATRIX = ("vertical",), ("vertical", KERNEL_DIMENSION)
TOTAL_ERROR = "1 sigma of noise and of all that the priors leave open"
OZONE_LAYERS: Layout = {
    OZONE_COLUMN: (LEVELS, "DU", "of each layer"),
    f"{OZONE_COLUMN}_uncertainty": (LEVELS, "DU", TOTAL_ERROR),
    f"{OZONE_COLUMN}_uncertainty_random": (LEVELS, "DU", "1 sigma of noise"),
    f"{OZONE_COLUMN}_apriori": (LEVELS, "DU", "the prior"),
    f"{OZONE_COLUMN}_avk": (MATRIX, "1", "change for a DU in each layer"),
    f"{OZONE_COLUMN}_covariance": (MATRIX, "DU2", "of the uncertainty"),
    f"{OZONE_COLUMN}_covariance_random": (MATRIX, "DU2", "of noise"),
    f"{OZONE_COLUMN}_apriori_covariance": (MATRIX, "DU2", "of the prior"),
    f"{OZONE_COLUMN}_dfs": ((), "1", "degrees of freedom for signal"),
    OZONE_TOTAL: ((), "DU", "sum of the layers"),
    f"{OZONE_TOTAL}_uncertainty": ((), "DU", TOTAL_ERROR),
}


def ozone_layers(
    du: np.ndarray,
    covariance: np.ndarray,
    noise: np.ndarray,
    kernel: np.ndarray,
    prior_du: np.ndarray,
    prior_covariance: np.ndarray,
) -> dict[str, np.ndarray]:
    """The values of `OZONE_LAYERS`."""
    sigmas = (np.sqrt(np.diag(matrix)) for matrix in (covariance, noise))
    sums = np.trace(kernel), du.sum(), np.sqrt(covariance.sum())
    values = du, *sigmas, prior_du, kernel, covariance, noise, prior_covariance, *sums
    return dict(zip(OZONE_LAYERS, values, strict=True))


def labelled(
    layout: Layout, values: Mapping[str, ArrayLike], sizes: Mapping[str, int]
) -> Variables:
    """One row, with NaN for each value that is not given."""
    return {
        name: quantity(dims, values.get(name, np.full([sizes[d] for d in dims], np.nan)), *about)
        for name, (dims, *about) in layout.items()
    }
