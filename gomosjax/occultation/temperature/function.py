"""The retrieval of temperature as a function of the inputs that one may want to vary."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._driver.function import Profiles, RetrievalFunction, padded_alike
from gomosjax.occultation.temperature.recipe import TemperatureRecipe
from gomosjax.occultation.temperature.retrieval import Sounding, retrieve_temperature


class TemperatureInputs(NamedTuple):
    """The bending angles are those that the pointing, the photometers or a table gave."""

    bending_rad: Float[Array, " sample"]
    height_km: Float[Array, " sample"]
    """The impact parameter less the Earth's radius."""
    weight: Float[Array, " sample"]
    """One over the variance; zero for padding."""
    air_density_cm3: Float[Array, " background"]
    temperature_k: Float[Array, " background"]
    """It starts the hydrostatic integral at the top."""


class TemperatureFunction(RetrievalFunction):
    @classmethod
    def padded(cls, measurements: Sequence[Sounding]) -> list[Sounding]:
        return padded_alike(measurements, with_zeros=("weight",))

    def inputs(self) -> TemperatureInputs:
        return TemperatureInputs._make(
            jnp.asarray(getattr(self.measurement, name)) for name in TemperatureInputs._fields
        )

    def evaluate(self, recipe: TemperatureRecipe, inputs: TemperatureInputs) -> Profiles:
        changes = {name: getattr(inputs, name) for name in TemperatureInputs._fields}
        result = retrieve_temperature(recipe, None, self.measurement._replace(**changes))
        valid = result.converged & result.diagnostics.reported
        return Profiles.of(result.diagnostics.altitude_km, result.retrieved, {}, valid, result.cost)
