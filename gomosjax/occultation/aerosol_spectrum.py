"""The aerosol's extinction at other wavelengths than 500 nm, and its Angstrom exponent."""

import numpy as np

from gomosjax._files.conventions import Variables, profile_name, quantity
from gomosjax._files.layout import LEVELS
from gomosjax.occultation.recipe import AEROSOL, OccultationRecipe
from gomosjax.occultation.results import AerosolTerms
from gomosjax.physics.atmosphere.climatology import AEROSOL_REFERENCE_NM
from gomosjax.physics.rays.refraction import CM_PER_KM

ANGSTROM = "aerosol_angstrom_exponent"
_LEAST_SIGMAS = (
    2.0  # of both extinctions; below it the logarithm of their ratio has no usable error
)


def _basis(recipe: OccultationRecipe, nm: np.ndarray, count: int) -> np.ndarray:
    """The fit's polynomial and then, in a two-step recipe, the terms of the true shape."""
    fit, inverse = recipe.spectral, AEROSOL_REFERENCE_NM / nm - 1
    variable = nm / AEROSOL_REFERENCE_NM - 1 if fit.aerosol_variable == "wavelength" else inverse
    terms = [variable**power for power in range(fit.aerosol_degree + 1)]
    return np.array([*terms, *(inverse ** (power + 1) for power in range(count - len(terms)))]).T


def spectrum_variables(
    recipe: OccultationRecipe, terms: AerosolTerms, good: np.ndarray
) -> Variables:
    """A wavelength outside the fitted range is left out, for a polynomial says nothing there."""
    first_nm, last_nm = recipe.spectral.range_nm
    nm = np.array([each for each in recipe.aerosol.wavelengths_nm if first_nm <= each <= last_nm])
    basis = CM_PER_KM * _basis(recipe, nm, terms.value.shape[1])
    value = np.where(good[:, None], np.asarray(terms.value)[: good.size] @ basis.T, np.nan)
    covariance = basis @ np.asarray(terms.covariance)[: good.size] @ basis.T
    sigma = np.sqrt(np.where(good[:, None], np.diagonal(covariance, axis1=1, axis2=2), np.nan))
    variables = {}
    for index, each in enumerate(nm):
        name = f"{profile_name(AEROSOL)}_{each:.0f}nm"
        meaning = f"from the fitted spectrum, with the kernel and flags of {profile_name(AEROSOL)}"
        variables[name] = quantity(LEVELS, value[:, index], "1/km", meaning)
        variables[f"{name}_uncertainty"] = quantity(LEVELS, sigma[:, index], "1/km", "1 sigma")
    if nm.size < 2:
        return variables

    # exponent = ln(first / last) / ln(last wavelength / first wavelength)
    clear = np.minimum(*(value > _LEAST_SIGMAS * sigma).T[[0, -1]])
    first, last = np.where(clear[:, None], value, np.nan).T[[0, -1]]
    variance = (
        covariance[:, 0, 0] / first**2
        + covariance[:, -1, -1] / last**2
        - 2 * covariance[:, 0, -1] / (first * last)
    )
    span = np.log(nm[-1] / nm[0])
    meaning = f"between {nm[0]:.0f} and {nm[-1]:.0f} nm; NaN unless both are over 2 sigma"
    return variables | {
        ANGSTROM: quantity(LEVELS, np.log(first / last) / span, "1", meaning),
        f"{ANGSTROM}_uncertainty": quantity(
            LEVELS, np.sqrt(np.maximum(variance, 0)) / span, "1", "1 sigma"
        ),
    }
