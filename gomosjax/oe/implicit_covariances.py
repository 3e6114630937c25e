"""Measurement covariances that are applied in linear time and never held as matrices.

A sample of zero weight is absent: it changes no result.

The correlated covariance is C_ij = delta_ij / w_i + a_i a_j B(x_i - x_j), with B a damped wave. Let
the 2 x 2 matrix R_i turn by wavenumber d and shrink by exp(-decay d), d being the distance from the
sample before. With e = (1, 0)' and b = (1, sine_share)', C below its diagonal is

    C_ij = a_i e' R_i R_(i-1) ... R_(j+1) b a_j.

Its factors C = L D L' then follow from a Kalman filter. P is the covariance of the part of the
two-element state that the earlier samples explain, and starts at zero. For each sample,

    P <- R_i P R_i'
    D_i = 1 / w_i + a_i^2 (1 - e' P e)      the variance of the innovation
    k_i = a_i (b - P e) / D_i               the Kalman gain
    P <- P + k_i D_i k_i'.

The innovations z = L^-1 y of any row y come from the filter's state s, which starts at zero too:

    z_i = y_i - a_i e' R_i s,    s <- R_i s + k_i z_i,

and y' C^-1 y is the sum of z_i^2 / D_i.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.xla_hints import cosine_and_sine
from gomosjax.oe.linalg import row_products

# XLA makes one native loop, 6 times as fast, of a scan whose step touches under 1 kB.
_ROWS_IN_SWEEP = 7


class DiagonalCovariance(NamedTuple):
    """Independent errors; `weight` is one over their variance."""

    weight: Float[Array, " sample"]

    def weigh(self, rows: Float[Array, "row sample"]) -> Float[Array, "row row"]:
        """rows C^-1 rows'"""
        return row_products(rows, rows, self.weight)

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
        cosine, sine = self.turn(distance)
        return cosine + self.sine_share * sine

    def turn(self, distance: Float[Array, " *shape"]) -> tuple[Array, Array]:
        """The damped cosine and the damped sine."""
        cosine, sine = cosine_and_sine(self.wavenumber * jnp.abs(distance))
        shrink = jnp.exp(-self.decay * jnp.abs(distance))
        return shrink * cosine, shrink * sine


def _recurrence(
    amplitude: Array, cosine: Array, sine: Array, gain: tuple[Array, Array], feedback: float
) -> Float[Array, "sample 8"]:
    """For each sample: the matrix (I - feedback k a e') R by columns, the gain k, and a e' R.

    With a feedback of 1 this is the filter. With 0, and a b for k, it sums C_ij y_j over j < i.
    """
    kept, lost = 1 - feedback * gain[0] * amplitude, feedback * gain[1] * amplitude
    step = kept * cosine, -sine - lost * cosine, kept * sine, cosine - lost * sine
    return jnp.stack([*step, *gain, amplitude * cosine, amplitude * sine], axis=1)


def _swept(
    recurrence: Float[Array, "sample 8"], rows: Float[Array, "row sample"], own: float
) -> Float[Array, "row sample"]:
    """`own` times each sample, less what the earlier ones of its row pass on through the state."""
    if len(rows) > _ROWS_IN_SWEEP:
        groups = -(-len(rows) // _ROWS_IN_SWEEP)
        even = jnp.pad(rows, ((0, -len(rows) % groups), (0, 0))).reshape(groups, -1, rows.shape[1])
        swept = jax.lax.map(lambda group: _swept(recurrence, group, own), even)
        return swept.reshape(-1, rows.shape[1])[: len(rows)]

    def sweep(state: Array, sample: tuple[Array, Array]) -> tuple[Array, Array]:
        terms, values = sample[0][:, None], sample[1][None, :]
        following = terms[0:2] * state[:1] + terms[2:4] * state[1:] + terms[4:6] * values
        return following, own * values[0] - (terms[6] * state[0] + terms[7] * state[1])

    return jax.lax.scan(sweep, jnp.zeros((2, len(rows))), (recurrence, rows.T))[1].T


class CorrelatedCovariance(NamedTuple):
    """C_ij = delta_ij / weight_i + amplitude_i amplitude_j B(x_i - x_j), B a `DampedWave`.

    Such a B is the output of a two-element state that turns and shrinks from each sample to the
    next. The factors of C = L D L' therefore follow exactly from one sweep over the samples, as
    in a Kalman filter. Make it with `factorise`.
    """

    variance: Float[Array, " sample"]
    """The diagonal of C."""
    spreading: Float[Array, "sample 8"]
    """The recurrence that multiplies by the part of C below its diagonal."""
    predicting: Float[Array, "sample 8"]
    """The one that multiplies by 1 - L^-1."""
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
        cosine, sine = correlation.turn(jnp.diff(position, prepend=position[:1]))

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
        _, (x, y, innovation) = jax.lax.scan(sweep, nothing, (weight, amplitude, cosine, sine))
        source = amplitude, correlation.sine_share * amplitude
        return cls(
            _variance(weight) + amplitude**2,
            _recurrence(amplitude, cosine, sine, source, feedback=0.0),
            _recurrence(amplitude, cosine, sine, (x, y), feedback=1.0),
            innovation,
        )

    def weigh(self, rows: Float[Array, "row sample"]) -> Float[Array, "row row"]:
        """rows C^-1 rows'"""
        innovations = _swept(self.predicting, rows, own=1.0)
        return DiagonalCovariance(self.innovation_weight).weigh(innovations)

    def project(self, rows: Float[Array, "row sample"]) -> Float[Array, "row row"]:
        """rows C rows'"""
        half = rows * self.variance[None, :] / 2 - _swept(self.spreading, rows, own=0.0)
        products = row_products(half, rows)
        return products + products.T


Covariance = DiagonalCovariance | CorrelatedCovariance
