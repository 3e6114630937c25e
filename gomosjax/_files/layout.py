"""The one writer of retrieved quantities: `X`, `X_uncertainty`, `X_avk` and the rest."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    KERNEL_DIMENSION,
    OZONE_COLUMN,
    OZONE_TOTAL,
    Variables,
    quantity,
)
from gomosjax.oe.retrieved import Retrieved
from gomosjax.oe.state import StateElement, Variable

Layout = dict[str, tuple[Sequence[str], str, str]]
"""For each name, the dimensions after `time`, the units and the description."""

LEVELS, MATRIX = ("vertical",), ("vertical", KERNEL_DIMENSION)
TOTAL_ERROR = "1 sigma of noise and of all that the priors leave open"
_DESCRIPTIONS = {
    "uncertainty": TOTAL_ERROR,
    "uncertainty_random": "1 sigma of noise",
    "apriori": "the prior",
    "avk": "averaging kernel, a row for each level",
    "covariance": "of the uncertainty",
    "covariance_random": "of noise",
    "apriori_covariance": "of the prior",
    "dfs": "degrees of freedom for signal",
    "vertical_resolution": "full width of the kernel at half maximum",
}
_SQUARED_UNITS = {"molec/cm3": "molec2/cm6", "1/km": "1/km2", "DU": "DU2", "K": "K2"}


def _part(retrieved: Retrieved, name: str, units: str) -> tuple[Any, str]:
    """The values and the units of the variable that ends in `name`."""
    squared = _SQUARED_UNITS.get(units, f"({units})2")
    match name:
        case "uncertainty" | "uncertainty_random":
            whole = name == "uncertainty"
            covariance = retrieved.covariance if whole else retrieved.noise_covariance
            return np.sqrt(np.maximum(retrieved.variance_of(covariance), 0)), units
        case "dfs":
            return np.trace(retrieved.averaging_kernel), "1"
        case "vertical_resolution":
            return 1e3 * retrieved.resolution_km, "m"
    return {
        "apriori": (retrieved.apriori, units),
        "avk": (retrieved.averaging_kernel, "1"),
        "covariance": (retrieved.covariance, squared),
        "covariance_random": (retrieved.noise_covariance, squared),
        "apriori_covariance": (retrieved.apriori_covariance, squared),
    }[name]


def retrieved_variables(
    variable: Variable, retrieved: Retrieved, *parts: str, **described: str
) -> Variables:
    """A quantity on the host with its uncertainty, as variables of one row of a product.

    Args:
        variable: What it is.
        retrieved: `Retrieved.missing` serves for a row that has no result.
        parts: The endings of further variables, such as `avk`.
        described: The same, for those that need a description of their own.
    """
    axis = variable.dimension or LEVELS[0]

    def labelled_part(values: Any, units: str, description: str) -> Any:
        return quantity((axis, f"{axis}_2")[: np.ndim(values)], values, units, description)

    variables = {
        variable.name: labelled_part(retrieved.value, variable.units, variable.description)
    }
    for name in dict.fromkeys(("uncertainty", *parts, *described)):
        variables[f"{variable.name}_{name}"] = labelled_part(
            *_part(retrieved, name, variable.units), described.get(name, _DESCRIPTIONS[name])
        )
    return variables


def with_elements(
    row: Variables, elements: Iterable[StateElement], retrieved: Mapping[str, Retrieved]
) -> Variables:
    """A row with a user's elements added; NaN for those that were not retrieved."""
    for element in elements:
        variable, kind = element.variable, type(element).__name__
        sizes = {dim: size for each in row.values() for dim, size in each.sizes.items()}
        shape = [sizes.get(variable.dimension, 1)] if variable.dimension else []
        own = retrieved_variables(variable, retrieved.get(variable.name, Retrieved.missing(*shape)))
        if taken := [name for name in own if name in row or name in sizes or name == "time"]:
            raise InputError(f"{kind}: the product has a {taken[0]} already; choose another name")
        if variable.dimension in sizes and own[variable.name].shape != tuple(shape):
            raise InputError(
                f"{kind}: it has {own[variable.name].size} values, and the product's "
                f"{variable.dimension} has {shape[0]}; give its Variable another dimension"
            )
        row = row | own
    return row


def ozone_layers(ozone: Retrieved) -> Variables:
    """Ozone in layers, in DU, with their sum."""
    layers = retrieved_variables(
        Variable(OZONE_COLUMN, "DU", "of each layer", LEVELS[0]),
        ozone,
        *("uncertainty_random", "apriori", "covariance", "covariance_random"),
        *("apriori_covariance", "dfs"),
        avk="change for a DU in each layer",
    )
    total = Retrieved(ozone.value.sum(), ozone.covariance.sum())
    return layers | retrieved_variables(Variable(OZONE_TOTAL, "DU", "sum of the layers"), total)


def labelled(layout: Layout, values: Mapping[str, Any], sizes: Mapping[str, int]) -> Variables:
    """The other floating variables of one row, with NaN for each value that is not given."""
    return {
        name: quantity(
            dims,
            np.asarray(values[name], float)
            if name in values
            else np.full([sizes[dim] for dim in dims], np.nan),
            *about,
        )
        for name, (dims, *about) in layout.items()
    }
