"""The retrieval of one occultation as a function of the inputs that one may want to vary."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from gomosjax._driver import function
from gomosjax._driver.function import Profiles, padded_alike
from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.retrieval import retrieve_occultation
from gomosjax.oe.retrieved import Result
from gomosjax.physics.atmosphere.background import ALTITUDE_KM


class Inputs(NamedTuple):
    """What a retrieval depends on. Rays run upward, and padding after the last has no effect."""

    transmission: Float[Array, "ray pixel"]
    weight: Float[Array, "ray pixel"]
    """One over the noise variance; zero for a pixel that is not used."""
    wavelength_shift_nm: Float[Array, "ray pixel"]
    tangent_km: Float[Array, " ray"]
    air_density_cm3: Float[Array, " background"]
    temperature_k: Float[Array, " background"]
    """It sets the cross sections; the air density and the tropopause do not follow it."""
    cross_section: dict[str, Float[Array, "wavelength _"]]
    """As the slit sees each, with a column for each of its temperatures. It is empty for a
    recipe with lines or with elements."""
    prior_cm3: dict[str, Float[Array, " background"]]
    """Empty for the two-step recipes."""


class RetrievalFunction(function.RetrievalFunction):
    """That of an occultation recipe, which also gives the axes of its `Inputs`."""

    @property
    def pixel_nm(self) -> Float[Array, " pixel"]:
        """The wavelengths of the spectra in `Inputs`."""
        return jnp.asarray(self.measurement.pixel_nm)

    @property
    def background_km(self) -> Float[Array, " background"]:
        """The altitudes of the air and the priors."""
        return jnp.asarray(ALTITUDE_KM)

    @property
    def cross_section_nm(self) -> Float[Array, " wavelength"]:
        """The wavelengths of the cross sections."""
        return jnp.asarray(self.tables.grid.points)

    @classmethod
    def padded(cls, measurements: Sequence[Occultation]) -> list[Occultation]:
        return padded_alike(measurements, with_zeros=("used", "weight"))

    def _cross_sections(self) -> dict[str, Array]:
        if not isinstance(self.tables, Tables) or self.tables.unconvolved:
            return {}
        pairs = zip(self.tables.names, self.tables.absorbers, strict=True)
        return {name: absorber.values for name, absorber in pairs}

    def inputs(self) -> Inputs:
        given = jax.tree.map(jnp.asarray, self.measurement)
        return Inputs(
            transmission=given.transmission,
            weight=given.weight,
            wavelength_shift_nm=given.shift_nm,
            tangent_km=given.tangent_km,
            air_density_cm3=given.air_density_cm3,
            temperature_k=given.temperature_k,
            cross_section=self._cross_sections(),
            prior_cm3=dict(zip(self.recipe.spectral.gases, given.prior_cm3, strict=False)),
        )

    def result(self, recipe: OccultationRecipe, inputs: Inputs) -> Result:
        given, tables, gases = self.measurement, self.tables, recipe.spectral.gases
        rays = jnp.minimum(jnp.arange(len(inputs.tangent_km)), jnp.sum(given.used) - 1)
        changed = given._replace(
            transmission=inputs.transmission[rays],
            weight=inputs.weight[rays],
            shift_nm=inputs.wavelength_shift_nm[rays],
            tangent_km=inputs.tangent_km[rays],
            air_density_cm3=inputs.air_density_cm3,
            temperature_k=inputs.temperature_k,
        )
        if recipe.joint:
            changed = changed._replace(prior_cm3=jnp.stack([inputs.prior_cm3[g] for g in gases]))
        if self._cross_sections():
            pairs = zip(tables.names, tables.absorbers, strict=True)
            absorbers = (old._replace(values=inputs.cross_section[name]) for name, old in pairs)
            tables = replace(tables, absorbers=tuple(absorbers))
        return retrieve_occultation(recipe, tables, changed)

    def evaluate(self, recipe: OccultationRecipe, inputs: Inputs) -> Profiles:
        result = self.result(recipe, inputs)
        others = dict(result.retrieved)
        profiles = {species.name: others.pop(species.name) for species in recipe.retrieved}
        altitude_km = jnp.where(self.measurement.used, inputs.tangent_km, jnp.nan)
        return Profiles.of(altitude_km, profiles, others, result.converged, result.cost)
