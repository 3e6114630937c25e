import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from gomosjax import InputError, oe

KM = np.arange(40.0)
JACOBIAN = np.exp(-(((KM - np.arange(3, 40, 5)[:, None]) / 4) ** 2))
MEASURED = JACOBIAN @ np.sin(KM / 6)


def linear(covariance, **settings):
    prior = oe.Prior(jnp.zeros(KM.size), oe.dense(covariance))
    return oe.Problem(lambda x: JACOBIAN @ x, MEASURED, oe.diagonal(0.1), prior, **settings)


def gaussian(length_km):
    return jnp.exp(-0.5 * ((KM[:, None] - KM[None]) / length_km) ** 2)


@pytest.mark.parametrize("sigma", [np.ones(40), 1.0 * (KM > 5)], ids=["smooth", "partly fixed"])
def test_a_singular_prior_gives_the_closed_form(sigma):
    covariance = np.outer(sigma, sigma) * np.asarray(gaussian(6.0))
    assert np.linalg.matrix_rank(covariance) < 30
    spread = JACOBIAN @ covariance @ JACOBIAN.T + 0.01 * np.eye(len(JACOBIAN))
    gain = np.linalg.solve(spread, JACOBIAN @ covariance).T
    found = oe.solve(linear(covariance), start=0.1 * sigma)
    assert_allclose(found.state, gain @ MEASURED, atol=1e-6)
    assert_allclose(found.averaging_kernel, gain @ JACOBIAN, atol=1e-6)
    assert_allclose(found.covariance, covariance - gain @ JACOBIAN @ covariance, atol=1e-6)


@pytest.mark.slow
def test_a_singular_prior_can_be_differentiated_in_its_length():
    def first(length_km):
        return oe.solve(linear(gaussian(length_km))).state[0]

    expected = (first(6.001) - first(5.999)) / 0.002
    assert_allclose(jax.grad(first)(6.0), expected, rtol=1e-4)


def test_an_indefinite_prior_is_still_refused():
    with pytest.raises(InputError, match="prior covariance of state"):
        linear(gaussian(6.0) - 1e-6 * np.eye(KM.size))


def test_a_fit_of_nothing_has_not_converged():
    masks = jnp.array([[False] * 8, [True] + [False] * 7])
    found = jax.vmap(lambda mask: oe.solve(linear(np.eye(KM.size), mask=mask)))(masks)
    assert found.status.tolist() == [oe.Status.NO_MEASUREMENTS, oe.Status.CONVERGED]
    assert np.isnan(found.state[0]).all() and np.isfinite(found.state[1]).all()


def test_a_failed_search_can_be_looked_at_and_continued():
    problem = oe.Problem(jnp.exp, jnp.array([0.01]), oe.diagonal(1e-4), oe.Prior(jnp.array([2.0])))
    stopped = oe.solve(problem, max_iterations=3)
    assert stopped.status == oe.Status.STEP_LIMIT and np.isnan(stopped.state).all()
    assert stopped.cost_history[0] == pytest.approx(((np.exp(2) - 0.01) / 1e-4) ** 2)
    assert stopped.cost_history[-1] == pytest.approx(
        ((np.exp(stopped.last_state[0]) - 0.01) / 1e-4) ** 2
    )

    found = oe.solve(problem, start=stopped.last_state)
    assert_allclose([found.state, found.last_state], np.log(0.01), atol=1e-4)
    costs = found.to_xarray().cost_history.values
    assert (
        np.isfinite(costs).sum() == found.iterations
        and (np.diff(costs[: found.iterations]) < 0).all()
    )


def test_a_state_that_nothing_determines_has_not_converged():
    time = np.linspace(0, 1, 20)

    def fit(slope, bend):
        jacobian = jnp.stack([time, slope * time + 1 + bend * time**2, np.ones(20)], axis=1)
        measured, prior = jacobian @ np.array([1.0, 2, 3]), oe.Prior(np.zeros(3))
        found = oe.solve(oe.Problem(lambda x: jacobian @ x, measured, oe.diagonal(0.01), prior))
        return found.status, found.uncertainty, jacobian

    # Cholesky's factorisation succeeds by rounding for some of the slopes.
    slopes, bends = np.r_[np.linspace(0.3, 5, 31), 1.0], np.r_[np.zeros(31), 1e-4]
    status, sigma, jacobian = jax.vmap(fit)(slopes, bends)
    assert status.tolist() == [oe.Status.NOT_FINITE] * 31 + [oe.Status.CONVERGED]
    expected = 0.01 * np.linalg.norm(np.linalg.pinv(jacobian[-1]), axis=1)
    assert_allclose(sigma[-1], expected, rtol=1e-3)


def test_a_last_step_that_overshoots_has_not_converged():
    def fit(measured):
        problem = oe.Problem(lambda x: jnp.exp(-x), measured, oe.diagonal(0.01), oe.Prior(10.0))
        return oe.solve(problem)

    # At 10 the model is so flat that a tenth of a standard deviation leads to -8.8.
    found = jax.vmap(fit)(jnp.array([9e-4, 1e-4, 0.5]))
    assert found.status.tolist() == [oe.Status.STEP_LIMIT] + [oe.Status.CONVERGED] * 2
    assert np.isnan(found.state[0]) and found.last_state[0] == pytest.approx(10.0)


def test_a_parameter_may_have_no_variance_but_not_a_negative_one():
    def problem(variances):
        return oe.Problem(
            lambda x, parameters: x + parameters["offset"],
            np.ones(2),
            oe.diagonal(1.0),
            oe.Prior(np.zeros(2)),
            parameters={"offset": np.zeros(2)},
            parameter_errors={"offset": oe.banded(np.array([variances]))},
        )

    problem([1.0, 0.0])
    with pytest.raises(InputError, match="covariance of offset"):
        problem([1.0, -0.99])
