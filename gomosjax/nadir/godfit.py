"""GODFIT: total ozone by a direct fit of the Huggins bands (Ozone CCI ATBD, 2.1).

The total is one element of the state vector, and the shape of the profile follows from it. The
layers are in the state too, but held, which gives the column's averaging kernel.
"""

from gomosjax.nadir.direct_fit import DirectFit, layer_columns
from gomosjax.nadir.results import Result, ozone_of, result_of


def retrieve_total(fit: DirectFit) -> Result:
    estimate = fit.estimate(None)
    profile_du = layer_columns(estimate.state, fit.pixel.prior)
    return result_of(ozone_of(estimate, "total", profile_du), estimate)
