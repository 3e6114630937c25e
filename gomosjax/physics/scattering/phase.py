"""Phase matrices as Fourier series in azimuth (de Haan, Bosma and Hovenier 1987).

An expansion has a row for each degree, and the columns alpha1, alpha2, alpha3 and beta1.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import gammaln

ISOTROPIC = np.array([[1.0, 0, 0, 0], [0, 0, 0, 0], [0, 0, 0, 0]])
RAYLEIGH_ANISOTROPY = np.array([[0.0, 0, 0, 0], [0, 0, 0, 0], [1, 6, 0, np.sqrt(6)]])
"""Air is `ISOTROPIC` plus (1 - depolarisation) / (2 + depolarisation) times this."""

_MIRROR = np.array([1.0, 1.0, -1.0])


def quadrature(streams: int) -> tuple[np.ndarray, np.ndarray]:
    """The cosines and weights of Gauss's rule on one hemisphere."""
    nodes, weights = np.polynomial.legendre.leggauss(streams // 2)
    return (nodes + 1) / 2, weights / 2


def _wigner(zenith: Float[Array, " angle"], count: int) -> Float[Array, "degree mode 3 angle"]:
    """Wigner's d for the second indices 0, 2 and -2, by its recurrence in the degree."""
    m, n = np.arange(count)[:, None, None], np.array([0, 2, -2])[None, :, None]
    lowest, minus, plus = np.maximum(m, abs(n)), abs(m - n), abs(m + n)
    size = np.exp((gammaln(2 * lowest + 1) - gammaln(minus + 1) - gammaln(plus + 1)) / 2)
    half = zenith[None, None, :] / 2
    seed = (
        size * np.where(n < m, (-1.0) ** minus, 1) * jnp.sin(half) ** minus * jnp.cos(half) ** plus
    )

    degree = np.arange(count)[:, None, None, None]
    started, last = degree > lowest, degree - 1
    norm = np.sqrt(np.where(started, (degree**2 - m**2) * (degree**2 - n**2), np.inf))
    slope = (2 * last + 1) * degree / norm
    offset = (2 * last + 1) * m * n / np.maximum(last, 1) / norm
    memory = (
        degree * np.sqrt(np.abs((last**2 - m**2) * (last**2 - n**2))) / np.maximum(last, 1) / norm
    )

    def rise(
        known: tuple[Array, Array], step: tuple[Array, ...]
    ) -> tuple[tuple[Array, Array], Array]:
        (before, now), (slope, offset, memory, first) = known, step
        following = (slope * jnp.cos(2 * half) - offset) * now - memory * before + first * seed
        return (now, following), following

    steps = slope, offset, memory, 1.0 * (degree == lowest)
    return jax.lax.scan(rise, (jnp.zeros_like(seed), jnp.zeros_like(seed)), steps)[1]


def harmonics(zenith: Float[Array, " angle"], count: int) -> Float[Array, "degree mode angle 3 3"]:
    """The generalised spherical functions of upward directions, for I, Q and U."""
    plain, right, left = jnp.moveaxis(_wigner(zenith, count), 2, 0)
    even, odd, zero = (right + left) / 2, (right - left) / 2, jnp.zeros_like(plain)
    rows = [[plain, zero, zero], [zero, even, odd], [zero, odd, even]]
    return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)


def fourier_terms(
    expansions: Float[ArrayLike, "term degree 4"],
    leaving: Float[Array, "degree mode row 3"],
    arriving: Float[Array, "degree mode column 3"],
    modes: np.ndarray,
) -> Float[Array, "2 term row column mode"]:
    """Scattering within a hemisphere, and into the other one, between rows of `harmonics`.

    Downward light has its U reversed, which makes a layer look the same from both sides.
    """
    expansions = jnp.asarray(expansions)
    padded = jnp.pad(expansions, ((0, 0), (0, 0), (0, 1)))
    matrices = padded[..., np.array([[0, 3, 4], [3, 1, 4], [4, 4, 2]])]
    parity = (-1.0) ** np.add.outer(np.arange(expansions.shape[1]), modes)
    signs = np.stack([np.ones((*parity.shape, 3)), parity[..., None] * _MIRROR])
    return jnp.einsum("lmra,tlab,slmb,lmcb->strcm", leaving, matrices, signs, arriving)


def azimuth_factors(azimuth: Float[Array, ""], modes: np.ndarray) -> Float[Array, "3 mode"]:
    """The factors that sum the modes of I, Q and U; `azimuth` is 0 in the forward direction."""
    angle = modes * azimuth
    return jnp.stack([jnp.cos(angle), jnp.cos(angle), jnp.sin(angle)]) * np.where(modes, 2, 1)[None]


def truncate(
    expansion: Float[Array, "degree 4"], streams: int
) -> tuple[Float[Array, "kept 4"], Float[Array, ""]]:
    """Delta-M (Wiscombe 1977): what the streams resolve, and the share that goes straight on."""
    if len(expansion) <= streams:
        return expansion, jnp.zeros(())
    forward, degree = expansion[streams, 0] / (2 * streams + 1), np.arange(streams)
    peak = (2 * degree[:, None] + 1) * np.c_[degree >= 0, degree >= 2, degree >= 2, degree < 0]
    return expansion[:streams] - forward * peak, forward
