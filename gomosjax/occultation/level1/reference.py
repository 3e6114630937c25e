"""The noise of the reference spectrum, which all the transmissions of an occultation share.

The star's spectrum above the atmosphere is a mean of only a few exposures. Its noise is the same in
every ray, so it does not average out. Rays that pass above the atmosphere show it, for their true
transmission is 1. Let u be their mean less 1, and w the sum of their weights, in one pixel. Over
all pixels, the excess of w u^2 over what their own noise gives tells how noisy the reference is.
"""

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._files.conventions import values_in
from gomosjax.occultation.level1.records import Records
from gomosjax.occultation.level1.spectra import Spectra, usable_spectra
from gomosjax.occultation.recipe import OccultationRecipe

_ABOVE_ATMOSPHERE_KM = 105.0
_LEAST_RAYS, _LEAST_PIXELS = 2, 200
_SIGMAS = 3.0
_MOST_SHARE = 0.5  # a reference of one exposure


def with_better_reference(
    spectra: Spectra, level1b: xr.Dataset, recipe: OccultationRecipe
) -> tuple[Spectra, Float[np.ndarray, " ray"]]:
    """Take out what is known of that noise. Also gives the share of each ray's variance that stays.

    The rays that are fitted are not used for this, so their own noise stays independent of it.
    """
    above = values_in(level1b, "altitude", "km") > max(recipe.rays.top_km, _ABOVE_ATMOSPHERE_KM)
    if "validity" in level1b:
        above &= level1b.variables["validity"].values == 0
    share = 1 / (recipe.instrument.noise.reference_spectra + 1)
    # Without such rays, the highest fitted one shows the noise of an unattenuated spectrum.
    weight, left = spectra.weight[-1:].max(axis=0, initial=0.0), np.ones(spectra.pixel_nm.size)
    if above.sum() >= _LEAST_RAYS:
        high = usable_spectra(Records(level1b, np.flatnonzero(above)), recipe)
        counts = (high.weight > 0).sum(axis=0)
        known = counts >= _LEAST_RAYS
        if known.sum() >= _LEAST_PIXELS:
            # Weights that come from the signal itself would favour its low values.
            counts = np.maximum(counts, 1)
            weight = high.weight.sum(axis=0) / counts
            error = np.where(known, high.transmission.sum(axis=0) / counts - 1, 0.0)
            # A grey change is the pointing's or the star's, and the aerosol term takes it up.
            error -= known * np.average(error, weights=weight * known)
            square, own = np.mean((weight * error**2)[known]), np.mean(1 / counts[known])
            found = (square - own) / (1 - own)
            doubt = _SIGMAS * np.sqrt(2 / known.sum()) * own
            # Too little scatter means that the reference was made of these very rays.
            if found > -doubt:
                share = min(found, _MOST_SHARE) if found > doubt else 0.0
                left = np.where(known, 1 / (1 + counts * share / (1 - share)), 1.0)
                factor = 1 + np.clip((1 - left) * error, -0.5, 0.5)
                # The stated variance holds all of the reference's noise.
                removed = share * (1 - left) / np.where(known, weight, np.inf)
                removed = spectra.weight * spectra.transmission**2 * removed
                spectra = spectra._replace(
                    transmission=spectra.transmission / factor,
                    weight=spectra.weight * factor**2 / (1 - np.minimum(removed, _MOST_SHARE)),
                )

    variance = np.divide(share * left, weight, out=np.zeros(weight.size), where=weight > 0)
    information = spectra.weight * np.clip(spectra.transmission, 0, 1) ** 2
    shares = information**2 @ variance / (information.sum(axis=1) + 1e-30)
    return spectra, np.minimum(shares, _MOST_SHARE)
