"""One piece of algebra for both NumPy and JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def unmasked(values: Any) -> np.ndarray:
    """Floating values, with NaN for those under a mask. netCDF4 gives masked arrays by default."""
    if isinstance(values, list | tuple) and is_masked(values):
        return np.array([unmasked(each) for each in values])
    return np.ma.filled(np.ma.asarray(values, float), np.nan)


def is_masked(values: Any) -> bool:
    """Whether it is a masked array, or a list that holds some."""
    return any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(values))


def without_masks(tree: Any) -> Any:
    """The same pytree, with each masked array `unmasked`."""
    return jax.tree.map(lambda leaf: unmasked(leaf) if np.ma.isMaskedArray(leaf) else leaf, tree)


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any value is JAX's, and else NumPy, which needs no compilation."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np
