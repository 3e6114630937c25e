"""Cholesky factors and triangular solves that can be mapped over a batch safely.

On a CPU, jaxlib shares a large batch of LAPACK calls among XLA's threads and waits for them. When
every thread waits in that way, the program hangs. These functions therefore loop over such a
batch. Use them, not `jax.numpy.linalg`, in whatever may be mapped.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float

_MOST_SHARED_WORK = 5e4  # jaxlib starts to use threads at about 2e5 operations


def _over_batch(function: Callable[..., Array], *arrays: Array) -> Array:
    batch, last = arrays[0].shape[:-2], arrays[-1]
    if math.prod(batch) == 1 or last.size * last.shape[-2] < _MOST_SHARED_WORK:
        return function(*arrays)

    def in_turn(*arrays: Array) -> Array:
        flat = [array.reshape(-1, *array.shape[-2:]) for array in arrays]
        return jax.lax.map(lambda one: function(*one), flat).reshape(last.shape)

    return jax.lax.platform_dependent(*arrays, cpu=in_turn, default=function)


@custom_vmap
def _factorise(matrix: Array) -> Array:
    return _over_batch(jnp.linalg.cholesky, matrix)


_factorise.def_vmap(lambda size, mapped, matrix: (_factorise(matrix), True))


def _substitution(transposed: bool) -> Callable[[Array, Array], Array]:
    solve = partial(
        jax.lax.linalg.triangular_solve, left_side=True, lower=True, transpose_a=transposed
    )

    @custom_vmap
    def substitute(factor: Array, right: Array) -> Array:
        return _over_batch(solve, factor, right)

    @substitute.def_vmap
    def _(size: int, mapped: list[bool], factor: Array, right: Array) -> tuple[Array, bool]:
        if mapped[0]:
            right = jnp.broadcast_to(right, (*factor.shape[:-1], right.shape[-1]))
            return substitute(factor, right), True
        columns = jnp.moveaxis(right, 0, -1)
        solved = substitute(factor, columns.reshape(*columns.shape[:-2], -1))
        return jnp.moveaxis(solved.reshape(columns.shape), -1, 0), True

    return substitute


_forward, _backward = _substitution(transposed=False), _substitution(transposed=True)


def solve_lower(
    factor: Float[Array, "size size"], right: Float[Array, "size column"]
) -> Float[Array, "size column"]:
    """L^-1 right, for a lower triangular L."""
    return jax.lax.custom_linear_solve(
        lambda x: factor @ x,
        right,
        solve=lambda _, b: _forward(factor, b),
        transpose_solve=lambda _, b: _backward(factor, b),
    )


@jax.custom_jvp
def cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The lower L with L L' = matrix; NaN unless the matrix is positive definite."""
    return _factorise(matrix)


@cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    factor, change = cholesky(*primals), (tangents[0] + tangents[0].T) / 2
    whitened = solve_lower(factor, solve_lower(factor, change).T)
    return factor, factor @ (jnp.tril(whitened) - jnp.diag(jnp.diag(whitened)) / 2)


def solve_positive(
    matrix: Float[Array, "size size"], right: Float[Array, "size column"]
) -> Float[Array, "size column"]:
    """matrix^-1 right, for a symmetric positive definite matrix."""
    factor = _factorise(jax.lax.stop_gradient(matrix))
    return jax.lax.custom_linear_solve(
        lambda x: matrix @ x,
        right,
        solve=lambda _, b: _backward(factor, _forward(factor, b)),
        symmetric=True,
    )


def row_products(
    left: Float[Array, "left sample"],
    right: Float[Array, "right sample"],
    weight: Float[Array, " sample"] | float = 1.0,
) -> Float[Array, "left right"]:
    """left diag(weight) right'. For a few long rows, XLA's matrix product is slower on a CPU."""
    return jax.lax.map(lambda row: right @ (weight * row), left)


def log_determinant(matrix: Float[Array, "size size"]) -> Float[Array, ""]:
    """Of a symmetric positive definite matrix."""
    return 2 * jnp.log(jnp.diag(cholesky(matrix))).sum()
