"""One labelled row of a limb retrieval's output."""

from enum import IntFlag
from typing import Any

import numpy as np

from gomosjax._files.conventions import (
    OZONE_DENSITY,
    Status,
    Variables,
    bit_field,
    label,
    quantity,
    status_of,
)
from gomosjax._files.layout import (
    LEVELS,
    Layout,
    labelled,
    retrieved_variables,
    with_elements,
)
from gomosjax._files.times import to_datetime
from gomosjax.limb.images import Fallback, Prepared
from gomosjax.limb.optics import LEVEL_KM, Profiles
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.results import Diagnostics
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.state import Variable
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K

_LEAST_RESPONSE, _USUAL_BOTTOM_KM = 0.8, 20.0
_BACKGROUND = "of the air: the input's, or NRLMSISE-00's as the radiances correct it"
_OZONE = Variable(OZONE_DENSITY, "molec/cm3", "linear between the levels")
_LAYOUT: Layout = {
    "temperature": (LEVELS, "K", _BACKGROUND),
    "pressure": (LEVELS, "Pa", _BACKGROUND),
    "number_density": (LEVELS, "molec/cm3", _BACKGROUND),
    "number_density_uncertainty": (LEVELS, "molec/cm3", "1 sigma; NaN if the air was not fitted"),
    "effective_aerosol_extinction": (
        LEVELS,
        "1/km",
        "at 500 nm, for the recipe's particles; a by-product",
    ),
    "effective_albedo": ([], "1", "of the ground or the clouds; a by-product"),
    "chi_square": ([], "1", "for each degree of freedom"),
}


class LevelFlag(IntFlag):
    NOT_RETRIEVED = 1
    HIGH_CHI_SQUARE = 2
    BEYOND_THE_RAYS = 4
    MOSTLY_PRIOR = 8
    FLAGGED_IN_THE_INPUT = 16


def _by_products(km: np.ndarray, profiles: Profiles, found: Diagnostics) -> dict[str, Any]:
    def at_levels(values: Any) -> np.ndarray:
        return np.interp(km, LEVEL_KM, values)

    air_cm3, air_sigma = at_levels(profiles.air_cm3 * found.air), at_levels(found.air_sigma)
    kelvin = at_levels(profiles.temperature_k + found.warming_k)
    return {
        "temperature": kelvin,
        "pressure": BOLTZMANN_PA_CM3_PER_K * air_cm3 * kelvin,
        "number_density": air_cm3,
        "number_density_uncertainty": np.where(air_sigma > 0, air_cm3 * air_sigma, np.nan),
        "effective_aerosol_extinction": at_levels(profiles.aerosol_per_km * found.aerosol),
        "effective_albedo": found.albedo,
        "chi_square": found.chi_square,
    }


def limb_row(
    recipe: LimbRecipe, prepared: Prepared, result: Result | None, source: str, nearby: float = 0.0
) -> Variables:
    """`nearby` is the worst chi-square of the images that were fitted together with this one."""
    km, status, values = recipe.state_km, prepared.status or Status.FAILED, {}
    flags = np.full(km.size, LevelFlag.NOT_RETRIEVED.value)
    found: dict[str, Retrieved] = {}
    if result and result.converged and prepared.profiles:
        found, values = result.retrieved, _by_products(km, prepared.profiles, result.diagnostics)
        response = found["O3"].averaging_kernel @ found["O3"].apriori / found["O3"].apriori
        lowest_km, highest_km = prepared.range_km
        poor = max(float(values["chi_square"]), nearby) > recipe.ozone.chi_square_limit
        flags = (
            LevelFlag.HIGH_CHI_SQUARE * poor
            | LevelFlag.BEYOND_THE_RAYS * ((km < lowest_km) | (km > highest_km + 1))
            | LevelFlag.MOSTLY_PRIOR * (response < _LEAST_RESPONSE)
            | LevelFlag.FLAGGED_IN_THE_INPUT * bool(prepared.input_flags)
        )
        # Clouds cut off the lowest levels of most images, and the troposphere has too little ozone
        # to be seen through the layer above it. Only the levels' own flags say so.
        status = Status(bool(flags[km >= min(_USUAL_BOTTOM_KM, km[-1])].any()))
    place, where = prepared.place, "of the tangent point"
    row = retrieved_variables(
        _OZONE,
        found.get("O3", Retrieved.missing(km.size)),
        *("uncertainty_random", "apriori", "covariance_random", "vertical_resolution"),
        uncertainty="1 sigma of noise, of the model's errors and of what the priors leave",
        avk="for a change that is the same along the track",
    )
    row |= labelled(_LAYOUT, values, {LEVELS[0]: km.size}) | {
        "altitude": quantity(LEVELS, 1e3 * km, "m", "of the level"),
        f"{OZONE_DENSITY}_validity": bit_field(LEVELS, flags, LevelFlag, "state of the level"),
        "datetime": label((), to_datetime(place.seconds), "of the image"),
        "latitude": quantity((), place.latitude_deg, "degree_north", where),
        "longitude": quantity((), place.longitude_deg, "degree_east", where),
        "solar_zenith_angle": quantity((), prepared.solar_zenith_deg, "degree", where),
        "cloud_top_altitude": quantity((), 1e3 * prepared.cloud_km, "m", "NaN if none was found"),
        "sensor_name": label((), np.str_(recipe.instrument.sensor), "the instrument"),
        "source_product": label((), np.str_(source), "input file"),
        "index": label((), np.int32(prepared.number), "place in the input"),
        "input_validity": label((), np.int32(prepared.input_flags), "the input's own flags"),
        "iterations": label((), np.int32(result.iterations if result else 0), "Jacobians of ozone"),
        "status": status_of((), status),
        "fallback": bit_field((), prepared.fallback, Fallback, "assumed for want of input"),
    }
    return with_elements(row, recipe.elements, found)
