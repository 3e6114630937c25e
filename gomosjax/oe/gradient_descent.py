"""Minimisation with optax, for states too large for a Jacobian and for shared parameters."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from gomosjax._base.precision import as_float64
from gomosjax.oe.status import Status

_LEAST_GAIN = 1e-14  # relative


class Minimum(NamedTuple):
    """What `minimise` returns."""

    position: PyTree[Array]
    """Where the search ended, whatever its status."""
    cost: Float[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]
    """A `Status`."""


@eqx.filter_jit
def minimise(
    cost: Callable[[PyTree[Array]], Float[Array, ""]],
    start: PyTree[ArrayLike],
    optimizer: optax.GradientTransformation | None = None,
    *,
    max_iterations: int = 500,
    gradient_tolerance: float = 1e-2,
) -> Minimum:
    """Minimise a function from its gradient alone.

    For a large problem, pass `problem.cost` and `problem.origin`. For what many retrievals share,
    pass the sum of their costs as a function of it. This gives no errors, and its result cannot
    be differentiated.

    Args:
        cost: A scalar JAX function.
        start: The first guess. Scale it so that its prior uncertainty is about one.
        optimizer: From optax; L-BFGS by default.
        max_iterations: Most updates. L-BFGS also gives up when the cost stops falling.
        gradient_tolerance: Converge when the norm of the gradient is below this. In free
            coordinates with prior covariances, the state is then within half as many posterior
            standard deviations of the minimum.
    """
    updater = optax.with_extra_args_support(optimizer or optax.lbfgs())
    evaluate = jax.value_and_grad(cost)

    class Search(NamedTuple):
        position: PyTree[Array]
        value: Array
        gradient: PyTree[Array]
        memory: optax.OptState
        iterations: Array
        stalled: Array

    def unfinished(search: Search) -> Array:
        steep = optax.tree.norm(search.gradient) >= gradient_tolerance
        return (
            steep
            & ~search.stalled
            & jnp.isfinite(search.value)
            & (search.iterations < max_iterations)
        )

    def advance(search: Search) -> Search:
        position, value, gradient, memory, iterations, _ = search
        updates, memory = updater.update(
            gradient, memory, position, value=value, grad=gradient, value_fn=cost
        )
        position = optax.apply_updates(position, updates)
        new_value, gradient = evaluate(position)
        # A line search that gains nothing is at a kink or in rounding, and would stay there.
        stalled = (optimizer is None) & (value - new_value <= _LEAST_GAIN * jnp.abs(value))
        return Search(position, new_value, gradient, memory, iterations + 1, stalled)

    start = jax.tree.map(as_float64, start)
    first = Search(start, *evaluate(start), updater.init(start), jnp.asarray(0), jnp.asarray(False))
    last = jax.lax.while_loop(unfinished, advance, first)
    steepness = optax.tree.norm(last.gradient)
    status = jnp.select(
        [~jnp.isfinite(last.value + steepness), steepness < gradient_tolerance],
        [Status.NOT_FINITE.value, Status.CONVERGED.value],
        Status.STEP_LIMIT.value,
    )
    return Minimum(last.position, last.value, last.iterations, status)
