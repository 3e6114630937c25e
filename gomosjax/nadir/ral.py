"""RAL's scheme: a profile from the Hartley band is the prior of a Huggins fit (CCI ATBD, 3.1).

The second fit keeps the share I - A2 of its prior, A2 being its averaging kernel. So the kernel and
the noise covariance of both fits together are

    A = A2 + (I - A2) A1,    N = N2 + (I - A2) N1 (I - A2)'.
"""

import jax.numpy as jnp

from gomosjax.nadir.direct_fit import DirectFit
from gomosjax.nadir.opera import fit_layers
from gomosjax.nadir.results import result_of
from gomosjax.oe.retrieved import Result


def retrieve_profile(hartley: DirectFit, huggins: DirectFit) -> Result:
    prior = hartley.pixel.prior
    covariance = prior.covariance(hartley.recipe.ozone)
    first = fit_layers(hartley, jnp.asarray(prior.column_du), covariance)
    upper = first.retrieved["O3"]
    second = fit_layers(huggins, upper.value, upper.covariance)
    whole = second.retrieved["O3"]
    kept = jnp.eye(whole.value.size) - whole.averaging_kernel
    whole = whole._replace(
        noise_covariance=whole.noise_covariance + kept @ upper.noise_covariance @ kept.T,
        averaging_kernel=whole.averaging_kernel + kept @ upper.averaging_kernel,
        apriori=upper.apriori,
        apriori_covariance=covariance,
    )
    return result_of(hartley.pixel, whole, [first, second])
