import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from gomosjax import load_recipe
from gomosjax._base.xla_hints import cosine_and_sine
from gomosjax.occultation.simulation.scintillation import isotropic_correlation
from gomosjax.occultation.spectral_inversion import Spectrum, first_guess, fit_spectrum
from gomosjax.oe.implicit_covariances import CorrelatedCovariance, DampedWave, DiagonalCovariance
from gomosjax.oe.levenberg_marquardt import NormalEquations, Outcome, levenberg_marquardt
from gomosjax.oe.target_resolution import Levels, gain_matrix, kernel_width

SETTINGS = load_recipe().scintillation
WAVE = DampedWave(SETTINGS.decay, SETTINGS.wavenumber, SETTINGS.sine_share)


def solve(residual, start, max_iterations=100):
    def linearise(state):
        value, jacobian = residual(state), jax.jacfwd(residual)(state)
        return NormalEquations(value @ value, -jacobian.T @ value, jacobian.T @ jacobian)

    return levenberg_marquardt(linearise, start, max_iterations=max_iterations, tolerance=1e-12)


def rosenbrock(x):
    return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


def noisy_spectrum():
    x = jnp.linspace(0, 1, 200)
    basis = jnp.stack([1e-20 * jnp.exp(-8 * x), jnp.ones(200), x])
    clean = 0.8 * jnp.exp(-jnp.array([9e20, 0.3, -0.1]) @ basis)
    measured = clean + np.random.default_rng(0).normal(0, 0.01, 200)
    return Spectrum(measured, jnp.full(200, 1e4), jnp.full(200, 0.8), basis)


def fit(spectrum, start=None):
    start = first_guess(spectrum) if start is None else start
    covariance = DiagonalCovariance(spectrum.weight)
    return fit_spectrum(spectrum, covariance, start, max_iterations=30, tolerance=1e-10)


def test_solver_follows_a_curved_valley():
    solution = solve(rosenbrock, jnp.array([-1.2, 1.0]))
    assert solution.outcome == Outcome.CONVERGED
    assert_allclose(solution.state, 1, atol=1e-9)


def test_units_of_the_state_change_nothing():
    units, start = jnp.array([1e20, 1e-7]), jnp.array([-1.2, 1.0])
    plain, scaled = solve(rosenbrock, start), solve(lambda x: rosenbrock(x / units), start * units)
    assert scaled.iterations == plain.iterations
    assert_allclose(scaled.covariance / np.outer(units, units), plain.covariance, rtol=1e-8)


def test_failures_are_flagged_and_leave_their_batch_alone():
    starts = jnp.array([[1.1, 1.1], [jnp.nan, 1.0], [-30.0, 4.0]])
    batch = jax.vmap(lambda start: solve(rosenbrock, start, 4))(starts)
    assert list(batch.outcome) == [Outcome.CONVERGED, Outcome.NOT_FINITE, Outcome.STEP_LIMIT]
    assert_allclose(batch.state[0], solve(rosenbrock, starts[0], 4).state, rtol=1e-12)


def test_spectral_fit_matches_scipy():
    spectrum, units = noisy_spectrum(), np.array([1e20, 1, 1])
    basis, measured = np.asarray(spectrum.basis), np.asarray(spectrum.measured)
    peer = least_squares(
        lambda x: 100 * (0.8 * np.exp(-(x * units) @ basis) - measured), [5, 0, 0], ftol=1e-14
    )
    ours = fit(spectrum)
    assert_allclose(ours.state / units, peer.x, atol=1e-6)
    assert ours.cost == pytest.approx(2 * peer.cost)
    covariance = np.linalg.inv(peer.jac.T @ peer.jac)
    assert_allclose(ours.covariance / np.outer(units, units), covariance, rtol=1e-4)


def test_spectral_fit_recovers_from_a_very_negative_guess():
    solution = fit(noisy_spectrum(), jnp.array([-60e20, 0, 0]))
    assert solution.outcome == Outcome.CONVERGED
    assert_allclose(solution.state, fit(noisy_spectrum()).state, rtol=1e-4)


def test_spectral_jacobian_matches_finite_differences():
    spectrum, state = noisy_spectrum(), jnp.array([9e20, 0.3, -0.1])
    for row, step in zip(spectrum.linearise(state)[1], jnp.diag(1e-6 * state), strict=True):
        change = spectrum.linearise(state + step)[0] - spectrum.linearise(state - step)[0]
        assert_allclose(row, change / (2 * step.sum()), atol=1e-7 * np.abs(row).max())


def test_correlated_covariance_equals_the_dense_one_without_its_masked_samples():
    random = np.random.default_rng(0)
    weight, amplitude = random.uniform(0.5, 50, (2, 120))
    position, rows = -np.cumsum(random.exponential(0.2, 120)), random.normal(size=(11, 120))
    weight[[0, 40, 41, 119]], amplitude[40] = 0, np.nan
    ours = CorrelatedCovariance.factorise(*map(jnp.asarray, (weight, amplitude, position)), WAVE)

    kept = weight > 0
    correlation = WAVE(jnp.asarray(position[kept, None] - position[kept]))
    dense = np.diag(1 / weight[kept]) + np.outer(amplitude[kept], amplitude[kept]) * correlation
    left = rows[:, kept]
    assert_allclose(ours.weigh(jnp.asarray(rows)), left @ np.linalg.solve(dense, left.T), rtol=1e-8)
    assert_allclose(ours.project(jnp.asarray(rows * kept)), left @ dense @ left.T, rtol=1e-10)


def test_damped_wave_stays_near_the_bessel_form(measured):
    distance = np.linspace(0, 30, 3001)
    worst = np.abs(WAVE(jnp.asarray(distance)) - isotropic_correlation(distance)).max()
    measured(f"largest difference {worst:.3f}")
    assert worst < 0.025


def test_kernel_width_of_gaussians_on_an_uneven_grid():
    position = jnp.linspace(3, 8, 300) ** 2
    levels = Levels(position, jnp.ones(300, bool))
    rows = jnp.exp(-4 * np.log(2) * ((position[:, None] - position[None, :]) / 3) ** 2)
    assert_allclose(kernel_width(rows * levels.thickness[None, :], levels), 3, rtol=5e-3)


def test_smoothing_passes_a_straight_line_and_damps_a_wave_as_theory_says():
    position, ones = jnp.arange(0, 60, 0.1), jnp.ones(600)
    gain = gain_matrix(jnp.eye(600), 0.1 * ones, 0.5 * ones, Levels(position, ones > 0))
    assert_allclose(gain @ position, position, atol=1e-6)
    wave = jnp.sin(1.3 * position)
    assert_allclose((gain @ wave)[200:400], wave[200:400] / (1 + 0.5 * 1.3**4), atol=2e-3)


def test_series_for_cosine_and_sine():
    angle = np.r_[np.linspace(-7, 7, 1001), np.pi * np.arange(-3, 4), np.geomspace(7, 1e4, 99)]
    values, slopes = jax.jvp(cosine_and_sine, (angle,), (np.ones_like(angle),))
    wanted = np.cos(angle), np.sin(angle), -np.sin(angle), np.cos(angle)
    assert (np.abs(np.subtract([*values, *slopes], wanted)) < 1e-15 * (1 + np.abs(angle))).all()


def test_a_kernel_that_resolves_nothing_is_as_wide_as_the_grid():
    levels = Levels(jnp.arange(10.0, 22.0, 2.0), jnp.arange(6) < 5)
    kernel = jnp.eye(6).at[0].set(0.2).at[1].set(0.0).at[3].set(-0.1 - jnp.arange(6) / 9)
    np.testing.assert_allclose(kernel_width(kernel, levels)[:4], [8, 8, 2, 8])
