"""Functions in which each wavelength is a problem of its own.

One reverse pass then gives the derivatives of every wavelength by its own inputs. The rule here
keeps those, so that a Jacobian costs one pass however many columns it has.
"""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

Column = Callable[[Any, Any], Float[Array, "stokes wavelength"]]


def in_blocks(function: Callable[[Any], Any], spectral: PyTree[Array], block: int) -> Any:
    """Call a function on at most `block` wavelengths at a time, so that it works in the cache."""
    size = jax.tree.leaves(spectral)[0].shape[-1]
    count = -(-size // block)
    if count == 1:
        return function(spectral)
    block = -(-size // count)

    def split(array: Array) -> Array:
        padding = [(0, 0)] * (array.ndim - 1) + [(0, count * block - size)]
        return jnp.moveaxis(
            jnp.pad(array, padding, "edge").reshape(*array.shape[:-1], count, block), -2, 0
        )

    def join(array: Array) -> Array:
        return jnp.moveaxis(array, 0, -2).reshape(*array.shape[1:-1], -1)[..., :size]

    return jax.tree.map(join, jax.lax.map(function, jax.tree.map(split, spectral)))


@eqx.filter_custom_jvp
def each_wavelength(
    spectral: PyTree[Array], shared: PyTree[Array], *, function: Column, block: int
) -> Float[Array, "stokes wavelength"]:
    """`function(spectral, shared)`, where the last axis of all of `spectral` is the wavelength."""
    return in_blocks(lambda part: function(part, shared), spectral, block)


@each_wavelength.def_jvp
def _rule(primals: Any, tangents: Any, *, function: Column, block: int) -> tuple[Array, Array]:
    (spectral, shared), (spectral_change, shared_change) = primals, tangents
    varied = is_varied(spectral, spectral_change)

    def with_slopes(part: PyTree[Array]) -> tuple[Array, PyTree[Array]]:
        free, held = eqx.partition(part, varied)
        value, pull = jax.vjp(lambda free: function(eqx.combine(free, held), shared), free)
        if len(value) == 1:
            return value, jax.tree.map(lambda slope: slope[None], pull(jnp.ones_like(value)))
        units = jnp.eye(len(value))[:, :, None] * jnp.ones_like(value)[None]
        return value, jax.lax.map(pull, units)

    value, slopes = in_blocks(with_slopes, spectral, block)
    moved = jnp.zeros_like(value)
    for slope, change in zip(*map(jax.tree.leaves, (slopes, spectral_change)), strict=True):
        moved += (slope * change[None]).sum(axis=tuple(range(1, slope.ndim - 1)))
    if jax.tree.leaves(shared_change):
        # The function may have reverse rules only. The reverse of those is the forward mode.
        free, held = eqx.partition(shared, is_varied(shared, shared_change))

        def of_shared(free: PyTree[Array]) -> Array:
            return in_blocks(lambda part: function(part, eqx.combine(free, held)), spectral, block)

        _, push = jax.vjp(jax.vjp(of_shared, free)[1], jnp.zeros_like(value))
        moved += push((shared_change,))[0]
    return value, moved


def is_varied(inputs: PyTree[Array], changes: PyTree[Array | None]) -> PyTree[bool]:
    leaves = jax.tree.leaves(changes, is_leaf=lambda leaf: leaf is None)
    return jax.tree.unflatten(jax.tree.structure(inputs), [leaf is not None for leaf in leaves])
