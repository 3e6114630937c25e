"""The whole retrieval of one ground pixel, for each kind of product."""

import jax

from gomosjax.nadir import doas, godfit, opera, ral
from gomosjax.nadir.direct_fit import DirectFit
from gomosjax.nadir.inputs import GroundPixel, Tables
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.oe.retrieved import Result


@jax.jit
def retrieve_pixel(recipe: NadirRecipe, tables: Tables, pixel: GroundPixel) -> Result:
    parts = zip(recipe.fits, tables.windows, pixel.spectra, strict=True)
    fits = [DirectFit(recipe, fit, window, pixel, spectrum) for fit, window, spectrum in parts]
    if recipe.second_fit:
        return ral.retrieve_profile(*fits)
    if recipe.ozone.product == "profile":
        return opera.retrieve_profile(fits[0])
    if recipe.ozone.product == "column":
        return godfit.retrieve_total(fits[0])
    return doas.retrieve_slant_column(fits[0], tables)
