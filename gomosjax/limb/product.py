"""One labelled row of a limb retrieval's output."""

from enum import IntFlag

import jax
import numpy as np

from gomosjax._files.conventions import (
    OZONE_DENSITY,
    Status,
    Variables,
    bit_field,
    label,
    quantity,
    status_of,
    to_datetime,
)
from gomosjax._files.layout import (
    LEVELS,
    MATRIX,
    Layout,
    labelled,
)
from gomosjax.limb.images import Fallback, Prepared
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.scene import LEVEL_KM
from gomosjax.limb.single_image import Result
from gomosjax.oe.levenberg_marquardt import Outcome
from gomosjax.oe.target_resolution import Levels, kernel_width
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K

_LEAST_RESPONSE, _USUAL_BOTTOM_KM = 0.8, 20.0
_BACKGROUND = "of the air: the input's, or NRLMSISE-00's as the radiances correct it"
_LAYOUT: Layout = {
    OZONE_DENSITY: (LEVELS, "molec/cm3", "linear between the levels"),
    f"{OZONE_DENSITY}_uncertainty": (
        LEVELS,
        "molec/cm3",
        "1 sigma of noise, of the model's errors and of what the priors leave",
    ),
    f"{OZONE_DENSITY}_uncertainty_random": (LEVELS, "molec/cm3", "1 sigma of noise"),
    f"{OZONE_DENSITY}_apriori": (LEVELS, "molec/cm3", "the prior"),
    f"{OZONE_DENSITY}_avk": (MATRIX, "1", "for a change that is the same along the track"),
    f"{OZONE_DENSITY}_covariance_random": (MATRIX, "molec2/cm6", "of noise"),
    f"{OZONE_DENSITY}_vertical_resolution": (
        LEVELS,
        "m",
        "full width of the kernel at half maximum",
    ),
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
_width_km = jax.jit(kernel_width)


class LevelFlag(IntFlag):
    NOT_RETRIEVED = 1
    HIGH_CHI_SQUARE = 2
    BEYOND_THE_RAYS = 4
    MOSTLY_PRIOR = 8
    FLAGGED_IN_THE_INPUT = 16


def chi_square_of(prepared: Prepared, result: Result) -> float:
    return float(result.cost / max(prepared.values - float(result.degrees_of_freedom), 1))


def _values(km: np.ndarray, prepared: Prepared, result: Result) -> dict[str, np.ndarray]:
    assert prepared.profiles
    air_cm3, kelvin, prior, aerosol, more = (
        np.interp(km, LEVEL_KM, each) for each in (*prepared.profiles, result.aerosol)
    )
    denser, air_sigma, warming_k = (
        np.interp(km, LEVEL_KM, each) for each in (result.air, result.air_sigma, result.warming_k)
    )
    air_cm3, kelvin = air_cm3 * denser, kelvin + warming_k
    chi_square = chi_square_of(prepared, result)
    # A poor fit should not carry a confident error.
    noise = max(chi_square, 1.0) * np.asarray(result.noise)
    variance = result.variance + np.diag(noise - result.noise)
    with jax.enable_x64(True):
        width_km = np.asarray(_width_km(result.kernel, Levels(km, np.ones(km.size, bool))))  # type: ignore[arg-type]
    values = (
        prior * result.factor,
        prior * np.sqrt(variance),
        prior * np.sqrt(np.diag(noise).clip(0)),
        prior,
        prior[:, None] * result.kernel / prior,
        np.outer(prior, prior) * noise,
        1e3 * width_km,
        kelvin,
        BOLTZMANN_PA_CM3_PER_K * air_cm3 * kelvin,
        air_cm3,
        np.where(air_sigma > 0, air_cm3 * air_sigma, np.nan),
        aerosol * more,
        result.albedo,
        chi_square,
    )
    return dict(zip(_LAYOUT, map(np.asarray, values), strict=True))


def limb_row(
    recipe: LimbRecipe, prepared: Prepared, result: Result | None, source: str, nearby: float = 0.0
) -> Variables:
    """`nearby` is the worst chi-square of the images that were fitted together with this one."""
    km, status, values = recipe.state_km, prepared.status or Status.FAILED, {}
    flags = np.full(km.size, LevelFlag.NOT_RETRIEVED.value)
    if result and result.outcome == Outcome.CONVERGED:
        values = _values(km, prepared, result)
        lowest_km, highest_km = prepared.range_km
        poor = max(float(values["chi_square"]), nearby) > recipe.ozone.chi_square_limit
        flags = (
            LevelFlag.HIGH_CHI_SQUARE * poor
            | LevelFlag.BEYOND_THE_RAYS * ((km < lowest_km) | (km > highest_km + 1))
            | LevelFlag.MOSTLY_PRIOR * (np.sum(result.kernel, axis=1) < _LEAST_RESPONSE)
            | LevelFlag.FLAGGED_IN_THE_INPUT * bool(prepared.input_flags)
        )
        # Clouds cut off the lowest levels of most images, and the troposphere has too little ozone
        # to be seen through the layer above it. Only the levels' own flags say so.
        status = Status(bool(flags[km >= min(_USUAL_BOTTOM_KM, km[-1])].any()))
    place, where = prepared.place, "of the tangent point"
    return labelled(_LAYOUT, values, dict.fromkeys(MATRIX, km.size)) | {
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
