"""GODFIT: total ozone by a direct fit of the Huggins bands (Ozone CCI ATBD, 2.1).

The total is one element of the state vector, and the shape of the profile follows from it. The
layers are in the state too, but held, which gives the column's averaging kernel.

A kernel a of one in every layer would make the shape of the profile harmless. Otherwise the shape's
prior covariance Sa adds (a - 1)' Sa (a - 1) to the variance of the total.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax import oe
from gomosjax.nadir.direct_fit import DirectFit, Fitted
from gomosjax.nadir.elements import OzoneLayers, TotalOzone
from gomosjax.nadir.results import result_of
from gomosjax.oe.retrieved import Result, Retrieved

_HELD_DU = 1e-6  # layers that may move this much change nothing, but get their Jacobian


def fit_total(fit: DirectFit) -> Fitted:
    prior, settings = fit.pixel.prior, fit.recipe.ozone
    usual_du = jnp.asarray(prior.column_du)
    held = OzoneLayers(jnp.zeros_like(usual_du), oe.diagonal(_HELD_DU))
    total = TotalOzone(
        prior.total_du, settings.total_sigma_du, usual_du, prior.covariance(settings)
    )
    return fit.solve(fit.elements(held, total), held=usual_du.size)


def total_column(
    fit: DirectFit, total: Retrieved, kernel: Float[Array, " layer"], profile_du: Array
) -> Retrieved:
    """With its kernel, the profile that it assumes, and the error of that profile's shape."""
    shape_variance = (kernel - 1) @ fit.pixel.prior.covariance(fit.recipe.ozone) @ (kernel - 1)
    return total._replace(
        covariance=total.covariance + shape_variance, averaging_kernel=kernel, apriori=profile_du
    )


def retrieve_total(fit: DirectFit) -> Result:
    fitted, name = fit_total(fit), TotalOzone.variable.name
    where = fitted.estimate.slices
    kernel = fitted.estimate.averaging_kernel[where[name].start, where["O3"]]
    ozone = total_column(fit, fitted.retrieved[name], kernel, fitted.scene.ozone_du)
    return result_of(fit.pixel, ozone, [fitted])
