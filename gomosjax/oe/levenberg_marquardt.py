"""The Levenberg-Marquardt core that every retrieval shares.

With the residual r, its covariance C and the model's Jacobian J, each step dx solves

    (J' C^-1 J + damping D) dx = J' C^-1 r,

where D is the largest diagonal of J' C^-1 J so far. A step is kept if it lowers the cost. The
damping falls if the cost fell nearly as the linear model promised, and rises if it did not.
"""

from collections.abc import Callable
from enum import IntEnum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Float, Int

from gomosjax._base.precision import require_float64
from gomosjax.oe.linalg import cholesky, solve_positive

_POOR_GAIN, _GOOD_GAIN = 0.25, 0.75  # of the fall in cost that the linear model promised
_LONGEST_STEP = 1.25  # rms, of a cautious one
_COST_ROUNDING = 1e-11  # relative
_DERIVATIVE_ACCURACY = 1e-11


class Outcome(IntEnum):
    """How an iteration ended."""

    CONVERGED = 0
    STEP_LIMIT = 2  # as in a recipe's output, a status under 2 has results
    NOT_FINITE = 3


class NormalEquations(NamedTuple):
    """A least-squares problem near one state, with residual r, Jacobian J and covariance C."""

    cost: Float[Array, " *batch"]
    """r' C^-1 r"""
    gradient: Float[Array, " *batch state"]
    """J' C^-1 r, with r the measurement less the model: that of the log-likelihood, -cost / 2"""
    hessian: Float[Array, " *batch state state"]
    """J' C^-1 J: that of cost / 2, as Gauss and Newton approximate it"""


class Solution(NamedTuple):
    """The end of an iteration. A failure is reported in `outcome`; nothing is raised."""

    state: Float[Array, " *batch state"]
    covariance: Float[Array, " *batch state state"]
    cost: Float[Array, " *batch"]
    iterations: Int[Array, " *batch"]
    outcome: Int[Array, " *batch"]
    cost_history: Float[Array, " *batch iteration"]
    """Of the best state after each iteration, then NaN. It is empty unless it was asked for."""
    last_step: Float[Array, " *batch state"]
    """The undamped step that ends a converged search; it has no derivative. The model was last
    evaluated at `state - last_step`."""


def solve_scaled(
    matrix: Float[Array, "state state"], right: Float[Array, "state column"], damping: Array | float
) -> Float[Array, "state column"]:
    """Solve (M + damping diag(M)) x = right, scaled to a unit diagonal so units cannot matter."""
    scale = jax.lax.rsqrt(jnp.diag(matrix))[:, None]
    scaled = scale * matrix * scale.T + jnp.diag(jnp.broadcast_to(damping, scale.size))
    return scale * solve_positive(scaled, scale * right)


Linearise = Callable[[Array], NormalEquations]


class _Policy(NamedTuple):
    max_iterations: int
    tolerance: float | None
    cost_tolerance: float | None
    damping: float | None
    caution: float
    history: bool
    true_hessian: bool


def levenberg_marquardt(
    linearise: Linearise,
    start: Float[Array, " state"],
    *,
    max_iterations: int,
    tolerance: float | None,
    cost_tolerance: float | None = None,
    damping: float | None = 0.0,
    caution: float = 0.0,
    history: bool = False,
    true_hessian: bool = True,
) -> Solution:
    """Minimise a sum of squares, with Marquardt's scaling of the damping.

    The iteration has converged when each tolerance that is given is met. A last, undamped step
    is then taken without another call of the model, so `cost` is a prediction, and `covariance`
    is that before the step. Two things are left to the caller; `solve` checks both.

    - The last step is short against the uncertainty. Where the model is nearly flat, as for a
      saturated absorber, that can be a long way, and the model may not fit at its end. The
      covariance is then large too. If you evaluate a new one at `state`, check the cost there.
    - A singular Hessian may pass for a regular one by rounding. The variances are then huge, but
      a gain or a noise covariance made from them can be small and wrong.

    The solution is differentiated implicitly, in whatever `linearise` closes over. That of a
    failure has the derivative zero, so that it cannot spoil a sum over a batch.

    Args:
        linearise: Gives the normal equations at a state. Taking these, not residuals, lets a
            model use its structure and never hold its Jacobian.
        start: The first guess.
        max_iterations: Most calls of `linearise`.
        tolerance: On dx' S^-1 dx of the undamped step dx, S being the covariance of the state
            (Rodgers 2000, equation 5.29); 0.01 means a tenth of the uncertainty.
        cost_tolerance: On the last change of the cost and on the next one, over the cost or
            one, whichever is more.
        damping: Of the first step. With None, every Gauss-Newton step is taken, even uphill.
        caution: This times dx' S^-1 dx is added to the diagonal of the Hessian, for a state
            of order one. It fades near the minimum. Steps are then kept to order one too.
        history: Keep the cost after each iteration.
        true_hessian: Without it, derivatives use Gauss-Newton's, as Rodgers's gain does. They are
            then exact only where the residuals vanish, but need no second derivative of the model.
    """
    require_float64()
    start = jax.lax.stop_gradient(start)
    policy = _Policy(
        max_iterations, tolerance, cost_tolerance, damping, caution, history, true_hessian
    )
    return _minimise(eqx.filter_closure_convert(linearise, start), start, policy=policy)


class _Search(NamedTuple):
    state: Array
    equations: NormalEquations
    trial: Array
    damping: Array
    marquardt_scale: Array
    """The largest diagonal of the Hessian so far, which scales the damping (More 1978)."""
    iterations: Array
    converged: Array
    cost_history: Array


def _judge(search: _Search, cost: Array) -> tuple[Array, Array]:
    """Whether to accept the trial that has this cost, and the next damping."""
    move, (old_cost, gradient, hessian) = search.trial - search.state, search.equations
    squared_length = move @ hessian @ move
    promised = 2 * gradient @ move - squared_length
    # Close to the minimum the gradient still points the way, but the cost is all rounding.
    in_rounding = jnp.maximum(promised, cost - old_cost) < _COST_ROUNDING * old_cost
    gain = jnp.where(in_rounding, 1.0, (old_cost - cost) / promised)
    # This much damping halves the last step, however ill-conditioned the problem is.
    halving = squared_length / (move**2 @ search.marquardt_scale)
    eased = jnp.where(gain > _GOOD_GAIN, search.damping / 10, search.damping)
    return gain >= 0, jnp.where(gain > _POOR_GAIN, eased, 4 * search.damping + halving)


def _iterate(linearise: Linearise, policy: _Policy, search: _Search) -> _Search:
    tried = linearise(search.trial)
    better, damping = _judge(search, tried.cost)
    unjudged = (search.iterations == 0) | (policy.damping is None)
    damping = jnp.where(unjudged, policy.damping or 0.0, damping)
    state, equations = jax.tree.map(
        lambda new, old: jnp.where(better | unjudged, new, old),
        (search.trial, tried),
        (search.state, search.equations),
    )
    marquardt_scale = jnp.maximum(search.marquardt_scale, jnp.diag(equations.hessian))
    extra = damping * marquardt_scale / jnp.diag(equations.hessian)
    undamped, step = jax.vmap(solve_scaled, (None, None, 0))(
        equations.hessian, equations.gradient[:, None], jnp.outer(jnp.array([0.0, 1.0]), extra)
    )[..., 0]
    remaining, converged = equations.gradient @ undamped, jnp.isfinite(equations.cost)
    if policy.caution:
        held = equations.hessian + policy.caution * remaining * jnp.eye(step.size)
        step = solve_scaled(
            held, equations.gradient[:, None], damping * marquardt_scale / jnp.diag(held)
        )[:, 0]
        step *= jax.lax.rsqrt(jnp.maximum(step @ step / (_LONGEST_STEP**2 * step.size), 1.0))
    if policy.tolerance is not None:
        converged &= remaining < policy.tolerance
    if policy.cost_tolerance is not None:
        change = jnp.maximum(jnp.abs(search.equations.cost - tried.cost), remaining)
        converged &= change < policy.cost_tolerance * jnp.maximum(equations.cost, 1.0)
    costs = search.cost_history
    if policy.history:
        costs = costs.at[search.iterations].set(equations.cost)
    return _Search(
        state,
        equations,
        state + step,
        damping,
        marquardt_scale,
        search.iterations + 1,
        converged,
        costs,
    )


@eqx.filter_custom_jvp
def _minimise(linearise: Linearise, start: Array, *, policy: _Policy) -> Solution:
    def unfinished(search: _Search) -> Array:
        hopeless = (search.iterations > 0) & ~jnp.isfinite(search.trial).all()
        return (search.iterations < policy.max_iterations) & ~search.converged & ~hopeless

    # The first pass of the loop evaluates the start, so that `linearise` is compiled once.
    blank = NormalEquations(jnp.asarray(jnp.inf), jnp.zeros_like(start), jnp.eye(start.size))
    first = _Search(
        state=start,
        equations=blank,
        trial=start,
        damping=jnp.zeros(()),
        marquardt_scale=jnp.zeros_like(start),
        iterations=jnp.asarray(0),
        converged=jnp.asarray(False),
        cost_history=jnp.full(policy.max_iterations if policy.history else 0, jnp.nan),
    )
    last = jax.lax.while_loop(unfinished, lambda now: _iterate(linearise, policy, now), first)

    cost, gradient, hessian = last.equations
    covariance = solve_scaled(hessian, jnp.eye(start.size), 0.0)
    finite = jnp.isfinite(cost) & jnp.isfinite(covariance).all()
    converged = finite & last.converged
    step = jnp.where(converged, covariance @ gradient, 0.0)
    failure = jnp.where(finite, Outcome.STEP_LIMIT.value, Outcome.NOT_FINITE.value)
    return Solution(
        state=last.state + step,
        covariance=covariance,
        cost=jnp.maximum(cost - gradient @ step, 0.0),
        iterations=last.iterations,
        outcome=jnp.where(converged, Outcome.CONVERGED.value, failure),
        cost_history=last.cost_history,
        last_step=step,
    )


@_minimise.def_jvp
def _follow_minimum(primals: Any, tangents: Any, *, policy: _Policy) -> tuple[Solution, Solution]:
    """The gradient of the cost stays zero, so the state moves by -Hessian^-1 d(gradient).

    The Hessian is the true one; Gauss-Newton's lacks the term in the residuals. The two are close,
    so after whitening with the latter, conjugate gradients need only a few products.
    """
    (linearise, start), (change, _) = primals, tangents
    solution = _minimise(linearise, start, policy=policy)
    good, unit = solution.outcome == Outcome.CONVERGED.value, jnp.eye(start.size)
    state = jnp.where(good, solution.state, start)
    change = jax.tree.map(lambda leaf: jnp.where(good, leaf, 0.0), change)

    def cost_gradient(function: Linearise, at: Array = state) -> Array:
        return jax.grad(lambda x: function(x).cost)(at)

    covariance = jnp.where(good, solution.covariance, unit)
    if policy.true_hessian:
        root = cholesky(covariance)
        _, along = jax.linearize(lambda at: cost_gradient(linearise, at), state)
        _, push = eqx.filter_jvp(cost_gradient, (linearise,), (change,))
        white_move = jax.lax.custom_linear_solve(
            lambda white: jnp.where(good, root.T @ along(root @ white), white),
            jnp.where(good, -root.T @ push, 0.0),
            lambda product, right: cg(product, right, tol=_DERIVATIVE_ACCURACY)[0],
            symmetric=True,
        )
        move = root @ white_move
        _, equations = eqx.filter_jvp(lambda f, x: f(x), (linearise, state), (change, move))
    else:
        _, equations = eqx.filter_jvp(lambda f: f(state), (linearise,), (change,))
        move = covariance @ equations.gradient
    moved = move, -covariance @ equations.hessian @ covariance, equations.cost
    tangents = [jnp.where(good, x, 0.0) for x in moved]
    held = map(jnp.zeros_like, (solution.cost_history, solution.last_step))
    return solution, Solution._make([*tangents, None, None, *held])
