"""What the retrieval of one limb image takes."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax.limb.optics import Optics
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.limb.weighting_functions import View
from gomosjax.oe.linalg import cholesky, solve_lower


class Measured(NamedTuple):
    """Logarithms of radiances, and the combinations of them that are fitted."""

    log_radiance: Float[ArrayLike, "ray wavelength"]
    relative_noise: Float[ArrayLike, "ray wavelength"]
    used: Bool[ArrayLike, "ray wavelength"]
    absolute: Bool[ArrayLike, "ray wavelength"]
    """Where the radiance is not normalised, and so has the error of the calibration."""
    basis: Float[ArrayLike, "ray wavelength direction"]
    """Orthonormal. It spans the vectors, or what is removed from the segments."""


class Projection(NamedTuple):
    """From the logarithms of the radiances to a measurement vector of independent unit errors.

    With the noise scaled to one, a doublet or a normalised spectrum is a direction. Projecting on
    such directions is the same as fitting them with their full covariance.
    """

    per_sigma: Float[Array, "ray wavelength"]
    basis: Float[Array, "sample direction"]
    keeps: bool
    """Whether the directions are what is fitted, or what is removed."""

    @classmethod
    def of(cls, recipe: LimbRecipe, measured: Measured) -> "Projection":
        sigma = jnp.maximum(measured.relative_noise, recipe.ozone.noise_floor)
        sigma = jnp.sqrt(sigma**2 + measured.absolute * recipe.ozone.calibration_sigma**2)
        keeps = bool(recipe.vectors)
        scaled = (sigma if keeps else 1 / sigma)[..., None] * measured.basis
        directions = scaled.reshape(sigma.size, -1)
        overlaps = directions.T @ directions
        root = cholesky(overlaps + jnp.diag((jnp.diag(overlaps) == 0).astype(float)))
        return cls(jnp.asarray(measured.used) / sigma, solve_lower(root, directions.T).T, keeps)

    def __call__(self, rows: Float[ArrayLike, "ray wavelength column"]) -> Float[Array, "_ column"]:
        white = (self.per_sigma[..., None] * rows).reshape(-1, jnp.shape(rows)[-1])
        along = self.basis.T @ white
        return along if self.keeps else white - self.basis @ along


class AerosolMeasured(NamedTuple):
    """The one wavelength that gives the albedo and the aerosol."""

    log_radiance: Float[ArrayLike, " ray"]
    relative_noise: Float[ArrayLike, " ray"]
    used: Bool[ArrayLike, " ray"]


class Image(NamedTuple):
    view: View
    optics: Optics
    measured: Measured
    aerosol_optics: Optics
    aerosol_measured: AerosolMeasured
    shifts: Float[ArrayLike, "ray wavelength shift"]
    """How each parameter of shift and squeeze moves the wavelengths."""
    normalised: Bool[ArrayLike, ""]
    """Whether the radiances of each wavelength hold an unknown factor."""
    air_modes_used: Float[ArrayLike, " mode"]
    """A one for each of the `AirModes`. There are none if the air is taken as known."""
    temperature_k: Float[ArrayLike, " level"]
    ozone_cm3: Float[ArrayLike, " level"]
    """The prior."""
    independent_values: Float[ArrayLike, ""]
    """Of the measurement vector."""
