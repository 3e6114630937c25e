"""A slant column from the differential structure of a spectrum, with no radiative transfer."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax import oe
from gomosjax.atmosphere.layering import MOLECULES_CM2_PER_DU
from gomosjax.models.nadir import Absorption
from gomosjax.retrievals.nadir.direct import DirectFit, State, instrument_priors, solve
from gomosjax.retrievals.nadir.inputs import across

_WIDE_DEPTH = 10.0  # the prior sigma of each absorber's peak optical depth


def fit_slant_columns(
    direct: DirectFit, interferers: dict[str, Absorption], temperature_k: Float[Array, ""]
) -> oe.Estimate:
    """Ozone is in DU; interferers are in their tables' units."""
    recipe, fit, window, pixel, spectrum = direct
    detector, pixel_nm = window.detector, jnp.asarray(spectrum.pixel_nm)
    depths = {gas: table.at(temperature_k[None])[0] for gas, table in interferers.items()}
    depths["O3"] = MOLECULES_CM2_PER_DU * window.ozone.at(temperature_k[None])[0]
    sun = detector.observe(detector.sun, jnp.asarray(spectrum.sun_nm))

    def forward(state: State) -> Float[Array, " pixel"]:
        passed = jnp.exp(-sum(state[f"slant {gas}"] * depth for gas, depth in depths.items()))
        light = window.earthshine(passed, pixel.angles, state.get("ring", 0.0))
        seen = detector.observe(light, pixel_nm, state.get("shift_nm", 0.0))
        closure = across(fit, pixel_nm, len(fit.closure_sigma)) @ state["closure"]
        return spectrum.straightened(seen / sun * jnp.exp(closure))

    priors = {
        k: v for k, v in instrument_priors(fit).items() if k not in ("offset", "temperature_k")
    }
    for gas, depth in depths.items():
        priors[f"slant {gas}"] = oe.Prior(0.0, oe.diagonal(_WIDE_DEPTH / jnp.abs(depth).max()))
    problem = oe.Problem(forward, *spectrum.measured, priors, mask=spectrum.used)
    return solve(problem, recipe.iteration, sum(jnp.size(one.mean) for one in priors.values()))
