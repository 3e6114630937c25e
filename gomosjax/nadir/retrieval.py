"""The whole retrieval of one ground pixel, for each kind of product."""

from functools import partial

import jax

from gomosjax.nadir import doas, godfit, opera, ral
from gomosjax.nadir.direct_fit import DirectFit
from gomosjax.nadir.inputs import GroundPixel, Tables
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.nadir.results import Result


@partial(jax.jit, static_argnames="recipe")
def retrieve_pixel(recipe: NadirRecipe, tables: Tables, pixel: GroundPixel) -> Result:
    parts = zip(recipe.fits, tables.windows, pixel.spectra, strict=True)
    fits = [DirectFit(recipe, fit, window, pixel, spectrum) for fit, window, spectrum in parts]
    if recipe.second_fit:
        result = ral.retrieve_profile(*fits)
    elif recipe.ozone.product == "profile":
        result = opera.retrieve_profile(fits[0])
    elif recipe.ozone.product == "column":
        result = godfit.retrieve_total(fits[0])
    else:
        result = doas.retrieve_slant_column(fits[0], tables)
    pairs = zip(pixel.spectra, result.fitted, strict=True)
    return result._replace(fitted=tuple(spectrum.restored(values) for spectrum, values in pairs))
