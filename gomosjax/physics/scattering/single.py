"""Light that is scattered or reflected once, with the whole phase matrix.

Let t be the transmission from the Sun to a point of the line of sight, and on to the sensor. For a
unit irradiance, the radiance is

    I = sum_l m_l <t>_l sum_k tau_kl P_k / (4 pi) + albedo cos(solar zenith) t_floor / pi.

The layer l has the air mass m_l along the line of sight, and the optical depth tau_kl of scattering
with the phase function P_k. Within it, ln t is taken as linear between its boundaries, so that

    <t> = (t_top - t_bottom) / ln(t_top / t_bottom).

The ground and a cloud each give such a sum, over the layers above them, weighted by their shares.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gomosjax.physics.scattering.beams import Angles, Beams
from gomosjax.physics.scattering.medium import Optical
from gomosjax.physics.scattering.phase import azimuth_factors, fourier_terms, harmonics

_SERIES_BELOW = 1e-2


class SingleScattering(NamedTuple):
    phase: Float[Array, "stokes term"]
    """The phase function of each scatterer for unpolarised sunlight, over 4 pi."""
    air_mass: Float[Array, "boundary layer"]
    """That of each layer on the path from the Sun by way of each boundary to the sensor."""
    visible: Float[Array, "floor layer"]
    """The air mass of the line of sight above the ground and the cloud, and zero below."""
    reflected: Float[Array, "floor boundary"]
    """What a white surface sends up, at its boundary alone."""

    @classmethod
    def of(
        cls,
        expansions: Float[Array, "term degree 4"],
        angles: Angles,
        beams: Beams,
        floors: Int[Array, " floor"],
        stokes: int,
    ) -> "SingleScattering":
        sun, view, azimuth = map(jnp.radians, angles)
        modes = np.arange(expansions.shape[1])
        functions = harmonics(jnp.stack([view, sun]), modes.size)
        terms = fourier_terms(
            expansions, functions[:, :, 0, :stokes], functions[:, :, 1, :1], modes
        )
        factors = azimuth_factors(azimuth - np.pi, modes)[:stokes]
        phase = jnp.einsum("tsm,sm->st", terms[1, :, :, 0], factors) / (4 * np.pi)
        sight, index = beams.sight[None, :], jnp.arange(len(beams.sun))[None, :]
        return cls(
            phase,
            beams.sun + beams.view,
            sight * (index[:, :-1] >= floors[:, None]),
            (index == floors[:, None]) * jnp.cos(sun) / np.pi,
        )


def single_scattering(
    optical: Optical, setup: SingleScattering
) -> Float[Array, "stokes wavelength"]:
    depth = setup.air_mass @ optical.extinction
    transmission, slant_depth = jnp.exp(-depth), depth[:-1] - depth[1:]
    # The mean <t> would be 0 / 0 in an empty layer, so a thin one takes its series.
    thin = jnp.abs(slant_depth) < _SERIES_BELOW
    series = (
        (transmission[1:] + transmission[:-1])
        / 2
        * (1 - slant_depth**2 / 12 * (1 - slant_depth**2 / 10))
    )
    mean = jnp.where(
        thin, series, (transmission[1:] - transmission[:-1]) / jnp.where(thin, 1.0, slant_depth)
    )
    weight = mean * (setup.visible.T @ optical.share)
    radiance = setup.phase @ (optical.scattering * weight[None]).sum(axis=1)
    return radiance.at[0].add(
        (optical.share * optical.albedo * (setup.reflected @ transmission)).sum(0)
    )
