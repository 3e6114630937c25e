"""The diffuse light inside an atmosphere of flat layers, by discrete ordinates.

Each layer's reflection R and transmission T come from `adding.respond`. The radiance that leaves a
layer then follows from that which enters it, and from the sunlight S that it scatters:

    down_bottom = T down_top + R up_bottom + S_down,    up_top = R down_top + T up_bottom + S_up.

With a Lambertian ground, these make one linear system for the radiance at all boundaries.
"""

from functools import partial
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.xla_hints import stored, summed
from gomosjax.physics.scattering.adding import respond
from gomosjax.physics.scattering.beams import Angles, air_mass, trace
from gomosjax.physics.scattering.block_matrix import FORWARD, Bordered
from gomosjax.physics.scattering.columns import is_varied
from gomosjax.physics.scattering.doubling import STEEPEST_FALL, MultipleScattering
from gomosjax.physics.scattering.phase import quadrature

DEGREES = 3
DEGREE, MODE = np.array([[0, 1, 2, 1, 2, 2], [0, 0, 0, 1, 1, 2]])
"""The Legendre degree and the azimuthal mode of each moment of the radiance."""
STREAMS, _THICKEST = 8, 100.0
_LEAST_SUN = 0.01
Pair = tuple[Array, Array]


class Streams(NamedTuple):
    """The radiance at each boundary, as a Fourier series in azimuth."""

    down: Float[Array, "boundary stream mode sun wavelength"]
    up: Float[Array, "boundary stream mode sun wavelength"]
    extinction: Float[Array, "layer wavelength"]
    """The optical depths that it was solved for."""


def _layers(inputs: tuple[Array, ...], setup: MultipleScattering) -> Array:
    """Reflection and transmission, as (2, stream, stream or Sun, mode, batch)."""
    extinction, slant, *moments = inputs

    def matrix(terms: Array) -> Bordered:
        body = summed(
            t[..., None] * s[None, None, None] for t, s in zip(terms, moments, strict=True)
        )
        loss = setup.secant[:, None, None, None] * extinction[None, None, None] / 2
        return Bordered.of(body, 0.0, slant[None] / 2).plus_diagonal(loss)

    both = respond(matrix(setup.even), matrix(setup.odd), setup.doublings, FORWARD)
    return jnp.stack(both)[:, :-1]


@eqx.filter_custom_jvp
def _responses(inputs: tuple[Array, ...], setup: MultipleScattering) -> Array:
    return _layers(inputs, setup)


@_responses.def_jvp
def _by_own_inputs(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """A layer depends on its own few numbers, so one pass for each serves all tangents."""
    (inputs, setup), (changes, setup_change) = primals, tangents
    if jax.tree.leaves((setup_change.even, setup_change.odd)):
        # The Sun's direction, which all layers share, is varied too.
        return eqx.filter_jvp(_layers, primals, tangents)
    varied = np.flatnonzero(is_varied(inputs, changes))

    def slope(unit: Array) -> Pair:
        push = tuple(share * jnp.ones_like(inputs[0]) for share in unit)
        return jax.jvp(partial(_layers, setup=setup), (inputs,), (push,))

    values, slopes = jax.lax.map(slope, jnp.eye(len(inputs))[varied])
    return values[0], summed(
        s * changes[k][None, None, None, None] for s, k in zip(slopes, varied, strict=True)
    )


def _matmul(matrix: Array, other: Array) -> Array:
    return summed(matrix[:, k, None] * other[None, k] for k in range(len(other)))


def _repeated_reflections(matrix: Array) -> Array:
    """(1 - matrix)^-1, by elimination without pivots."""
    size = len(matrix)
    rows, unit = np.arange(size).reshape(-1, 1, 1, 1), np.eye(size)[..., None, None]
    table = jnp.hstack([unit - matrix, jnp.broadcast_to(unit, matrix.shape)])
    for pivot in range(size):
        row = (table[pivot, 1:] / table[pivot, :1])[None]
        table = jnp.where(rows == pivot, row, table[:, 1:] - table[:, :1] * row)
    return table


def _balance(reflection: Array, transmission: Array, ground: Array, sources: Pair) -> Pair:
    """The light that falls and that rises at each boundary, from what starts there.

    This is one linear system. Its derivatives reuse the matrices of the adding, and so cost
    products with vectors only.
    """

    def add(below: Array, layer: Pair) -> tuple[Array, Pair]:
        bounces = _repeated_reflections(_matmul(layer[0], below))
        back = _matmul(layer[1], _matmul(below, _matmul(bounces, layer[1])))
        return layer[0] + back, (below, bounces)

    layers = reflection, transmission
    held = jax.lax.stop_gradient(layers)
    top, factors = jax.lax.scan(add, jax.lax.stop_gradient(ground), held)
    known = *held, *factors

    def ascend(rising: Array, layer: tuple[Array, ...]) -> tuple[Array, Pair]:
        reflects, transmits, below, bounce, down, up = layer
        falling = _matmul(bounce, stored(_matmul(reflects, rising) + down))
        return up + _matmul(transmits, stored(_matmul(below, falling) + rising)), (falling, rising)

    def descend(above: Array, layer: tuple[Array, ...]) -> tuple[Array, Pair]:
        _, transmits, below, bounce, falling, rising = layer
        falling += _matmul(bounce, stored(_matmul(transmits, above)))
        return falling, (falling, rising + _matmul(below, falling))

    def solve(_: object, given: Pair) -> Pair:
        down, up = given
        leaving, own = jax.lax.scan(ascend, up[0], (*known, down[:-1], up[1:]))
        falling, rising = jax.lax.scan(descend, down[-1], (*known, *own), reverse=True)[1]
        leaving += _matmul(top, down[-1])
        return jnp.concatenate([falling, down[-1:]]), jnp.concatenate([rising, leaving[None]])

    def starting(field: Pair) -> Pair:
        (down, up), times = field, jax.vmap(_matmul)
        falling = times(transmission, down[1:]) + times(reflection, up[:-1])
        rising = times(reflection, down[1:]) + times(transmission, up[:-1])
        return (
            down - jnp.concatenate([falling, jnp.zeros_like(down[:1])]),
            up - jnp.concatenate([_matmul(ground, down[0])[None], rising]),
        )

    def transposed(_: object, given: Pair) -> Pair:
        return jax.vjp(partial(solve, None), jax.tree.map(jnp.zeros_like, given))[1](given)[0]

    return jax.lax.custom_linear_solve(starting, sources, solve, transposed)


def diffuse_streams(
    boundary_km: Float[Array, " boundary"],
    extinction: Float[Array, "layer wavelength"],
    scattering: Float[Array, "3 layer wavelength"],
    albedo: Float[Array, " wavelength"],
    sun_cosine: Float[Array, " sun"],
) -> Streams:
    """The light that has been scattered or reflected at least once, for a unit irradiance.

    `scattering` is the optical depth times the first Legendre coefficients of the phase function.
    The light is scalar, and the Sun's path is curved.
    """
    suns, (layers, size) = sun_cosine.size, extinction.shape
    sun_cosine = jnp.maximum(sun_cosine, _LEAST_SUN)
    # A layer this thick hides what is below it, so its scale does not matter.
    held = jax.lax.stop_gradient(1 / jnp.maximum(extinction / _THICKEST, 1.0))
    extinction, scattering = held * extinction, held[None] * scattering
    masses = jax.vmap(lambda cosine: air_mass(boundary_km, jnp.full(boundary_km.shape, cosine)))(
        sun_cosine
    )
    depth = (masses @ extinction).swapaxes(0, 1)
    slant = jnp.maximum(depth[:-1] - depth[1:], STEEPEST_FALL)

    def setup_of(cosine: Array) -> MultipleScattering:
        angles = Angles(jnp.degrees(jnp.arccos(jnp.minimum(cosine, 1 - 1e-12))), 0.0, 0.0)
        units = jnp.pad(jnp.eye(DEGREES)[..., None], ((0, 0), (0, 0), (0, 3)))
        # The layers' responses do not use these beams; `slant` stands for them.
        beams = trace(boundary_km, angles, "plane-parallel")
        return MultipleScattering.of(
            units,
            angles,
            beams,
            jnp.zeros(1, int),
            streams=STREAMS,
            stokes=1,
            polarised=False,
            thickest=_THICKEST,
        )

    def of_sun(pair: tuple[Array, Array]) -> Array:
        inputs = tuple(values.ravel() for values in (extinction, pair[1], *scattering))
        return _responses(inputs, setup_of(pair[0]))

    both = jnp.stack([of_sun((sun_cosine[n], slant[:, n])) for n in range(suns)], axis=-2)
    both = both.reshape(*both.shape[:-1], layers, size)
    both = jnp.moveaxis(both, -2, 0).reshape(layers, *both.shape[:4], suns * size)
    lit = jnp.exp(-depth).reshape(layers + 1, 1, 1, 1, -1)
    cosine, weights = quadrature(STREAMS)
    count = cosine.size

    direct = (sun_cosine[:, None] / np.pi * jnp.exp(-depth[0])).reshape(1, -1)
    fluxes = jnp.vstack([(2 * weights * cosine)[:, None] * jnp.ones_like(direct), direct])
    mean = (np.arange(DEGREES) == 0)[None, None, :, None] * np.ones((count, 1, 1, 1))
    ground = mean * (fluxes * jnp.tile(albedo, suns)[None])[None, :, None]
    sunlit = both[:, :, :, count:] * lit[1:, None]
    sources = (
        jnp.concatenate([sunlit[:, 1], jnp.zeros_like(sunlit[:1, 1])]),
        jnp.concatenate([ground[None, :, count:], sunlit[:, 0]]),
    )
    matrices = both[:, 0, :, :count], both[:, 1, :, :count], ground[:, :count]
    down, up = (
        each.reshape(layers + 1, count, DEGREES, suns, size)
        for each in _balance(*matrices, sources)
    )
    return Streams(down, up, extinction)
