"""Multiple scattering by air alone: the discrete ordinates of `doubling.py`, several times faster.

The sum u of upward and downward radiance, suitably scaled, obeys u'' = H u, with H a diagonal plus
a term of rank two. The fluxes at a layer's boundaries follow from sqrt(H) tanh and sqrt(H) coth of
its half depth. As sums of poles, those need no eigenvectors and no inverse larger than 2 x 2.

The radiance is the stationary value of a sum over layers, the action, which is bilinear in the
field of the Sun and that of the line of sight. Its derivatives are those with both fields held.
"""

from collections.abc import Callable
from operator import add
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from gomosjax._base.xla_hints import stored, summed
from gomosjax.physics.scattering.beams import Angles, Beams
from gomosjax.physics.scattering.columns import is_varied
from gomosjax.physics.scattering.medium import Optical
from gomosjax.physics.scattering.phase import azimuth_factors, quadrature
from gomosjax.physics.scattering.rational_approximation import poles_up_to

_THINNEST = 1e-10  # half depth; derivatives lose 1e-16 over it
_STEEPEST_BEAM = 50.0  # air mass


def _anisotropy(sine: Any, cosine: Any) -> list[list[Any]]:
    """I, Q and U of the one function that carries the anisotropy of air in each Fourier mode."""
    first, second = np.sqrt(1.5) * sine, np.sqrt(0.375)
    return [
        [1.5 * cosine**2 - 0.5, 1.5 * sine**2, 0 * sine],
        [-first * cosine, first * cosine, first],
        [second * sine**2, second * (1 + cosine**2), 2 * second * cosine],
    ]


class ClearAir(eqx.Module):
    """The Fourier modes are packed into systems of one size, each with two scattering functions.

    The first system is the azimuthal mean, and its unknowns start with the intensities.
    """

    sun: Float[Array, "2 system"]
    view: Float[Array, "2 stokes system"]
    sun_cosine: Float[Array, ""]
    beams: Beams
    floors: Int[Array, " floor"]
    streams: int = eqx.field(static=True)
    polarised: bool = eqx.field(static=True)
    thickest: float = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        angles: Angles,
        beams: Beams,
        floors: Int[Array, " floor"],
        *,
        streams: int,
        stokes: int,
        polarised: bool,
        thickest: float,
    ) -> "ClearAir":
        sun, view, azimuth = map(jnp.radians, angles)
        lit, seen = (
            jnp.array(_anisotropy(jnp.sin(angle), jnp.cos(angle))) for angle in (sun, view)
        )
        seen = (seen * azimuth_factors(azimuth, np.arange(3)).T)[:, :stokes]
        lit = jnp.array([1.0, 0.0, *lit[:, 0]])[_packing(polarised)] / (2 * np.pi)
        seen = jnp.vstack([np.eye(1, stokes), np.zeros((1, stokes)), seen])[_packing(polarised)]
        seen = seen.swapaxes(1, 2) / (2 * jnp.cos(view))
        return cls(lit, seen, jnp.cos(sun), beams, floors, streams, polarised, thickest)

    @property
    def secant(self) -> Float[np.ndarray, " unknown"]:
        return np.tile(1 / quadrature(self.streams)[0], 1 + self.polarised)

    @property
    def fitted_depth(self) -> float:
        """The largest slant depth of a layer that the sums of poles are fitted to."""
        return self.thickest * max(self.secant.max(), _STEEPEST_BEAM)

    @property
    def most_slant_depth(self) -> float:
        """Of a layer along either direct beam; the sums of poles are good to 1e-3 up to it."""
        return 1.1 * self.fitted_depth

    @property
    def functions(self) -> Float[np.ndarray, "2 unknown system"]:
        cosine, weights = quadrature(self.streams)
        mean, *others = np.array(_anisotropy(np.sqrt(1 - cosine**2), cosine))
        one, zero = np.ones_like(cosine), np.zeros_like(cosine)
        if self.polarised:
            # The mean has no U. In the other modes, air gives each stream one polarisation only.
            first, second = np.linalg.norm(others, axis=1)
            table = [[one, zero], [zero, zero], mean[:2], [first, zero], [zero, second]]
        else:
            table = [[one], [zero], mean[:1], *(mode[:1] for mode in others)]
        scaled = (np.array(table) * np.sqrt(weights) / cosine).reshape(5, -1)
        return scaled[_packing(self.polarised)].swapaxes(1, 2)

    @property
    def flux(self) -> Float[np.ndarray, "unknown system"]:
        """Turns u into the flux of both directions, over pi."""
        return 2 * self.functions[0] * (_packing(self.polarised)[0] == 0) / self.secant[:, None]


def _packing(polarised: bool) -> np.ndarray:
    """Of each function and system: 0 is isotropic scattering, 1 nothing, and 2 on are the modes."""
    return np.array([[0, 3], [2, 4]] if polarised else [[0, 1, 1], [2, 3, 4]])


def _halves(values: Array) -> tuple[Array, Array]:
    """The mean of each layer's top and bottom, and half the excess of its top."""
    return (values[1:] + values[:-1]) / 2, (values[1:] - values[:-1]) / 2


class _Layers(NamedTuple):
    """All that varies, on axes that end in layer, system and wavelength."""

    half: Array
    once: tuple[Array, ...]
    """Half the optical depth of each scattering function."""
    slant: tuple[Array, ...]
    """The squares of half the depths towards the Sun and the sensor."""
    lit: tuple[Array, ...]
    seen: tuple[Array, ...]
    """The `_halves` of the direct transmissions."""
    sun: tuple[Array, ...]
    view: tuple[Array, ...]

    @classmethod
    def of(cls, optical: Optical, setup: ClearAir) -> "_Layers":
        depths = [depth[:, None] for depth in setup.beams.depths(optical.extinction)]
        isotropic, anisotropic = optical.scattering[:, :, None] / 2
        mean = (_packing(setup.polarised)[0] == 0)[None, :, None]
        return cls(
            optical.extinction[:, None] / 2 + _THINNEST,
            (mean * isotropic + ~mean * anisotropic, anisotropic),
            tuple(jnp.diff(depth, axis=0) ** 2 / 4 for depth in depths),
            _halves(jnp.exp(-depths[0])),
            _halves(jnp.exp(-depths[1])),
            tuple(setup.sun[:, None, :, None]),
            tuple(setup.view[:, :, None, None, :, None]),
        )

    def resolvent(self, setup: ClearAir, position: Array) -> tuple[list[Array], list[list[Array]]]:
        """The parts of 1 / (position + half^2 H), by Sherman and Morrison's formula.

        These are its diagonal for black air, and `once` with all orders of scattering summed.
        """
        half, (first, second), count = self.half, self.once, setup.streams // 2
        decay = [1 / (position + (half * secant) ** 2) for secant in setup.secant[:count]]

        def gram(a: int, b: int) -> Array:
            products = (setup.functions[a] * setup.functions[b]).reshape(-1, count, first.shape[-2])
            return half * summed(
                _along(p, d) * d for p, d in zip(products.sum(0), decay, strict=True)
            )

        own, other, mixed = 1 - first * gram(0, 0), 1 - second * gram(1, 1), gram(0, 1)
        scale = 1 / (own * other - first * second * mixed**2)
        cross = scale * first * second * mixed
        often = [[scale * first * other, cross], [cross, scale * second * own]]
        return decay * (1 + setup.polarised), often


def _along(values: np.ndarray, like: Array) -> np.ndarray:
    """A constant of each system, to go with an array."""
    return values.reshape(*(1,) * (like.ndim - 2), -1, 1)


def _sum_over_poles(
    term: Callable[[Array, Array], PyTree[Array]], setup: ClearAir
) -> PyTree[Array]:
    """Of a function of a pole's position and residues. A loop keeps the work in the cache."""
    position, residue = poles_up_to(setup.fitted_depth / 2)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, position[0], residue[:, 0]))

    def gather(total: PyTree[Array], pole: tuple[Array, Array]) -> tuple[PyTree[Array], None]:
        return jax.tree.map(add, total, term(*pole)), None

    return jax.lax.scan(gather, zero, (jnp.asarray(position), jnp.asarray(residue.T)))[0]


def _stiffness(
    layers: _Layers, setup: ClearAir
) -> tuple[list[Array], Float[Array, "stokes layer system wavelength"]]:
    """The even and the odd one, and the light scattered often between black boundaries.

    The first two are (row, column, layer, system, wavelength).
    After the unknowns come columns for the Sun and for each Stokes parameter seen. Those already
    hold the direct transmissions.
    """
    size, stokes = setup.secant.size, setup.view.shape[1]
    functions = jnp.concatenate([setup.functions, setup.sun[:, None], setup.view], axis=1)
    functions = functions[:, :, None, :, None]
    own = (setup.secant**2)[:, None, None, None] * layers.half[None]
    squares = stored(
        jnp.concatenate(
            [own * layers.half[None], jnp.stack([layers.slant[0], *[layers.slant[1]] * stokes])]
        )
    )
    diagonal = np.eye(size, len(squares))[..., None, None, None]

    def term(position: Array, residue: Array) -> tuple[list[Array], list[Array]]:
        decay, often = 1 / (position + squares), layers.resolvent(setup, position)[1]
        spread = [
            stored(
                position * decay * summed(k[None] * f for k, f in zip(row, functions, strict=True))
            )
            for row in often
        ]
        scattered = summed(f[:size, None] * s[None] for f, s in zip(functions, spread, strict=True))
        matrix = decay[:size, None] * (diagonal * own[:, None] - scattered)
        corner = decay[size, None] * summed(
            f[size, None]
            * (s[size + 1 :] - position * decay[size + 1 :] * once[None] * f[size + 1 :])
            for f, s, once in zip(functions, spread, layers.once, strict=True)
        )
        return [weight * matrix for weight in residue], [weight * corner for weight in residue]

    (even, odd), corners = _sum_over_poles(term, setup)
    direct = list(zip(layers.lit, layers.seen, strict=True))
    beams = [
        jnp.stack([jnp.ones_like(lit)] * size + [lit] + [seen] * stokes)[None]
        for lit, seen in direct
    ]
    corner = summed(c * (lit * seen)[None] for c, (lit, seen) in zip(corners, direct, strict=True))
    return [even * beams[0], (odd + diagonal / layers.half[None, None]) * beams[1]], corner


def _eliminate(matrix: Array, count: int) -> Array:
    """Gauss-Jordan on the first `count` columns, which are dropped. They are positive definite."""
    rows = np.arange(len(matrix)).reshape(-1, *(1,) * (matrix.ndim - 1))

    def step(pivot: Array | int, matrix: Array, column: Array) -> Array:
        own, row = 1.0 * (rows == pivot), (matrix[pivot] / column[pivot])[None]
        return stored((1 - own) * (matrix - column * row) + own * row)

    if count > 6:
        return jax.lax.fori_loop(0, count, lambda k, m: step(k, m, m[:, k, None]), matrix)[
            :, count:
        ]
    for pivot in range(count):
        matrix = step(pivot, matrix[:, 1:], matrix[:, :1])
    return matrix


class _Fields(NamedTuple):
    """As (unknown, source, floor, layer, system, wavelength); the first source is the Sun."""

    mean: Array
    excess: Array
    floor: Array
    """This one lacks the layers."""


def _glow(optical: Optical) -> Array:
    return optical.albedo / (1 + optical.albedo)


def _above(setup: ClearAir, count: int) -> Float[Array, "floor layer"]:
    return 1.0 * (jnp.arange(count)[None, :] >= setup.floors[:, None])


def _direct(optical: Optical, setup: ClearAir) -> Float[Array, "source floor wavelength"]:
    """The flux of the Sun on each floor over pi, and how well the floor is seen."""
    lit, seen = (jnp.exp(-depth[setup.floors]) for depth in setup.beams.depths(optical.extinction))
    return jnp.stack(
        [setup.sun_cosine / np.pi * lit, seen] + [0 * seen] * (setup.view.shape[1] - 1)
    )


def _fields(optical: Optical, setup: ClearAir, stiffness: list[Array]) -> _Fields:
    even, odd = jnp.moveaxis(stiffness[0], 2, 0), jnp.moveaxis(stiffness[1], 2, 0)
    size, width = even.shape[1:3]
    escape = (np.eye(size, width) * setup.secant[:, None])[..., None, None]
    core = (np.arange(width) < size)[None, :, None, None]

    def descend(above: Array, layer: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        # The flux out of a stack's bottom is `above` times u there and ones for the sources.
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
                _direct(optical, setup)[:, :, None], (width - size, *stacks.shape[2:])
            ),
        ]
    )
    closed = stacks + escape[:, :, None] - _glow(optical)[None, None, :, None] * flux * outer[None]
    solved = _eliminate(jnp.hstack([closed, jnp.broadcast_to(flux, closed[:, :1].shape)]), size)
    # The last column answers a unit source on the floor. Its flux has the sign of 1 - albedo s, s
    # being the spherical albedo of the air above, and the reflections diverge if that is negative.
    response = summed(f * u[:, 0] for f, u in zip(setup.flux[:, 0], solved[:, -1], strict=True))
    diverges = (optical.albedo > 1) & (response <= 0)
    floor = jnp.where(diverges[None, None, :, None], jnp.nan, -solved[:, :-1])

    def ascend(bottom: Array, layer: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        slope, above = layer[0][:, :, None], layer[1][None, None, :, None, None]
        excess = -above * (
            slope[:, size:] + summed(slope[:, k, None] * bottom[None, k] for k in range(size))
        )
        return bottom + 2 * stored(excess), (bottom + stored(excess), stored(excess))

    _, halves = jax.lax.scan(ascend, floor, (slopes, _above(setup, len(even)).T))
    return _Fields(jnp.moveaxis(halves[0], 0, 3), jnp.moveaxis(halves[1], 0, 3), floor)


def _pole_action(
    layers: _Layers, setup: ClearAir, fields: _Fields, position: Array, residue: Array
) -> Array:
    """One pole's share of each layer's action, element by element."""
    decay, often = layers.resolvent(setup, position)
    sun, view = (1 / (position + square) for square in layers.slant)
    shares = []
    for weight, field, lit, seen in zip(residue, fields[:2], layers.lit, layers.seen, strict=True):
        beam, sight = [sun * lit * f for f in layers.sun], [view * seen * f for f in layers.view]
        right, left = (
            [
                stored(
                    start
                    + summed(
                        _along(f, d) * d * u[sources]
                        for f, d, u in zip(functions, decay, field, strict=True)
                    )
                )
                for start, functions in zip(direct, setup.functions, strict=True)
            ]
            for direct, sources in ((beam, slice(1)), (sight, slice(1, None)))
        )
        scattered = summed(
            left[a] * (often[a][0] * right[0] + often[a][1] * right[1])
            - sight[a] * layers.once[a] * beam[a]
            for a in range(2)
        )
        plain = summed(
            k**2 * d * u[1:] * u[:1] for k, d, u in zip(setup.secant, decay, field, strict=True)
        )
        shares.append(weight * (position * scattered - layers.half * plain))
    return summed(shares)


def _spread(inputs: tuple[Optical, ClearAir], fields: _Fields) -> _Layers:
    shape = fields.mean[0, 1:].shape
    return jax.tree.map(lambda array: jnp.broadcast_to(array, shape), _Layers.of(*inputs))


def _over_layers(shares: Array, setup: ClearAir) -> Float[Array, "stokes floor wavelength"]:
    return 2 * (shares * _above(setup, shares.shape[2])[None, :, :, None, None]).sum(axis=(2, 3))


def _from_floor(
    optical: Optical, setup: ClearAir, field: Array
) -> Float[Array, "stokes floor wavelength"]:
    """The floor's share of the action, less the sunlight that it sends straight to the sensor."""
    direct = _direct(optical, setup)
    flux = direct + summed(f * u[:, :, 0] for f, u in zip(setup.flux[:, 0], field, strict=True))
    return (
        _glow(optical)[None] * flux[1:] * flux[:1] - optical.albedo[None] * direct[1:] * direct[:1]
    )


def _solve(
    optical: Optical, setup: ClearAir
) -> tuple[Float[Array, "stokes floor wavelength"], _Fields]:
    """At the Sun's field, the action does not depend on the other one, which is taken as zero."""
    stiffness, corner = _stiffness(_Layers.of(optical, setup), setup)
    fields = _fields(optical, setup, stiffness)
    size = len(fields.floor)
    shares = corner[:, None] - summed(
        row[size + 1 :, None] * u[:1]
        for matrix, field in zip(stiffness, fields[:2], strict=True)
        for row, u in zip(matrix, field, strict=True)
    )
    return _over_layers(shares, setup) + _from_floor(
        optical, setup, fields.floor.at[:, 1:].set(0.0)
    ), fields


@eqx.filter_custom_jvp
def _stationary(inputs: tuple[Optical, ClearAir]) -> Float[Array, "stokes floor wavelength"]:
    return _solve(*inputs)[0]


@_stationary.def_jvp
def _with_fields_held(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (inputs,) = primals
    (value, fields), setup = _solve(*inputs), inputs[1]
    layers, moves = eqx.filter_jvp(lambda inputs: _spread(inputs, fields), primals, tangents)
    free, held = eqx.partition(layers, is_varied(layers, moves))

    def slopes(*pole: Array) -> _Layers:
        return jax.grad(
            lambda free: _pole_action(eqx.combine(free, held), setup, fields, *pole).sum()
        )(free)

    def without_poles(inputs: tuple[Optical, ClearAir]) -> Array:
        half = (inputs[0].extinction / 2 + _THINNEST)[None, None, :, None]
        shares = -summed(u[1:] * u[:1] for u in fields.excess) / half
        return _over_layers(shares, setup) + _from_floor(*inputs, fields.floor)

    moved = jax.tree.leaves(jax.tree.map(jnp.multiply, _sum_over_poles(slopes, setup), moves))
    rest = eqx.filter_jvp(without_poles, primals, tangents)[1]
    change = _over_layers(sum(moved, jnp.zeros_like(layers.half)), setup)
    return value, change if rest is None else change + rest


def clear_air_scattering(optical: Optical, setup: ClearAir) -> Float[Array, "stokes wavelength"]:
    return (optical.share[None] * _stationary((optical, setup))).sum(axis=1)
