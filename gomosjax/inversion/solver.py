"""The Levenberg-Marquardt core that every retrieval shares."""

from collections.abc import Callable
from enum import IntEnum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gomosjax.inversion.linalg import solve_positive
from gomosjax.precision import require_float64

_POOR_GAIN, _GOOD_GAIN = 0.25, 0.75  # of the fall in cost that the linear model promised


class Outcome(IntEnum):
    """How an iteration ended."""

    CONVERGED = 0
    STEP_LIMIT = 1
    NOT_FINITE = 2


class NormalEquations(NamedTuple):
    """A least-squares problem near one state, with residual r, Jacobian J and covariance C."""

    cost: Float[Array, ""]
    """r' C^-1 r"""
    descent: Float[Array, " state"]
    """J' C^-1 r, with r the measurement less the model"""
    curvature: Float[Array, "state state"]
    """J' C^-1 J"""


class Solution(NamedTuple):
    """The end of an iteration. A failure is reported in `outcome`; nothing is raised."""

    state: Float[Array, " *batch state"]
    covariance: Float[Array, " *batch state state"]
    cost: Float[Array, " *batch"]
    iterations: Int[Array, " *batch"]
    outcome: Int[Array, " *batch"]


def solve_scaled(
    matrix: Float[Array, "state state"], right: Float[Array, "state column"], damping: Array | float
) -> Float[Array, "state column"]:
    """Solve (M + damping diag(M)) x = right, scaled to a unit diagonal so units cannot matter."""
    scale = jax.lax.rsqrt(jnp.diag(matrix))[:, None]
    scaled = scale * matrix * scale.T + damping * jnp.eye(scale.size)
    return scale * solve_positive(scaled, scale * right)


def levenberg_marquardt(
    linearise: Callable[[Array], NormalEquations],
    start: Float[Array, " state"],
    *,
    max_iterations: int,
    tolerance: float,
) -> Solution:
    """Minimise a sum of squares, with Marquardt's scaling of the damping.

    The iteration has converged when the undamped step dx has dx' S^-1 dx below `tolerance`,
    S being the covariance of the state (Rodgers 2000, equation 5.29). That last step is then
    taken without another call of the model.

    Args:
        linearise: Gives the normal equations at a state. Taking these, not residuals, lets a
            model use its structure and never hold its Jacobian.
        start: The first guess.
        max_iterations: Most calls of `linearise`.
        tolerance: See above; 0.01 means a last step of a tenth of the uncertainty.
    """
    require_float64()

    class Search(NamedTuple):
        state: Array
        equations: NormalEquations
        trial: Array
        damping: Array
        iterations: Array
        remaining: Array

    def step(equations: NormalEquations, damping: Array | float) -> Array:
        return solve_scaled(equations.curvature, equations.descent[:, None], damping)[:, 0]

    def unfinished(search: Search) -> Array:
        hopeless = (search.iterations > 0) & ~jnp.isfinite(search.trial).all()
        return (search.iterations < max_iterations) & ~(search.remaining < tolerance) & ~hopeless

    def next_damping(search: Search, cost: Array) -> Array:
        move, (old_cost, descent, curvature) = search.trial - search.state, search.equations
        bend = move @ curvature @ move
        gain = (old_cost - cost) / (2 * descent @ move - bend)
        # This much damping halves the last step, however ill-conditioned the problem is.
        halving = bend / (move**2 @ jnp.diag(curvature))
        eased = jnp.where(gain > _GOOD_GAIN, search.damping / 10, search.damping)
        return jnp.where(gain > _POOR_GAIN, eased, 4 * search.damping + halving)

    def iterate(search: Search) -> Search:
        tried = linearise(search.trial)
        better = (tried.cost <= search.equations.cost) | (search.iterations == 0)
        state, equations = jax.tree.map(
            lambda new, old: jnp.where(better, new, old),
            (search.trial, tried),
            (search.state, search.equations),
        )
        damping = jnp.where(search.iterations == 0, 0.0, next_damping(search, tried.cost))
        free, damped = jax.vmap(step, (None, 0))(equations, jnp.array([0.0, 1.0]) * damping)
        remaining = equations.descent @ free
        return Search(state, equations, state + damped, damping, search.iterations + 1, remaining)

    # The first pass of the loop evaluates the start, so that `linearise` is compiled once.
    infinity = jnp.asarray(jnp.inf)
    blank = NormalEquations(infinity, jnp.zeros_like(start), jnp.eye(start.size))
    first = Search(start, blank, start, jnp.zeros(()), jnp.asarray(0), infinity)
    last = jax.lax.while_loop(unfinished, iterate, first)

    covariance = solve_scaled(last.equations.curvature, jnp.eye(start.size), 0.0)
    finite = jnp.isfinite(last.equations.cost) & jnp.isfinite(covariance).all()
    converged = finite & (last.remaining < tolerance)
    failure = jnp.where(finite, Outcome.STEP_LIMIT.value, Outcome.NOT_FINITE.value)
    return Solution(
        state=last.state + jnp.where(converged, covariance @ last.equations.descent, 0.0),
        covariance=covariance,
        cost=last.equations.cost - jnp.where(converged, last.remaining, 0.0),
        iterations=last.iterations,
        outcome=jnp.where(converged, Outcome.CONVERGED.value, failure),
    )
