"""Functions in which each wavelength is a problem of its own.

One reverse pass then gives the derivatives of every wavelength by its own inputs. The rule here
keeps those, so that a Jacobian costs one pass however many columns it has.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from gomosjax._base.xla_hints import summed

Column = Callable[[Any, Any], Float[Array, "stokes wavelength"]]


class Factored(NamedTuple):
    """A matrix as the product of a few profiles and spectra. A change of those is then small."""

    profiles: Float[Array, "term layer"]
    spectra: Float[Array, "term wavelength"]

    def product(self) -> Float[Array, "layer wavelength"]:
        return self.profiles.T @ self.spectra

    def effect(
        self, change: "Factored", slope: Float[Array, "stokes layer wavelength"]
    ) -> Float[Array, "stokes wavelength"]:
        """Of a change, on what has this slope by the product."""
        pairs = (change.profiles, self.spectra), (self.profiles, change.spectra)
        return summed(
            summed(
                part * spectrum[None]
                for part, spectrum in zip(
                    jnp.tensordot(profiles, slope, (1, 1)), spectra, strict=True
                )
            )
            for profiles, spectra in pairs
            if profiles is not None and spectra is not None
        )


def _is_whole(node: Any) -> bool:
    return node is None or isinstance(node, Factored)


def _multiplied_out(spectral: PyTree[Array]) -> PyTree[Array]:
    return jax.tree.map(
        lambda x: x.product() if isinstance(x, Factored) else x, spectral, is_leaf=_is_whole
    )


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
    """`function(spectral, shared)`, where the last axis of all of `spectral` is the wavelength.

    For each `Factored` matrix, the function gets the product.
    """
    return in_blocks(lambda part: function(part, shared), _multiplied_out(spectral), block)


@each_wavelength.def_jvp
def _rule(primals: Any, tangents: Any, *, function: Column, block: int) -> tuple[Array, Array]:
    (given, shared), (spectral_change, shared_change) = primals, tangents
    spectral = _multiplied_out(given)
    parts = zip(
        *(jax.tree.leaves(tree, _is_whole) for tree in (given, spectral_change)), strict=True
    )
    changes = [(part, change) for part, change in parts if part is not None]
    is_changed = [bool(jax.tree.leaves(change)) for _, change in changes]
    varied = jax.tree.unflatten(jax.tree.structure(spectral), is_changed)

    def with_slopes(part: PyTree[Array]) -> tuple[Array, PyTree[Array]]:
        free, held = eqx.partition(part, varied)
        value, pull = jax.vjp(lambda free: function(eqx.combine(free, held), shared), free)
        if len(value) == 1:
            return value, jax.tree.map(lambda slope: slope[None], pull(jnp.ones_like(value)))
        units = jnp.eye(len(value))[:, :, None] * jnp.ones_like(value)[None]
        return value, jax.lax.map(pull, units)

    value, slopes = in_blocks(with_slopes, spectral, block)
    moved = jnp.zeros_like(value)
    for slope, (part, change) in zip(
        jax.tree.leaves(slopes), compress(changes, is_changed), strict=True
    ):
        if isinstance(part, Factored):
            moved += part.effect(change, slope)
        else:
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
