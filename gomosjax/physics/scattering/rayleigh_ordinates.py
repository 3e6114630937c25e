"""Multiple scattering by air alone: the discrete ordinates of `doubling.py`, several times faster.

`rayleigh_layers.py` defines the field u, and gives its slopes at a layer's faces from its values
there. The slope is continuous between layers. No diffuse light enters at the top, where the outward
slope is therefore -u / mu, and a Lambertian floor reflects the flux that reaches it. Together these
make a symmetric, block-tridiagonal system for u at the boundaries,

    A u = s,    and the radiance is    I = c + r' u.

The vector s is the Sun's source, r is what the line of sight gathers from the field, and c is the
radiance with u = 0 at all boundaries. By reciprocity, the field v of a source on the line of sight
solves A v = r. The radiance is then the stationary value of the action

    L(u, v) = c + r' u + v' s - v' A u,

which is a sum over the layers and the floor. Its derivative by any input is that of L with u and v
held, so all weighting functions cost one more right-hand side.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.xla_hints import stored, summed
from gomosjax.physics.scattering.columns import is_varied
from gomosjax.physics.scattering.medium import Optical
from gomosjax.physics.scattering.rayleigh_layers import (
    LEAST_HALF_DEPTH,
    Fields,
    LayerOptics,
    layer_responses,
    pole_action,
    sum_over_poles,
)
from gomosjax.physics.scattering.rayleigh_modes import ClearAir

_MOST_UNROLLED = 6  # pivots; more are eliminated in a loop, which compiles faster


def _eliminate(matrix: Array, count: int) -> Array:
    """Eliminate the first `count` columns by Gauss-Jordan, and drop them.

    Their square block is positive definite, so no pivots are sought.
    """
    rows = np.arange(len(matrix)).reshape(-1, *(1,) * (matrix.ndim - 1))

    def step(pivot: Array | int, matrix: Array, column: Array) -> Array:
        own, row = 1.0 * (rows == pivot), (matrix[pivot] / column[pivot])[None]
        return stored((1 - own) * (matrix - column * row) + own * row)

    if count > _MOST_UNROLLED:
        matrix = jax.lax.fori_loop(0, count, lambda k, m: step(k, m, m[:, k, None]), matrix)
        return matrix[:, count:]
    for pivot in range(count):
        matrix = step(pivot, matrix[:, 1:], matrix[:, :1])
    return matrix


def _upward_share(optical: Optical) -> Array:
    """The share of the upward plus the downward flux on a Lambertian floor that is upward."""
    return optical.albedo / (1 + optical.albedo)


def _above(setup: ClearAir, count: int) -> Float[Array, "floor layer"]:
    """One for the layers above each floor, and zero for those below."""
    return 1.0 * (jnp.arange(count)[None, :] >= setup.floors[:, None])


def _direct_beams(optical: Optical, setup: ClearAir) -> Float[Array, "source floor wavelength"]:
    """The flux of the Sun on each floor over pi, and the transmission from it to the sensor."""
    lit, seen = (jnp.exp(-depth[setup.floors]) for depth in setup.beams.depths(optical.extinction))
    q_and_u = [jnp.zeros_like(seen)] * (setup.view.shape[1] - 1)  # the floor does not polarise
    return jnp.stack([setup.sun_cosine / np.pi * lit, seen, *q_and_u])


def _fields(optical: Optical, setup: ClearAir, responses: list[Array]) -> Fields:
    """Solve the block-tridiagonal system: eliminate from the top down, then substitute upward."""
    even, odd = jnp.moveaxis(responses[0], 2, 0), jnp.moveaxis(responses[1], 2, 0)
    size, width = even.shape[1:3]
    escape = (np.eye(size, width) * setup.secant[:, None])[..., None, None]
    core = (np.arange(width) < size)[None, :, None, None]

    def descend(above: Array, layer: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        # `above` gives the slope of u at the bottom of the layers above, from u there. Its last
        # columns are what each source adds to that slope.
        even, odd = layer
        both = above + even
        unknown = jnp.vstack([(above + both + odd)[:, :size], 2 * both[:, :size]])
        known = jnp.vstack([both + ~core * odd, both + even])
        solved = _eliminate(stored(jnp.hstack([unknown, known])), size)
        return solved[size:], (solved[size:], solved[:size])

    start = jnp.broadcast_to(escape, even.shape[1:])
    pair: tuple[Array, Array] = even, odd
    stacks, slopes = jax.lax.scan(descend, start, pair, reverse=True)[1]
    stacks = jnp.moveaxis(jnp.concatenate([stacks, start[None]])[setup.floors], 0, 2)
    flux = setup.flux[:, None, None, :, None]
    outer = jnp.concatenate(
        [
            jnp.broadcast_to(flux, (size, 1, *stacks.shape[2:]))[:, 0],
            jnp.broadcast_to(
                _direct_beams(optical, setup)[:, :, None], (width - size, *stacks.shape[2:])
            ),
        ]
    )
    closed = (
        stacks
        + escape[:, :, None]
        - _upward_share(optical)[None, None, :, None] * flux * outer[None]
    )
    solved = _eliminate(jnp.hstack([closed, jnp.broadcast_to(flux, closed[:, :1].shape)]), size)
    # The last column answers a unit source on the floor. Its flux has the sign of 1 - albedo s, s
    # being the spherical albedo of the air above, and the reflections diverge if that is negative.
    response = summed(f * u[:, 0] for f, u in zip(setup.flux[:, 0], solved[:, -1], strict=True))
    diverges = (optical.albedo > 1) & (response <= 0)
    floor = jnp.where(diverges[None, None, :, None], jnp.nan, -solved[:, :-1])

    def ascend(bottom: Array, layer: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        slope, above = layer[0][:, :, None], layer[1][None, None, :, None, None]
        odd = -above * (
            slope[:, size:] + summed(slope[:, k, None] * bottom[None, k] for k in range(size))
        )
        return bottom + 2 * stored(odd), (bottom + stored(odd), stored(odd))

    _, halves = jax.lax.scan(ascend, floor, (slopes, _above(setup, len(even)).T))
    return Fields(jnp.moveaxis(halves[0], 0, 3), jnp.moveaxis(halves[1], 0, 3), floor)


def _broadcast_layers(inputs: tuple[Optical, ClearAir], fields: Fields) -> LayerOptics:
    """Give each term of the action its own copy of the inputs, so one gradient serves them all."""
    shape = fields.even[0, 1:].shape
    return jax.tree.map(lambda array: jnp.broadcast_to(array, shape), LayerOptics.of(*inputs))


def _over_layers(shares: Array, setup: ClearAir) -> Float[Array, "stokes floor wavelength"]:
    return 2 * (shares * _above(setup, shares.shape[2])[None, :, :, None, None]).sum(axis=(2, 3))


def _from_floor(
    optical: Optical, setup: ClearAir, field: Array
) -> Float[Array, "stokes floor wavelength"]:
    """The floor's share of the action, less the sunlight that it sends straight to the sensor."""
    direct = _direct_beams(optical, setup)
    flux = direct + summed(f * u[:, :, 0] for f, u in zip(setup.flux[:, 0], field, strict=True))
    return (
        _upward_share(optical)[None] * flux[1:] * flux[:1]
        - optical.albedo[None] * direct[1:] * direct[:1]
    )


def _solve(
    optical: Optical, setup: ClearAir
) -> tuple[Float[Array, "stokes floor wavelength"], Fields]:
    """The radiance and the fields.

    At the Sun's field u, the action does not depend on v. It is evaluated with v = 0.
    """
    responses, corner = layer_responses(LayerOptics.of(optical, setup), setup)
    fields = _fields(optical, setup, responses)
    size = len(fields.floor)
    shares = corner[:, None] - summed(
        row[size + 1 :, None] * u[:1]
        for matrix, field in zip(responses, fields[:2], strict=True)
        for row, u in zip(matrix, field, strict=True)
    )
    sun_alone = fields.floor.at[:, 1:].set(0.0)
    return _over_layers(shares, setup) + _from_floor(optical, setup, sun_alone), fields


@eqx.filter_custom_jvp
def _stationary(inputs: tuple[Optical, ClearAir]) -> Float[Array, "stokes floor wavelength"]:
    return _solve(*inputs)[0]


@_stationary.def_jvp
def _with_fields_held(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The action is stationary in both fields, so its derivative is that with the fields held."""
    (inputs,) = primals
    (value, fields), setup = _solve(*inputs), inputs[1]
    layers, moves = eqx.filter_jvp(
        lambda inputs: _broadcast_layers(inputs, fields), primals, tangents
    )
    free, held = eqx.partition(layers, is_varied(layers, moves))

    def slopes(*pole: Array) -> LayerOptics:
        return jax.grad(
            lambda free: pole_action(eqx.combine(free, held), setup, fields, *pole).sum()
        )(free)

    def without_poles(inputs: tuple[Optical, ClearAir]) -> Array:
        half = (inputs[0].extinction / 2 + LEAST_HALF_DEPTH)[None, None, :, None]
        shares = -summed(u[1:] * u[:1] for u in fields.odd) / half
        return _over_layers(shares, setup) + _from_floor(*inputs, fields.floor)

    moved = jax.tree.leaves(jax.tree.map(jnp.multiply, sum_over_poles(slopes, setup), moves))
    rest = eqx.filter_jvp(without_poles, primals, tangents)[1]
    change = _over_layers(sum(moved, jnp.zeros_like(layers.half_depth)), setup)
    return value, change if rest is None else change + rest


def clear_air_scattering(optical: Optical, setup: ClearAir) -> Float[Array, "stokes wavelength"]:
    """The radiance that was scattered or reflected more than once, summed over the floors."""
    return (optical.share[None] * _stationary((optical, setup))).sum(axis=1)
