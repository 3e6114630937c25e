"""From any recipe to its geometry's algorithm: `load_recipe` and `differentiable`."""

import os
from typing import Any, NamedTuple

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import Recipe, RecipeKeys, RecipeLike
from gomosjax._base.settings import is_traced
from gomosjax._driver.algorithm import Algorithm
from gomosjax._driver.differentiating import function_and_inputs
from gomosjax._driver.function import RetrievalFunction
from gomosjax._driver.sources import Input, Inputs
from gomosjax._driver.spectroscopy import CrossSections
from gomosjax._files.places import Region
from gomosjax.level3.recipe import MergeRecipe
from gomosjax.limb.algorithm import LimbAlgorithm
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.nadir.algorithm import NadirAlgorithm
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.nadir.setup import Calibration, NadirSetup
from gomosjax.occultation.algorithm import OccultationAlgorithm
from gomosjax.occultation.product import Extras
from gomosjax.occultation.recipe import DEFAULT_RECIPE, OccultationRecipe
from gomosjax.occultation.temperature.algorithm import TemperatureAlgorithm
from gomosjax.occultation.temperature.recipe import TemperatureRecipe
from gomosjax.thermal.algorithm import ThermalAlgorithm
from gomosjax.thermal.recipe import ThermalRecipe

RECIPE_TYPES: dict[str, type[Recipe]] = {
    kind.geometry_name: kind
    for kind in (
        OccultationRecipe,
        TemperatureRecipe,
        NadirRecipe,
        LimbRecipe,
        ThermalRecipe,
        MergeRecipe,
    )
}
_TAKEN_BY = {
    "cross_sections": (("occultation", "nadir", "limb"), "an ultraviolet-visible recipe"),
    "lines": (("infrared", "thermal"), "an infrared recipe, such as o2, h2o or forli"),
    "fits": (
        ("occultation", "infrared", "nadir", "thermal"),
        "an occultation or nadir recipe that fits spectra",
    ),
    "error_budget": (("occultation",), "an occultation recipe for the ultraviolet and visible"),
    **dict.fromkeys(
        ("region", *Calibration._fields),
        (("nadir",), "a nadir recipe, such as opera-omi or godfit"),
    ),
}
"""Which geometries take each option."""


def load_recipe(recipe: RecipeLike = DEFAULT_RECIPE) -> Recipe:
    """A recipe as an object. Every `recipe=` takes the same four forms.

    Args:
        recipe: A name from `recipes`; the path of a TOML file; a mapping shaped like such a file,
            as `{"extends": "ipf6", "species": {"O3": {"resolution_km": [[30, 3]]}}}`; or a recipe
            object. A mapping may also extend an object, and list `StateElement`s as `elements`.

    Raises:
        InputError: It names the file, the key and the cause.
    """
    found = RecipeKeys.of(recipe)
    if found.geometry not in RECIPE_TYPES:
        raise InputError(
            f"{found.where}: its geometry is {found.geometry!r}, and must be one of "
            + ", ".join(RECIPE_TYPES)
        )
    return RECIPE_TYPES[found.geometry].of(found)


class Options(NamedTuple):
    """As `retrieve` takes them."""

    cross_sections: CrossSections | None = None
    lines: str | os.PathLike[str] | None = None
    covariance: bool = False
    fits: bool = False
    error_budget: bool = False
    solar: Input | None = None
    slit: str | os.PathLike[str] | None = None
    soft_calibration: Input | None = None
    region: Region | None = None


def _check_options(recipe: Recipe, options: Options) -> None:
    geometry = "infrared" if getattr(recipe, "lines", None) else recipe.geometry_name
    for name, (geometries, needed) in _TAKEN_BY.items():
        given = getattr(options, name)
        absent = given is None or given is False or (name == "cross_sections" and not given)
        if not absent and geometry not in geometries:
            raise InputError(f"{recipe.name}: {name} needs {needed}")


def algorithm_for(given: RecipeLike, options: Options) -> Algorithm:
    recipe = load_recipe(given)
    if isinstance(recipe, MergeRecipe):
        raise InputError(f"{recipe.name}: this is a recipe for `merge`, not for `retrieve`")
    if is_traced(recipe):
        raise InputError(
            "the recipe holds traced values: make the function outside jit or grad, with "
            "differentiable, and give it the settings as function(inputs, recipe)"
        )
    _check_options(recipe, options)
    match recipe:
        case NadirRecipe():
            calibration = Calibration(options.solar, options.slit, options.soft_calibration)
            setup = NadirSetup(recipe, options.cross_sections, calibration)
            return NadirAlgorithm(setup, options.region, options.fits)
        case LimbRecipe():
            return LimbAlgorithm(recipe, options.cross_sections)
        case ThermalRecipe():
            return ThermalAlgorithm(recipe, options.lines, options.fits)
        case TemperatureRecipe():
            return TemperatureAlgorithm(recipe, options.covariance)
    assert isinstance(recipe, OccultationRecipe)
    extras = Extras(options.covariance, options.fits, options.error_budget)
    return OccultationAlgorithm(recipe, options.cross_sections, options.lines, extras)


def differentiable(
    measurements: Inputs,
    *,
    recipe: RecipeLike = DEFAULT_RECIPE,
    cross_sections: CrossSections | None = None,
    lines: str | os.PathLike[str] | None = None,
    solar: Input | None = None,
    slit: str | os.PathLike[str] | None = None,
    soft_calibration: Input | None = None,
    region: Region | None = None,
) -> tuple[RetrievalFunction, Any]:
    """Any retrieval as a JAX function, and the inputs to call it with.

    `function(inputs)` gives what `retrieve` does, as `Profiles`; ozone is its `value["O3"]`.
    `inputs` is a named tuple, so `inputs._replace(cloud_fraction=0.3)` changes one. The result can
    be differentiated in each, and in the recipe's continuous settings, which are given as
    `function(inputs, recipe)`. JAX must be set to 64-bit floats.

    Args:
        measurements: As for `retrieve`, like all other arguments. A list, or an input with several
            measurements, is padded and stacked for `jax.vmap(function)(inputs)`, in the order of
            `retrieve`'s rows; the field `held` then carries all else that differs among them. The
            limit is 1024.

    Raises:
        InputError: A setting is wrong, or an input cannot be used. None is skipped.
    """
    options = Options(
        cross_sections,
        lines,
        solar=solar,
        slit=slit,
        soft_calibration=soft_calibration,
        region=region,
    )
    return function_and_inputs(algorithm_for(recipe, options), measurements)
