"""One piece of algebra for both NumPy and JAX."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def array_module(*values: Any) -> Any:
    """`jax.numpy` if any value is JAX's, and else NumPy, which needs no compilation."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values)) else np
