"""The `Result` of one ground pixel, from the fits that its algorithm made."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax import oe
from gomosjax.nadir.direct_fit import Fitted
from gomosjax.nadir.elements import Albedo, TemperatureShift
from gomosjax.nadir.inputs import GroundPixel
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.state import Variable

ALBEDO = Variable(
    "effective_albedo", "1", "of the ground or the cloud, at the centre of the window"
)


class Diagnostics(NamedTuple):
    fitted: tuple[Float[Array, " _"], ...]
    """The ratio of radiance to irradiance in each window."""
    chi_square: Float[Array, ""]


def result_of(
    pixel: GroundPixel,
    ozone: Retrieved,
    windows: Sequence[Fitted],
    auxiliary: Sequence[Fitted] = (),
) -> Result:
    """`windows` are the fits that explain the spectrum. An element is that of its last fit."""
    fits = [*auxiliary, *windows]
    retrieved = {name: each for fit in fits for name, each in fit.retrieved.items()}
    retrieved |= {"O3": ozone, ALBEDO.name: retrieved[Albedo.variable.name].at(0)}
    if (shift := retrieved.get(name := TemperatureShift.variable.name)) is not None:
        kelvin = jnp.reshape(pixel.air.temperature_k, jnp.shape(pixel.prior.shares))
        layer_du = ozone.value if ozone.value.ndim else ozone.apriori
        mean_k = jnp.average((kelvin * pixel.prior.shares).sum(axis=1), weights=layer_du)
        retrieved[name] = shift._replace(value=shift.value + mean_k, apriori=mean_k)
    statuses = jnp.stack([fit.estimate.status for fit in fits])
    estimates = [fit.estimate for fit in windows]
    return Result(
        retrieved=retrieved,
        converged=(statuses == oe.Status.CONVERGED.value).all(),
        cost=jnp.stack([estimate.cost for estimate in estimates]).sum(),
        iterations=jnp.stack([estimate.iterations for estimate in estimates]),
        diagnostics=Diagnostics(
            fitted=tuple(fit.ratio for fit in windows),
            chi_square=jnp.stack([estimate.chi_square for estimate in estimates]).sum(),
        ),
    )
