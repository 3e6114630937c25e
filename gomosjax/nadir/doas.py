"""A slant column from the differential structure of a spectrum, with no radiative transfer."""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax import oe
from gomosjax.nadir.direct_fit import DirectFit, State, instrument_priors, layer_columns, solve
from gomosjax.nadir.forward_model import Absorption
from gomosjax.nadir.inputs import Tables, across
from gomosjax.nadir.results import Ozone, Result, result_of
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU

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


def retrieve_slant_column(fit: DirectFit, tables: Tables) -> Result:
    """The kernel is the DOAS fit's gain times the Jacobian of the scene, at its fitted albedo."""
    prior = fit.pixel.prior
    weights = (prior.column_du[:, None] * prior.shares).ravel()  # type: ignore[index]
    doas = fit_slant_columns(
        fit, tables.interferers, jnp.average(fit.pixel.air.temperature_k, weights=weights)
    )
    scene = fit._replace(fit=replace(fit.fit, closure_sigma=())).estimate(None)
    own = doas.slices["slant O3"]
    ozone = Ozone(
        doas.state["slant O3"][None],
        doas.covariance[own, own],
        doas.errors["noise"][own, own],
        doas.gain[own] @ scene.jacobian[:, scene.slices["ozone"]],
        layer_columns(scene.state, prior),
    )
    result = result_of(ozone, scene, doas)
    return result._replace(
        fitted=result.fitted[1:], chi_square=doas.chi_square, iterations=result.iterations[1:]
    )
