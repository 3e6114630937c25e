"""RAL's scheme: a profile from the Hartley band is the prior of a Huggins fit (CCI ATBD, 3.1).

The second fit keeps the share I - A2 of its prior, A2 being its averaging kernel. So the kernel and
the noise covariance of both fits together are

    A = A2 + (I - A2) A1,    N = N2 + (I - A2) N1 (I - A2)'.
"""

import jax.numpy as jnp

from gomosjax import oe
from gomosjax.nadir.direct_fit import DirectFit
from gomosjax.nadir.results import Result, ozone_of, result_of


def retrieve_profile(hartley: DirectFit, huggins: DirectFit) -> Result:
    mean, covariance = jnp.asarray(hartley.pixel.prior.column_du), hartley.pixel.prior.covariance
    first = hartley.estimate(oe.Prior(mean, oe.dense(covariance)))
    upper = ozone_of(first, "ozone", mean)
    second = huggins.estimate(oe.Prior(upper.value, oe.dense(upper.covariance)))
    whole = ozone_of(second, "ozone", mean)
    kept = jnp.eye(mean.size) - whole.kernel
    whole = whole._replace(
        noise_covariance=whole.noise_covariance + kept @ upper.noise_covariance @ kept.T,
        kernel=whole.kernel + kept @ upper.kernel,
    )
    return result_of(whole, first, second)
