"""A retrieval as a JAX function of named inputs, for any geometry."""

import abc
from collections import namedtuple
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import Recipe
from gomosjax._base.settings import for_device, untraced_settings
from gomosjax.oe.retrieved import Retrieved


class Profiles(NamedTuple):
    """What `retrieve` would write, as arrays. Results are NaN where they are not `valid`.

    Attributes:
        altitude_km: Of the levels, or of the middles of the layers.
        value: By species, or by the name of any other fitted variable. Gases are in molec/cm3, but
            in DU for nadir and thermal recipes; `aerosol` is in 1/km.
        uncertainty: The same, at one sigma.
        valid: For each level, or one value for a total column. It is false for padding, and where
            the fit did not converge. The product's other flags are not in it.
        cost: The chi-square of all spectra, plus that of any prior.
    """

    altitude_km: Float[Array, " *level"]
    value: dict[str, Array]
    uncertainty: dict[str, Array]
    valid: Bool[Array, " *valid"]
    cost: Float[Array, ""]

    @classmethod
    def of(
        cls,
        altitude_km: Array,
        profiles: Mapping[str, Retrieved],
        others: Mapping[str, Retrieved],
        valid: Array,
        cost: Array,
    ) -> "Profiles":
        """`profiles` lie on the levels; the `others` are valid if any level is."""
        value, uncertainty = {}, {}
        for name, retrieved in {**profiles, **others}.items():
            good = valid if name in profiles else valid.any()
            # The root is taken of a harmless number, or its NaN would reach every derivative.
            variance = jnp.where(good, retrieved.variance_of(retrieved.covariance), 1.0)
            value[name] = jnp.where(good, retrieved.value, jnp.nan)
            uncertainty[name] = jnp.where(good, jnp.sqrt(variance), jnp.nan)
        return cls(altitude_km, value, uncertainty, valid, cost)


class RetrievalFunction(eqx.Module):
    """Call it with inputs to get `Profiles`. It is a pytree, and may be passed through `jit`.

    Attributes:
        recipe: The recipe object that it was made for.
    """

    recipe: Any
    tables: Any
    measurement: Any
    """The prepared arrays; of the first, if the inputs are a stack."""

    @abc.abstractmethod
    def inputs(self) -> Any:
        """A named tuple of what may be varied, as the file and the recipe give it."""

    @abc.abstractmethod
    def evaluate(self, recipe: Any, inputs: Any) -> Profiles:
        """Retrieve `measurement` with these inputs in their places."""

    @classmethod
    @abc.abstractmethod
    def padded(cls, measurements: Sequence[Any]) -> list[Any]:
        """The prepared arrays of several measurements, all in the same shapes."""

    def __call__(self, inputs: Any, recipe: Recipe | Mapping[str, Any] | None = None) -> Profiles:
        """Retrieve.

        Args:
            inputs: Of one measurement. For a stack of them, use `jax.vmap` of this function.
            recipe: Other values of the continuous settings, which may be traced: a recipe object,
                or the changes as `Recipe.replace` takes them.
        """
        recipe = for_device(self.recipe if recipe is None else self._changed(recipe))
        if not hasattr(inputs, "held"):
            return self.evaluate(recipe, inputs)
        if inputs.held.ndim != 1:
            raise InputError(
                f"these are the inputs of {len(inputs.held)} measurements; "
                "call jax.vmap(function)(inputs)"
            )
        held = jax.lax.stop_gradient(inputs.held)
        usable, own = held[0] > 0, self._of(ravel_pytree(self.measurement)[1](held[1:]))
        found = own.evaluate(recipe, inputs)
        blanked = jax.tree.map(lambda array: jnp.where(usable, array, jnp.nan), found)
        return blanked._replace(valid=found.valid & usable)

    def _changed(self, given: Recipe | Mapping[str, Any]) -> Recipe:
        if isinstance(given, Recipe):
            recipe = given
        elif isinstance(given, Mapping) and "extends" not in given:
            recipe = self.recipe.replace(given)
        else:
            recipe = self.recipe.load(given)
        old, new = (dict(untraced_settings(each)) for each in (self.recipe, recipe))
        if differing := [key for key in old | new if old.get(key) != new.get(key)]:
            raise InputError(
                f"the function was made for another {differing[0]}, and such a change is not "
                "traced; call differentiable with the new recipe"
            )
        return recipe

    def _of(self, measurement: Any) -> Self:
        return type(self)(self.recipe, self.tables, measurement)

    @classmethod
    def stacked(cls, recipe: Any, tables: Any, measurements: Sequence[Any]) -> tuple[Self, Any]:
        """A function, and inputs with a first axis. None stands for an unusable measurement."""
        real = cls.padded([each for each in measurements if each is not None])
        function, remaining, rows = cls(recipe, tables, real[0]), iter(real), []
        for given in measurements:
            arrays = real[0] if given is None else next(remaining)
            named = function._of(arrays).inputs()
            held = np.concatenate(
                [[float(given is not None)], *map(np.ravel, jax.tree.leaves(arrays))]
            )
            rows.append(_with_held(named._fields)(*named, held))
        return function, jax.tree.map(lambda *each: jnp.asarray(np.stack(each)), *rows)

    # `jax.jit` looks a function up by its hash, which arrays do not have.
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:  # type: ignore[override]
        return self is other


@cache
def _with_held(fields: tuple[str, ...]) -> Any:
    """The named tuple with one more field, for all else that differs among measurements.

    That field is one vector of floats, so that `jax.grad` takes the inputs whole.
    """
    return namedtuple("Inputs", (*fields, "held"))


def padded_alike(trees: Sequence[Any], with_zeros: Sequence[str] = ()) -> list[Any]:
    """Pad each array to its largest shape: with zeros if its field is named, else its edge."""
    if len({jax.tree.structure(tree) for tree in trees}) > 1:
        raise InputError("the measurements are of different kinds, and cannot be stacked")

    def largest(*arrays: Any) -> np.ndarray:
        return np.max([np.shape(array) for array in arrays], axis=0).astype(int)

    def pad(path: Any, array: Any, shape: np.ndarray) -> Any:
        widths = [(0, extra) for extra in shape - np.array(np.shape(array), int)]
        if not np.any(widths):
            return array
        is_zero = getattr(path[-1], "name", None) in with_zeros or not np.size(array)
        return np.pad(array, widths, "constant" if is_zero else "edge")

    shapes = jax.tree.map(largest, *trees)
    return [jax.tree.map_with_path(pad, tree, shapes) for tree in trees]
