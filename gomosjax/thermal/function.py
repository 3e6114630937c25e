"""The thermal retrieval of a ground pixel as a function of the inputs that one may vary."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._driver.function import Profiles, RetrievalFunction
from gomosjax.thermal.forli import Pixel, retrieve_emission
from gomosjax.thermal.recipe import ThermalRecipe


class Inputs(NamedTuple):
    radiance: Float[Array, " channel"]
    """In W/(m2 sr m-1)."""
    emissivity: Float[Array, " channel"]
    surface_k: Float[Array, ""]
    """The mean of its prior."""
    temperature_k: Float[Array, " boundary"]
    """It acts on the emission and the lines, not on the amount of air."""
    water_ratio: Float[Array, " sublayer"]


class ThermalFunction(RetrievalFunction):
    @classmethod
    def padded(cls, measurements: Sequence[Pixel]) -> list[Pixel]:
        return list(measurements)  # the recipe sets all their sizes

    def inputs(self) -> Inputs:
        pixel = jax.tree.map(jnp.asarray, self.measurement)
        return Inputs(
            radiance=pixel.radiance,
            emissivity=pixel.emissivity,
            surface_k=pixel.surface_k,
            temperature_k=pixel.air.boundary_k,
            water_ratio=pixel.air.water_ratio,
        )

    def evaluate(self, recipe: ThermalRecipe, inputs: Inputs) -> Profiles:
        air = self.measurement.air
        warming_k = inputs.temperature_k - air.boundary_k
        pixel = self.measurement._replace(
            radiance=inputs.radiance,
            emissivity=inputs.emissivity,
            surface_k=inputs.surface_k,
            air=air._replace(
                boundary_k=inputs.temperature_k,
                temperature_k=air.temperature_k + (warming_k[1:] + warming_k[:-1]) / 2,
                water_ratio=inputs.water_ratio,
            ),
        )
        result = retrieve_emission(recipe, self.tables, pixel)
        others = dict(result.retrieved)
        ozone = others.pop("O3")
        valid = jnp.broadcast_to(result.converged, ozone.value.shape)
        return Profiles.of(jnp.asarray(air.layer_km), {"O3": ozone}, others, valid, result.cost)
