"""Tikhonov regularisation whose strength is set, level by level, by a target resolution.

The solution is (K' W K + H' diag(strength thickness) H)^-1 K' W y, with H the second derivative.
That is equation 10 of the ALGOM2s algorithm document, which has W = I and one parameter alpha. The
thickness of the levels makes the penalty an integral, whatever the sampling.

Levels increase, and those not `used` are padding after the last real one.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gomosjax.oe.linalg import solve_positive

_TUNING_STEPS = 3
_FREE_WIDTHS = 0.9  # levels nearer to an end than this many target widths do not steer the tuning
_TUNING_RANGE = 6.0  # of the log strength, either side of the first guess


class Levels(NamedTuple):
    """An uneven, padded grid."""

    position: Float[Array, " level"]
    used: Bool[Array, " level"]

    @property
    def interior(self) -> Bool[Array, " level"]:
        """Levels with a real neighbour on both sides."""
        return jnp.pad(self.used[2:], 1)

    @property
    def thickness(self) -> Float[Array, " level"]:
        """The distance between the midpoints to the neighbours; the one step at either end."""
        step = jnp.diff(self.position)
        below = jnp.concatenate([step[:1], step])
        above = jnp.where(jnp.append(self.used[1:], False), jnp.append(step, 0.0), below)
        return (below + above) / 2

    def second_derivative(self) -> Float[Array, "level level"]:
        """The matrix H; its rows for the end levels and the padding are zero."""
        slope = jnp.diff(jnp.eye(self.position.size), axis=0) / jnp.diff(self.position)[:, None]
        curvature = jnp.pad(jnp.diff(slope, axis=0), ((1, 1), (0, 0))) / self.thickness[:, None]
        return jnp.where(self.interior[:, None], curvature, 0.0)


def kernel_width(
    averaging_kernel: Float[Array, "level level"], levels: Levels
) -> Float[Array, " level"]:
    """Full width at half maximum of each row, taken per unit length and linear between levels.

    Where the end of the grid cuts a row off, the width is twice its other half. A row that falls
    to half its peak on neither side, or has no positive peak, resolves nothing: its width is the
    span of the grid.
    """
    width = _width_at_half_maximum(averaging_kernel, levels)
    peak = jnp.where(levels.used[None, :], averaging_kernel, 0.0).max(axis=1)
    span = levels.position[levels.used.sum() - 1] - levels.position[0]
    return jnp.where(levels.used & ((width == 0) | (peak <= 0)), span, width)


def _width_at_half_maximum(averaging_kernel: Array, levels: Levels) -> Array:
    """It is zero for a row that never falls to half its peak."""
    position, index = levels.position, jnp.arange(levels.position.size)
    rows = jnp.where(levels.used[None, :], averaging_kernel / levels.thickness[None, :], 0.0)
    row, peak = jnp.arange(len(rows)), jnp.argmax(rows, axis=1)
    half = rows[row, peak] / 2
    low = (rows < half[:, None]) & levels.used[None, :]
    first_below = jnp.where(low & (index[None, :] < peak[:, None]), index[None, :], -1).max(axis=1)
    first_above = jnp.where(low & (index[None, :] > peak[:, None]), index[None, :], index.size)
    first_above = first_above.min(axis=1)

    def half_width(outer: Array, inner: Array, found: Array) -> Array:
        outer, inner = jnp.where(found, outer, peak), jnp.where(found, inner, peak)
        drop = jnp.where(found, rows[row, inner] - rows[row, outer], 1.0)
        share = (rows[row, inner] - half) / drop
        return jnp.abs(
            position[inner] + share * (position[outer] - position[inner]) - position[peak]
        )

    has_lower, has_upper = first_below >= 0, first_above < index.size
    both = half_width(first_below, first_below + 1, has_lower)
    both += half_width(first_above, first_above - 1, has_upper)
    return jnp.where(has_lower & has_upper, both, 2 * both)


def gain_matrix(
    jacobian: Float[Array, "sample level"],
    weight: Float[Array, " sample"],
    strength: Float[Array, " level"],
    levels: Levels,
) -> Float[Array, "level sample"]:
    """The matrix that turns measurements into the regularised solution."""
    weighted = jacobian.T * weight[None, :]
    return _solve(weighted @ jacobian, strength, levels, weighted)


def solution(
    jacobian: Float[Array, "sample level"],
    weight: Float[Array, " sample"],
    strength: Float[Array, " level"],
    levels: Levels,
    measured: Float[Array, " sample"],
) -> Float[Array, " level"]:
    """`gain_matrix(...) @ measured`, with less work."""
    weighted = jacobian.T * weight[None, :]
    return _solve(weighted @ jacobian, strength, levels, (weighted @ measured)[:, None])[:, 0]


def _solve(information: Array, strength: Array, levels: Levels, right: Array) -> Array:
    curvature = levels.second_derivative()
    weighted = (strength * levels.thickness)[:, None] * curvature
    # The penalty is H' times that. H is tridiagonal, so no matrix product is needed.
    below, above = jnp.diagonal(curvature, -1)[:, None], jnp.diagonal(curvature, 1)[:, None]
    penalty = (
        jnp.diagonal(curvature)[:, None] * weighted
        + jnp.pad(below * weighted[1:], ((0, 1), (0, 0)))
        + jnp.pad(above * weighted[:-1], ((1, 0), (0, 0)))
    )
    padding = jnp.diag((~levels.used).astype(float))
    return solve_positive(information + penalty + padding, right)


def tune_strength(
    jacobian: Float[Array, "sample level"],
    weight: Float[Array, " sample"],
    levels: Levels,
    scale: Float[Array, " level"],
    target_width: Float[Array, " level"],
    first_guess: Float[Array, " level"],
    stride: int = 1,
) -> Float[Array, " level"]:
    """The strength at which the averaging kernel of `scale` times the state has the target width.

    A width goes as the fourth or fifth root of the strength nearby. Each step corrects by that
    law, averaged over a resolution element, since finer changes of strength move no width. Where
    the sampling is coarser than the target, the strength falls to its floor. Where it is much
    finer, the widths at every `stride` levels are enough.
    """
    information = (jacobian.T * weight[None, :]) @ jacobian
    distance = (levels.position[:, None] - levels.position[None, :]) / target_width[:, None]
    # The ends of the grid narrow the kernels near them, and no strength undoes that.
    from_ends = jnp.minimum(distance[:, 0], -distance[:, levels.used.sum() - 1])
    free = levels.interior * levels.thickness * (1e-6 + (from_ends > _FREE_WIDTHS))
    nearby = (jnp.exp(-8 * distance**2) * free[None, :])[:, ::stride]
    nearby /= nearby.sum(axis=1, keepdims=True) + 1e-12

    def correct(_: Array, log_change: Array) -> Array:
        chosen, target = jnp.eye(scale.size)[:, ::stride], target_width[::stride]
        kernel = (
            _solve(information, first_guess * jnp.exp(log_change), levels, chosen).T @ information
        )
        # A row without a width does not steer the tuning.
        width = _width_at_half_maximum(kernel * scale[::stride, None] / scale[None, :], levels)
        shortfall = jnp.log(target / jnp.where(width > 0, width, target))
        return jnp.clip(log_change + 5 * nearby @ shortfall, -_TUNING_RANGE, _TUNING_RANGE)

    log_change = jax.lax.fori_loop(0, _TUNING_STEPS, correct, jnp.zeros_like(first_guess))
    return first_guess * jnp.exp(log_change)
