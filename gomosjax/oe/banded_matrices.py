"""Symmetric banded matrices, stored as SciPy's lower form: bands[k, j] = C[j + k, j].

The Cholesky factor L of C = L L' has the same bands. Its column j, and the solution of L z = b, are

    L[i, j] = (C[i, j] - sum_{k < j} L[i, k] L[j, k]) / L[j, j]
    z[j] = (b[j] - sum_{k < j} L[j, k] z[k]) / L[j, j].

Each sum reaches back less than a bandwidth, so a scan over j carries it in a small array.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def shifted(values: Float[Array, " sample"], count: int) -> Float[Array, "band sample"]:
    """values[j + k] at [k, j], and zero past the end."""
    return jnp.stack([jnp.pad(values[k:], (0, k)) for k in range(count)])


def to_dense(bands: Float[Array, "band sample"]) -> Float[Array, "sample sample"]:
    size = bands.shape[1]
    lower = jnp.zeros((size, size))
    for offset, band in enumerate(bands):
        lower += jnp.diag(band[: size - offset], -offset)
    return lower + jnp.tril(lower, -1).T


def factorise(bands: Float[Array, "band sample"]) -> Float[Array, "band sample"]:
    """The Cholesky factor, in the same form."""

    def eliminate(sums: Array, column: Array) -> tuple[Array, Array]:
        column -= sums[:, 0]
        column /= jnp.sqrt(column[0])
        return jnp.pad((sums + jnp.outer(column, column))[1:, 1:], (0, 1)), column

    if len(bands) == 1:
        return jnp.sqrt(bands)
    return jax.lax.scan(eliminate, jnp.zeros((len(bands),) * 2), bands.T)[1].T


def whiten(
    factor: Float[Array, "band sample"], right: Float[Array, "sample column"]
) -> Float[Array, "sample column"]:
    """L^-1 right"""

    def substitute(sums: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        column, values = row
        solved = (values - sums[0]) / column[0]
        return jnp.pad((sums + jnp.outer(column, solved))[1:], ((0, 1), (0, 0))), solved

    if len(factor) == 1:
        return right / factor.T
    return jax.lax.scan(substitute, jnp.zeros((len(factor), right.shape[1])), (factor.T, right))[1]
