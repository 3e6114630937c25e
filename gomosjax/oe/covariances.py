"""The covariances that users write, as sums of diagonal, banded, low-rank and dense terms."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax._base.arrays import array_module
from gomosjax._base.errors import InputError
from gomosjax._base.precision import as_float64
from gomosjax.oe import banded_matrices as band_algebra
from gomosjax.oe.linalg import cholesky, solve_lower, solve_positive

_MOST_ASYMMETRY = 1e-6  # of a correlation; it admits a matrix that was stored as float32
_LEAST_VARIANCE = 1e-9  # added to the diagonal of a prior's correlation, if that is singular


class Covariance(eqx.Module):
    """Errors of an array, flattened in C order.

    Make one with `diagonal`, `banded`, `patterns`, `exponential` or `dense`. Independent errors
    add with `+`, and the sum keeps what structure it can.
    """

    sigmas: tuple[Array, ...] = ()
    bands: tuple[Array, ...] = ()
    vectors: tuple[Array, ...] = ()
    matrices: tuple[Array, ...] = ()

    def __add__(self, other: "Covariance") -> "Covariance":
        if not isinstance(other, Covariance):
            return NotImplemented
        return Covariance(
            self.sigmas + other.sigmas,
            self.bands + other.bands,
            self.vectors + other.vectors,
            self.matrices + other.matrices,
        )


def diagonal(sigma: ArrayLike) -> Covariance:
    """Independent errors with this standard deviation, which is broadcast over the array."""
    return Covariance(sigmas=(as_float64(sigma),))


def banded(bands: Float[ArrayLike, "band size"]) -> Covariance:
    """The covariance C[j + k, j] = bands[k, j], as in `scipy.linalg.solveh_banded(lower=True)`."""
    return Covariance(bands=(as_float64(bands),))


def patterns(vectors: Float[ArrayLike, "pattern *shape"]) -> Covariance:
    """Errors of fixed shapes and independent sizes, each given at one standard deviation.

    Added to `diagonal` or `banded` they make a low-rank term. Alone in a prior, they confine the
    state to their span.
    """
    return Covariance(vectors=(as_float64(vectors),))


def dense(matrix: Float[ArrayLike, "size size"]) -> Covariance:
    """Any symmetric, positive definite matrix of covariances. A prior's may be semidefinite."""
    return Covariance(matrices=(as_float64(matrix),))


def exponential(
    sigma: ArrayLike, position: Float[ArrayLike, " size"], length: ArrayLike
) -> Covariance:
    """Errors whose correlation falls as exp(-distance / length).

    `position` may be altitude, or the logarithm of pressure; `length` is in its unit.
    """
    position = as_float64(position)
    if position.ndim != 1:
        raise InputError(f"exponential: position has shape {position.shape}; it must be a vector")
    sigma = broadcast(as_float64(sigma), position.shape, "exponential: sigma")
    return dense(exponential_matrix(sigma, position, as_float64(length)))


def exponential_matrix(sigma: Any, position: Any, length: Any) -> Any:
    """sigma_i sigma_j exp(-|position_i - position_j| / length), in NumPy or JAX as given."""
    xp = array_module(sigma, position, length)
    sigma = xp.broadcast_to(sigma, position.shape)
    return xp.outer(sigma, sigma) * xp.exp(-xp.abs(position[:, None] - position[None, :]) / length)


def exponential_root(position: Any, length: Any) -> Any:
    """The Cholesky factor of that correlation, in closed form, for increasing positions.

    Each value is its lower neighbour's times exp(-step / length), plus independent noise.
    """
    xp = array_module(position, length)
    distance = (position[:, None] - position[None, :]) / length
    fresh = xp.append(1.0, xp.sqrt(-xp.expm1(-2 * xp.diff(position) / length)))
    return xp.tril(xp.exp(-xp.tril(distance))) * fresh[None, :]


def broadcast(values: Array, shape: tuple[int, ...], name: str) -> Array:
    try:
        np.broadcast_to(np.broadcast_to(0, values.shape), shape)
    except ValueError:
        raise InputError(f"{name} has shape {values.shape}, which does not fit {shape}") from None
    return jnp.broadcast_to(values, shape)


def _semidefinite_root(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """Cholesky's factor, also of a matrix that is singular, as a Gaussian correlation is.

    Such a one is given a trace of independent variance, 3e-5 of each standard deviation. An element
    without any variance gets a row of zeros. The factor is NaN if the matrix is indefinite.
    """
    fixed = (matrix == 0).all(axis=1)
    scale = jnp.sqrt(jnp.where(fixed, 1.0, jnp.diag(matrix)))
    correlation = matrix / jnp.outer(scale, scale) + jnp.diag(fixed.astype(float))
    pivots = jnp.diag(cholesky(jax.lax.stop_gradient(correlation)))
    added = jnp.where((pivots**2 > _LEAST_VARIANCE).all(), 0.0, _LEAST_VARIANCE)
    root = cholesky(correlation + added * jnp.eye(len(matrix)))
    symmetric = jnp.abs(correlation - correlation.T).max() < _MOST_ASYMMETRY
    return jnp.where(symmetric, jnp.where(fixed, 0.0, scale)[:, None] * root, jnp.nan)


class Terms(NamedTuple):
    """A covariance of known size: a matrix, or bands and patterns, or patterns alone."""

    bands: Float[Array, "band size"] | None
    vectors: Float[Array, "pattern size"]
    matrix: Float[Array, "size size"] | None

    @classmethod
    def of(cls, covariance: Covariance, shape: tuple[int, ...], name: str) -> "Terms":
        """Sum the terms of the covariance of an array of this shape, or refuse them by name."""
        if not isinstance(covariance, Covariance):
            raise InputError(
                f"{name} must come from diagonal, banded, patterns, exponential or dense, "
                f"and is of type {type(covariance).__name__}"
            )
        size = math.prod(shape)
        fitting = {
            "matrix": [(a, a.shape == (size, size)) for a in covariance.matrices],
            "bands": [(a, a.shape[1:] == (size,) and 0 < len(a) <= size) for a in covariance.bands],
            "patterns": [
                (a, a.ndim > 0 and a.shape[1:] in (shape, (size,))) for a in covariance.vectors
            ],
        }
        for kind, arrays in fitting.items():
            for array, fits in arrays:
                if not fits:
                    raise InputError(f"{name}: {kind} of shape {array.shape} cannot fit {shape}")
        sigmas = [broadcast(sigma, shape, f"{name}: sigma") for sigma in covariance.sigmas]
        parts = [*covariance.bands, *(sigma.reshape(1, -1) ** 2 for sigma in sigmas)]
        bands = None
        if parts:
            count = max(map(len, parts))
            bands = jnp.stack([jnp.pad(p, ((0, count - len(p)), (0, 0))) for p in parts]).sum(0)
            bands = jnp.where(band_algebra.shifted(jnp.ones(size), count) > 0, bands, 0.0)
        rows = [vectors.reshape(-1, size) for vectors in covariance.vectors]
        terms = cls(bands, jnp.vstack([jnp.zeros((0, size)), *rows]), None)
        if covariance.matrices or (bands is None and len(terms.vectors) >= size):
            return cls(None, jnp.zeros((0, size)), sum(covariance.matrices, terms.to_dense()))
        return terms

    @property
    def is_diagonal(self) -> bool:
        return self.bands is not None and len(self.bands) == 1 and not len(self.vectors)

    @property
    def is_singular(self) -> bool:
        return self.bands is None and self.matrix is None

    def to_dense(self) -> Float[Array, "size size"]:
        if self.matrix is not None:
            return self.matrix
        low_rank = self.vectors.T @ self.vectors
        return low_rank if self.bands is None else low_rank + band_algebra.to_dense(self.bands)

    def project(self, rows: Float[Array, "row size"]) -> Float[Array, "row row"]:
        """rows C rows'"""
        if self.bands is not None and self.is_diagonal:
            return (rows * self.bands) @ rows.T
        return rows @ self.to_dense() @ rows.T

    def root(self, semidefinite: bool = False) -> Float[Array, " size *free"]:
        """A B with B B' = C, or its diagonal if that is all. It holds NaN if C is no covariance."""
        if self.bands is not None and self.is_diagonal:
            return jnp.sqrt(jnp.where(self.bands[0] > 0, self.bands[0], jnp.nan))
        if self.is_singular:
            return self.vectors.T
        matrix = self.to_dense()
        if semidefinite:
            return _semidefinite_root(matrix)
        scale = jnp.sqrt(jnp.diag(matrix))
        correlation = matrix / jnp.outer(scale, scale)
        symmetric = jnp.abs(correlation - correlation.T).max() < _MOST_ASYMMETRY
        return jnp.where(symmetric, scale[:, None] * cholesky(correlation), jnp.nan)

    def without(self, absent: Bool[Array, " size"]) -> "Terms":
        """Make these samples independent of the rest, with unit variance."""
        bands, matrix = self.bands, self.matrix
        if bands is not None:
            partner = band_algebra.shifted(absent.astype(float), len(bands)) > 0
            bands = jnp.where(absent[None, :] | partner, 0.0, bands).at[0].add(absent)
        if matrix is not None:
            matrix = jnp.where(absent[None, :] | absent[:, None], jnp.eye(absent.size), matrix)
        return Terms(bands, jnp.where(absent[None, :], 0.0, self.vectors), matrix)


class Whitener(NamedTuple):
    """A linear map W with W' W = C^-1. With patterns, W has more rows than C."""

    factor: Float[Array, "_ size"]
    """The Cholesky factor; it is dense if `patterns` is None, and in bands otherwise."""
    patterns: Float[Array, "size pattern"] | None
    estimator: Float[Array, "pattern size"] | None
    """The matrix that gives the likeliest sizes of the patterns in a whitened residual."""

    @classmethod
    def of(cls, terms: Terms) -> "Whitener":
        if terms.bands is None:
            return cls(terms.root(), None, None)
        factor = band_algebra.factorise(terms.bands)
        vectors = band_algebra.whiten(factor, terms.vectors.T)
        if not vectors.size:
            return cls(factor, vectors, vectors.T)
        hessian = jnp.eye(vectors.shape[1]) + vectors.T @ vectors
        return cls(factor, vectors, solve_positive(hessian, vectors.T))

    def __call__(self, right: Float[Array, "size column"]) -> Float[Array, "row column"]:
        if self.patterns is None or self.estimator is None:
            return solve_lower(self.factor, right)
        white = band_algebra.whiten(self.factor, right)
        if not self.patterns.size:
            return white
        # Woodbury's identity as a sum of squares, which does not cancel for a large pattern.
        sizes = self.estimator @ white
        return jnp.vstack([white - self.patterns @ sizes, sizes])
