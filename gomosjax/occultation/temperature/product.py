"""From the arrays of a temperature retrieval to one labelled row of the output."""

from collections.abc import Mapping
from enum import IntFlag

import jax
import numpy as np
import xarray as xr

from gomosjax._base.interpolation import along_curve
from gomosjax._files.conventions import (
    BENDING,
    IMPACT,
    PHOTOMETER_DELAY,
    Variables,
    bit_field,
    quantity,
)
from gomosjax._files.layout import LEVELS, retrieved_variables
from gomosjax.occultation.metadata import of_outcome
from gomosjax.occultation.temperature.recipe import TemperatureRecipe
from gomosjax.occultation.temperature.soundings import Measured
from gomosjax.oe.retrieved import Result
from gomosjax.oe.state import Variable

_TEMPERATURE = Variable("temperature", "K", "of dry air")
_OTHERS = (
    Variable("number_density", "molec/cm3", "of air"),
    Variable("pressure", "Pa", "hydrostatic"),
    Variable(BENDING, "rad", "statistically optimised"),
)
_TOTAL = "1 sigma of noise and of what the background leaves"
_MOST_BACKGROUND_SHARE = 0.5
_CROSSING_KM = 0.75  # from a jump between windows
_JUDGED_WINDOWS = 2.0  # the sigma of the neighbourhood whose windows must be mostly good


class TemperatureFlag(IntFlag):
    NOT_PHYSICAL = 1
    HIGH_CHI_SQUARE = 2
    MOSTLY_BACKGROUND = 4
    POOR_CORRELATION = 8
    RAYS_CROSS = 16
    NO_BETTER_THAN_BACKGROUND = 32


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
        PHOTOMETER_DELAY + suffix: quantity(LEVELS, windows[key][nearest], units, meaning)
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
    retrieval: Result,
    recipe: TemperatureRecipe,
    source: str,
    covariance: bool,
) -> Variables:
    """Label a result whose arrays are on the host."""
    reported = np.flatnonzero(retrieval.diagnostics.reported)
    levels = slice(reported[0], reported[-1] + 1)
    height_km, physical = recipe.grid.height_km[levels], np.asarray(retrieval.converged)[levels]
    result = jax.tree.map(lambda array: array[levels], retrieval.diagnostics)
    raised = {
        TemperatureFlag.NOT_PHYSICAL: ~physical,
        TemperatureFlag.HIGH_CHI_SQUARE: result.chi_square > recipe.optimisation.chi_square_limit,
        TemperatureFlag.MOSTLY_BACKGROUND: result.background_share > _MOST_BACKGROUND_SHARE,
    }
    delays: Variables = {}
    if measured.windows and recipe.delay:
        delays, warned = _delays(measured.windows, height_km, recipe.delay.window_km)
        noise_k2 = retrieval.retrieved[_TEMPERATURE.name].noise_covariance[levels]
        background_k = along_curve(recipe.delay.background_error_k, result.altitude_km)
        raised |= warned | {TemperatureFlag.NO_BETTER_THAN_BACKGROUND: noise_k2 > background_k**2}
    flags = np.asarray(sum(flag.value * where for flag, where in raised.items()))
    # Nearly every profile fades into its background at the top. That alone is no fault.
    below_fading = np.trim_zeros(flags ^ TemperatureFlag.MOSTLY_BACKGROUND.value, "b").size
    flagged = not below_fading or bool(flags[:below_fading].any())
    kept = np.where(physical, 1.0, np.nan)

    def profile(values: np.ndarray | jax.Array, units: str, description: str) -> xr.Variable:
        return quantity(LEVELS, kept * np.asarray(values), units, description)

    impact_km = height_km + np.asarray(measured.sounding.earth_radius_km)
    variables = {
        **of_outcome(source, failed=not physical.any(), flagged=flagged),
        **measured.variables,
        "altitude": quantity(LEVELS, 1e3 * result.altitude_km, "m", "retrieved with the density"),
        IMPACT: quantity(LEVELS, 1e3 * impact_km, "m", "from the centre of curvature"),
        "temperature_validity": bit_field(LEVELS, flags, TemperatureFlag, "state of the level"),
        "background_share": profile(
            result.background_share, "1", "variance of the bending angle over the background's"
        ),
        "chi_square": profile(
            result.chi_square, "1", "of the samples nearby, per degree of freedom"
        ),
        **delays,
    }
    found = {name: each.at(levels).where(physical) for name, each in retrieval.retrieved.items()}
    temperature, prior = found[_TEMPERATURE.name], {"apriori": "the background's"}
    variables |= retrieved_variables(
        _TEMPERATURE,
        temperature._replace(averaging_kernel=temperature.averaging_kernel.astype(np.float32)),
        *("uncertainty_random", "avk", "vertical_resolution"),
        *(["covariance"] if covariance else []),
        uncertainty=_TOTAL,
        **prior,
    )
    for variable in _OTHERS:
        described = prior if variable.name == BENDING else {}
        variables |= retrieved_variables(
            variable, found[variable.name], uncertainty=_TOTAL, **described
        )
    return variables
