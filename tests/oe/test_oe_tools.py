"""Derivatives of estimates, the linearity test, channel selection, optax and BlackJAX."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from support import KERNEL, LEVEL_KM, MEAN, absorption, correlated, draw_case

from gomosjax import InputError, oe

SAMPLES = len(KERNEL)
PRIOR = oe.Prior(MEAN, oe.exponential(0.3 * MEAN, LEVEL_KM, 6.0))


@pytest.mark.slow
def test_implicit_derivatives_match_finite_differences(measured):
    inputs = {
        # A poor fit, so that the curvature is not the Hessian.
        "measurement": draw_case(0)[1] + 0.03 * np.sin(3.0 * np.arange(SAMPLES)),
        "kernel": KERNEL, "offset": 0.01, "mean": MEAN, "sigma": 0.3, "length": 6.0,
        "bands": 1e-4 * np.array([[1.0], [0.3]]) * np.ones(SAMPLES),
        "patterns": np.full((1, SAMPLES), 0.01),
    }  # fmt: skip

    def retrieve(given):
        covariance = oe.exponential(given["sigma"] * given["mean"], LEVEL_KM, given["length"])
        problem = oe.Problem(
            lambda state, offset: jnp.exp(-given["kernel"] @ state / 4) + offset,
            given["measurement"],
            oe.banded(given["bands"]) + oe.patterns(given["patterns"]),
            oe.Prior(given["mean"], covariance, log=True),
            parameters=given["offset"],
        )
        result = oe.solve(problem, step_tolerance=1e-18, max_iterations=99)
        return result.state, result.uncertainty, result.degrees_of_freedom

    random, worst = np.random.default_rng(0), 0.0
    push = jax.jit(lambda change: jax.jvp(retrieve, (inputs,), (change,))[1])
    gradient, retrieve = (
        jax.jit(jax.grad(lambda x: retrieve(x)[0].sum()))(inputs),
        jax.jit(retrieve),
    )
    for name, value in inputs.items():
        change = {key: 0 * other for key, other in inputs.items()}
        change[name] = value * random.normal(size=np.shape(value))
        up, down = (
            retrieve(inputs | {name: value + step * change[name]}) for step in (1e-5, -1e-5)
        )
        for found, high, low in zip(push(change), up, down, strict=True):
            worst = max(worst, np.abs(found - (high - low) / 2e-5).max() / np.abs(found).max())
        assert_allclose(np.sum(gradient[name] * change[name]), push(change)[0].sum(), rtol=1e-9)
    measured(f"within {worst:.0e}")
    assert worst < 2e-7


def test_nonlinearity_of_a_parabola():
    problem = oe.Problem(lambda x: x + 3 * x**2, 0.0, oe.diagonal(0.1), oe.Prior(0.0))
    # One sigma is 0.1, which bends the model by 0.03.
    assert_allclose(oe.nonlinearity(problem, oe.solve(problem)), (0.03 / 0.1) ** 2)


def test_nonlinearity_of_a_product_among_many_elements():
    prior = oe.Prior(np.zeros(30), oe.diagonal(1.0))
    problem = oe.Problem(lambda x: x[3] * x[17], 0.0, oe.diagonal(0.1), prior)
    # One sigma along the diagonal of the two gives the product 1/2.
    assert_allclose(oe.nonlinearity(problem, oe.solve(problem)), (0.5 / 0.1) ** 2, rtol=0.05)


@pytest.mark.parametrize("shape", [(SAMPLES,), (3, SAMPLES // 3)])
def test_channels_are_those_of_an_exhaustive_greedy_search(shape):
    sigma = np.random.default_rng(0).uniform(0.05, 0.2, SAMPLES)
    forward = lambda state: (KERNEL @ state).reshape(shape)  # noqa: E731
    problem = oe.Problem(forward, np.zeros(shape), oe.diagonal(sigma.reshape(shape)), PRIOR)

    def bits(channels):
        rows = (KERNEL / sigma[:, None])[np.isin(np.arange(SAMPLES) % shape[-1], channels)]
        signal = rows @ correlated(0.3 * MEAN, LEVEL_KM, 6) @ rows.T
        return np.log2(np.linalg.det(np.eye(len(rows)) + signal)) / 2

    chosen = []
    for _ in range(6):
        chosen.append(max(set(range(shape[-1])) - set(chosen), key=lambda c: bits([*chosen, c])))
    selection = oe.select_channels(problem, 6)
    assert list(selection.channels) == chosen
    assert_allclose(selection.information_bits.sum(), bits(chosen), rtol=1e-10)
    with pytest.raises(InputError, match="count must be from 1"):
        oe.select_channels(problem, 31)


@pytest.mark.parametrize("optimizer", [None, optax.adam(0.03)])
def test_optax_finds_the_same_minimum(optimizer):
    problem = oe.Problem(absorption, draw_case(0)[1], oe.diagonal(0.01), PRIOR)
    minimum = oe.minimise(problem.cost, problem.origin, optimizer, max_iterations=5000)
    expected = oe.solve(problem, step_tolerance=1e-12)
    assert minimum.status == oe.Status.CONVERGED
    assert (
        np.abs((problem.to_state(minimum.position) - expected.state) / expected.uncertainty).max()
        < 0.005
    )


def test_optax_solves_a_state_whose_jacobian_would_take_300_gb():
    size = 200_000
    y = np.random.default_rng(0).normal(size=size)
    prior = oe.Prior(np.zeros(size), oe.diagonal(1.0))
    problem = oe.Problem(lambda x: x + jnp.roll(x, 1), y, oe.diagonal(0.5), prior)
    minimum = oe.minimise(problem.cost, problem.origin)
    response = 1 + np.exp(-2j * np.pi * np.fft.fftfreq(size))
    wiener = np.fft.ifft(np.fft.fft(y) * response.conj() / (np.abs(response) ** 2 + 0.25)).real
    assert_allclose(problem.to_state(minimum.position), wiener, atol=1e-3)
    assert (
        oe.minimise(problem.cost, problem.origin, max_iterations=2).status == oe.Status.STEP_LIMIT
    )


def test_blackjax_samples_the_linear_posterior():
    blackjax = pytest.importorskip("blackjax", reason="needs the sampling extra")
    y = KERNEL @ draw_case(0)[0]
    problem = oe.Problem(lambda state: KERNEL @ state, y, oe.diagonal(0.1), PRIOR)
    result = oe.solve(problem)
    sampler = blackjax.nuts(problem.log_posterior, 0.5, result.free_covariance)

    def step(state, key):
        state, _ = sampler.step(key, state)
        return state, problem.to_state(state.position)

    _, draws = jax.lax.scan(
        step, sampler.init(result.free), jax.random.split(jax.random.key(0), 8000)
    )
    assert_allclose((draws.mean(axis=0) - result.state) / result.uncertainty, 0, atol=0.05)
    assert_allclose(draws.std(axis=0), result.uncertainty, rtol=0.05)
