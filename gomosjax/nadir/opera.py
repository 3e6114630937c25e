"""OPERA: a profile of ozone by optimal estimation (van Peet et al. 2014).

The state vector x holds the ozone of each layer, the albedo, and the terms of the instrument that
the recipe names. With the measurement vector y, the model F and the prior xa, it minimises

    (y - F(x))' Se^-1 (y - F(x)) + (x - xa)' Sa^-1 (x - xa).
"""

import jax.numpy as jnp

from gomosjax import oe
from gomosjax.nadir.direct_fit import DirectFit
from gomosjax.nadir.results import Result, ozone_of, result_of


def retrieve_profile(fit: DirectFit) -> Result:
    mean, covariance = jnp.asarray(fit.pixel.prior.column_du), fit.pixel.prior.covariance
    estimate = fit.estimate(oe.Prior(mean, oe.dense(covariance)))
    return result_of(ozone_of(estimate, "ozone", mean), estimate)
