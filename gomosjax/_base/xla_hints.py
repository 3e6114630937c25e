"""Ways of writing arithmetic that steer what XLA computes once, and what it fuses into one loop."""

import math
from collections.abc import Callable, Iterable
from functools import reduce
from operator import add
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

Result = TypeVar("Result")


def stored(values: Array) -> Array:
    """Divide by one. The compiler thinks a division too costly to repeat, and keeps it."""
    return values / (1 + 0 * jax.lax.stop_gradient(values))


def summed(terms: Iterable[Array]) -> Array:
    return reduce(add, terms)


def weighted_sum(weights: Iterable[Any], rows: Iterable[Any]) -> Array:
    """`weights @ rows` for a few rows, in a form that fuses with its neighbours."""
    return summed(weight * row for weight, row in zip(weights, rows, strict=True))


def last_axis_sum(values: Float[Array, " *shape last"]) -> Float[Array, " *shape"]:
    """As a product with ones, which uses the vector registers; XLA's own sum does not."""
    return values @ jnp.ones(values.shape[-1])


def pick(values: Float[Array, " node"], index: Int[Array, " *points"]) -> Float[Array, " *points"]:
    """`values[index]` for indices that are known to be in range."""
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def cosine_and_sine(angle: Float[Array, " *shape"]) -> tuple[Array, Array]:
    """As series, good to 1e-15 in the first turn. XLA's own call the C library for each number."""
    half = (angle - 2 * math.pi * jnp.round(angle / (2 * math.pi))) / 2
    cosine = sine = jnp.ones_like(half)
    for n in range(20, 0, -2):
        cosine = 1 - half**2 * (1 / (n * (n - 1))) * cosine
        sine = 1 - half**2 * (1 / (n * (n + 1))) * sine
    sine *= half
    return cosine**2 - sine**2, 2 * sine * cosine


def items_take_turns() -> bool:
    """Whether `map_used` loops. If it maps instead, each item pays for both sides of a branch."""
    return jax.default_backend() == "cpu"


def map_used(function: Callable[..., Result], used: Bool[Array, " item"], *items: Any) -> Result:
    """The function of each item's part of the arguments. Padding may give zeros or anything."""
    if not items_take_turns():
        return jax.vmap(function)(*items)
    # One item at a time stays in the cache, and stops as soon as it has converged.
    function = jax.jit(function)  # so that it is traced once

    def one(item: tuple[Array, tuple]) -> Result:
        blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(function, *item[1]))
        return jax.lax.cond(item[0], function, lambda *_: blank, *item[1])

    return jax.lax.map(one, (used, items))
