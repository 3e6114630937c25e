"""Small matrices that act on the streams, the direct beam and the line of sight together.

The beam feeds the streams, and they feed the line of sight, never the other way round:

    streams        | core   column     0  |
    beam           |  0      sun       0  |
    line of sight  | row    corner   view |

A function of such a matrix holds the beam's particular solution and the integral of the source
along the line of sight, and so neither has a resonance. The batch is on the last axes, where it
can be vectorised; LAPACK would be called once for each matrix.

The reverse rules are written out, and each result is stored: left alone, the compiler recomputes
every factor for each element of a product. `columns.py` gives back the forward mode.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.xla_hints import stored, summed

_MOST_UNROLLED = 10


class Bordered(NamedTuple):
    """A batch of such matrices. The zero blocks are not stored."""

    body: Float[Array, "row column *batch"]
    """The core, with the column to its right and a row below for each Stokes parameter seen."""
    view: Float[Array, " *batch"]
    sun: Float[Array, " *batch"]

    @classmethod
    def of(
        cls, body: Float[Array, "row column *batch"], view: ArrayLike, sun: ArrayLike
    ) -> "Bordered":
        return cls(body, *(jnp.full(body.shape[2:], value, body.dtype) for value in (view, sun)))

    @property
    def size(self) -> int:
        return self.body.shape[1] - 1

    def _lift(self, pattern: np.ndarray) -> np.ndarray:
        return pattern.reshape(*pattern.shape, *(1,) * (self.body.ndim - 2))

    def _spread(self, values: ArrayLike) -> Array:
        return jnp.expand_dims(values, range(self.body.ndim - jnp.ndim(values)))

    def by_row(self, streams: ArrayLike, view: ArrayLike) -> Array:
        """A factor or mask for the body that has one value on the rows of the streams."""
        below = np.arange(self.body.shape[0])[:, None] >= self.size
        return jnp.where(self._lift(below), self._spread(view), self._spread(streams))

    def by_column(self, streams: ArrayLike, sun: ArrayLike) -> Array:
        beside = np.arange(self.body.shape[1])[None, :] >= self.size
        return jnp.where(self._lift(beside), self._spread(sun), self._spread(streams))

    def plus_diagonal(self, streams: Float[ArrayLike, "..."]) -> "Bordered":
        """With this added to the diagonal of the core alone."""
        eye = np.eye(len(self.body), self.size + 1)
        eye[self.size :] = 0
        return self._replace(body=self.body + self._lift(eye) * self._spread(streams))

    def plus_one(self) -> "Bordered":
        return Bordered(self.plus_diagonal(1.0).body, self.view + 1, self.sun + 1)

    def scaled(self, factor: ArrayLike) -> "Bordered":
        return Bordered._make(factor * part for part in self)

    def minus(self, other: "Bordered") -> "Bordered":
        return Bordered._make(own - theirs for own, theirs in zip(self, other, strict=True))

    def __matmul__(self, other: "Bordered") -> "Bordered":
        return _product(self, other)


def _dot(left: Array, right: Array, count: int) -> Array:
    """The matrix product over the first `count` of the inner index."""
    if count <= _MOST_UNROLLED:
        return summed(left[:, k, None] * right[None, k] for k in range(count))
    return jnp.einsum("ik...,kj...->ij...", left[:, :count], right[:count])


def _multiply(left: Bordered, right: Bordered) -> Bordered:
    direct = left.by_row(0.0, left.view) * right.body + left.body * left.by_column(0.0, right.sun)
    body = _dot(left.body, right.body, left.size) + direct
    return Bordered(stored(body), left.view * right.view, left.sun * right.sun)


def _left_cotangent(cotangent: Bordered, right: Bordered) -> Bordered:
    """The cotangent of a product's left factor: that of the product times right'."""
    size = cotangent.size
    through = _dot(cotangent.body, right.body[: size + 1].swapaxes(0, 1), size + 1)
    body = jnp.where(
        cotangent.by_column(True, False), through, cotangent.body * cotangent._spread(right.sun)
    )
    view = cotangent.view * right.view + (cotangent.body[size:] * right.body[size:]).sum(
        axis=(0, 1)
    )
    return Bordered(stored(body), view, cotangent.sun * right.sun)


def _right_cotangent(left: Bordered, cotangent: Bordered) -> Bordered:
    """The cotangent of a product's right factor: left' times that of the product."""
    size, rows = cotangent.size, len(cotangent.body)
    columns = left.body[:, np.minimum(np.arange(rows), size)] if rows > size + 1 else left.body
    through = _dot(columns.swapaxes(0, 1), cotangent.body, rows)
    body = jnp.where(
        cotangent.by_row(True, False), through, cotangent._spread(left.view) * cotangent.body
    )
    sun = left.sun * cotangent.sun + summed(
        left.body[k, -1] * cotangent.body[k, -1] for k in range(rows)
    )
    return Bordered(stored(body), left.view * cotangent.view, sun)


def _invert(matrix: Bordered) -> Bordered:
    """Invert by Gauss-Jordan, without pivots: these matrices are close to positive definite."""
    row, column = (matrix._lift(index) for index in np.indices(matrix.body.shape[:2], sparse=True))

    def eliminate(pivot: Array | int, body: Array) -> Array:
        down = jnp.where(row == pivot, -1.0, body[:, pivot, None])
        across = jnp.where(column == pivot, 1.0, body[None, pivot])
        rest = jnp.where((row == pivot) | (column == pivot), 0.0, body)
        return stored(rest - down * across * matrix._spread(1 / body[pivot, pivot]))

    body = matrix.body
    if matrix.size <= 3:
        for pivot in range(matrix.size):
            body = eliminate(pivot, body)
    else:
        body = jax.lax.fori_loop(0, matrix.size, eliminate, body)
    view, sun = 1 / matrix.view, 1 / matrix.sun
    return Bordered(
        stored(body * matrix.by_row(1.0, view) * matrix.by_column(1.0, -sun)), view, sun
    )


_product = jax.custom_vjp(_multiply)
_product.defvjp(
    lambda left, right: (_multiply(left, right), (left, right)),
    lambda factors, cotangent: (
        _left_cotangent(cotangent, factors[1]),
        _right_cotangent(factors[0], cotangent),
    ),
)
inverse = jax.custom_vjp(_invert)
inverse.defvjp(
    lambda matrix: (_invert(matrix),) * 2,
    lambda result, cotangent: (
        _right_cotangent(result, _left_cotangent(cotangent, result)).scaled(-1.0),
    ),
)

Rules = tuple[Callable[[Bordered, Bordered], Bordered], Callable[[Bordered], Bordered]]
"""The product and the inverse, for one mode of differentiation."""
REVERSE: Rules = _product, inverse
FORWARD: Rules = _multiply, _invert
