"""A limb retrieval as a function of the inputs that one may want to vary."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._driver.function import Profiles, RetrievalFunction
from gomosjax.limb.elements import in_scene, scene_of
from gomosjax.limb.inputs import Image
from gomosjax.limb.optics import LEVEL_KM
from gomosjax.limb.orbits import padded_images
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.single_image import retrieve_image
from gomosjax.limb.tomography import Orbit, retrieve_orbit


class Inputs(NamedTuple):
    """Rays run upward, and are padded. The last wavelength is that of the aerosol."""

    radiance: Float[Array, "*image ray wavelength"]
    """One where it is missing."""
    relative_noise: Float[Array, "*image ray wavelength"]
    tangent_km: Float[Array, "*image ray"]
    air_factor: Float[Array, "*image level"]
    """On the density of the air that scatters; ones at first."""
    temperature_k: Float[Array, "*image level"]
    """It acts on the cross section of ozone."""


def _inputs(image: Image) -> Inputs:
    scene = scene_of(image)
    return Inputs(
        radiance=scene.radiance,
        relative_noise=jnp.c_[image.measured.relative_noise, image.aerosol_measured.relative_noise],
        tangent_km=scene.tangent_km,
        air_factor=jnp.ones(LEVEL_KM.size),
        temperature_k=jnp.asarray(image.temperature_k),
    )


def _changed(image: Image, inputs: Inputs) -> Image:
    scene = scene_of(image)
    image = in_scene(
        image,
        scene.replace(
            tangent_km=inputs.tangent_km,
            air_factor=inputs.air_factor,
            warming_k=inputs.temperature_k - image.temperature_k,
            log_gain=jnp.log(scene.radiance / inputs.radiance),
        ),
    )
    noise = inputs.relative_noise
    return image._replace(
        measured=image.measured._replace(relative_noise=noise[:, :-1]),
        aerosol_measured=image.aerosol_measured._replace(relative_noise=noise[:, -1]),
    )


class ImageFunction(RetrievalFunction):
    @property
    def pixel_nm(self) -> Float[Array, " wavelength"]:
        """The wavelengths of the radiances in `Inputs`."""
        return scene_of(self.measurement).wavelength_nm

    @property
    def background_km(self) -> Float[Array, " level"]:
        """The altitudes of the air."""
        return jnp.asarray(LEVEL_KM)

    @classmethod
    def padded(cls, measurements: Sequence[Image]) -> list[Image]:
        return padded_images(measurements)

    def inputs(self) -> Inputs:
        return _inputs(self.measurement)

    def evaluate(self, recipe: LimbRecipe, inputs: Inputs) -> Profiles:
        result = retrieve_image(recipe, None, _changed(self.measurement, inputs))
        others, altitude_km = dict(result.retrieved), jnp.asarray(recipe.state_km)
        ozone, valid = others.pop("O3"), jnp.broadcast_to(result.converged, altitude_km.shape)
        return Profiles.of(altitude_km, {"O3": ozone}, others, valid, result.cost)


class OrbitFunction(RetrievalFunction):
    """Its inputs and results have a first axis: the usable images of a stretch, then padding."""

    @classmethod
    def padded(cls, measurements: Sequence[Orbit]) -> list[Orbit]:
        index = np.arange(max(np.size(orbit.used) for orbit in measurements))
        longer = [
            jax.tree.map(lambda array: array[np.minimum(index, len(array) - 1)], orbit)._replace(
                used=index < np.sum(orbit.used)
            )
            for orbit in measurements
        ]
        images = padded_images([orbit.images for orbit in longer])
        return [orbit._replace(images=own) for orbit, own in zip(longer, images, strict=True)]

    def inputs(self) -> Inputs:
        return jax.vmap(_inputs)(self.measurement.images)

    def evaluate(self, recipe: LimbRecipe, inputs: Inputs) -> Profiles:
        named = Inputs._make(getattr(inputs, name) for name in Inputs._fields)
        orbit = self.measurement._replace(images=jax.vmap(_changed)(self.measurement.images, named))
        result = retrieve_orbit(recipe, None, orbit)
        ozone = result.retrieved["O3"]
        valid = jnp.broadcast_to((result.converged & orbit.used)[:, None], ozone.value.shape)
        each = jax.vmap(Profiles.of, (None, 0, None, 0, 0))
        found = each(jnp.asarray(recipe.state_km), {"O3": ozone}, {}, valid, result.cost)
        return found._replace(cost=result.cost.sum())
