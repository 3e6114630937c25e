"""State elements: the quantities that a retrieval fits, one class for each."""

import abc
import dataclasses
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._base.errors import InputError
from gomosjax.oe.estimate import Estimate
from gomosjax.oe.priors import Prior, StateSpace
from gomosjax.oe.retrieved import Retrieved

_NAME = re.compile("[A-Za-z][A-Za-z0-9_]{0,127}")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Variable:
    """How a quantity appears in the product.

    Attributes:
        name: Letters, digits and underscores. Its error is written as `name_uncertainty`.
        units: `"1"` for a pure number.
        description: A few words.
        dimension: The name of its axis, if it is a vector and not a number.
    """

    name: str
    units: str
    description: str = ""
    dimension: str | None = None

    def __post_init__(self) -> None:
        for name in (self.name, "axis" if self.dimension is None else self.dimension):
            if not isinstance(name, str) or not _NAME.fullmatch(name):
                raise InputError(
                    f"Variable: {name!r} must be a letter, then letters, digits or underscores"
                )
        if not isinstance(self.units, str) or not isinstance(self.description, str):
            raise InputError(f"Variable: the units and description of {self.name} must be text")
        if self.dimension == "time":
            raise InputError(f"Variable: every row has its own {self.name}; it cannot lie on time")


class Scene(eqx.Module):
    """All that a forward model takes, the instrument included. Each geometry has its own."""

    read_only: ClassVar[tuple[str, ...]] = ()
    """Attributes that an element may use, but whose change the model would not follow."""

    def replace(self, **changes: Any) -> Self:
        """A new scene with these attributes."""
        known = [field.name for field in dataclasses.fields(self)]
        if unknown := [name for name in changes if name not in known]:
            raise InputError(f"the scene has no {unknown[0]}; it has {', '.join(known)}")
        if fixed := [name for name in changes if name in self.read_only]:
            raise InputError(f"the scene's {fixed[0]} may be read, but not changed")
        return dataclasses.replace(self, **changes)


class StateElement(eqx.Module):
    """One quantity of the state vector. Subclass it to fit something of your own.

    Give the class a `variable`, and write `prior` and `apply` with `jax.numpy`. Add an instance to
    a recipe under the key `elements`. It is then fitted together with the rest, its weighting
    function comes from autodiff, and the product has its value and its uncertainty. Fields that
    are floats or arrays are traced, like the recipe's own continuous settings.

    Attributes:
        variable: A `Variable`.
    """

    if TYPE_CHECKING:
        variable: ClassVar[Variable]
    else:
        variable: eqx.AbstractVar[Variable]

    @abc.abstractmethod
    def prior(self, scene: Any) -> Prior:
        """What is known beforehand, given the `Scene` of the recipe's geometry."""

    @abc.abstractmethod
    def apply(self, value: Array, scene: Any) -> Any:
        """The scene as it is if the element has this value."""


class Elements(eqx.Module):
    """A user's elements in a recipe. Their numbers are leaves, and all else in them is static."""

    numbers: tuple[Any, ...] = ()
    rest: tuple[Any, ...] = eqx.field(static=True, default=())
    structure: Any = eqx.field(static=True, default=jax.tree.structure(()))

    @classmethod
    def from_setting(cls, given: Any) -> "Elements":
        if isinstance(given, Elements):
            return given
        if not isinstance(given, list | tuple) or not all(
            isinstance(each, StateElement) and isinstance(each.variable, Variable) for each in given
        ):
            raise InputError(
                "elements must be a list of instances of StateElement, each with a Variable; "
                "they can be given only from Python"
            )
        names = [each.variable.name for each in given]
        if len(set(names)) < len(names):
            raise InputError(f"elements must have different names, not {names}")
        leaves, structure = jax.tree.flatten(tuple(given))
        is_number = [isinstance(leaf, float) or eqx.is_array(leaf) for leaf in leaves]
        pairs = list(zip(leaves, is_number, strict=True))
        return cls(
            tuple(leaf for leaf, number in pairs if number),
            tuple(None if number else leaf for leaf, number in pairs),
            structure,
        )

    def __iter__(self) -> Iterator[StateElement]:
        numbers = iter(self.numbers)
        leaves = [next(numbers) if leaf is None else leaf for leaf in self.rest]
        return iter(jax.tree.unflatten(self.structure, leaves))

    def __len__(self) -> int:
        return len(self.structure.children())


class StateVector(eqx.Module):
    """Elements with their priors for one scene. They are applied in their order."""

    elements: tuple[StateElement, ...]
    priors: dict[str, Prior]

    @classmethod
    def of(cls, elements: Iterable[StateElement], scene: Scene) -> "StateVector":
        elements, priors = tuple(elements), {}
        for element in elements:
            variable, kind = element.variable, type(element).__name__
            if variable.name in priors:
                raise InputError(f"{kind}: the recipe fits a {variable.name} already")
            if not isinstance(prior := element.prior(scene), Prior):
                raise InputError(f"{kind}.prior must return an oe.Prior")
            if prior.mean.ndim != (variable.dimension is not None):
                raise InputError(
                    f"{kind}: its prior has the shape {prior.mean.shape}; it must be a number, "
                    "or a vector whose Variable names its dimension"
                )
            priors[variable.name] = prior
        return cls(elements, priors)

    @property
    def size(self) -> int:
        return sum(prior.mean.size for prior in self.priors.values())

    def apply(self, state: Mapping[str, Array], scene: Any) -> Any:
        """The scene at a state, which holds the value of each element by its name."""
        for element in self.elements:
            changed = element.apply(state[element.variable.name], scene)
            if type(changed) is not type(scene):
                raise InputError(f"{type(element).__name__}.apply must return the changed scene")
            scene = changed
        return scene

    def retrieved(self, estimate: Estimate) -> dict[str, Retrieved]:
        """Each element of what `solve` found."""
        found = {}
        for name, prior in self.priors.items():
            own = estimate.slices[name]
            whole = Retrieved(
                estimate.state[name].ravel(),
                estimate.covariance[own, own],
                estimate.errors["noise"][own, own],
                estimate.averaging_kernel[own, own],
                prior.mean.ravel(),
            )
            found[name] = whole if prior.mean.ndim else whole.at(0)
        return found

    # The rest serves retrievals that form their own normal equations. They solve for the free
    # coordinates of the elements, of which there may be none. Their prior has the mean zero.

    @property
    def free_size(self) -> int:
        return StateSpace.of(self.priors).free_size if self.priors else 0

    def precision(self) -> Float[Array, "free free"]:
        return StateSpace.of(self.priors).precision() if self.priors else jnp.zeros((0, 0))

    def at_free(self, free: Float[Array, " free"], scene: Any) -> Any:
        if not self.priors:
            return scene
        space = StateSpace.of(self.priors)
        return self.apply(space.unflatten(space.from_free(free)), scene)

    def retrieved_from_free(
        self,
        free: Float[Array, " free"],
        free_covariance: Float[Array, "free free"],
        beside: Mapping[str, Retrieved],
    ) -> dict[str, Retrieved]:
        """The elements, with what the recipe itself has retrieved."""
        if taken := [name for name in self.priors if name in beside]:
            raise InputError(f"the recipe fits a {taken[0]} already; give the element another name")
        found = dict(beside)
        if self.priors:
            space = StateSpace.of(self.priors)
            to_state = jax.jacfwd(space.from_free)(free)
            variances = space.unflatten(jnp.diag(to_state @ free_covariance @ to_state.T))
            values = space.unflatten(space.from_free(free))
            for name, prior in self.priors.items():
                found[name] = Retrieved(values[name], variances[name], apriori=prior.mean)
        return found
