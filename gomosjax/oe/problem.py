"""A forward model, a measurement and a prior, checked against one another."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from gomosjax._base.arrays import is_masked, without_masks
from gomosjax._base.errors import InputError
from gomosjax._base.precision import as_float64
from gomosjax.oe.covariances import Covariance, Terms, Whitener, broadcast
from gomosjax.oe.priors import Prior, StateSpace

Jacobian = Literal["auto", "forward", "reverse"] | Callable[..., PyTree[Array]]
Faults = dict[str, Bool[Array, ""]]
_REVERSE_COST = 2  # a row in reverse mode costs as much as this many columns in forward mode
_COLUMNS_AT_ONCE = 64  # bounds the memory that a Jacobian's intermediate values take
OWN_ERRORS = ("noise", "smoothing")


class Problem(eqx.Module):
    """Find the state x, given y = forward(x) + noise and a prior.

    It may be made inside `jit`, `vmap` and `grad`. Wrong shapes are always refused. Wrong values
    are refused if they are known, and otherwise give a `Status`.

    Args:
        forward: A JAX function of the state, and of `parameters` if there are any.
        measurement: An array of the shape that `forward` returns. Of a masked array, the masked
            samples are left out.
        noise: The covariance of the measurement.
        prior: A `Prior`, or a pytree of them, such as a dict. The state is built like it.
        mask: False for samples to leave out; those may be NaN.
        parameters: Anything else that the model needs.
        parameter_errors: The covariances of some entries of a dict of `parameters`. They add to
            the error budget, and do not change the state.
        jacobian: `forward` or `reverse` mode, or `auto` to choose by the shape. Or your own
            rule, called like `forward`, whose result is laid out as `jax.jacfwd` would.

    Raises:
        InputError: It names the argument and the cause.
    """

    forward: Callable[..., Array]
    measurement: Array
    mask: Array
    whiten: Whitener
    space: StateSpace
    parameters: Any
    parameter_errors: dict[str, Terms]
    jacobian: Jacobian
    independent_noise: bool = eqx.field(static=True)

    def __init__(
        self,
        forward: Callable[..., Array],
        measurement: ArrayLike,
        noise: Covariance,
        prior: PyTree[Prior],
        *,
        mask: ArrayLike | None = None,
        parameters: Any = None,
        parameter_errors: Mapping[str, Covariance] | None = None,
        jacobian: Jacobian = "auto",
    ) -> None:
        if not callable(jacobian) and jacobian not in ("auto", "forward", "reverse"):
            raise InputError(f"jacobian must be auto, forward, reverse or a rule, not {jacobian!r}")
        parameters = without_masks(parameters)
        self.forward, self.parameters, self.jacobian = forward, parameters, jacobian
        self.measurement, self.space = as_float64(measurement), StateSpace.of(prior)
        shape = self.measurement.shape
        mask = np.ma.filled(mask, False) if isinstance(mask, np.ma.MaskedArray) else mask
        self.mask = broadcast(jnp.asarray(True if mask is None else mask, bool), shape, "mask")
        if is_masked(measurement):
            self.mask &= ~np.ma.getmaskarray(np.ma.asarray(measurement))
        terms = Terms.of(noise, shape, "the noise covariance").without(~self.mask.ravel())
        if terms.is_singular:
            raise InputError("the noise covariance is singular: add a diagonal to its patterns")
        self.whiten, self.independent_noise = Whitener.of(terms), terms.is_diagonal
        self.parameter_errors = {}
        for name, covariance in (parameter_errors or {}).items():
            if not isinstance(parameters, dict) or name not in parameters or name in OWN_ERRORS:
                raise InputError(
                    f"parameter_errors has {name!r}, which must be a key of the dict of "
                    f"parameters, and neither of {OWN_ERRORS}"
                )
            self.parameter_errors[name] = Terms.of(
                covariance, jnp.shape(parameters[name]), f"the covariance of {name}"
            )

    def __check_init__(self) -> None:
        found = jax.eval_shape(lambda: self.call(self.forward, self.to_state(self.origin)))
        if getattr(found, "shape", None) != self.measurement.shape:
            raise InputError(
                f"forward returns {jax.tree.map(jnp.shape, found)}, "
                f"but the measurement has shape {self.measurement.shape}"
            )
        for cause, present in (self.noise_faults() | self.prior_faults()).items():
            known = jax.lax.stop_gradient(present)
            if not isinstance(known, jax.core.Tracer) and known:
                raise InputError(cause)

    @property
    def origin(self) -> Float[Array, " free"]:
        """The prior mean in free coordinates, which are unbounded and of order one."""
        return jnp.zeros(self.space.free_size)

    def to_state(self, free: Float[Array, " free"]) -> PyTree[Array]:
        """The state at these free coordinates."""
        return self.space.unflatten(self.space.from_free(free))

    def cost(self, free: Float[Array, " free"]) -> Float[Array, ""]:
        """Chi-square of the measurement plus that of the prior. It forms no Jacobian."""
        misfit = self.misfit(self.model(self.space.from_free(free)))
        return jnp.sum(misfit**2) + jnp.sum(self.space.residual(free) ** 2)

    def log_posterior(self, free: Float[Array, " free"]) -> Float[Array, ""]:
        """The log density in free coordinates, up to a constant; `parameters` are held."""
        return -self.cost(free) / 2

    # The rest serves this package.

    def noise_faults(self) -> Faults:
        probe = self.whiten(jnp.ones((self.measurement.size, 1)))
        faults = {"the noise covariance": ~jnp.isfinite(probe).all()}
        for name, terms in self.parameter_errors.items():
            # A parameter may be known exactly in places.
            if terms.bands is not None and terms.is_diagonal:
                root = jnp.sqrt(jax.lax.stop_gradient(terms.bands))
            else:
                root = terms.root(semidefinite=True)
            faults[f"the covariance of {name}"] = ~jnp.isfinite(root).all()
        return {f"{name} is not symmetric and positive definite": f for name, f in faults.items()}

    def prior_faults(self) -> Faults:
        return {
            cause: f for element in self.space.elements for cause, f in element.faults().items()
        }

    def call(self, function: Callable[..., Any], state: PyTree[Array]) -> Any:
        return function(state) if self.parameters is None else function(state, self.parameters)

    def model(self, flat: Float[Array, " state"]) -> Float[Array, " sample"]:
        values = self.call(self.forward, self.space.unflatten(flat))
        return jnp.where(self.mask, values, 0.0).ravel()

    def misfit(self, model: Float[Array, " sample"]) -> Float[Array, " row"]:
        measured = jnp.where(self.mask, self.measurement, 0.0).ravel()
        return self.whiten((measured - model)[:, None])[:, 0]

    def linearised(
        self, flat: Float[Array, " state"]
    ) -> tuple[Float[Array, " sample"], Float[Array, "sample state"]]:
        """The model and its Jacobian."""
        if callable(self.jacobian):
            model, matrix = self.model(flat), self._own_jacobian(self.jacobian, flat)
        else:
            model, matrix = differentiate(self.model, flat, self.jacobian)
        return model, jnp.where(self.mask.reshape(-1, 1), matrix, 0.0)

    def _own_jacobian(self, rule: Callable[..., PyTree[Array]], flat: Array) -> Array:
        blocks, structure = jax.tree.flatten(self.call(rule, self.space.unflatten(flat)))
        found = [jnp.shape(block) for block in blocks]
        wanted = [self.measurement.shape + element.shape for element in self.space.elements]
        if structure != self.space.structure or found != wanted:
            raise InputError(
                f"jacobian returns the shapes {found}; it must be like the prior, with {wanted}"
            )
        return jnp.hstack([block.reshape(self.measurement.size, -1) for block in blocks])


def differentiate(
    function: Callable[[Array], Array], at: Float[Array, " column"], mode: str
) -> tuple[Float[Array, " row"], Float[Array, "row column"]]:
    """The value and the Jacobian, a bounded number of its columns or rows at a time."""
    rows = jax.eval_shape(function, at).size
    if mode == "reverse" or (mode == "auto" and _REVERSE_COST * rows < at.size):
        value, pull = jax.vjp(function, at)
        return value, _over_unit_vectors(lambda unit: pull(unit)[0], rows)

    def push(unit: Array) -> tuple[Array, Array]:
        return jax.jvp(function, (at,), (unit,))

    if at.size <= _COLUMNS_AT_ONCE:
        return jax.vmap(push, out_axes=(None, 1))(jnp.eye(at.size))
    return function(at), _over_unit_vectors(lambda unit: push(unit)[1], at.size).T


def _over_unit_vectors(function: Callable[[Array], Array], size: int) -> Array:
    if size <= _COLUMNS_AT_ONCE:
        return jax.vmap(function)(jnp.eye(size))
    # Equal groups, filled up with zeros, compile once.
    groups = -(-size // _COLUMNS_AT_ONCE)
    units = jnp.eye(groups * -(-size // groups), size).reshape(groups, -1, size)
    results = jax.lax.map(jax.vmap(function), units)
    return results.reshape(-1, results.shape[-1])[:size]
