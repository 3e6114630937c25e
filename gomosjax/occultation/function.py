"""The retrieval of one occultation as a function of the inputs that one may want to vary."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from gomosjax.occultation.inputs import Occultation, Tables
from gomosjax.occultation.recipe import AEROSOL, Recipe
from gomosjax.occultation.results import Fit
from gomosjax.occultation.retrieval import retrieve_occultation
from gomosjax.physics.atmosphere.background import ALTITUDE_KM
from gomosjax.physics.rays.refraction import CM_PER_KM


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
    """As the slit sees each, with a column for each of its temperatures."""
    prior_cm3: dict[str, Float[Array, " background"]]
    """Empty for the two-step recipes."""


class Profiles(NamedTuple):
    """Gases are in molec/cm3 and `aerosol` in 1/km; NaN where a level is not `valid`."""

    altitude_km: Float[Array, " level"]
    value: dict[str, Float[Array, " level"]]
    uncertainty: dict[str, Float[Array, " level"]]
    valid: Bool[Array, " level"]
    """False for padding, and where the fit did not converge."""
    cost: Float[Array, ""]
    """The chi-square of all spectra, plus that of any prior."""


class RetrievalFunction(eqx.Module):
    """Call it with `Inputs` to get `Profiles`. It is a pytree, and may be passed through `jit`."""

    recipe: Recipe = eqx.field(static=True)
    absorbers: tuple[str, ...] = eqx.field(static=True)
    tables: Tables
    occultation: Occultation

    @property
    def pixel_nm(self) -> Float[Array, " pixel"]:
        """The wavelengths of the spectra in `Inputs`."""
        return jnp.asarray(self.occultation.pixel_nm)

    @property
    def background_km(self) -> Float[Array, " background"]:
        """The altitudes of the air and the priors."""
        return jnp.asarray(ALTITUDE_KM)

    @property
    def cross_section_nm(self) -> Float[Array, " wavelength"]:
        """The wavelengths of the cross sections."""
        return self.tables.wavelength_nm

    def inputs(self) -> Inputs:
        """As the file and the recipe give them."""
        given = self.occultation
        arrays = given.transmission, given.weight, given.shift_nm, given.tangent_km
        air = given.air_density_cm3, given.temperature_k
        tables = zip(self.absorbers, self.tables.absorbers, strict=True)
        priors = zip(self.recipe.spectral.gases, jnp.asarray(given.prior_cm3), strict=False)
        return Inputs._make([
            *map(jnp.asarray, arrays + air), {gas: t.values for gas, t in tables}, dict(priors)
        ])  # fmt: skip

    def fit(self, inputs: Inputs) -> Fit:
        given, gases = self.occultation, self.recipe.spectral.gases
        rays = jnp.minimum(jnp.arange(len(inputs.tangent_km)), jnp.sum(given.used) - 1)
        changed = given._replace(
            transmission=inputs.transmission[rays],
            weight=inputs.weight[rays],
            shift_nm=inputs.wavelength_shift_nm[rays],
            tangent_km=inputs.tangent_km[rays],
            air_density_cm3=inputs.air_density_cm3,
            temperature_k=inputs.temperature_k,
        )
        if self.recipe.joint:
            changed = changed._replace(prior_cm3=jnp.stack([inputs.prior_cm3[g] for g in gases]))
        pairs = zip(self.absorbers, self.tables.absorbers, strict=True)
        absorbers = tuple(old._replace(values=inputs.cross_section[gas]) for gas, old in pairs)
        return retrieve_occultation(
            self.recipe, self.tables._replace(absorbers=absorbers), changed
        ).fit

    def __call__(self, inputs: Inputs) -> Profiles:
        """Retrieve."""
        fit, value, uncertainty = self.fit(inputs), {}, {}
        for species, profile in zip(self.recipe.retrieved, fit.profiles, strict=True):
            scale = CM_PER_KM if species.name == AEROSOL else 1.0
            variance = jnp.where(fit.good, jnp.diag(profile.covariance), 1.0)
            value[species.name] = jnp.where(fit.good, scale * profile.value, jnp.nan)
            uncertainty[species.name] = jnp.where(fit.good, scale * jnp.sqrt(variance), jnp.nan)
        altitude_km = jnp.where(self.occultation.used, inputs.tangent_km, jnp.nan)
        return Profiles(altitude_km, value, uncertainty, fit.good, fit.cost)
