"""What a user's state elements may change in a limb image."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from gomosjax.limb.inputs import Image
from gomosjax.limb.optics import LEVEL_KM, Optics
from gomosjax.oe import state


class Scene(state.Scene):
    """What a `StateElement` may change in a limb image. Rays run upward, and are padded.

    The wavelengths are those of the ozone fit, then that of the aerosol. The elements are fitted
    with the ozone, and held while the aerosol is fitted.

    Attributes:
        tangent_km: (ray). The field of view moves with it.
        air_factor: A number, or (level). On the density of the air that scatters.
        warming_k: The same. It acts on the cross section of ozone.
        aerosol_factor: A number, or (level, wavelength). On the aerosol's extinction.
        log_gain: A number, or (ray, wavelength). The logarithm of a factor on the radiance.
        radiance: (ray, wavelength), as measured; one where it is missing. It may only be read.
        wavelength_nm: (wavelength). It may only be read.
        level_km: (level). It may only be read.
    """

    read_only: ClassVar[tuple[str, ...]] = ("radiance", "wavelength_nm", "level_km")

    tangent_km: Float[Array, " ray"]
    radiance: Float[Array, "ray wavelength"]
    wavelength_nm: Float[Array, " wavelength"]
    level_km: Float[Array, " level"]
    air_factor: ArrayLike = 1.0
    warming_k: ArrayLike = 0.0
    aerosol_factor: ArrayLike = 1.0
    log_gain: ArrayLike = 0.0


def scene_of(image: Image) -> Scene:
    logs = jnp.c_[image.measured.log_radiance, image.aerosol_measured.log_radiance]
    return Scene(
        tangent_km=jnp.asarray(image.view.sight.tangent_km),
        radiance=jnp.exp(logs),
        wavelength_nm=jnp.append(image.optics.nm, image.aerosol_optics.nm),
        level_km=jnp.asarray(LEVEL_KM),
    )


def in_scene(image: Image, scene: Scene) -> Image:
    """The image with the scene's air and rays, and with its gain taken off the radiances."""
    log_gain = jnp.broadcast_to(scene.log_gain, scene.radiance.shape)
    more = jnp.broadcast_to(scene.aerosol_factor, (LEVEL_KM.size, scene.wavelength_nm.size))

    def changed(optics: Optics, factor: Array) -> Optics:
        optics = optics.with_air(scene.air_factor, scene.warming_k)
        return optics._replace(aerosol_per_km=factor * optics.aerosol_per_km)

    measured, of_aerosol = image.measured, image.aerosol_measured
    return image._replace(
        view=image.view._replace(sight=image.view.sight._replace(tangent_km=scene.tangent_km)),
        optics=changed(image.optics, more[:, :-1]),
        aerosol_optics=changed(image.aerosol_optics, more[:, -1:]),
        measured=measured._replace(log_radiance=measured.log_radiance - log_gain[:, :-1]),
        aerosol_measured=of_aerosol._replace(
            log_radiance=of_aerosol.log_radiance - log_gain[:, -1]
        ),
    )
