"""What a retrieval needs before it meets an occultation, and `differentiable`."""

import os
from typing import NamedTuple

import jax
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._base.precision import require_float64
from gomosjax._driver.spectroscopy import CrossSections, choose_cross_sections
from gomosjax._files.products import LEVEL1B, content_of, read
from gomosjax.occultation.function import Inputs, RetrievalFunction
from gomosjax.occultation.inputs import Occultation, Tables, tabulate
from gomosjax.occultation.level1.prepare import prepare
from gomosjax.occultation.level1.records import split_occultations
from gomosjax.occultation.recipe import DEFAULT_RECIPE, Recipe, load_recipe
from gomosjax.physics.spectroscopy.cross_sections import CrossSection


def cross_sections_of(recipe: Recipe, given: CrossSections | None) -> dict[str, CrossSection]:
    fit = recipe.spectral
    return choose_cross_sections(fit.gases, fit.interferers, fit.range_nm, given)


class Setup(NamedTuple):
    recipe: Recipe
    cross_sections: dict[str, CrossSection]
    tables: Tables

    @classmethod
    def load(cls, name: str | os.PathLike[str], given: CrossSections | None) -> "Setup":
        recipe = load_recipe(name)
        if recipe.lines:
            raise InputError(f"{name}: only ultraviolet-visible recipes can be differentiated")
        chosen = cross_sections_of(recipe, given)
        with jax.enable_x64(True):
            return cls(recipe, chosen, tabulate(recipe, chosen))

    def function(self, occultation: Occultation) -> RetrievalFunction:
        return RetrievalFunction(self.recipe, tuple(self.cross_sections), self.tables, occultation)


def differentiable(
    level1b: xr.Dataset | str | os.PathLike[str],
    *,
    recipe: str | os.PathLike[str] = DEFAULT_RECIPE,
    cross_sections: CrossSections | None = None,
) -> tuple[RetrievalFunction, Inputs]:
    """The retrieval of one occultation as a JAX function, and the inputs to call it with.

    `function(inputs)` gives what `retrieve` does, as arrays: `altitude_km`, `value` and
    `uncertainty` by species, `valid`, and `cost`. Differentiate it in any field of `inputs`, a
    named tuple: `transmission`, `weight`, `wavelength_shift_nm`, `tangent_km`, `air_density_cm3`,
    `temperature_k`, and `cross_section` and `prior_cm3` by gas. Their axes are the function's
    `pixel_nm`, `background_km` and `cross_section_nm`.

    Args:
        level1b: A file or dataset that holds one occultation.
        recipe: As for `retrieve`.
        cross_sections: As for `retrieve`.

    Raises:
        InputError: A setting is wrong, or the input is not one usable occultation.
    """
    require_float64()
    setup = Setup.load(recipe, cross_sections)
    dataset = level1b if isinstance(level1b, xr.Dataset) else read(level1b)
    try:
        if content_of(dataset) != LEVEL1B:
            raise InputError(f"it holds no {LEVEL1B}")
        first, *others = split_occultations(dataset)
        if others:
            raise InputError(f"it holds {len(others) + 1} occultations; select one")
        function = setup.function(prepare(first, setup.recipe).occultation)
    except InputError as error:
        raise InputError(f"{dataset.encoding.get('source', 'the dataset')}: {error}") from None
    return function, function.inputs()
