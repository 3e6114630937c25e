"""The Fourier modes of scattering by air, on the streams and along the two direct beams.

In the azimuthal mode m = 0, 1 or 2, the anisotropic part of Rayleigh's phase matrix is a single
product f(mu) f(mu')' of a vector of I, Q and U with itself. The mean, m = 0, also has the isotropic
part, with f = 1. No mode therefore has more than two scattering functions f.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from gomosjax._base.arrays import array_module
from gomosjax.physics.scattering.beams import Angles, Beams
from gomosjax.physics.scattering.phase import azimuth_factors, quadrature

_STEEPEST_BEAM = 50.0  # the air mass of a direct beam that the poles allow for


def _anisotropy(sine: Any, cosine: Any) -> list[list[Any]]:
    """I, Q and U of the one function that carries the anisotropy of air in each Fourier mode."""
    first, second = np.sqrt(1.5) * sine, np.sqrt(0.375)
    return [
        [1.5 * cosine**2 - 0.5, 1.5 * sine**2, array_module(sine).zeros_like(sine)],
        [-first * cosine, first * cosine, first],
        [second * sine**2, second * (1 + cosine**2), 2 * second * cosine],
    ]


class ClearAir(eqx.Module):
    """The Fourier modes are packed into systems of one size, each with two scattering functions.

    The first system is the azimuthal mean, and its unknowns start with the intensities. A floor is
    the ground or the top of a cloud.
    """

    sun: Float[Array, "2 system"]
    """The scattering functions in the direction of the Sun, over 2 pi."""
    view: Float[Array, "2 stokes system"]
    """Those along the line of sight, with the factors for its azimuth, over twice its cosine."""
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
        lit = jnp.array([1.0, 0.0, *lit[:, 0]])[packing(polarised)] / (2 * np.pi)
        seen = jnp.vstack([np.eye(1, stokes), np.zeros((1, stokes)), seen])[packing(polarised)]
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
        """The vectors g of the matrix H: the scattering functions times sqrt(weight) / cosine."""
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
        return scaled[packing(self.polarised)].swapaxes(1, 2)

    @property
    def flux(self) -> Float[np.ndarray, "unknown system"]:
        """The weights that turn u into the upward plus the downward flux, over pi."""
        return 2 * self.functions[0] * (packing(self.polarised)[0] == 0) / self.secant[:, None]


def packing(polarised: bool) -> np.ndarray:
    """The two functions (rows) of each system (columns).

    The code 0 stands for isotropic scattering, 1 for none, and 2 + m for the anisotropy in mode m.
    """
    return np.array([[0, 3], [2, 4]] if polarised else [[0, 1, 1], [2, 3, 4]])
