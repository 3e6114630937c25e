"""`solve`: the maximum a posteriori state and its characterisation (Rodgers 2000, chapters 2-5).

For the measurement vector y with the noise covariance Se, the forward model F, and the a priori
state xa with the covariance Sa, the state vector x minimises the cost

    (y - F(x))' Se^-1 (y - F(x)) + (x - xa)' Sa^-1 (x - xa).

The search runs in the free coordinates of `priors.py`. With the weighting functions K = dF/dx,
evaluated again at the solution, the estimate has

    the posterior covariance    S = (K' Se^-1 K + Sa^-1)^-1
    the gain                    G = S K' Se^-1
    the averaging kernel        A = G K
    the information content     log2(det Sa / det S) / 2 bits.

Its error budget has the terms

    noise                       G Se G'
    smoothing                   (A - I) Sa (A - I)' = S Sa^-1 S
    each parameter b            G Kb Sb Kb' G', with Kb = dF/db and the covariance Sb of b.

The first two sum to S. All of this holds as far as F is linear within the errors.
"""

from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaincc
from jaxtyping import Array, ArrayLike, Float, PyTree

from gomosjax._base.errors import InputError
from gomosjax.oe.estimate import Estimate
from gomosjax.oe.levenberg_marquardt import (
    NormalEquations,
    Solution,
    levenberg_marquardt,
    solve_scaled,
)
from gomosjax.oe.linalg import log_determinant
from gomosjax.oe.posterior import Posterior
from gomosjax.oe.problem import Problem, differentiate
from gomosjax.oe.status import Status

_METHODS = ("levenberg-marquardt", "gauss-newton")
_MOST_VARIANCE_INFLATION = 1e13  # rounding errors of 1e-16 in the Hessian grow by this factor


@eqx.filter_jit
def solve(
    problem: Problem,
    *,
    start: PyTree[ArrayLike] | None = None,
    method: Literal["levenberg-marquardt", "gauss-newton"] = "levenberg-marquardt",
    damping: float = 0.0,
    caution: float = 0.0,
    max_iterations: int = 30,
    step_tolerance: float | None = 0.01,
    cost_tolerance: float | None = None,
) -> Estimate:
    """Minimise the cost of a problem. A failure is reported in `status`; nothing is raised.

    The result can be differentiated in anything that the problem was made from. The derivative
    is that of the exact minimum, not of the iterations, and is zero for a failure.

    Args:
        problem: What to solve. For a batch, make it inside a function and `jax.vmap` that.
        start: The first guess, built like the prior; by default the prior mean.
        method: Gauss-Newton takes every step in full. Levenberg-Marquardt damps them as needed.
        damping: The Marquardt parameter of the first step, relative to the diagonal of the Hessian.
            Try 1 to 100 from a poor first guess.
        caution: While far from the minimum, trust the measurement less: this share of the misfit
            that the next step would remove counts as noise, and no step goes much beyond one
            prior sigma. Try 0.5 if the noise is much smaller than the model's nonlinearity. Every
            element needs a prior covariance. It does not move the minimum.
        max_iterations: Most evaluations of the Jacobian in the search.
        step_tolerance: Converge when the squared length of the next step, in units of the
            posterior uncertainty, is below this (Rodgers, equation 5.29).
        cost_tolerance: Converge when the relative change of the cost is below this. If both
            tolerances are given, both must be met.
    """
    if method not in _METHODS:
        raise InputError(f"method must be {' or '.join(_METHODS)}, not {method!r}")
    given = [value for value in (step_tolerance, cost_tolerance) if value is not None]
    if not given or min(given) <= 0 or max_iterations < 1:
        raise InputError("max_iterations, and one or both of the tolerances, must be positive")
    for name, value in (("damping", damping), ("caution", caution)):
        if not value >= 0:
            raise InputError(f"{name} must be zero or more, not {value}")
    # NaN would reach the derivatives of whatever the problems of a batch share.
    known = jnp.isfinite(problem.measurement)
    measured = (known | ~problem.mask).all()
    cleaned = jnp.where(known, problem.measurement, 0.0)
    problem = eqx.tree_at(lambda tree: tree.measurement, problem, cleaned)
    space, precision = problem.space, problem.space.precision()

    def linearise(free: Array) -> NormalEquations:
        flat, prior_misfit = space.from_free(free), space.residual(free)
        model, jacobian = problem.linearised(flat)
        misfit = problem.misfit(model)
        rows = problem.whiten(jacobian) @ jax.jacfwd(space.from_free)(free)
        return NormalEquations(
            misfit @ misfit + prior_misfit @ prior_misfit,
            jnp.where(measured, misfit @ rows - precision @ free, jnp.nan),
            rows.T @ rows + precision,
        )

    first = problem.origin if start is None else space.to_free(start)
    solution = levenberg_marquardt(
        linearise,
        first,
        max_iterations=max_iterations,
        tolerance=step_tolerance,
        cost_tolerance=cost_tolerance,
        damping=damping if method == _METHODS[0] else None,
        caution=caution / problem.measurement.size,
        history=True,
    )
    status = jnp.where(measured, solution.outcome, Status.NOT_FINITE.value)
    status = jnp.where(problem.mask.any(), status, Status.NO_MEASUREMENTS.value)
    faults = {Status.BAD_PRIOR: problem.prior_faults(), Status.BAD_NOISE: problem.noise_faults()}
    for code, found in faults.items():
        status = jnp.where(jnp.stack(list(found.values())).any(), code.value, status)
    free = jnp.where(status == Status.CONVERGED.value, solution.state, jax.lax.stop_gradient(first))
    search = jax.lax.stop_gradient(solution)
    highest_cost = _highest_final_cost(search, problem.mask.sum(), cost_tolerance)
    return _characterise(problem, free, status, search, highest_cost)


def _highest_final_cost(search: Solution, samples: Array, cost_tolerance: float | None) -> Array:
    """The cost above which the search's last step, which it did not evaluate, has overshot.

    That step may raise the cost by one, which is one standard deviation, and by as much as it
    promised to lower it. Both are scaled up by the chi-square per sample of a poor fit, whose
    Gauss-Newton steps are less exact. A rise within the tolerance on the cost is allowed too.
    """
    accepted = search.cost_history[search.iterations - 1]
    promised = accepted - search.cost
    rise = (1 + promised) * jnp.maximum(accepted / samples, 1.0)
    return accepted + rise + (cost_tolerance or 0.0) * accepted


def _is_determined(hessian: Array, covariance: Array) -> Array:
    """Whether the covariance is more than rounding, which can let a singular Hessian be inverted.

    The sum of the variance inflation factors S_ii H_ii is at least one over the least eigenvalue
    of the Hessian scaled to a unit diagonal. It depends on no unit, nor on a prior's width as such.
    """
    inflation = jnp.diag(covariance) @ jnp.diag(hessian)
    return jnp.isfinite(covariance).all() & (inflation < _MOST_VARIANCE_INFLATION)


def _characterise(
    problem: Problem, free: Array, status: Array, search: Solution, highest_cost: Array
) -> Estimate:
    """Evaluate the model at the final state, check that state, and give its error budget."""
    space, precision = problem.space, problem.space.precision()
    flat, to_state = space.from_free(free), jax.jacfwd(space.from_free)(free)
    model, jacobian = problem.linearised(flat)
    white, transpose = jax.vjp(lambda matrix: problem.whiten(matrix), jacobian)
    rows = white @ to_state
    hessian = rows.T @ rows + precision
    free_covariance = solve_scaled(hessian, jnp.eye(free.size), 0.0)
    posterior = Posterior.of(free_covariance, precision, white, to_state)
    gain = transpose(posterior.white_gain.T)[0].T
    errors = {"noise": posterior.noise_covariance, "smoothing": posterior.smoothing_covariance}
    for name, terms in problem.parameter_errors.items():
        errors[name] = terms.project(gain @ _parameter_jacobian(problem, flat, name))

    unconstrained = sum(element.unconstrained for element in space.elements)
    bits = jnp.asarray(jnp.inf)
    if not unconstrained:
        bits = (log_determinant(hessian) - log_determinant(precision)) / np.log(4)
    chi_square = jnp.sum(problem.misfit(model) ** 2)
    cost = chi_square + jnp.sum(space.residual(free) ** 2)
    freedom = problem.mask.sum() - unconstrained
    results = {
        "state": space.unflatten(flat),
        "errors": errors,
        "averaging_kernel": posterior.averaging_kernel,
        "gain": gain,
        "jacobian": jacobian,
        "fitted": jnp.where(problem.mask, model.reshape(problem.mask.shape), jnp.nan),
        "chi_square": chi_square,
        "cost": cost,
        "p_value": gammaincc(freedom / 2, cost / 2),
        "information_bits": bits,
        "free": free,
        "free_covariance": free_covariance,
    }
    converged = status == Status.CONVERGED.value
    overshot = converged & ~(cost <= highest_cost)
    finite = jnp.isfinite(cost) & _is_determined(hessian, free_covariance)
    status = jnp.where(overshot, Status.STEP_LIMIT.value, status)
    status = jnp.where(converged & ~finite, Status.NOT_FINITE.value, status)
    good = status == Status.CONVERGED.value
    results = jax.tree.map(lambda array: jnp.where(good, array, jnp.nan), results)
    best = jnp.where(overshot, search.state - search.last_step, search.state)
    return Estimate(
        status=status,
        iterations=search.iterations,
        last_state=jax.lax.stop_gradient(space.unflatten(space.from_free(best))),
        cost_history=search.cost_history,
        space=space.labels_only(),
        **results,
    )


def _parameter_jacobian(problem: Problem, flat: Array, name: str) -> Float[Array, "sample size"]:
    value = jnp.asarray(problem.parameters[name], dtype=float)

    def model(changed: Array) -> Array:
        parameters = {**problem.parameters, name: changed.reshape(value.shape)}
        values = problem.forward(problem.space.unflatten(flat), parameters)
        return jnp.where(problem.mask, values, 0.0).ravel()

    return differentiate(model, value.ravel(), "auto")[1]
