"""OPERA: a profile of ozone by optimal estimation (van Peet et al. 2014).

The state vector x holds the ozone of each layer, the albedo, and the terms of the instrument that
the recipe names. With the measurement vector y, the model F and the prior xa, it minimises

    (y - F(x))' Se^-1 (y - F(x)) + (x - xa)' Sa^-1 (x - xa).
"""

import jax.numpy as jnp
from jaxtyping import Array

from gomosjax import oe
from gomosjax.nadir.direct_fit import DirectFit, Fitted
from gomosjax.nadir.elements import OzoneLayers
from gomosjax.nadir.results import result_of
from gomosjax.oe.retrieved import Result


def fit_layers(fit: DirectFit, mean_du: Array, covariance: Array) -> Fitted:
    return fit.solve(fit.elements(OzoneLayers(mean_du, oe.dense(covariance))))


def retrieve_profile(fit: DirectFit) -> Result:
    covariance = fit.pixel.prior.covariance(fit.recipe.ozone)
    fitted = fit_layers(fit, jnp.asarray(fit.pixel.prior.column_du), covariance)
    ozone = fitted.retrieved["O3"]._replace(apriori_covariance=covariance)
    return result_of(fit.pixel, ozone, [fitted])
