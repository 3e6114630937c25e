"""The elements of the nadir recipes' state vectors. A user's own are written in the same way."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax import oe
from gomosjax._base.settings import is_on
from gomosjax.nadir.forward_model import Scene
from gomosjax.nadir.recipe import Fit
from gomosjax.oe.covariances import Covariance
from gomosjax.oe.state import StateElement, Variable

_LEAST_TOTAL_RATIO = 1e-3


def _powers(
    range_nm: tuple[float, float], wavelength_nm: Float[Array, " size"], terms: int
) -> Float[Array, "size term"]:
    """Of the position in the window, which runs from -1 to 1."""
    position = (wavelength_nm - np.mean(range_nm)) / (np.ptp(range_nm) / 2)
    return jnp.vander(position, terms, increasing=True)


class OzoneLayers(StateElement):
    variable = Variable("O3", "DU", "of each layer", "vertical")
    mean_du: Float[ArrayLike, " layer"]
    covariance: Covariance

    def prior(self, scene: Scene) -> oe.Prior:
        return oe.Prior(self.mean_du, self.covariance)

    def apply(self, value: Array, scene: Scene) -> Scene:
        return scene.replace(ozone_du=value)


class TotalOzone(StateElement):
    """It adds the likeliest profile of that total, by the prior's regression of each layer on it.

    The regression is applied as a power law, so that no layer of an ozone hole is negative.
    """

    variable = Variable("O3_total", "DU")
    mean_du: Float[ArrayLike, ""]
    sigma_du: Float[ArrayLike, ""]
    usual_du: Float[ArrayLike, " layer"]
    layer_covariance: Float[ArrayLike, "layer layer"]

    def prior(self, scene: Scene) -> oe.Prior:
        return oe.Prior(self.mean_du, oe.diagonal(self.sigma_du))

    def apply(self, value: Array, scene: Scene) -> Scene:
        usual, covariance = jnp.asarray(self.usual_du), jnp.asarray(self.layer_covariance)
        power = covariance.sum(axis=1) / covariance.sum() * usual.sum() / usual
        shape = usual * jnp.maximum(value / usual.sum(), _LEAST_TOTAL_RATIO) ** power
        return scene.replace(ozone_du=scene.ozone_du + value * shape / shape.sum())


class Albedo(StateElement):
    """A polynomial across the window: the cloud's albedo if `of_cloud`, and else the ground's."""

    variable = Variable("albedo_polynomial", "1", dimension="term")
    sigma: Float[Array, " term"]
    of_cloud: Bool[Array, ""]
    range_nm: tuple[float, float] = eqx.field(static=True)

    def prior(self, scene: Scene) -> oe.Prior:
        given = jnp.where(self.of_cloud, scene.cloud_albedo, scene.surface_albedo)
        return oe.Prior(jnp.zeros_like(self.sigma).at[0].set(given), oe.diagonal(self.sigma))

    def apply(self, value: Array, scene: Scene) -> Scene:
        albedo = _powers(self.range_nm, scene.wavelength_nm, value.size) @ value
        return scene.replace(
            cloud_albedo=jnp.where(self.of_cloud, albedo, scene.cloud_albedo),
            surface_albedo=jnp.where(self.of_cloud, scene.surface_albedo, albedo),
        )


class _AboutZero(StateElement):
    """A small correction, whose prior has the mean zero."""

    sigma: Any

    def prior(self, scene: Scene) -> oe.Prior:
        return oe.Prior(jnp.zeros_like(jnp.asarray(self.sigma)), oe.diagonal(self.sigma))


class Closure(_AboutZero):
    """A polynomial in the logarithm of the spectrum, for errors of calibration."""

    variable = Variable("closure_polynomial", "1", dimension="term")
    range_nm: tuple[float, float] = eqx.field(static=True)

    def apply(self, value: Array, scene: Scene) -> Scene:
        return scene.replace(log_gain=_powers(self.range_nm, scene.pixel_nm, value.size) @ value)


class RadianceOffset(_AboutZero):
    variable = Variable("radiance_offset", "count/s/cm2/sr/nm", "added to the modelled radiance")
    below_nm: float = eqx.field(static=True)

    def apply(self, value: Array, scene: Scene) -> Scene:
        return scene.replace(radiance_offset=value * (scene.pixel_nm < self.below_nm))


class Ring(_AboutZero):
    variable = Variable("ring_fraction", "1", "share of the light that is Raman scattered")

    def apply(self, value: Array, scene: Scene) -> Scene:
        return scene.replace(ring_fraction=value)


class WavelengthShift(_AboutZero):
    variable = Variable("wavelength_shift", "nm", "to add to the radiance's wavelengths")

    def apply(self, value: Array, scene: Scene) -> Scene:
        return scene.replace(wavelength_shift_nm=value)


class TemperatureShift(_AboutZero):
    """Of the whole profile. The product gives the ozone's mean temperature with it."""

    variable = Variable("O3_effective_temperature", "K", "mean temperature of the ozone")

    def apply(self, value: Array, scene: Scene) -> Scene:
        return scene.replace(temperature_k=scene.temperature_k + value)


class SlantColumn(_AboutZero):
    """Of one absorber in DOAS."""

    variable: Variable  # type: ignore[misc]
    depth: Float[Array, " grid"]
    """Of a unit column."""

    def apply(self, value: Array, scene: Scene) -> Scene:
        return scene.replace(slant_depth=scene.slant_depth + value * self.depth)


def corrections(fit: Fit) -> list[StateElement]:
    """The elements that a fit's sigmas switch on."""
    elements: list[StateElement] = []
    if fit.closure_sigma:
        elements.append(Closure(fit.closure_sigma, fit.range_nm))
    if is_on(fit.offset_sigma):
        elements.append(RadianceOffset(fit.offset_sigma, fit.offset_below_nm))
    if is_on(fit.ring_sigma):
        elements.append(Ring(fit.ring_sigma))
    if is_on(fit.shift_sigma_nm):
        elements.append(WavelengthShift(fit.shift_sigma_nm))
    if is_on(fit.temperature_sigma_k):
        elements.append(TemperatureShift(fit.temperature_sigma_k))
    return elements
