"""The diffuse light of flat layers, carried through spherical shells.

From 55 km the horizon dips by 7.5 degrees, so an eighth of the lower hemisphere is dark sky. Flat
layers fill it with the bright Earth, and make the limb there 5 % too bright.

The remedy is one formal solution in the true geometry, by tangent rays as in stellar atmospheres.
A flat layer of optical depth d, in a stream of cosine m, turns the radiance I into

    I' = I t + S (1 - t),    t = exp(-d / m).

The flat solution has both I and I', which gives each layer's source function S. The same equation,
with t of the chord through each shell, then carries the light along straight rays: one that meets
the ground at each stream's angle, and one that grazes the middle of each shell. On an endless
Earth this gives the flat solution back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax.physics.scattering.beams import EARTH_RADIUS_KM
from gomosjax.physics.scattering.field import DEGREE, MODE, STREAMS, Streams
from gomosjax.physics.scattering.phase import quadrature

_THINNEST = 1e-12  # optical depth; an empty layer has no source function


def legendre_functions(cosine: np.ndarray) -> Float[np.ndarray, "moment *shape"]:
    """The normalised associated Legendre function of each `DEGREE` and `MODE`."""
    sine = np.sqrt(1 - cosine**2)
    return np.array(
        [
            np.ones_like(cosine),
            cosine,
            1.5 * cosine**2 - 0.5,
            -np.sqrt(0.5) * sine,
            -np.sqrt(1.5) * cosine * sine,
            np.sqrt(0.375) * sine**2,
        ]
    )


class _Rays(NamedTuple):
    """The straight rays of the formal solution. Those that meet the ground come first."""

    stream: np.ndarray
    """Whose source function each ray takes; grazing rays take the lowest stream's."""
    air_mass: Float[np.ndarray, "layer ray"]
    """The chord on one side of the tangent point, over the layer's depth."""
    weights: Float[np.ndarray, "boundary moment ray"]
    """Half of each ray's share of a hemisphere, times the Legendre function."""


def _rays(boundary_km: np.ndarray, earth_radius_km: float) -> _Rays:
    cosine, shares = quadrature(STREAMS)
    radius_km = earth_radius_km + boundary_km

    def cosine_at_boundaries(ground_cosine: np.ndarray, tangent_km: np.ndarray) -> np.ndarray:
        impact_km = np.r_[radius_km[0] * np.sqrt(1 - ground_cosine.clip(0, 1) ** 2), tangent_km]
        return np.sqrt((1 - (impact_km / radius_km[:, None]) ** 2).clip(0))

    # Each ray stands for the directions between two edges.
    edge_cosine = np.r_[0, shares.cumsum()]
    centre = cosine_at_boundaries(cosine, (radius_km[1:] + radius_km[:-1]) / 2)
    steep_edge = cosine_at_boundaries(edge_cosine[1:], radius_km[:-1])
    shallow_edge = cosine_at_boundaries(edge_cosine[:-1], radius_km[1:])
    weights = legendre_functions(centre) * (steep_edge - shallow_edge) / 2
    return _Rays(
        stream=np.r_[np.arange(cosine.size), np.zeros(boundary_km.size - 1, int)],
        air_mass=np.diff(radius_km[:, None] * centre, axis=0) / np.diff(radius_km)[:, None],
        weights=weights.swapaxes(0, 1),
    )


def diffuse_moments(
    boundary_km: np.ndarray, flat: Streams, earth_radius_km: float = EARTH_RADIUS_KM
) -> Float[Array, "boundary moment sun wavelength"]:
    """Half the integral of the radiance times each of the `legendre_functions`."""
    rays, cosine = _rays(boundary_km, earth_radius_km), quadrature(STREAMS)[0]
    depth = jnp.maximum(flat.extinction, _THINNEST)[:, None, None, None, :]
    flat_loss = -jnp.expm1(-depth / cosine[None, :, None, None, None])
    loss = -jnp.expm1(-depth * rays.air_mass[:, :, None, None, None])

    def carry(start: Array, entering: Array, leaving: Array, downward: bool) -> tuple[Array, Array]:
        """The radiance after the last layer, and its moments after each."""

        def cross(radiance: Array, layer: tuple) -> tuple[Array, Array]:
            source, lost, weights = layer
            radiance += lost * (source[rays.stream] - radiance)
            return radiance, moments_of(radiance, weights)

        sources = entering + (leaving - entering) / flat_loss
        weights = rays.weights[:-1] if downward else rays.weights[1:]
        return jax.lax.scan(cross, start, (sources, loss, weights), reverse=downward)

    def moments_of(radiance: Array, weights: Array) -> Array:
        return jnp.stack([jnp.tensordot(weights[k], radiance[:, m], 1) for k, m in enumerate(MODE)])

    dark = jnp.zeros((rays.stream.size, *flat.down.shape[2:]))
    lowest, falling = carry(dark, flat.down[1:], flat.down[:-1], downward=True)
    # A grazing ray goes on through its tangent point. The others start anew from the ground.
    lowest = lowest.at[: cosine.size].set(flat.up[0])
    _, rising = carry(lowest, flat.up[:-1], flat.up[1:], downward=False)
    rising = jnp.concatenate([moments_of(lowest, jnp.asarray(rays.weights[0]))[None], rising])
    falling = jnp.concatenate([falling, jnp.zeros_like(falling[:1])])
    return rising + ((-1.0) ** (DEGREE + MODE))[None, :, None, None] * falling
