"""What the retrieval of one limb image takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax.limb.air import AirModes
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.scene import Scene, View


class Measured(NamedTuple):
    """Logarithms of radiances, and the combinations of them that are fitted.

    With the noise scaled to one, a doublet or a normalised spectrum is a direction. Projecting on
    such directions is the same as fitting them with their full covariance.
    """

    log_radiance: Float[ArrayLike, "ray wavelength"]
    per_sigma: Float[ArrayLike, "ray wavelength"]
    basis: Float[ArrayLike, "sample direction"]
    """Orthonormal. It spans the vectors, or what is removed from the segments."""

    def project(self, recipe: LimbRecipe, rows: Float[Array, "ray wavelength column"]) -> Array:
        white = (jnp.asarray(self.per_sigma)[..., None] * rows).reshape(-1, rows.shape[-1])
        along = jnp.asarray(self.basis).T @ white
        return along if recipe.vectors else white - self.basis @ along


class Image(NamedTuple):
    view: View
    scene: Scene
    measured: Measured
    aerosol_scene: Scene
    aerosol_measured: Float[ArrayLike, "2 ray"]
    """The logarithm, and one over its error."""
    shifts: Float[ArrayLike, "ray wavelength shift"]
    """How each parameter of shift and squeeze moves the wavelengths."""
    normalised: Bool[ArrayLike, ""]
    """Whether the radiances of each wavelength hold an unknown factor."""
    air: AirModes
    """There are none if the air is taken as known."""
