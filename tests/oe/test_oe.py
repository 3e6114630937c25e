"""Optimal estimation against closed forms, another code, and random draws."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.linalg import inv
from numpy.testing import assert_allclose
from scipy import linalg, stats
from support import KERNEL, LEVEL_KM, MEAN, absorption, correlated, draw_case

from gomosjax import InputError, oe

SAMPLES, LEVELS = KERNEL.shape
RANDOM = np.random.default_rng(1)
SIGMA, VECTORS = RANDOM.uniform(0.05, 0.1, SAMPLES), RANDOM.normal(0, 0.2, (2, SAMPLES))
BANDS = 0.01 * np.array([[1.0], [0.4], [0.1]]) * np.ones(SAMPLES)
BANDED = 0.01 * linalg.toeplitz(np.r_[1, 0.4, 0.1, np.zeros(SAMPLES - 3)])
DENSE = correlated(SIGMA, np.arange(SAMPLES), 3)
NOISES = {
    "diagonal": (oe.diagonal(SIGMA), np.diag(SIGMA**2)),
    "banded": (oe.banded(BANDS) + oe.diagonal(0.1), BANDED + 0.01 * np.eye(SAMPLES)),
    "low rank": (oe.patterns(VECTORS) + oe.banded(BANDS), BANDED + VECTORS.T @ VECTORS),
    "dense": (oe.dense(DENSE) + oe.banded(BANDS), DENSE + BANDED),
}
Y = KERNEL @ (1.2 * MEAN) + RANDOM.normal(0, 0.1, SAMPLES)
PRIOR_MATRIX = correlated(0.3 * MEAN, LEVEL_KM, 6)
PRIOR = oe.Prior(MEAN, oe.exponential(0.3 * MEAN, LEVEL_KM, 6.0), position=LEVEL_KM, units="ppmv")
NOISE, NOISE_MATRIX = NOISES["diagonal"]


def linear(state):
    return KERNEL @ state


def assert_close(found, expected):
    assert_allclose(found, expected, rtol=0, atol=1e-10 * np.abs(expected).max())


def assert_closed_form(result, noise, prior, kept=slice(None)):
    """Rodgers's m-form, which needs no inverse of the prior covariance."""
    kernel, noise = KERNEL[kept], noise[kept][:, kept]
    gain = prior @ kernel.T @ inv(kernel @ prior @ kernel.T + noise)
    misfit, loss = (Y - KERNEL @ MEAN)[kept], gain @ kernel - np.eye(LEVELS)
    assert_close(result.state, MEAN + gain @ misfit)
    assert_close(result.covariance, gain @ noise @ gain.T + loss @ prior @ loss.T)
    assert_close(result.averaging_kernel, gain @ kernel)
    assert_close(np.asarray(result.gain)[:, kept], gain)
    assert_close(result.errors["noise"], gain @ noise @ gain.T)
    assert_close(result.information_bits, -np.log2(np.linalg.det(-loss)) / 2)
    cost = misfit @ inv(kernel @ prior @ kernel.T + noise) @ misfit
    assert_close(result.cost, cost)
    assert_allclose(result.p_value, stats.chi2.sf(cost, misfit.size), rtol=1e-8)


@pytest.mark.parametrize("kind", NOISES)
def test_linear_problem_has_the_closed_form_with_and_without_a_mask(kind):
    noise, matrix = NOISES[kind]
    assert_closed_form(oe.solve(oe.Problem(linear, Y, noise, PRIOR)), matrix, PRIOR_MATRIX)
    mask = np.arange(SAMPLES) % 7 != 2
    result = oe.solve(oe.Problem(linear, np.where(mask, Y, np.nan), noise, PRIOR, mask=mask))
    assert_closed_form(result, matrix, PRIOR_MATRIX, mask)
    assert not result.gain[:, ~mask].any()


def test_priors_compose():
    shapes = np.array([MEAN, MEAN * LEVEL_KM / 30]) / 5
    log_pressure = np.log10(1e3 * np.exp(-LEVEL_KM / 7))
    covariance = oe.exponential(0.3 * MEAN, log_pressure, 0.3) + oe.patterns(shapes)
    smoothness = oe.tikhonov(MEAN, LEVEL_KM, 5.0) + oe.tikhonov(2.0, LEVEL_KM, 9.0, order=1)
    step = np.diff(LEVEL_KM)[0]
    second, first = np.diff(np.diag(1 / MEAN), 2, axis=0), np.diff(np.eye(LEVELS) / 2, axis=0)
    penalty = (5 / step) ** 3 * second.T @ second + 9 / step * first.T @ first
    matrix = inv(inv(correlated(0.3 * MEAN, log_pressure, 0.3) + shapes.T @ shapes) + penalty)
    for prior, expected in [
        (oe.Prior(MEAN, covariance, smoothness=smoothness), matrix),
        (oe.Prior(MEAN, oe.patterns(shapes)), shapes.T @ shapes),
        (oe.Prior(MEAN, smoothness=smoothness), inv(penalty)),
    ]:
        result = oe.solve(oe.Problem(linear, Y, NOISE, prior))
        if prior.covariance is not None:
            assert_closed_form(result, NOISE_MATRIX, expected)
    assert_close(result.covariance, inv(KERNEL.T @ inv(NOISE_MATRIX) @ KERNEL + penalty))


def test_named_state_in_any_units_with_any_jacobian():
    def forward(state):
        return KERNEL @ state["gas"]["ozone"] / 1e12 + state["offset"] * 1e9

    def rule(state):
        return {"gas": {"ozone": jnp.asarray(KERNEL) / 1e12}, "offset": jnp.full(SAMPLES, 1e9)}

    prior = {
        "gas": {"ozone": oe.Prior(1e12 * MEAN, oe.dense(1e24 * PRIOR_MATRIX))},
        "offset": oe.Prior(0.0, oe.diagonal(2e-10)),
    }
    # An offset in the state is the same as one in the noise.
    plain = oe.solve(oe.Problem(linear, Y, NOISE + oe.patterns(np.full((1, SAMPLES), 0.2)), PRIOR))
    for jacobian in ("forward", "reverse", rule):
        result = oe.solve(oe.Problem(forward, Y, NOISE, prior, jacobian=jacobian))
        assert_close(result.state["gas"]["ozone"], 1e12 * plain.state)
        assert_close(result.uncertainty["gas"]["ozone"], 1e12 * plain.uncertainty)
        assert_close(result.to_xarray().gas_ozone_degrees_of_freedom, plain.degrees_of_freedom)


@pytest.mark.filterwarnings("ignore")
def test_nonlinear_problem_matches_pyoptimalestimation(measured):
    peer = pytest.importorskip("pyOptimalEstimation", reason="needs the dev extra")
    _, y = draw_case(0)
    other = peer.optimalEstimation(
        [f"x{i}" for i in range(LEVELS)], MEAN, PRIOR_MATRIX,
        [f"y{i}" for i in range(SAMPLES)], y, 1e-4 * np.eye(SAMPLES),
        lambda x: np.exp(-KERNEL @ x.values / 4),
        perturbation=1e-6, convergenceFactor=1e10, verbose=False,
    )  # fmt: skip
    assert other.doRetrieval(maxIter=30)
    for method in ("gauss-newton", "levenberg-marquardt"):
        problem = oe.Problem(absorption, y, oe.diagonal(0.01), PRIOR)
        result = oe.solve(problem, method=method, step_tolerance=1e-12)
        pairs = [
            (result.state, other.x_op),
            (result.covariance, other.S_op),
            (result.averaging_kernel, other.A_i[other.convI]),
        ]
        worst = max(np.abs(a - np.asarray(b)).max() / np.abs(a).max() for a, b in pairs)
        measured(f"{method} within {worst:.0e}")
        assert worst < 2e-7


@pytest.mark.parametrize("limits", [{"log": True}, {"bounds": (0, 1)}, {"bounds": (-np.inf, 1)}])
def test_transformed_element_keeps_its_bounds_and_physical_errors(limits):
    def solve(y, sigma):
        prior = oe.Prior(0.5, oe.diagonal(sigma), **limits)
        return oe.solve(
            oe.Problem(lambda x: x, y, oe.diagonal(0.01), prior),
            max_iterations=99,
            step_tolerance=1e-9,
        )

    lower, upper = limits.get("bounds", (0, np.inf))
    for y in (-0.1, 1.1):
        x = np.linspace(max(lower, -1), min(upper, 2), 300_001)[1:-1]
        # The transformed element over its slope at the mean.
        logs = [
            sign * np.log((x - end) / (0.5 - end))
            for sign, end in ((1, lower), (-1, upper))
            if np.isfinite(end)
        ]
        cost = ((x - y) / 0.01) ** 2 + (np.mean(logs, axis=0) / 2 / 0.3) ** 2
        assert_allclose(solve(y, 0.3).state, x[cost.argmin()], atol=2e-5)
    # At the mean, the transform changes nothing to first order.
    assert_close(solve(0.5, 0.02).uncertainty, (0.01**-2 + 0.02**-2) ** -0.5)
    assert_allclose(solve(0.8, 3.0).uncertainty, 0.01, rtol=1e-3)


def test_damping_rescues_what_gauss_newton_loses_and_tolerances_combine():
    problem = oe.Problem(
        jnp.arctan, np.array([0.1, -0.1]), oe.diagonal(0.1), oe.Prior(np.full(2, 3.0))
    )
    assert oe.solve(problem, method="gauss-newton").status != oe.Status.CONVERGED
    assert_allclose(oe.solve(problem).state, np.tan([0.1, -0.1]), atol=1e-3)

    problem = oe.Problem(absorption, draw_case(0)[1], oe.diagonal(0.01), PRIOR)
    loose = oe.solve(problem, step_tolerance=None, cost_tolerance=0.5).iterations
    tight = oe.solve(problem, step_tolerance=None, cost_tolerance=1e-9).iterations
    assert loose < tight == oe.solve(problem, step_tolerance=9.0, cost_tolerance=1e-9).iterations
    assert oe.solve(problem, step_tolerance=1e-12, cost_tolerance=0.5).iterations > loose


def test_every_term_of_the_error_budget_matches_its_scatter(measured):
    def forward(state, parameters):
        return parameters["gain"] * absorption(state)

    @jax.jit
    @jax.vmap
    def retrieve(y):
        prior = oe.Prior(MEAN, oe.exponential(0.05 * MEAN, LEVEL_KM, 6.0), log=True)
        known = {"parameters": {"gain": 1.0}, "parameter_errors": {"gain": oe.diagonal(0.003)}}
        return oe.solve(oe.Problem(forward, y, oe.diagonal(0.002), prior, **known))

    random, count = np.random.default_rng(0), 2000
    truth = MEAN * np.exp(
        random.multivariate_normal(0 * MEAN, correlated(0.05 + 0 * MEAN, LEVEL_KM, 6), count)
    )
    noise, gain = random.normal(0, 0.002, (count, SAMPLES)), random.normal(1, 0.003, (count, 1))
    varied, fixed = jax.vmap(absorption)(truth), np.tile(absorption(MEAN), (count, 1))
    cases = {
        "noise": (fixed + noise, MEAN),
        "smoothing": (varied, truth),
        "gain": (gain * fixed, MEAN),
    }
    for source, (y, true) in cases.items():
        result = retrieve(y)
        ratio = np.std(np.asarray(result.state) - true, axis=0) / np.sqrt(
            np.diag(result.errors[source].mean(0))
        )
        measured(f"{source} {ratio.min():.2f}-{ratio.max():.2f}")
        assert_allclose(ratio, 1, atol=0.07)
    result = retrieve(gain * varied + noise)
    assert_allclose(np.std((result.state - truth) / result.uncertainty, axis=0), 1, atol=0.07)
    assert stats.kstest(retrieve(varied + noise).p_value, "uniform").pvalue > 0.01


def test_nan_and_diverging_profiles_are_flagged_and_leave_their_batch_alone():
    def retrieve(y, sigma, strength):
        problem = oe.Problem(lambda x: absorption(strength * x), y, oe.diagonal(sigma), PRIOR)
        return oe.solve(problem, method="gauss-newton")

    good = np.array([draw_case(seed)[1] for seed in range(2)])
    y = np.array([good[0], np.r_[np.nan, good[0, 1:]], 1e6 * good[0], good[0], good[1]])
    sigma = np.array([0.01, 0.01, 0.01, 0.0, 0.01])
    batch = jax.jit(jax.vmap(retrieve, (0, 0, None)))
    result = batch(y, sigma, 1.0)
    assert list(result.status) == [
        0,
        oe.Status.NOT_FINITE,
        oe.Status.NOT_FINITE,
        oe.Status.BAD_NOISE,
        0,
    ]
    assert np.isnan(result.state[1:4]).all() and np.isnan(result.uncertainty[1:4]).all()
    for row, alone in zip((0, 4), good, strict=True):
        assert_allclose(result.state[row], retrieve(alone, 0.01, 1.0).state, rtol=1e-12)
    assert "2 converged, 2 not_finite, 1 bad_noise" in repr(result)
    assert result.to_xarray().state_avk.dims == ("batch", "state_index", "state_index_2")

    total = jax.jit(
        jax.grad(lambda strength, y: jnp.nansum(batch(y, np.full(4, 0.01), strength).state))
    )
    assert_allclose(2 * total(1.0, y[[0, 1, 2, 4]]), total(1.0, y[[0, 0, 4, 4]]), rtol=1e-10)


INDEFINITE = np.eye(LEVELS) + 2 * np.eye(LEVELS)[::-1]
LOPSIDED = np.eye(SAMPLES) + 0.1 * np.eye(SAMPLES, k=1)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"prior": {"o3": oe.Prior(MEAN, oe.dense(INDEFINITE))}}, "covariance of o3 is not sym"),
        ({"prior": {"o3": oe.Prior(MEAN, oe.dense(np.eye(3)))}}, r"o3: matrix of shape \(3, 3\)"),
        ({"prior": {"o3": oe.Prior(MEAN, PRIOR_MATRIX)}}, "o3 must come from diagonal"),
        ({"prior": {"o3": oe.Prior(-MEAN, log=True)}}, "mean of o3 is not finite and strictly"),
        ({"prior": {"o3": oe.Prior(MEAN, position=LEVEL_KM[1:])}}, "o3 has shape"),
        ({"prior": {"o3": oe.Prior(MEAN, smoothness=oe.tikhonov(1.0, 0 * MEAN, 1.0))}}, "repeated"),
        ({"prior": {"o3": MEAN}}, "o3 is of type ndarray"),
        ({"noise": oe.dense(LOPSIDED)}, "noise covariance is not symmetric"),
        ({"noise": oe.banded(BANDS[::-1])}, "noise covariance is not symmetric and positive"),
        ({"noise": oe.diagonal(0.0)}, "noise covariance is not symmetric and positive"),
        ({"noise": oe.diagonal(SIGMA[1:])}, "noise covariance: sigma has shape"),
        ({"noise": oe.patterns(VECTORS)}, "noise covariance is singular"),
        ({"measurement": Y[:, None], "noise": oe.diagonal(1.0)}, "forward returns"),
        ({"mask": [True, False]}, "mask has shape"),
        ({"parameter_errors": {"t": NOISE}}, "parameter_errors has 't'"),
        ({"jacobian": lambda state: {"o3": KERNEL.T}}, "jacobian returns"),
    ],
)
def test_mistake_is_refused_by_name(change, cause):
    given = {"measurement": Y, "noise": NOISE, "prior": {"o3": PRIOR}} | change
    with pytest.raises(InputError, match=cause):
        oe.solve(oe.Problem(lambda state: linear(state["o3"]), **given))


def test_float32_is_refused_and_its_rounding_is_accepted():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        oe.diagonal(0.1)
    rounded = DENSE * (1 + 1e-7 * np.tri(SAMPLES))
    assert oe.solve(oe.Problem(linear, Y, oe.dense(rounded), PRIOR)).status == 0


def test_labelled_result_has_the_resolution_and_survives_netcdf(tmp_path):
    km = np.arange(60.0, 0, -0.25)
    # Measuring every level under this prior gives the kernel exp(-abs(z) / sqrt(length step)).
    prior = oe.Prior(0 * km, smoothness=oe.tikhonov(1.0, km, 16.0, order=1), position=km, units="K")
    result = oe.solve(oe.Problem(lambda x: x["t"], np.sin(km), oe.diagonal(1.0), {"t": prior}))
    dataset = result.to_xarray()
    assert_allclose(dataset.t_resolution[80:160], 2 * np.log(2) * np.sqrt(16 * 0.25), rtol=0.01)
    assert dataset.t_uncertainty_noise.units == "K" and np.isinf(dataset.information_bits)
    dataset.to_netcdf(tmp_path / "estimate.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "estimate.nc"), dataset)
