"""Multiple scattering by any particles, with each layer doubled and then added."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gomosjax.physics.scattering.adding import add_below, doublings_for, respond
from gomosjax.physics.scattering.beams import Angles, Beams
from gomosjax.physics.scattering.block_matrix import Bordered, summed
from gomosjax.physics.scattering.medium import Optical
from gomosjax.physics.scattering.phase import (
    azimuth_factors,
    fourier_terms,
    harmonics,
    quadrature,
)

# A low Sun's slant depth can fall downward, under a thick absorber. By this much, it is spent.
STEEPEST_FALL = -20.0


class MultipleScattering(eqx.Module):
    """The unknowns are I, and if polarised then Q and U, of all streams."""

    even: Float[Array, "term row column mode"]
    """What a unit of each term's optical depth adds to the matrix of `respond`."""
    odd: Float[Array, "term row column mode"]
    secant: Float[Array, " row"]
    factors: Float[Array, "stokes mode"]
    flux_weights: Float[Array, " stream"]
    sun_cosine: Float[Array, ""]
    beams: Beams
    floors: Int[Array, " floor"]
    doublings: int = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        expansions: Float[Array, "term degree 4"],
        angles: Angles,
        beams: Beams,
        floors: Int[Array, " floor"],
        *,
        streams: int,
        stokes: int,
        polarised: bool,
        thickest: float,
    ) -> "MultipleScattering":
        cosine, weights = quadrature(streams)
        sun, view, azimuth = map(jnp.radians, angles)
        count = expansions.shape[1]
        functions = harmonics(jnp.append(np.arccos(cosine), jnp.stack([view, sun])), count)
        if not polarised:
            functions = functions * np.array([1.0, 0, 0]).reshape(1, 1, 1, 1, 3)

        modes, each = np.arange(count), 3 if polarised else 1
        rows = functions[:, :, :-2, :each].swapaxes(2, 3).reshape(count, count, -1, 3)
        leaving = jnp.concatenate([rows, functions[:, :, -2, :stokes]], axis=2)
        arriving = jnp.concatenate([rows, functions[:, :, -1, :1]], axis=2)
        secant = jnp.append(np.tile(1 / cosine, each), jnp.full(stokes, 1 / jnp.cos(view)))
        scale = jnp.outer(secant, jnp.append(np.tile(weights, each), 1 / (2 * np.pi)))
        # The corner would be single scattering.
        scale = scale.at[-stokes:, -1].set(0.0)[None, None, :, :, None]
        same, opposite = -scale / 4 * fourier_terms(expansions, leaving, arriving, modes)
        return cls(
            same + opposite,
            same - opposite,
            secant,
            azimuth_factors(azimuth - np.pi, modes)[:stokes],
            jnp.asarray(2 * weights * cosine),
            jnp.cos(sun),
            beams,
            floors,
            doublings_for(thickest / cosine[0]),
        )

    @property
    def most_slant_depth(self) -> float:
        """Of a layer along either direct beam; the doubling is good to 1e-3 up to it."""
        return 1.5 * 4.0**self.doublings


def _stacks(
    optical: Optical, setup: MultipleScattering, sun_depth: Array, view_depth: Array
) -> Float[Array, "boundary row column mode wavelength"]:
    """The response of all that is above each boundary."""

    def matrix(
        terms: Array, scattering: Array, extinction: Array, view: Array, sun: Array
    ) -> Bordered:
        body = summed(
            t[..., None] * s[None, None, None] for t, s in zip(terms, scattering, strict=True)
        )
        loss = setup.secant[:, None, None, None] * extinction[None, None, None] / 2
        return Bordered.of(body, view[None] / 2, sun[None] / 2).plus_diagonal(loss)

    def descend(stack: Array, layer: tuple[Array, ...]) -> tuple[Array, Array]:
        *own, seen, lit = layer
        response = respond(matrix(setup.even, *own), matrix(setup.odd, *own), setup.doublings)
        stack = add_below(stack, *response, seen, lit)
        return stack, stack

    layers = (
        optical.scattering.swapaxes(0, 1),
        optical.extinction,
        view_depth[:-1] - view_depth[1:],
        jnp.maximum(sun_depth[:-1] - sun_depth[1:], STEEPEST_FALL),
        jnp.exp(-view_depth[1:]),
        jnp.exp(-sun_depth[1:]),
    )
    empty = jnp.zeros((*setup.even.shape[1:], sun_depth.shape[1]))
    return jnp.concatenate([jax.lax.scan(descend, empty, layers, reverse=True)[1], empty[None]])


def multiple_scattering(
    optical: Optical, setup: MultipleScattering
) -> Float[Array, "stokes wavelength"]:
    sun_depth, view_depth = setup.beams.depths(optical.extinction)
    stacks = _stacks(optical, setup, sun_depth, view_depth)[setup.floors]
    stokes, streams = len(setup.factors), setup.flux_weights.size
    radiance = (stacks[:, -stokes:, -1] * setup.factors[None, :, :, None]).sum(axis=2)

    # A Lambertian floor needs only the mean's intensities, and its reflections sum in closed form.
    mean = stacks[:, :, :, 0]
    falling = (setup.flux_weights[None, :, None, None] * mean[:, :streams]).sum(axis=1)
    direct = setup.sun_cosine / np.pi * jnp.exp(-sun_depth[setup.floors])
    returned = optical.albedo * falling[:, :streams].sum(axis=1)
    diverges = (optical.albedo > 1) & (returned >= 1)
    glow = optical.albedo * (direct + falling[:, -1]) / jnp.where(diverges, jnp.nan, 1 - returned)
    radiance += glow[:, None] * mean[:, -stokes:, :streams].sum(axis=2)
    unscattered = (glow - optical.albedo * direct) * jnp.exp(-view_depth[setup.floors])
    return (optical.share[:, None] * radiance.at[:, 0].add(unscattered)).sum(axis=0)
