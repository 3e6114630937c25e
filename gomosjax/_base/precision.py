"""The guard against single precision."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from gomosjax._base.arrays import is_masked, unmasked


def require_float64() -> None:
    """Refuse to trace in float32, which cannot resolve metres on a radius of 6400 km."""
    if jax.dtypes.canonicalize_dtype(jnp.float64) != jnp.float64:
        raise RuntimeError(
            "gomosjax needs 64-bit floats: call jax.config.update('jax_enable_x64', True) "
            "before making any array, or set JAX_ENABLE_X64=1"
        )


def as_float64(values: Any) -> Array:
    """The values as a JAX array, without a silent loss of precision. Masked ones are NaN."""
    require_float64()
    return jnp.asarray(unmasked(values) if is_masked(values) else values, dtype=float)
