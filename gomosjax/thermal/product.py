"""One labelled row of FORLI's output, with the quality flags of section 3.3.7 of the ATBD."""

from collections.abc import Mapping
from enum import IntFlag

import numpy as np

from gomosjax._files.conventions import (
    OZONE_COLUMN,
    THERMAL_RADIANCE,
    THERMAL_UNITS,
    Status,
    Variables,
    bit_field,
    label,
    quantity,
    status_of,
)
from gomosjax._files.gridded import BOUNDS_DIMENSION
from gomosjax._files.layout import (
    LEVELS,
    MATRIX,
    Layout,
    labelled,
    ozone_layers,
    retrieved_variables,
    with_elements,
)
from gomosjax._files.times import to_datetime
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.state import Variable
from gomosjax.thermal.forli import SURFACE, W_M2_PER_W_CM2, WATER, Pixel
from gomosjax.thermal.layers import LAYERS, TO_SUBLAYERS
from gomosjax.thermal.pixels import Fallback, Prepared
from gomosjax.thermal.recipe import ThermalRecipe

_EDGES = np.r_[:LAYERS, len(TO_SUBLAYERS)]
_BOUNDS = ("vertical", BOUNDS_DIMENSION)
_LAYOUT: Layout = {
    "pressure_bounds": (_BOUNDS, "hPa", "bottom and top of each layer"),
    "altitude_bounds": (_BOUNDS, "km", "bottom and top of each layer"),
    "temperature": (LEVELS, "K", "of each layer; not retrieved"),
    "chi_square": ([], "1", "of the spectrum, for each channel used"),
    "residual_rms": ([], THERMAL_UNITS, "of measured less fitted"),
    "residual_bias": ([], THERMAL_UNITS, "mean of measured less fitted"),
    "residual_slope": ([], "1", "across the window, over its error"),
}
_NUMBERS = (
    Variable(SURFACE, "K", "retrieved"),
    Variable(WATER, "molec/cm2", "retrieved, with the given profile's shape"),
)
_SPECTRA: Layout = {
    "wavenumber": (["spectral"], "1/cm", "of the channel"),
    THERMAL_RADIANCE: (["spectral"], THERMAL_UNITS, "measured; NaN if not used"),
    f"fitted_{THERMAL_RADIANCE}": (["spectral"], THERMAL_UNITS, "the model at the solution"),
}


class Flag(IntFlag):
    """The ATBD's nine, in its order, and the two that it recommends besides."""

    DOUBTFUL_INPUT = 1
    LARGE_RESIDUAL = 2
    BIASED_RESIDUAL = 4
    SLOPED_RESIDUAL = 8
    NEGATIVE_AMOUNT = 16
    ABNORMAL_KERNEL = 32
    POOR_FIT = 64
    ILL_CONDITIONED = 128
    NOT_RETRIEVED = 256
    C_SHAPED = 512
    FEW_DEGREES_OF_FREEDOM = 1024


def _values(recipe: ThermalRecipe, pixel: Pixel, fitted: np.ndarray) -> dict[str, np.ndarray]:
    air, used = pixel.air, np.asarray(pixel.used)
    residual = (pixel.radiance - fitted)[used]
    per_sigma = 1 / (W_M2_PER_W_CM2 * recipe.instrument.noise_w_cm2)
    ramp = np.flatnonzero(used) - np.flatnonzero(used).mean()
    correlation = recipe.instrument.noise_correlation(used.size)[np.ix_(used, used)]
    hpa, km = (np.asarray(values)[_EDGES] for values in (air.boundary_hpa, air.boundary_km))
    return {
        "pressure_bounds": np.c_[hpa[:-1], hpa[1:]],
        "altitude_bounds": np.c_[km[:-1], km[1:]],
        "temperature": np.multiply(air.temperature_k, air.air_cm2)
        @ TO_SUBLAYERS
        / (air.air_cm2 @ TO_SUBLAYERS),
        "chi_square": np.mean((per_sigma * residual) ** 2),
        "residual_rms": np.sqrt(np.mean(residual**2)),
        "residual_bias": residual.mean(),
        "residual_slope": per_sigma * ramp @ residual / np.sqrt(ramp @ correlation @ ramp),
        "wavenumber": recipe.instrument.channels_per_cm(recipe.spectral.range_per_cm),
        THERMAL_RADIANCE: np.where(used, pixel.radiance, np.nan),
        f"fitted_{THERMAL_RADIANCE}": fitted,
    }


def _flags(
    recipe: ThermalRecipe, values: dict[str, np.ndarray], retrieved: Mapping[str, Retrieved]
) -> Flag:
    limits, du, km = recipe.limits, retrieved["O3"].value, values["altitude_bounds"]
    relative = retrieved["O3"].scaled(1 / retrieved["O3"].apriori)
    kernel, covariance = relative.averaging_kernel, relative.covariance
    bias = values["residual_bias"] / W_M2_PER_W_CM2
    low_du = np.interp(6.0, np.r_[km[0, 0], km[:, 1]], np.r_[0, du.cumsum()])
    roughness = np.abs(np.diff(kernel[:, :-1], 2)).max()  # the last layer is far thicker
    raised = {
        Flag.LARGE_RESIDUAL: values["residual_rms"] > W_M2_PER_W_CM2 * limits.residual_rms_w_cm2,
        Flag.BIASED_RESIDUAL: not limits.residual_bias_w_cm2[0]
        <= bias
        <= limits.residual_bias_w_cm2[1],
        Flag.SLOPED_RESIDUAL: abs(values["residual_slope"]) > limits.residual_slope_sigmas,
        Flag.NEGATIVE_AMOUNT: (du < 0).any() or retrieved[WATER].value < 0,
        Flag.ABNORMAL_KERNEL: np.abs(kernel).max() > limits.kernel
        or roughness > limits.kernel_roughness,
        Flag.POOR_FIT: values["chi_square"] > limits.chi_square,
        Flag.ILL_CONDITIONED: np.linalg.cond(covariance) > limits.condition,
        Flag.C_SHAPED: low_du >= limits.lowest_6_km_share * du.sum(),
        Flag.FEW_DEGREES_OF_FREEDOM: np.trace(kernel) < limits.least_dfs,
    }
    return Flag(sum(flag.value for flag, holds in raised.items() if holds))


def thermal_row(
    recipe: ThermalRecipe, prepared: Prepared, result: Result | None, source: str, fits: bool
) -> Variables:
    flags, values = Flag(Flag.DOUBTFUL_INPUT * prepared.doubtful), {}
    found: dict[str, Retrieved] = {}
    if prepared.pixel is None or result is None:
        flags, status = flags | Flag.NOT_RETRIEVED, prepared.status
    elif not result.converged:
        flags, status = flags | Flag.POOR_FIT, Status.FAILED
    else:
        found, values = result.retrieved, _values(recipe, prepared.pixel, result.diagnostics.fitted)
        flags |= _flags(recipe, values, found)
        status = Status.FLAGGED if flags else Status.OK
    channels = recipe.instrument.channels_per_cm(recipe.spectral.range_per_cm).size
    sizes = dict.fromkeys(MATRIX, LAYERS) | {BOUNDS_DIMENSION: 2, "spectral": channels}
    variables = labelled(_LAYOUT | (_SPECTRA if fits else {}), values, sizes)
    variables |= ozone_layers(found.get("O3", Retrieved.missing(LAYERS)))
    for variable in _NUMBERS:
        variables |= retrieved_variables(variable, found.get(variable.name, Retrieved.missing()))
    place = prepared.place
    variables |= {
        "datetime": label((), to_datetime(place.seconds), "of the measurement"),
        "latitude": quantity((), place.latitude_deg, "degree_north", "of the ground pixel"),
        "longitude": quantity((), place.longitude_deg, "degree_east", "of the ground pixel"),
        "viewing_zenith_angle": quantity((), prepared.zenith_deg, "degree", "at the ground"),
        "cloud_fraction": quantity((), prepared.cloud_fraction, "1", "as given"),
        "source_product": label((), np.str_(source), "input file"),
        "index": label((), np.int32(prepared.number), "place in the input"),
        "iterations": label((), np.int32(result.iterations if result else 0), "Jacobians"),
        "status": status_of((), status),
        f"{OZONE_COLUMN}_validity": bit_field((), flags, Flag, "why it is flagged"),
        "fallback": bit_field((), prepared.fallback, Fallback, "assumed for want of input"),
    }
    return with_elements(variables, recipe.elements, found)
