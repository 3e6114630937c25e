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
