"""The retrieval of one ground pixel as a function of the inputs that one may want to vary."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._driver.function import Profiles, RetrievalFunction, padded_alike
from gomosjax.nadir.elements import Albedo, Closure, TotalOzone
from gomosjax.nadir.inputs import GroundPixel
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.nadir.retrieval import retrieve_pixel
from gomosjax.physics.scattering.beams import Angles

_NOT_IN_THE_PRODUCT = {kind.variable.name for kind in (Albedo, Closure, TotalOzone)}


class Inputs(NamedTuple):
    """The pixels are those of all windows in turn, each padded."""

    sun_normalised_radiance: Float[Array, " pixel"]
    noise: Float[Array, " pixel"]
    """Of that ratio, at one sigma, before the recipe adds to it."""
    solar_zenith_deg: Float[Array, ""]
    viewing_zenith_deg: Float[Array, ""]
    relative_azimuth_deg: Float[Array, ""]
    surface_albedo: Float[Array, ""]
    cloud_fraction: Float[Array, ""]
    """The cloud stays at the input's pressure; that of a clear pixel lies on the ground."""
    cloud_albedo: Float[Array, ""]
    temperature_k: Float[Array, " sublayer"]
    prior_du: Float[Array, " layer"]


class NadirFunction(RetrievalFunction):
    @property
    def pixel_nm(self) -> Float[Array, " pixel"]:
        """The wavelengths of the spectra in `Inputs`."""
        return jnp.concatenate([spectrum.pixel_nm for spectrum in self.measurement.spectra])

    @classmethod
    def padded(cls, measurements: Sequence[GroundPixel]) -> list[GroundPixel]:
        return padded_alike(measurements, with_zeros=("used",))

    def inputs(self) -> Inputs:
        pixel = jax.tree.map(jnp.asarray, self.measurement)
        return Inputs(
            sun_normalised_radiance=jnp.concatenate([each.ratio for each in pixel.spectra]),
            noise=jnp.concatenate([each.noise for each in pixel.spectra]),
            **pixel.angles._asdict(),
            surface_albedo=pixel.albedo,
            cloud_fraction=pixel.cloud.fraction,
            cloud_albedo=pixel.cloud.albedo,
            temperature_k=pixel.air.temperature_k,
            prior_du=pixel.prior.column_du,
        )

    def evaluate(self, recipe: NadirRecipe, inputs: Inputs) -> Profiles:
        given = self.measurement
        ends = np.cumsum([np.size(spectrum.ratio) for spectrum in given.spectra])[:-1]
        ratios, noises = (
            jnp.split(inputs.sun_normalised_radiance, ends),
            jnp.split(inputs.noise, ends),
        )
        pixel = given._replace(
            angles=Angles(
                inputs.solar_zenith_deg, inputs.viewing_zenith_deg, inputs.relative_azimuth_deg
            ),
            air=given.air._replace(temperature_k=inputs.temperature_k),
            albedo=inputs.surface_albedo,
            cloud=given.cloud._replace(fraction=inputs.cloud_fraction, albedo=inputs.cloud_albedo),
            prior=given.prior._replace(column_du=inputs.prior_du, total_du=inputs.prior_du.sum()),
            spectra=tuple(
                spectrum._replace(ratio=ratio, noise=noise)
                for spectrum, ratio, noise in zip(given.spectra, ratios, noises, strict=True)
            ),
        )
        result = retrieve_pixel(recipe, self.tables, pixel)
        others = {k: v for k, v in result.retrieved.items() if k not in _NOT_IN_THE_PRODUCT}
        ozone = others.pop("O3")
        boundary_km = jnp.asarray(given.air.boundary_km)[:: recipe.grid.sublayers]
        valid = jnp.broadcast_to(result.converged, ozone.value.shape)
        altitude_km = (boundary_km[1:] + boundary_km[:-1]) / 2
        return Profiles.of(altitude_km, {"O3": ozone}, others, valid, result.cost)
