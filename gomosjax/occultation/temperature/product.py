"""From the arrays of a temperature retrieval to one labelled row of the output."""

from collections.abc import Mapping
from enum import IntFlag

import jax
import numpy as np
import xarray as xr

from gomosjax._files.conventions import (
    BENDING,
    IMPACT,
    KERNEL_DIMENSION,
    PHOTOMETER_DELAY,
    Variables,
    bit_field,
    quantity,
)
from gomosjax.occultation.metadata import of_outcome
from gomosjax.occultation.temperature.recipe import TemperatureRecipe
from gomosjax.occultation.temperature.retrieval import Temperatures
from gomosjax.occultation.temperature.soundings import Measured

_LEVELS, _MATRIX = ("vertical",), ("vertical", KERNEL_DIMENSION)
_QUANTITIES = (
    ("number_density", "molec/cm3", "of air"),
    ("pressure", "Pa", "hydrostatic"),
    ("temperature", "K", "of dry air"),
    (BENDING, "rad", "statistically optimised"),
)
"""In the order of `Air`."""
_TOTAL = "1 sigma of noise and of what the background leaves"
_PLAUSIBLE_K = (100.0, 400.0)
_MOST_BACKGROUND_SHARE = 0.5
_CROSSING_KM = 0.75  # from a jump between windows
_JUDGED_WINDOWS = 2.0  # the sigma of the neighbourhood whose windows must be mostly good


class TemperatureFlag(IntFlag):
    NOT_PHYSICAL = 1
    HIGH_CHI_SQUARE = 2
    MOSTLY_BACKGROUND = 4
    POOR_CORRELATION = 8
    RAYS_CROSS = 16


def _delays(
    windows: Mapping[str, np.ndarray], height_km: np.ndarray, window_km: float
) -> tuple[Variables, dict[TemperatureFlag, np.ndarray]]:
    """Those of the window nearest each level, and what the windows around it warn of."""
    distance = (height_km[:, None] - windows["height_km"]) / window_km
    nearest, nearby = (
        np.abs(distance).argmin(axis=1),
        np.exp(-0.5 * (distance / _JUDGED_WINDOWS) ** 2),
    )
    variables = {
        PHOTOMETER_DELAY + suffix: quantity(_LEVELS, windows[key][nearest], units, meaning)
        for suffix, key, units, meaning in (
            ("", "delay_s", "s", "measured in the nearest window; NaN if that was not used"),
            ("_uncertainty", "error_s", "s", "1 sigma"),
            ("_apriori", "model_s", "s", "that the background gives"),
            ("_correlation", "correlation", "1", "between the photometers, at that delay"),
        )
    }
    return variables, {
        TemperatureFlag.POOR_CORRELATION: nearby @ windows["good"] <= nearby.sum(axis=1) / 2,
        TemperatureFlag.RAYS_CROSS: (np.abs(distance) * window_km < _CROSSING_KM)
        @ windows["jumps"],
    }


def temperature_row(
    measured: Measured,
    result: Temperatures,
    recipe: TemperatureRecipe,
    source: str,
    covariance: bool,
) -> Variables:
    """Label a result whose arrays are on the host."""
    height_km = recipe.grid.height_km[: result.altitude_km.size]
    lowest_km, highest_km = measured.range_km
    # The lowest node above the samples still leans on one below them.
    first = min(int(np.searchsorted(height_km, lowest_km)) + 1, height_km.size - 1)
    end = int(np.searchsorted(height_km, min(highest_km, recipe.grid.top_km), "right"))
    levels = slice(first, max(end, first + 1))
    height_km = height_km[levels]
    result = jax.tree.map(lambda array: np.asarray(array)[(levels,) * array.ndim], result)

    kelvin = result.value.temperature_k
    physical = (
        (kelvin > _PLAUSIBLE_K[0]) & (kelvin < _PLAUSIBLE_K[1]) & (result.value.density_cm3 > 0)
    )
    physical &= np.isfinite(result.variance.temperature_k)
    raised = {
        TemperatureFlag.NOT_PHYSICAL: ~physical,
        TemperatureFlag.HIGH_CHI_SQUARE: result.chi_square > recipe.optimisation.chi_square_limit,
        TemperatureFlag.MOSTLY_BACKGROUND: result.background_share > _MOST_BACKGROUND_SHARE,
    }
    delays: Variables = {}
    if measured.windows and recipe.delay:
        delays, warned = _delays(measured.windows, height_km, recipe.delay.window_km)
        raised |= warned
    flags = np.asarray(sum(flag.value * where for flag, where in raised.items()))
    # Nearly every profile fades into its background at the top. That alone is no fault.
    below_fading = np.trim_zeros(flags ^ TemperatureFlag.MOSTLY_BACKGROUND.value, "b").size
    flagged = not below_fading or bool(flags[:below_fading].any())
    kept = np.where(physical, 1.0, np.nan)

    def profile(values: np.ndarray | jax.Array, units: str, description: str) -> xr.Variable:
        return quantity(_LEVELS, kept * np.asarray(values), units, description)

    def matrix(values: np.ndarray | jax.Array, units: str, description: str) -> xr.Variable:
        return quantity(_MATRIX, (kept[:, None] * values).astype(np.float32), units, description)

    impact_km = height_km + np.asarray(measured.sounding.earth_radius_km)
    variables = {
        **of_outcome(source, failed=not physical.any(), flagged=flagged),
        **measured.variables,
        "altitude": quantity(_LEVELS, 1e3 * result.altitude_km, "m", "retrieved with the density"),
        IMPACT: quantity(_LEVELS, 1e3 * impact_km, "m", "from the centre of curvature"),
        "temperature_validity": bit_field(_LEVELS, flags, TemperatureFlag, "state of the level"),
        "temperature_uncertainty_random": profile(
            np.sqrt(np.maximum(result.random_variance, 0)), "K", "1 sigma of noise"
        ),
        "temperature_apriori": profile(result.background.temperature_k, "K", "the background's"),
        "temperature_avk": matrix(
            result.averaging_kernel, "1", "averaging kernel, a row for each level"
        ),
        "temperature_vertical_resolution": profile(
            1e3 * result.resolution_km, "m", "full width of the kernel at half maximum"
        ),
        f"{BENDING}_apriori": profile(result.background.bending_rad, "rad", "the background's"),
        "background_share": profile(
            result.background_share, "1", "variance of the bending angle over the background's"
        ),
        "chi_square": profile(
            result.chi_square, "1", "of the samples nearby, per degree of freedom"
        ),
        **delays,
    }
    for (name, units, meaning), value, variance in zip(
        _QUANTITIES, result.value, result.variance, strict=True
    ):
        variables[name] = profile(value, units, meaning)
        variables[f"{name}_uncertainty"] = profile(np.sqrt(np.maximum(variance, 0)), units, _TOTAL)
    if covariance:
        variables["temperature_covariance"] = quantity(
            _MATRIX, np.outer(kept, kept) * result.covariance, "K2", "of temperature_uncertainty"
        )
    return variables
