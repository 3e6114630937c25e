"""GODFIT's soft calibration: the mean misfit of spectra whose total ozone is known."""

import os

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.arrays import unmasked
from gomosjax._base.errors import InputError
from gomosjax._base.recipe import RecipeLike
from gomosjax._driver.sources import Input, Sources
from gomosjax._driver.spectroscopy import CrossSections
from gomosjax._driver.stream import Retriever, gather
from gomosjax._files.conventions import Status, quantity
from gomosjax.nadir.algorithm import NadirAlgorithm
from gomosjax.nadir.inputs import GroundPixel
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.nadir.setup import Calibration, NadirSetup

_KNOWN_DU = 1e-3


def soft_calibration(
    spectra: xr.Dataset,
    total_du: ArrayLike,
    *,
    recipe: RecipeLike = "godfit",
    cross_sections: CrossSections | None = None,
    solar: Input | None = None,
    slit: str | os.PathLike[str] | None = None,
) -> xr.Dataset:
    """Measured over modelled radiance, for `retrieve` to divide other spectra by.

    The rest of the state is fitted, so the result holds only what that cannot explain. Its own
    noise is that of one spectrum over the root of their number, and is in no later uncertainty.

    Args:
        spectra: From `read`; overpasses of a ground station, say.
        total_du: The true total ozone of each ground pixel.
        recipe: One whose product is the column. It and the rest are as for `retrieve`.
    """
    settings = NadirRecipe.load(recipe)
    setup = NadirSetup(
        settings.replace({"ozone": {"total_sigma_du": _KNOWN_DU}}),
        cross_sections,
        Calibration(solar, slit),
    )
    if setup.recipe.ozone.product != "column" or setup.recipe.selection.coadd:
        raise InputError(
            f"{settings.name}: soft calibration needs a recipe like godfit, without co-adding"
        )
    known_du = unmasked(total_du)
    if (
        known_du.shape != (spectra.sizes.get("time"),)
        or not ((known_du > 50) & (known_du < 750)).all()
    ):
        raise InputError("total_du must be one value of 50 to 750 DU for each ground pixel")

    def hold(row: int, pixel: GroundPixel) -> GroundPixel:
        prior = pixel.prior._replace(total_du=known_du[row])
        return pixel._replace(prior=prior)

    algorithm, sources = NadirAlgorithm(setup, None, True, hold), Sources(spectra)
    fits = gather(algorithm, sources, Retriever(algorithm, None).outcomes)
    fits = fits.isel(time=fits.status.values <= Status.FLAGGED)
    ratios = (fits.sun_normalised_radiance / fits.fitted_sun_normalised_radiance).values
    known = np.isfinite(ratios)
    best = known.sum(axis=1).argmax()
    nm = np.unique(fits.wavelength.values[best, known[best]])
    rows = zip(fits.wavelength.values, ratios, known, strict=True)
    mean = np.mean([np.interp(nm, own[good], ratio[good]) for own, ratio, good in rows], axis=0)
    description = f"measured over modelled radiance, the mean of {len(ratios)} spectra"
    variables = {
        "wavelength": quantity(["spectral"], nm, "nm", "in vacuum"),
        "soft_calibration": quantity(["spectral"], mean, "1", description),
    }
    return xr.Dataset(variables, attrs=fits.attrs | {"recipe": settings.name})
