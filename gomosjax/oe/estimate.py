"""The result of `solve`."""

from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PyTree

from gomosjax.oe.priors import StateSpace

if TYPE_CHECKING:
    import xarray as xr


class Estimate(eqx.Module):
    """A retrieved state and its diagnostics, in the units of the state.

    Matrices act on the flat state, in which `slices` finds each element. After `vmap`, every
    array has the axes of the batch in front.

    Attributes:
        state: Built like the prior.
        status: A `Status`.
        iterations: Evaluations of the Jacobian in the search.
        errors: The error budget: a covariance for `noise`, `smoothing` and each uncertain
            parameter. The first two sum to the posterior covariance.
        averaging_kernel: The derivative of the estimate by the true state.
        gain: The derivative of the estimate by the flattened measurement, for a model that is
            linear near the solution.
        jacobian: The derivative of the flattened model by the state; zero where it is masked.
        fitted: The model at the solution; NaN where it is masked.
        chi_square: Of the measurement alone.
        cost: With that of the prior.
        p_value: The chance of so high a cost if model, noise and prior are right.
        information_bits: Shannon's information content; infinite unless every element has a
            prior covariance.
        free: The state in the problem's free coordinates.
        free_covariance: The posterior covariance there.
        last_state: The best state that the search reached, even if it failed. Look at it, or give
            it as the `start` of another search; it has no derivative, and is no result.
        cost_history: The cost of the best state after each iteration, and NaN after the last.
    """

    state: PyTree[Array]
    status: Int[Array, " *batch"]
    iterations: Int[Array, " *batch"]
    errors: dict[str, Float[Array, " *batch state state"]]
    averaging_kernel: Float[Array, " *batch state state"]
    gain: Float[Array, " *batch state sample"]
    jacobian: Float[Array, " *batch sample state"]
    fitted: Array
    chi_square: Float[Array, " *batch"]
    cost: Float[Array, " *batch"]
    p_value: Float[Array, " *batch"]
    information_bits: Float[Array, " *batch"]
    free: Float[Array, " *batch free"]
    free_covariance: Float[Array, " *batch free free"]
    last_state: PyTree[Array]
    cost_history: Float[Array, " *batch iteration"]
    space: StateSpace

    @property
    def covariance(self) -> Float[Array, " *batch state state"]:
        """Of the total error."""
        return jnp.stack(list(self.errors.values())).sum(axis=0)

    @property
    def uncertainty(self) -> PyTree[Array]:
        """The total error's standard deviation, built like the state."""
        return self.space.unflatten(jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1)))

    @property
    def degrees_of_freedom(self) -> Float[Array, " *batch"]:
        """For signal: the trace of the averaging kernel."""
        return jnp.trace(self.averaging_kernel, axis1=-2, axis2=-1)

    @property
    def slices(self) -> dict[str, slice]:
        """Where each element lies in the flat state."""
        return self.space.slices

    def to_xarray(self) -> "xr.Dataset":
        """Everything with labels, and each profile's vertical resolution too."""
        from gomosjax.oe.labelled import to_dataset

        return to_dataset(self)

    def _is_concrete(self) -> bool:
        leaves = jax.tree.leaves(self)
        return all(eqx.is_array(a) and not isinstance(a, jax.core.Tracer) for a in leaves)

    def __repr__(self) -> str:
        from gomosjax.oe.labelled import summary

        return summary(self) if self._is_concrete() else eqx.tree_pformat(self)
