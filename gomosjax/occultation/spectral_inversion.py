"""Spectral inversion: the columns along one ray from its transmission (ALGOM2s ATBD, 2.2)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.xla_hints import last_axis_sum
from gomosjax.oe.implicit_covariances import Covariance, DiagonalCovariance
from gomosjax.oe.levenberg_marquardt import (
    NormalEquations,
    Solution,
    levenberg_marquardt,
    solve_scaled,
)

_LEAST_DEPTH = -1.0  # below it, where no atmosphere is, the model continues as a straight line
_BIN_PIXELS = 8
_USUAL_DEPTH = 2.0  # of one absorber, where light gets through
_LEAST_BIN_SIGNAL_TO_NOISE = 2.0
LEAST_CHANNEL_SIGNAL_TO_NOISE = 5.0
"""Above it, a separate channel is taken to see light."""


class Spectrum(NamedTuple):
    """One measurement and its model, known * exp(-columns @ basis)."""

    measured: Float[Array, " *ray pixel"]
    weight: Float[Array, " *ray pixel"]
    known: Float[Array, " *ray pixel"]
    """Dilution, scintillation, Rayleigh scattering and the small corrections to Beer-Lambert."""
    basis: Float[Array, " *ray unknown pixel"]
    """Cross sections, then the terms of the aerosol polynomial."""

    def attenuate(self, depth: Float[Array, " pixel"]) -> Float[Array, " pixel"]:
        # From a guess with much negative ozone, an exponential is climbed down one e-fold a step.
        # The line also keeps the model finite where no pixel holds the polynomial.
        held = jnp.where(depth > _LEAST_DEPTH, depth, _LEAST_DEPTH)
        return self.known * jnp.exp(-held) * (1 + held - depth)

    def model_and_slope(
        self, columns: Float[Array, " unknown"]
    ) -> tuple[Float[Array, " pixel"], Float[Array, " pixel"]]:
        """The model, and the factor that turns `basis` into its Jacobian.

        Each pixel depends on its own optical depth alone, so one forward-mode pass gives all.
        """
        depth = columns @ self.basis
        return jax.jvp(self.attenuate, (depth,), (jnp.ones_like(depth),))

    def linearise(
        self, columns: Float[Array, " unknown"]
    ) -> tuple[Float[Array, " pixel"], Float[Array, "unknown pixel"]]:
        """The model and its Jacobian."""
        model, slope = self.model_and_slope(columns)
        return model, slope[None, :] * self.basis


def in_blocks(values: Float[Array, " *rows pixel"], size: int) -> Float[Array, " *rows block _"]:
    """Cut the last axis into blocks, filling the last one with zeros."""
    padding = [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % size)]
    return jnp.pad(values, padding).reshape(*values.shape[:-1], -1, size)


def first_guess(
    spectrum: Spectrum, precision: Float[Array, " unknown"] | None = None, *, separate: bool = False
) -> Float[Array, " unknown"]:
    """A linear fit to the logarithm, on pixels binned so that dim spectra have one.

    `separate` channels tell nothing of their neighbours, so each is a bin by itself.
    """

    def binned(values: Array) -> Array:
        return values if separate else last_axis_sum(in_blocks(values, _BIN_PIXELS))

    weighted = spectrum.weight * spectrum.known
    information = binned(weighted * spectrum.known)
    information = jnp.maximum(information, 1e-50)  # its derivative divides by the square
    ratio = binned(weighted * spectrum.measured) / information
    basis = binned((weighted * spectrum.known)[None, :] * spectrum.basis)
    if separate:
        clear = ratio * jnp.sqrt(information) > LEAST_CHANNEL_SIGNAL_TO_NOISE
    else:
        # Noise lifts single bins of a black band over the limit, but not three in a row.
        clear = ratio * jnp.sqrt(information) > _LEAST_BIN_SIGNAL_TO_NOISE
        around = jnp.pad(clear, 1, constant_values=True)
        clear &= around[:-2] & around[2:]
    depth = -jnp.log(jnp.where(clear, ratio, 1.0))
    rows = jnp.vstack([basis / information[None, :], depth[None, :]])
    # A bin that is not clear keeps a little weight, so that the equations stay regular.
    weight = jnp.where(clear, information * ratio**2, 1e-9)
    products = DiagonalCovariance(weight).weigh(rows)
    hessian = products[:-1, :-1] + (0 if precision is None else jnp.diag(precision))
    # Few clear bins can be met by huge terms that cancel there and blacken all the rest, where
    # the fit then feels no slope. This damping is a prior on each term's depth in those bins.
    damping = 1e-9 + 1 / (_USUAL_DEPTH**2 * weight.sum())
    return solve_scaled(hessian, products[:-1, -1:], damping)[:, 0]


def normal_equations(
    spectrum: Spectrum, covariance: Covariance, columns: Float[Array, " unknown"]
) -> NormalEquations:
    model, slope = spectrum.model_and_slope(columns)
    residual, basis = spectrum.measured - model, spectrum.basis
    if isinstance(covariance, DiagonalCovariance):
        weighted = covariance.weight * residual
        hessian = DiagonalCovariance(covariance.weight * slope**2).weigh(basis)
        return NormalEquations(weighted @ residual, basis @ (slope * weighted), hessian)
    # Made pixel by pixel, as the sweep reads it; stacking rows would cost two more copies.
    is_residual = jnp.arange(len(basis) + 1)[None, :] == len(basis)
    jacobian = slope[:, None] * jnp.pad(basis.T, ((0, 0), (0, 1)))
    products = covariance.weigh(jnp.where(is_residual, residual[:, None], jacobian).T)
    return NormalEquations(products[-1, -1], products[:-1, -1], products[:-1, :-1])


def fit_spectrum(
    spectrum: Spectrum,
    covariance: Covariance,
    start: Float[Array, " unknown"],
    *,
    max_iterations: int,
    tolerance: float,
    precision: Float[Array, " unknown"] | None = None,
) -> Solution:
    """Minimise chi-square over the columns. `precision` is that of a prior about zero."""

    def linearise(columns: Array) -> NormalEquations:
        cost, gradient, hessian = normal_equations(spectrum, covariance, columns)
        if precision is None:
            return NormalEquations(cost, gradient, hessian)
        pull = precision * columns
        return NormalEquations(
            cost + pull @ columns, gradient - pull, hessian + jnp.diag(precision)
        )

    return levenberg_marquardt(linearise, start, max_iterations=max_iterations, tolerance=tolerance)
