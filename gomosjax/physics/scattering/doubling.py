"""Multiple scattering by any particles, with each layer doubled and then added.

The radiance is a Fourier series in azimuth, whose modes do not mix. In each, with the optical depth
tau counted downward, the streams of cosine mu_i and Gauss weight w_i obey the transfer equation

    mu_i dD_i / dtau = -D_i + (omega / 2) sum_j w_j (P_ij D_j + Q_ij U_j) + omega P_i0 F / (4 pi)
   -mu_i dU_i / dtau = -U_i + (omega / 2) sum_j w_j (Q_ij D_j + P_ij U_j) + omega Q_i0 F / (4 pi).

D and U are the downward and the upward radiance, and omega is the single-scattering albedo. P and Q
are the mode's phase matrices within a hemisphere and into the other one (`phase.py`). F is the
direct sunlight, from the direction 0; it falls exponentially in a layer, by the slant depths of its
curved path (the pseudo-spherical approximation).

In D + U and D - U the equations need only P + Q and P - Q, which give the `even` and `odd` matrices
of `adding.respond`. The Sun and the line of sight are an extra column and row of those
(`block_matrix.py`). Light that goes straight from the one to the other is left to `single.py`.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gomosjax._base.xla_hints import summed
from gomosjax.physics.scattering.adding import add_below, doublings_for, respond
from gomosjax.physics.scattering.beams import Angles, Beams
from gomosjax.physics.scattering.block_matrix import Bordered
from gomosjax.physics.scattering.medium import Optical
from gomosjax.physics.scattering.phase import (
    azimuth_factors,
    fourier_terms,
    harmonics,
    quadrature,
)

# Under a thick absorber, a low Sun's curved path can be shorter to a layer's bottom than to its
# top. The layer's slant depth is then negative. It is held above this, where the beam is spent.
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
        # The corner would take sunlight straight to the sensor, which is single scattering.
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
    """The radiance that was scattered or reflected more than once, summed over the floors."""
    sun_depth, view_depth = setup.beams.depths(optical.extinction)
    stacks = _stacks(optical, setup, sun_depth, view_depth)[setup.floors]
    stokes, streams = len(setup.factors), setup.flux_weights.size
    radiance = (stacks[:, -stokes:, -1] * setup.factors[None, :, :, None]).sum(axis=2)

    # A Lambertian floor needs only the mean's intensities, and its reflections sum in closed form.
    mean = stacks[:, :, :, 0]
    downward_flux = (setup.flux_weights[None, :, None, None] * mean[:, :streams]).sum(axis=1)
    direct = setup.sun_cosine / np.pi * jnp.exp(-sun_depth[setup.floors])
    round_trip = optical.albedo * downward_flux[:, :streams].sum(axis=1)
    diverges = (optical.albedo > 1) & (round_trip >= 1)
    reflected = (
        optical.albedo
        * (direct + downward_flux[:, -1])
        / jnp.where(diverges, jnp.nan, 1 - round_trip)
    )
    radiance += reflected[:, None] * mean[:, -stokes:, :streams].sum(axis=2)
    unscattered = (reflected - optical.albedo * direct) * jnp.exp(-view_depth[setup.floors])
    return (optical.share[:, None] * radiance.at[:, 0].add(unscattered)).sum(axis=0)
