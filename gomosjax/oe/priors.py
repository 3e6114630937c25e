"""Priors, and the free coordinates in which a state is solved for.

An element is x = g(g^-1(mean) + B u / g'), with g the identity, an exponential or a logistic
curve, g' its slope at the mean, and B a root of the prior covariance. The free coordinates u are
thus unbounded, of order one and independent a priori, and no prior covariance is ever inverted.
"""

import math
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from gomosjax._base.errors import InputError
from gomosjax._base.precision import as_float64
from gomosjax.oe.covariances import Covariance, Terms, broadcast
from gomosjax.oe.levenberg_marquardt import solve_scaled
from gomosjax.oe.linalg import solve_lower


class _Derivative(eqx.Module):
    sigma: Float[Array, " level"]
    position: Float[Array, " level"]
    """In units of the length."""
    order: int = eqx.field(static=True)

    def __call__(self, departure: Float[Array, " level"]) -> Float[Array, " row"]:
        values, position = departure / self.sigma, self.position
        for _ in range(self.order):
            step = jnp.diff(position)
            values, position = jnp.diff(values) / step, position[:-1] + step / 2
        return values * jnp.sqrt(jnp.abs(step))


class Smoothness(eqx.Module):
    """A penalty on roughness. Make one with `tikhonov`; several add with `+`."""

    terms: tuple[_Derivative, ...] = ()

    def __add__(self, other: "Smoothness") -> "Smoothness":
        if not isinstance(other, Smoothness):
            return NotImplemented
        return Smoothness(self.terms + other.terms)


def tikhonov(
    sigma: ArrayLike, position: Float[ArrayLike, " level"], length: ArrayLike, *, order: int = 2
) -> Smoothness:
    """Penalise a derivative of the departure from the prior mean.

    The cost is the integral of (d^order v / ds^order)^2 ds, with v the departure over `sigma` and
    s the position over `length`. A bump of one sigma and one length costs about one, on any grid.
    """
    position = as_float64(position)
    if position.ndim != 1 or not 0 < order < position.size:
        raise InputError(
            f"tikhonov: position has shape {position.shape} and order is {order}; they must be "
            "a vector, and from 1 to less than its size"
        )
    sigma = broadcast(as_float64(sigma), position.shape, "tikhonov: sigma")
    return Smoothness((_Derivative(sigma, position / as_float64(length), order),))


class Prior(eqx.Module):
    """One element of the state, and what is known of it beforehand.

    Args:
        mean: The a priori value, of any shape. It is also the first guess.
        covariance: Of the element, in its own units. With `log` or `bounds` it is carried to the
            transformed element by the slope at the mean, so a sigma of `0.2 * mean` is 0.2 in
            the logarithm. Without it and without `smoothness`, the element is unconstrained.
        smoothness: From `tikhonov`, for a vector.
        log: Retrieve the logarithm, which keeps the element positive.
        bounds: Keep the element between two numbers; one may be infinite.
        position: Altitudes or the like of a vector, for its labels and its resolution.
        units: A label.
    """

    mean: Array
    covariance: Covariance | None
    smoothness: Smoothness
    position: Array | None
    bounds: tuple[float, float] = eqx.field(static=True)
    units: str | None = eqx.field(static=True)

    def __init__(
        self,
        mean: ArrayLike,
        covariance: Covariance | None = None,
        *,
        smoothness: Smoothness | None = None,
        log: bool = False,
        bounds: tuple[float, float] | None = None,
        position: ArrayLike | None = None,
        units: str | None = None,
    ) -> None:
        if log and bounds is not None:
            raise InputError("Prior: give log or bounds, not both")
        lower, upper = (0.0 if log else -math.inf, math.inf) if bounds is None else bounds
        if not lower < upper:
            raise InputError(f"Prior: the bounds {bounds} do not increase")
        self.mean, self.covariance = as_float64(mean), covariance
        self.smoothness = smoothness or Smoothness()
        self.position = None if position is None else as_float64(position)
        self.bounds, self.units = (float(lower), float(upper)), units


def _to_bounded(value: Array, lower: float, upper: float) -> Array:
    if math.isinf(lower):
        return value if math.isinf(upper) else upper - jnp.exp(-value)
    return lower + (
        jnp.exp(value) if math.isinf(upper) else (upper - lower) * jax.nn.sigmoid(value)
    )


def _to_unbounded(value: Array, lower: float, upper: float) -> Array:
    if math.isinf(lower):
        return value if math.isinf(upper) else -jnp.log(upper - value)
    return jnp.log(value - lower) - (0.0 if math.isinf(upper) else jnp.log(upper - value))


class Element(eqx.Module):
    """A checked `Prior`, flattened."""

    mean: Float[Array, " size"]
    root: Float[Array, " size *free"]
    smoothness: Smoothness
    position: Array | None
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    bounds: tuple[float, float] = eqx.field(static=True)
    units: str | None = eqx.field(static=True)
    has_covariance: bool = eqx.field(static=True)

    @classmethod
    def of(cls, prior: Prior, name: str) -> "Element":
        if not isinstance(prior, Prior):
            raise InputError(f"the prior of {name} is of type {type(prior).__name__}, not a Prior")
        if not isinstance(prior.smoothness, Smoothness):
            raise InputError(f"the smoothness of {name} must come from tikhonov")
        shape, terms = prior.mean.shape, prior.smoothness.terms
        for position in (prior.position, *(term.position for term in terms)):
            if position is not None and (position.shape != shape or position.ndim != 1):
                raise InputError(
                    f"the prior of {name} has shape {shape}, and its positions {position.shape}"
                )
        root = terms[0].sigma if terms else jnp.ones(prior.mean.size)
        if prior.covariance is not None:
            covariance = Terms.of(prior.covariance, shape, f"the prior covariance of {name}")
            root = covariance.root(semidefinite=True)
        labels = name, shape, prior.bounds, prior.units, prior.covariance is not None
        return cls(prior.mean.ravel(), root, prior.smoothness, prior.position, *labels)

    @property
    def free_size(self) -> int:
        return self.root.shape[-1]

    @property
    def unconstrained(self) -> int:
        """How many free directions the prior says nothing about."""
        orders = [term.order for term in self.smoothness.terms]
        return 0 if self.has_covariance else min(orders, default=self.free_size)

    def slope(self, value: Float[Array, " size"]) -> Float[Array, " size"]:
        """The derivative g' of the element by its unbounded transform, at this value."""
        unbounded = _to_unbounded(value, *self.bounds)
        return jax.grad(lambda at: _to_bounded(at, *self.bounds).sum())(unbounded)

    def _departure(self, free: Array) -> Array:
        return self.root * free if self.root.ndim == 1 else self.root @ free

    def from_free(self, free: Float[Array, " free"]) -> Float[Array, " size"]:
        change = self._departure(free) / self.slope(self.mean)
        return _to_bounded(_to_unbounded(self.mean, *self.bounds) + change, *self.bounds)

    def to_free(self, value: Float[Array, " size"]) -> Float[Array, " free"]:
        change = _to_unbounded(value, *self.bounds) - _to_unbounded(self.mean, *self.bounds)
        departure = change * self.slope(self.mean)
        if self.root.ndim == 1:
            return departure / self.root
        if self.free_size == self.mean.size:
            fixed = jnp.diag(self.root) == 0
            invertible = self.root + jnp.diag(fixed.astype(float))
            return solve_lower(invertible, jnp.where(fixed, 0.0, departure)[:, None])[:, 0]
        return solve_scaled(self.root.T @ self.root, self.root.T @ departure[:, None], 1e-12)[:, 0]

    def residual(self, free: Float[Array, " free"]) -> Float[Array, " row"]:
        rough = [term(self._departure(free)) for term in self.smoothness.terms]
        return jnp.concatenate([free if self.has_covariance else free[:0], *rough])

    def faults(self) -> dict[str, Bool[Array, ""]]:
        name, (lower, upper) = self.name, self.bounds
        inside = ((self.mean > lower) & (self.mean < upper)).all()
        positive = jnp.isfinite(self.root).all()
        rough = positive & ~jnp.isfinite(self.residual(jnp.ones(self.free_size))).all()
        return {
            f"the prior mean of {name} is not finite and strictly within {self.bounds}": ~inside,
            f"the prior covariance of {name} is not symmetric and positive definite": ~positive,
            f"the smoothness of {name} has repeated positions, or a sigma or length of 0": rough,
        }


class StateSpace(eqx.Module):
    """A pytree of priors. The flat state joins its elements in the order of its leaves."""

    elements: tuple[Element, ...]
    structure: Any = eqx.field(static=True)

    @classmethod
    def of(cls, prior: PyTree[Prior]) -> "StateSpace":
        leaves, structure = jax.tree.flatten_with_path(prior, lambda x: isinstance(x, Prior))
        if not leaves:
            raise InputError("the prior is empty")
        names = [jax.tree_util.keystr(path, simple=True, separator="_") for path, _ in leaves]
        if len(set(names)) < len(names):
            raise InputError(f"the elements of the prior need different names, not {names}")
        named = zip(leaves, names, strict=True)
        return cls(tuple(Element.of(leaf, name or "state") for (_, leaf), name in named), structure)

    @property
    def free_size(self) -> int:
        return sum(element.free_size for element in self.elements)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each element lies in the flat state."""
        ends = np.cumsum([0, *(math.prod(element.shape) for element in self.elements)]).tolist()
        return {e.name: slice(*ends[i : i + 2]) for i, e in enumerate(self.elements)}

    def _parts(self, free: Array) -> list[tuple[Element, Array]]:
        ends = np.cumsum([element.free_size for element in self.elements])
        return list(zip(self.elements, jnp.split(free, ends[:-1]), strict=True))

    def from_free(self, free: Float[Array, " free"]) -> Float[Array, " state"]:
        return jnp.concatenate([element.from_free(part) for element, part in self._parts(free)])

    def to_free(self, state: PyTree[ArrayLike]) -> Float[Array, " free"]:
        try:
            leaves = self.structure.flatten_up_to(state)
        except ValueError as error:
            raise InputError(f"the state is not built like the prior: {error}") from None
        return jnp.concatenate([
            e.to_free(broadcast(as_float64(leaf), e.shape, f"the state's {e.name}").ravel())
            for e, leaf in zip(self.elements, leaves, strict=True)
        ])  # fmt: skip

    def residual(self, free: Float[Array, " free"]) -> Float[Array, " row"]:
        """Linear in `free`; its squares sum to the cost of the prior."""
        return jnp.concatenate([element.residual(part) for element, part in self._parts(free)])

    def precision(self) -> Float[Array, "free free"]:
        rows = jax.jacfwd(self.residual)(jnp.zeros(self.free_size))
        return rows.T @ rows

    def unflatten(self, flat: Float[Array, " *batch state"]) -> PyTree[Array]:
        where = self.slices
        leaves = [
            flat[..., where[e.name]].reshape(flat.shape[:-1] + e.shape) for e in self.elements
        ]
        return jax.tree.unflatten(self.structure, leaves)

    def labels_only(self) -> "StateSpace":
        """Without the matrices, which a batch of results would otherwise repeat."""
        bare = [replace(e, root=e.mean, smoothness=Smoothness()) for e in self.elements]
        return StateSpace(tuple(bare), self.structure)
