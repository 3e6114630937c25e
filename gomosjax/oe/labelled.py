"""An estimate as an xarray dataset, and as text."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike

from gomosjax._base.errors import InputError
from gomosjax.oe.priors import Element
from gomosjax.oe.status import Status
from gomosjax.oe.target_resolution import Levels, kernel_width

if TYPE_CHECKING:
    from gomosjax.oe.estimate import Estimate

_SCALARS = {
    "iterations": "evaluations of the Jacobian",
    "chi_square": "of the measurement alone",
    "cost": "chi-square of measurement and prior",
    "p_value": "chance of so high a cost if model, noise and prior are right",
    "degrees_of_freedom": "for signal",
    "information_bits": "Shannon's information content",
}


def _label(dims: Sequence[str], values: ArrayLike, description: str, **attrs: Any) -> xr.Variable:
    return xr.Variable(tuple(dims), np.asarray(values), attrs | {"description": description})


def _status(dims: Sequence[str], values: ArrayLike) -> xr.Variable:
    return _label(
        dims,
        np.asarray(values).astype(np.int8),
        "results if under 2",
        flag_values=np.array(list(Status), np.int8),
        flag_meanings=" ".join(code.name.lower() for code in Status),
    )


def _axes(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}_{axis}" for axis in range(count)]


def _diagonal(matrix: Array) -> np.ndarray:
    return np.diagonal(matrix, axis1=-2, axis2=-1)


def _resolution(element: Element, value: Array, kernel: Array, position: Array) -> Array:
    slope = element.slope(value)
    levels = Levels(jnp.abs(position - position[0]), jnp.ones(position.size, bool))
    width = kernel_width(kernel * slope[None, :] / slope[:, None], levels)
    ordered = (jnp.diff(levels.position) > 0).all()
    return jnp.where(ordered & (kernel.max(axis=1) > 0), width, jnp.nan)


def _element(estimate: Estimate, element: Element, value: Array) -> dict[str, xr.Variable]:
    name, where, shape = element.name, estimate.slices[element.name], np.shape(value)
    batch = _axes("batch", estimate.status.ndim)
    dims = batch + _axes(f"{name}_index", len(element.shape))
    units = {} if element.units is None else {"units": element.units}
    kernel = estimate.averaging_kernel[..., where, where]

    def like_state(values: Array | np.ndarray, description: str) -> xr.Variable:
        return _label(dims, np.array(values).reshape(shape), description, **units)

    def sigma(covariance: Array, source: str) -> xr.Variable:
        return like_state(
            np.sqrt(np.maximum(_diagonal(covariance)[..., where], 0)), f"{source} error, 1 sigma"
        )

    variables = {
        name: like_state(value, "retrieved"),
        f"{name}_apriori": like_state(element.mean, "prior mean"),
        f"{name}_uncertainty": sigma(estimate.covariance, "total"),
        **{f"{name}_uncertainty_{key}": sigma(c, key) for key, c in estimate.errors.items()},
        f"{name}_degrees_of_freedom": _label(batch, _diagonal(kernel).sum(axis=-1), "for signal"),
    }
    if len(element.shape) == 1:
        square, covariance = [*dims, f"{name}_index_2"], estimate.covariance[..., where, where]
        variables[f"{name}_avk"] = _label(square, np.array(kernel), "a row for each level")
        variables[f"{name}_covariance"] = _label(square, np.array(covariance), "of the total error")
    if element.position is not None:
        variables[f"{name}_position"] = _label(dims, np.array(element.position), "of each level")
    if element.position is not None and element.shape[0] > 1:
        width = jnp.vectorize(_resolution, excluded={0}, signature="(n),(n,n),(n)->(n)")
        variables[f"{name}_resolution"] = _label(
            dims,
            np.array(width(element, value, kernel, element.position)),
            "full width of the kernel at half maximum, in the unit of the position",
        )
    return variables


def to_dataset(estimate: Estimate) -> xr.Dataset:
    batch, elements = _axes("batch", estimate.status.ndim), estimate.space.elements
    variables = {"status": _status(batch, estimate.status)}
    for name, description in _SCALARS.items():
        variables[name] = _label(batch, np.array(getattr(estimate, name)), description)
    square, samples = [*batch, "element", "element_2"], estimate.fitted.ndim - len(batch)
    variables |= {
        "covariance": _label(square, np.array(estimate.covariance), "of the total error"),
        "averaging_kernel": _label(
            square, np.array(estimate.averaging_kernel), "estimate by truth"
        ),
        "gain": _label(
            [*batch, "element", "sample"], np.array(estimate.gain), "by the measurement"
        ),
        "fitted": _label(batch + _axes("sample", samples), np.array(estimate.fitted), "the model"),
        "cost_history": _label(
            [*batch, "iteration"], np.array(estimate.cost_history), "after each iteration"
        ),
    }
    names = [
        f"{e.name}{list(index) if index else ''}" for e in elements for index in np.ndindex(e.shape)
    ]
    coords = {"element": names, "element_2": names}
    for element, value in zip(elements, jax.tree.leaves(estimate.state), strict=True):
        own = _element(estimate, element, value)
        for name in own.keys() & (variables.keys() | coords.keys()):
            raise InputError(f"the element {element.name} needs another name: {name} is taken")
        variables |= own
    positions = [f"{e.name}_position" for e in elements if e.position is not None]
    return xr.Dataset(variables, coords).set_coords(positions)


def _span(values: Array | np.ndarray) -> str:
    finite = np.asarray(values)[np.isfinite(values)]
    ends = (f"{end:.4g}" for end in (finite.min(), finite.max())) if finite.size else ["nan"]
    return " to ".join(dict.fromkeys(ends))


def summary(estimate: Estimate) -> str:
    """A few lines, with ranges for arrays and batches."""
    counts = {
        status.name.lower(): int(np.sum(estimate.status == status.value)) for status in Status
    }
    ends = [f"{n} {name}" if estimate.status.ndim else name for name, n in counts.items() if n]
    lines = [f"Estimate: {', '.join(ends)}"]
    lines += [f"  {name:20}{_span(getattr(estimate, name))}" for name in _SCALARS]
    rows = [["element", "shape", "value", "uncertainty", "degrees of freedom"]]
    leaves = map(jax.tree.leaves, (estimate.state, estimate.uncertainty))
    for element, value, error in zip(estimate.space.elements, *leaves, strict=True):
        signal = _diagonal(estimate.averaging_kernel)[..., estimate.slices[element.name]].sum(-1)
        name = element.name + (f" ({element.units})" if element.units else "")
        rows.append([name, str(element.shape), *map(_span, (value, error, signal))])
    widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
    return "\n".join(lines + ["  " + "".join(map(str.ljust, row, widths)).rstrip() for row in rows])
