"""Measurement covariances that are applied in linear time and never held as matrices.

A sample of zero weight is absent: it changes no result.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


class DiagonalCovariance(NamedTuple):
    """Independent errors; `weight` is one over their variance."""

    weight: Float[Array, " sample"]

    def weigh(self, rows: Float[Array, "row sample"]) -> Float[Array, "row row"]:
        """rows C^-1 rows'"""
        # For a few long rows, XLA's matrix product is slower on a CPU than this.
        return jax.lax.map(lambda row: rows @ (self.weight * row), rows)

    def project(self, rows: Float[Array, "row sample"]) -> Float[Array, "row row"]:
        """rows C rows'"""
        return DiagonalCovariance(_variance(self.weight)).weigh(rows)


def _variance(weight: Array) -> Array:
    return jnp.where(weight > 0, 1 / jnp.where(weight > 0, weight, 1.0), 0.0)


class DampedWave(NamedTuple):
    """The correlation exp(-decay x) (cos(wavenumber x) + sine_share sin(wavenumber x)).

    It is positive definite if and only if |sine_share wavenumber| <= decay.
    """

    decay: float
    wavenumber: float
    sine_share: float

    def __call__(self, distance: Float[Array, " *shape"]) -> Float[Array, " *shape"]:
        phase = self.wavenumber * jnp.abs(distance)
        wave = jnp.cos(phase) + self.sine_share * jnp.sin(phase)
        return jnp.exp(-self.decay * jnp.abs(distance)) * wave


class CorrelatedCovariance(NamedTuple):
    """C_ij = delta_ij / weight_i + amplitude_i amplitude_j B(x_i - x_j), B a `DampedWave`.

    Such a B is the output of a two-element state that turns and shrinks from each sample to the
    next. The factors of C = L D L' therefore follow exactly from one sweep over the samples, as
    in a Kalman filter. Make it with `factorise`.
    """

    weight: Float[Array, " sample"]
    amplitude: Float[Array, " sample"]
    turn: Float[Array, "2 sample"]
    """Cosine and sine parts of the state's step from the previous sample."""
    sine_share: Float[Array, ""]
    gain: Float[Array, "2 sample"]
    innovation_weight: Float[Array, " sample"]
    """1 / D"""

    @classmethod
    def factorise(
        cls,
        weight: Float[Array, " sample"],
        amplitude: Float[Array, " sample"],
        position: Float[Array, " sample"],
        correlation: DampedWave,
    ) -> "CorrelatedCovariance":
        """Factorise C for samples whose `position` x rises or falls monotonically."""
        amplitude = jnp.where(weight > 0, amplitude, 0.0)
        step = jnp.abs(jnp.diff(position, prepend=position[:1]))
        shrink, phase = jnp.exp(-correlation.decay * step), correlation.wavenumber * step
        cosine, sine = shrink * jnp.cos(phase), shrink * jnp.sin(phase)

        def sweep(explained: tuple[Array, ...], sample: tuple[Array, ...]) -> tuple[tuple, tuple]:
            # `explained` is the covariance of the part of the state that earlier samples fix.
            xx, xy, yy = explained
            w, a, c, s = sample
            xx, xy, yy = (
                c * c * xx + 2 * c * s * xy + s * s * yy,
                (c * c - s * s) * xy + c * s * (yy - xx),
                s * s * xx - 2 * c * s * xy + c * c * yy,
            )
            innovation_weight = w / (1 + w * a * a * (1 - xx))
            x, y = a * (1 - xx), a * (correlation.sine_share - xy)
            gain_x, gain_y = x * innovation_weight, y * innovation_weight
            explained = (xx + x * gain_x, xy + x * gain_y, yy + y * gain_y)
            return explained, (gain_x, gain_y, innovation_weight)

        nothing = (jnp.zeros(()),) * 3
        _, (*gain, innovation) = jax.lax.scan(sweep, nothing, (weight, amplitude, cosine, sine))
        share = jnp.asarray(correlation.sine_share, dtype=float)
        return cls(weight, amplitude, jnp.stack([cosine, sine]), share, jnp.stack(gain), innovation)

    def _carried(self, rows: Array, gain: Array, feedback: float) -> Array:
        """What the earlier samples of each row pass on to each sample, through the state."""

        def sweep(state: tuple[Array, Array], sample: tuple[Array, ...]) -> tuple[tuple, Array]:
            values, a, c, s, gain_x, gain_y = sample
            x, y = c * state[0] + s * state[1], c * state[1] - s * state[0]
            new = values - feedback * a * x
            return (x + gain_x * new, y + gain_y * new), a * x

        nothing = (jnp.zeros(rows.shape[0]),) * 2
        return jax.lax.scan(sweep, nothing, (rows.T, self.amplitude, *self.turn, *gain))[1].T

    def weigh(self, rows: Float[Array, "row sample"]) -> Float[Array, "row row"]:
        """rows C^-1 rows'"""
        innovations = rows - self._carried(rows, self.gain, feedback=1.0)
        return DiagonalCovariance(self.innovation_weight).weigh(innovations)

    def project(self, rows: Float[Array, "row sample"]) -> Float[Array, "row row"]:
        """rows C rows'"""
        source = jnp.stack([self.amplitude, self.sine_share * self.amplitude])
        below_diagonal = rows @ self._carried(rows, source, feedback=0.0).T
        diagonal = _variance(self.weight) + self.amplitude**2
        return (rows * diagonal[None, :]) @ rows.T + below_diagonal + below_diagonal.T


Covariance = DiagonalCovariance | CorrelatedCovariance
