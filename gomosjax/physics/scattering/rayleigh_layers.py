"""The response of a homogeneous layer of air, as a sum of poles.

In one Fourier mode, take streams of cosine mu_i and weight w_i, and let u_i be mu_i sqrt(w_i) times
the sum of the downward and the upward radiance. (In mode 1, whose function is odd in mu, it is
their difference.) Without the Sun, the transfer equation of `doubling.py` becomes

    d^2 u / d tau^2 = H u,    H = diag(1 / mu_i^2) - sum_a omega_a g_a g_a'.

Here g_ai = f_a(mu_i) sqrt(w_i) / mu_i for the mode's two scattering functions f_a, and omega_a is
the single-scattering albedo of each. The slope of u is proportional to the net radiance.

In a layer of optical depth 2 h, the part of u that is even about the middle is a cosh, and the odd
part a sinh. With K^2 = h^2 H, their outward slopes at the faces are their values there times

    even response = K tanh(K) / h,    odd response = K coth(K) / h.

`rational_approximation.py` writes both with sums of 1 / (position + K^2). As H is a diagonal plus a
term of rank two, those need no eigenvectors and no inverse larger than 2 x 2.

A direct beam obeys the same equation with its own secant. It is carried as one more stream, which
feeds the others but is not fed by them, so no angle resonates with an eigenvalue.
"""

from collections.abc import Callable
from operator import add
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from gomosjax._base.xla_hints import stored, summed
from gomosjax.physics.scattering.medium import Optical
from gomosjax.physics.scattering.rational_approximation import poles_up_to
from gomosjax.physics.scattering.rayleigh_modes import ClearAir, packing

LEAST_HALF_DEPTH = 1e-10  # the rounding error of a derivative is 1e-16 over this


def _even_and_odd(values: Array) -> tuple[Array, Array]:
    """Each layer's (top + bottom) / 2 and (top - bottom) / 2, from values at the boundaries."""
    return (values[1:] + values[:-1]) / 2, (values[1:] - values[:-1]) / 2


class LayerOptics(NamedTuple):
    """What the layers' responses depend on, on axes that end in layer, system and wavelength."""

    half_depth: Array
    """Half the optical depth, h."""
    half_scattering: tuple[Array, ...]
    """Half the scattering optical depth of each function, omega_a h."""
    slant: tuple[Array, ...]
    """The squares of half the depths towards the Sun and the sensor."""
    lit: tuple[Array, ...]
    """The even and the odd part of the direct transmission from the Sun."""
    seen: tuple[Array, ...]
    """The same, to the sensor."""
    sun: tuple[Array, ...]
    view: tuple[Array, ...]

    @classmethod
    def of(cls, optical: Optical, setup: ClearAir) -> "LayerOptics":
        depths = [depth[:, None] for depth in setup.beams.depths(optical.extinction)]
        isotropic, anisotropic = optical.scattering[:, :, None] / 2
        mean = (packing(setup.polarised)[0] == 0)[None, :, None]
        return cls(
            optical.extinction[:, None] / 2 + LEAST_HALF_DEPTH,
            (mean * isotropic + ~mean * anisotropic, anisotropic),
            tuple(jnp.diff(depth, axis=0) ** 2 / 4 for depth in depths),
            _even_and_odd(jnp.exp(-depths[0])),
            _even_and_odd(jnp.exp(-depths[1])),
            tuple(setup.sun[:, None, :, None]),
            tuple(setup.view[:, :, None, None, :, None]),
        )

    def resolvent(self, setup: ClearAir, position: Array) -> tuple[list[Array], list[list[Array]]]:
        """The factors of 1 / (position + h^2 H) = D + h D g M g' D, by Woodbury's identity.

        They are the diagonal of D, which is that inverse without scattering, and the 2 x 2 matrix
        M, which is `half_scattering` with all orders of scattering summed.
        """
        half, (first, second), count = self.half_depth, self.half_scattering, setup.streams // 2
        decay = [1 / (position + (half * secant) ** 2) for secant in setup.secant[:count]]

        def gram(a: int, b: int) -> Array:
            products = (setup.functions[a] * setup.functions[b]).reshape(-1, count, first.shape[-2])
            return half * summed(
                _by_system(p, d) * d for p, d in zip(products.sum(0), decay, strict=True)
            )

        own, other, mixed = 1 - first * gram(0, 0), 1 - second * gram(1, 1), gram(0, 1)
        scale = 1 / (own * other - first * second * mixed**2)
        cross = scale * first * second * mixed
        all_orders = [[scale * first * other, cross], [cross, scale * second * own]]
        return decay * (1 + setup.polarised), all_orders


def _by_system(values: np.ndarray, like: Array) -> np.ndarray:
    """Shape one constant for each system so that it broadcasts against `like`."""
    return values.reshape(*(1,) * (like.ndim - 2), -1, 1)


def sum_over_poles(term: Callable[[Array, Array], PyTree[Array]], setup: ClearAir) -> PyTree[Array]:
    """Sum a function of a pole's position and residues. A loop keeps the work in the cache."""
    position, residue = poles_up_to(setup.fitted_depth / 2)
    zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, position[0], residue[:, 0]))

    def gather(total: PyTree[Array], pole: tuple[Array, Array]) -> tuple[PyTree[Array], None]:
        return jax.tree.map(add, total, term(*pole)), None

    return jax.lax.scan(gather, zero, (jnp.asarray(position), jnp.asarray(residue.T)))[0]


def layer_responses(
    layers: LayerOptics, setup: ClearAir
) -> tuple[list[Array], Float[Array, "stokes layer system wavelength"]]:
    """Each layer's even and odd response, and its multiple scattering if u is 0 at both faces.

    The responses are (row, column, layer, system, wavelength). After the columns of the unknowns
    come those of the sources: the Sun, and each Stokes parameter seen. These are already
    multiplied by the direct transmissions.
    """
    size, stokes = setup.secant.size, setup.view.shape[1]
    functions = jnp.concatenate([setup.functions, setup.sun[:, None], setup.view], axis=1)
    functions = functions[:, :, None, :, None]
    own = (setup.secant**2)[:, None, None, None] * layers.half_depth[None]
    squares = stored(
        jnp.concatenate(
            [
                own * layers.half_depth[None],
                jnp.stack([layers.slant[0], *[layers.slant[1]] * stokes]),
            ]
        )
    )
    diagonal = np.eye(size, len(squares))[..., None, None, None]

    def term(position: Array, residue: Array) -> tuple[list[Array], list[Array]]:
        decay, all_orders = 1 / (position + squares), layers.resolvent(setup, position)[1]
        spread = [
            stored(
                position * decay * summed(k[None] * f for k, f in zip(row, functions, strict=True))
            )
            for row in all_orders
        ]
        scattered = summed(f[:size, None] * s[None] for f, s in zip(functions, spread, strict=True))
        matrix = decay[:size, None] * (diagonal * own[:, None] - scattered)
        corner = decay[size, None] * summed(
            f[size, None]
            * (s[size + 1 :] - position * decay[size + 1 :] * once[None] * f[size + 1 :])
            for f, s, once in zip(functions, spread, layers.half_scattering, strict=True)
        )
        return [weight * matrix for weight in residue], [weight * corner for weight in residue]

    (even, odd), corners = sum_over_poles(term, setup)
    direct = list(zip(layers.lit, layers.seen, strict=True))
    beams = [
        jnp.stack([jnp.ones_like(lit)] * size + [lit] + [seen] * stokes)[None]
        for lit, seen in direct
    ]
    corner = summed(c * (lit * seen)[None] for c, (lit, seen) in zip(corners, direct, strict=True))
    return [even * beams[0], (odd + diagonal / layers.half_depth[None, None]) * beams[1]], corner


class Fields(NamedTuple):
    """The solutions u, as (unknown, source, floor, layer, system, wavelength).

    The first source is the Sun. The others are the line of sight, once for each Stokes parameter.
    """

    even: Array
    odd: Array
    floor: Array
    """The values on the floor, without the axis of the layers."""


def pole_action(
    layers: LayerOptics, setup: ClearAir, fields: Fields, position: Array, residue: Array
) -> Array:
    """One pole's share of each layer's action, element by element."""
    decay, all_orders = layers.resolvent(setup, position)
    sun, view = (1 / (position + square) for square in layers.slant)
    shares = []
    for weight, field, lit, seen in zip(residue, fields[:2], layers.lit, layers.seen, strict=True):
        beam, sight = [sun * lit * f for f in layers.sun], [view * seen * f for f in layers.view]
        right, left = (
            [
                stored(
                    start
                    + summed(
                        _by_system(f, d) * d * u[sources]
                        for f, d, u in zip(functions, decay, field, strict=True)
                    )
                )
                for start, functions in zip(direct, setup.functions, strict=True)
            ]
            for direct, sources in ((beam, slice(1)), (sight, slice(1, None)))
        )
        scattered = summed(
            left[a] * (all_orders[a][0] * right[0] + all_orders[a][1] * right[1])
            - sight[a] * layers.half_scattering[a] * beam[a]
            for a in range(2)
        )
        plain = summed(
            k**2 * d * u[1:] * u[:1] for k, d, u in zip(setup.secant, decay, field, strict=True)
        )
        shares.append(weight * (position * scattered - layers.half_depth * plain))
    return summed(shares)
