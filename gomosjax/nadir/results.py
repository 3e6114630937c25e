"""What the retrieval of one ground pixel returns."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gomosjax import oe
from gomosjax.nadir.direct_fit import State


class Ozone(NamedTuple):
    """In DU: each layer for a profile, or else one total or slant column."""

    value: Float[Array, " size"]
    covariance: Float[Array, "size size"]
    noise_covariance: Float[Array, "size size"]
    kernel: Float[Array, "size layer"]
    reference: Float[Array, " layer"]
    """The prior of a profile, or the profile that a column assumes."""


class Result(NamedTuple):
    ozone: Ozone
    others: State
    """The rest of the state, from the last fit that has each element."""
    other_sigmas: State
    fitted: tuple[Float[Array, " pixel"], ...]
    chi_square: Float[Array, ""]
    iterations: Int[Array, " fit"]
    status: Int[Array, ""]


def ozone_of(estimate: oe.Estimate, name: str, reference: Array) -> Ozone:
    own, layers = estimate.slices[name], estimate.slices["ozone"]
    return Ozone(
        jnp.atleast_1d(estimate.state[name]),
        estimate.covariance[own, own],
        estimate.errors["noise"][own, own],
        estimate.averaging_kernel[own, layers],
        reference,
    )


def result_of(ozone: Ozone, *estimates: oe.Estimate) -> Result:
    statuses = jnp.stack([estimate.status for estimate in estimates])
    return Result(
        ozone,
        {k: v for estimate in estimates for k, v in estimate.state.items()},
        {k: v for estimate in estimates for k, v in estimate.uncertainty.items()},
        tuple(estimate.fitted for estimate in estimates),
        jnp.stack([estimate.chi_square for estimate in estimates]).sum(),
        jnp.stack([estimate.iterations for estimate in estimates]),
        statuses[jnp.argmax(statuses != oe.Status.CONVERGED.value)],
    )
