"""What the recipes of all geometries share."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self, get_args, get_type_hints

from gomosjax._base.errors import InputError, printable
from gomosjax._base.keys import build, keys_of, load_instrument, to_toml
from gomosjax._base.presets import Keys, find_preset, overlay, read_preset, with_inherited

_UNNAMED = "a recipe object"


class Recipe:
    """All the settings of an algorithm. `load_recipe` makes one.

    It has the tables and keys of its TOML file as attributes, such as
    `recipe.species["O3"].resolution_km`, and cannot be changed. It is a pytree whose leaves are
    the continuous settings: resolutions, the widths of priors, and noise terms. A new value of
    such a setting needs no new compilation, and results can be differentiated in it.
    """

    geometry_name: ClassVar[str]

    @classmethod
    def load(cls, given: "RecipeLike") -> Self:
        return cls.of(RecipeKeys.of(given))

    @classmethod
    def of(cls, found: "RecipeKeys") -> Self:
        keys = dict(found.keys)
        if found.geometry != cls.geometry_name:
            raise InputError(
                f"{found.where}: its geometry is {found.geometry!r}, and "
                f"{cls.geometry_name!r} is needed here"
            )
        given, hint = keys.get("instrument"), get_type_hints(cls).get("instrument")
        names_a_file = isinstance(given, str | os.PathLike) or (
            isinstance(given, Mapping) and "extends" in given
        )
        if hint and names_a_file:
            kind = (*get_args(hint), hint)[0]
            try:
                keys["instrument"] = load_instrument(kind, keys["instrument"], found.folder)
            except InputError as error:
                raise InputError(f"{found.where}: {error}") from None
        recipe = build(cls, keys, found.where)
        # The name is no field, so that equal recipes are equal and share their compilation.
        vars(recipe)["_name"] = found.name
        return recipe

    @property
    def name(self) -> str:
        """As messages and products give it."""
        return vars(self).get("_name", _UNNAMED)

    def replace(self, changes: Mapping[str, Any]) -> Self:
        """A new recipe with these changes, which are shaped like the TOML file.

        The values of continuous settings may be traced by `jax.grad`, `jit` or `vmap`. Their
        limits cannot be checked then.
        """
        return self.load({**changes, "extends": self})

    def to_toml(self) -> str:
        """Every setting, as a file that can be loaded again."""
        keys = keys_of(self)
        if not keys.get("elements"):
            keys.pop("elements", None)
        return to_toml(keys)


RecipeLike = str | os.PathLike[str] | Mapping[str, Any] | Recipe


class RecipeKeys(NamedTuple):
    """All keys of a recipe, its own and the inherited ones, before they are checked."""

    keys: Keys
    name: str
    where: str = "the recipe"
    """For messages."""
    folder: Path = Path()

    @classmethod
    def of(cls, given: RecipeLike) -> "RecipeKeys":
        if isinstance(given, Recipe):
            return cls(keys_of(given), given.name)
        if isinstance(given, str | os.PathLike):
            path = find_preset("retrievals", given)
            keys, name = read_preset("retrievals", path, "ipf6"), printable(Path(given).name)
            return cls(keys, name, str(path), path.parent)
        if not isinstance(given, Mapping):
            raise InputError(
                "a recipe must be a name, a path, a mapping or a recipe object, "
                f"not {type(given).__name__}"
            )
        parent = given.get("extends")
        if isinstance(parent, Recipe):
            changes = {key: value for key, value in given.items() if key != "extends"}
            keys, name = overlay(keys_of(parent), changes), parent.name
        else:
            keys = with_inherited("retrievals", given, None, "ipf6")
            name = printable(Path(parent).name) if parent else _UNNAMED
        return cls(keys, f"{name.removesuffix(', changed')}, changed")

    @property
    def geometry(self) -> str:
        """Which kind of measurement the recipe is for."""
        return str(self.keys.get("geometry", "occultation"))
