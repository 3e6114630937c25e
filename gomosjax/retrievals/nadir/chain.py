"""The whole retrieval of one ground pixel, for each kind of product."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from gomosjax import oe
from gomosjax.retrievals.nadir.direct import DirectFit, State, layer_columns
from gomosjax.retrievals.nadir.doas import fit_slant_columns
from gomosjax.retrievals.nadir.inputs import GroundPixel, Tables
from gomosjax.retrievals.nadir.recipe import NadirRecipe


class Ozone(NamedTuple):
    """In DU: each layer for a profile, or else one total or slant column."""

    value: Float[Array, " size"]
    covariance: Float[Array, "size size"]
    noise_covariance: Float[Array, "size size"]
    kernel: Float[Array, "size layer"]
    reference: Float[Array, " layer"]
    """The prior of a profile, or the profile that a column assumes."""


class Result(NamedTuple):
    ozone: Ozone
    others: State
    """The rest of the state, from the last fit that has each element."""
    other_sigmas: State
    fitted: tuple[Float[Array, " pixel"], ...]
    chi_square: Float[Array, ""]
    iterations: Int[Array, " fit"]
    status: Int[Array, ""]


def _block(estimate: oe.Estimate, name: str, reference: Array) -> Ozone:
    own, layers = estimate.slices[name], estimate.slices["ozone"]
    return Ozone(
        jnp.atleast_1d(estimate.state[name]),
        estimate.covariance[own, own],
        estimate.errors["noise"][own, own],
        estimate.averaging_kernel[own, layers],
        reference,
    )


def _result(ozone: Ozone, *estimates: oe.Estimate) -> Result:
    statuses = jnp.stack([estimate.status for estimate in estimates])
    return Result(
        ozone,
        {k: v for estimate in estimates for k, v in estimate.state.items()},
        {k: v for estimate in estimates for k, v in estimate.uncertainty.items()},
        tuple(estimate.fitted for estimate in estimates),
        jnp.stack([estimate.chi_square for estimate in estimates]).sum(),
        jnp.stack([estimate.iterations for estimate in estimates]),
        statuses[jnp.argmax(statuses != oe.Status.CONVERGED.value)],
    )


def _profile(fits: list[DirectFit]) -> Result:
    """Each fit is the prior of the next. The kernel and the noise are those of the whole chain."""
    mean, covariance = map(jnp.asarray, fits[0].pixel.prior[:2])
    ozone, estimates = Ozone(mean, covariance, 0 * covariance, 0 * covariance, mean), []
    for fit in fits:
        estimates.append(fit.estimate(oe.Prior(ozone.value, oe.dense(ozone.covariance))))
        new = _block(estimates[-1], "ozone", mean)
        kept = jnp.eye(mean.size) - new.kernel
        ozone = new._replace(
            noise_covariance=new.noise_covariance + kept @ ozone.noise_covariance @ kept.T,
            kernel=new.kernel + kept @ ozone.kernel,
        )
    return _result(ozone, *estimates)


def _column(fit: DirectFit) -> Result:
    estimate, prior = fit.estimate(None), fit.pixel.prior
    return _result(_block(estimate, "total", layer_columns(estimate.state, prior)), estimate)


def _slant(fit: DirectFit, tables: Tables) -> Result:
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
    result = _result(ozone, scene, doas)
    return result._replace(
        fitted=result.fitted[1:], chi_square=doas.chi_square, iterations=result.iterations[1:]
    )


@partial(jax.jit, static_argnames="recipe")
def retrieve_pixel(recipe: NadirRecipe, tables: Tables, pixel: GroundPixel) -> Result:
    parts = zip(recipe.fits, tables.windows, pixel.spectra, strict=True)
    fits = [DirectFit(recipe, fit, window, pixel, spectrum) for fit, window, spectrum in parts]
    if recipe.ozone.product == "profile":
        result = _profile(fits)
    else:
        result = _column(fits[0]) if recipe.ozone.product == "column" else _slant(fits[0], tables)
    pairs = zip(pixel.spectra, result.fitted, strict=True)
    return result._replace(fitted=tuple(spectrum.restored(values) for spectrum, values in pairs))
