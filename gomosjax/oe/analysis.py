"""What else a problem can tell: how linear it is, and which channels carry its information."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, PyTree

from gomosjax._base.errors import InputError
from gomosjax.oe.estimate import Estimate
from gomosjax.oe.linalg import cholesky, log_determinant, solve_lower
from gomosjax.oe.problem import Problem

_AT_ONCE = 16
_TURNS = 2


@eqx.filter_jit
def nonlinearity(problem: Problem, estimate: Estimate) -> Float[Array, ""]:
    """How far the model bends within the posterior uncertainty (Rodgers 2000, section 5.1).

    The state is moved both ways, by one standard deviation, along each of the posterior's error
    patterns, the columns of its Cholesky factor in free coordinates. A product of two elements
    bends along neither of them, so a combination of all patterns is tried too, and turned a few
    times towards the direction that bends most. The result is the largest chi-square of the model's
    departure from a straight line. Well below one, the linear errors and kernels hold.
    """
    space, patterns = problem.space, cholesky(estimate.free_covariance)

    def linearised(weights: Array) -> tuple[Array, Array]:
        """The whitened model at this combination of the patterns, and its Jacobian by those."""
        free = estimate.free + patterns @ weights
        model, jacobian = problem.linearised(space.from_free(free))
        by_pattern = jacobian @ jax.jacfwd(space.from_free)(free) @ patterns
        return problem.whiten(model[:, None])[:, 0], problem.whiten(by_pattern)

    centre, central_jacobian = linearised(jnp.zeros(len(patterns)))

    def departure(weights: Array) -> Array:
        model = problem.model(space.from_free(estimate.free + patterns @ weights))
        bent = problem.whiten(model[:, None])[:, 0] - centre - central_jacobian @ weights
        return bent @ bent

    def turn(weights: Array, _: None) -> tuple[Array, Array]:
        """A power iteration: the next direction is that of the gradient of `departure`."""
        model, jacobian = linearised(weights)
        gradient = (model - centre - central_jacobian @ weights) @ (jacobian - central_jacobian)
        length = jnp.sqrt(gradient @ gradient)
        turned = jnp.where(length > 0, gradient / jnp.where(length > 0, length, 1.0), weights)
        return turned, turned

    # The first weights are a little uneven, so that two products do not cancel.
    first = 1 + 0.1 * np.sin(np.arange(len(patterns)) ** 2)
    combinations = jax.lax.scan(turn, jnp.asarray(first / np.linalg.norm(first)), length=_TURNS)[1]
    moves = jnp.vstack([jnp.eye(len(patterns)), jax.lax.stop_gradient(combinations)])
    return jax.lax.map(departure, jnp.vstack([moves, -moves]), batch_size=_AT_ONCE).max()


class Selection(NamedTuple):
    """What `select_channels` returns."""

    channels: Int[Array, " count"]
    """Indices, the most informative first."""
    information_bits: Float[Array, " count"]
    """What each adds to those before it."""


@eqx.filter_jit
def select_channels(
    problem: Problem, count: int, *, state: PyTree[ArrayLike] | None = None
) -> Selection:
    """Choose channels one by one, each time the one that adds most information (Rodgers 1996).

    Args:
        problem: It needs diagonal noise and a prior covariance for every element. The values of
            its measurement play no part.
        count: How many to choose. Channels are the last axis of the measurement; each brings
            all its samples on the other axes, such as every tangent altitude.
        state: Where to linearise; by default the prior mean.
    """
    space, total = problem.space, (problem.measurement.shape or (1,))[-1]
    if not problem.independent_noise:
        raise InputError("select_channels needs a diagonal noise covariance")
    for element in space.elements:
        if element.unconstrained:
            raise InputError(f"select_channels needs a prior covariance for {element.name}")
    if not 1 <= count <= total:
        raise InputError(f"count must be from 1 to {total}, the number of channels, not {count}")
    free = problem.origin if state is None else space.to_free(state)
    rows = problem.whiten(problem.linearised(space.from_free(free))[1])
    rows = solve_lower(cholesky(space.precision()), (rows @ jax.jacfwd(space.from_free)(free)).T).T
    blocks = rows.reshape(-1, total, free.size).swapaxes(0, 1)
    unit = jnp.eye(blocks.shape[1])

    def choose(known: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Selection]:
        covariance, taken = known
        gains = jax.lax.map(
            lambda block: log_determinant(unit + block @ covariance @ block.T) / np.log(4),
            blocks,
            batch_size=_AT_ONCE,
        )
        best = jnp.argmax(jnp.where(taken, -jnp.inf, gains))
        seen = blocks[best] @ covariance
        removed = solve_lower(cholesky(unit + seen @ blocks[best].T), seen)
        return (covariance - removed.T @ removed, taken.at[best].set(True)), Selection(
            best, gains[best]
        )

    nothing = jnp.eye(free.size), jnp.zeros(total, bool)
    return jax.lax.scan(choose, nothing, length=count)[1]
