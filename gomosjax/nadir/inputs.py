"""What a nadir retrieval takes: one ground pixel, and the tables that all of them share."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax.nadir.forward_model import Absorption, Air, Window
from gomosjax.nadir.instrument import Detector
from gomosjax.nadir.recipe import Fit, NadirRecipe, Ozone
from gomosjax.oe.covariances import Covariance, diagonal
from gomosjax.physics.atmosphere.layering import Sublayers, modelled_sounding
from gomosjax.physics.line_shapes import Slit
from gomosjax.physics.scattering.acceleration import Acceleration
from gomosjax.physics.scattering.beams import Angles
from gomosjax.physics.scattering.medium import Cloud
from gomosjax.physics.spectroscopy.cross_sections import CrossSection
from gomosjax.physics.spectroscopy.raman import REACH_PER_CM, redistribution

COLUMN_SIGMA_DU = 1000.0  # no constraint
_CLEAR, _EXACT = 0.1, 0.01  # relative noise


class Spectrum(NamedTuple):
    """The pixels of one fit, padded."""

    pixel_nm: Float[ArrayLike, " pixel"]
    sun_nm: Float[ArrayLike, " pixel"]
    """Of the pixel of the solar spectrum that each is divided by."""
    ratio: Float[ArrayLike, " pixel"]
    """Radiance over irradiance, in 1/sr."""
    sigma: Float[ArrayLike, " pixel"]
    irradiance: Float[ArrayLike, " pixel"]
    used: Bool[ArrayLike, " pixel"]
    size: Float[ArrayLike, " pixel"]
    """The ratio, smoothed so that it hardly depends on a pixel's own noise."""

    @property
    def is_clear(self) -> Bool[Array, " pixel"]:
        """Whether a pixel is far enough above its noise to be fitted by its logarithm."""
        return jnp.less(self.sigma, _CLEAR * self.size) & jnp.greater(self.ratio, 0) & self.used

    def straightened(self, ratio: Float[ArrayLike, " pixel"]) -> Float[Array, " pixel"]:
        """What is fitted. It is nearly linear in the ozone where the noise is small."""
        return jnp.where(self.is_clear, jnp.log(jnp.where(self.is_clear, ratio, 1.0)), ratio)

    def restored(self, values: Float[Array, " pixel"]) -> Float[Array, " pixel"]:
        return jnp.where(self.is_clear, jnp.exp(values), values)

    @property
    def measured(self) -> tuple[Float[Array, " pixel"], Covariance]:
        """The straightened ratio and its noise, less the bias that noise gives a logarithm."""
        sigma = jnp.asarray(self.sigma)
        # Where noise is small, the ratio itself is the better guess of its true size.
        relative = sigma / jnp.where(
            sigma < _EXACT * self.size, jnp.maximum(self.ratio, sigma), self.size
        )
        bias = jnp.where(self.is_clear, relative**2 / 2, 0.0)
        return self.straightened(self.ratio) + bias, diagonal(
            jnp.where(self.is_clear, relative, sigma)
        )


class OzonePrior(NamedTuple):
    column_du: Float[ArrayLike, " layer"]
    covariance: Float[ArrayLike, "layer layer"]
    shares: Float[ArrayLike, "layer part"]
    """How a layer's ozone is divided among its sublayers."""
    total_du: Float[ArrayLike, ""]
    total_sigma_du: Float[ArrayLike, ""]

    @classmethod
    def of(
        cls,
        settings: Ozone,
        boundary_hpa: np.ndarray,
        sublayers: Sublayers,
        month: int,
        latitude_deg: float,
    ) -> "OzonePrior":
        if settings.prior_latitude_deg is not None:
            latitude_deg = settings.prior_latitude_deg
        south, here, north = (
            sublayers.typical_ozone_du(month, latitude_deg + way * settings.wander_deg).reshape(
                boundary_hpa.size - 1, -1
            )
            for way in (-1, 0, 1)
        )
        column_du, decades = here.sum(axis=1), np.log10(boundary_hpa[1:] * boundary_hpa[:-1]) / 2
        nodes_hpa, relative = np.transpose(settings.relative_sigma)
        variance = (column_du * np.interp(decades, np.log10(nodes_hpa), relative)) ** 2
        correlation = np.exp(-np.abs(decades[:, None] - decades) / settings.correlation_decades)
        covariance = np.sqrt(np.outer(variance, variance)) * correlation
        # Air from other latitudes, such as the vortex's, brings its whole profile with it.
        changes = np.array([other.sum(axis=1) - column_du for other in (south, north)])
        covariance += changes.T @ changes / 2
        total = np.array([column_du.sum(), COLUMN_SIGMA_DU])
        return cls(column_du, covariance, here / column_du[:, None], *total)


class GroundPixel(NamedTuple):
    angles: Angles
    air: Air
    albedo: Float[ArrayLike, ""]
    cloud: Cloud
    prior: OzonePrior
    spectra: tuple[Spectrum, ...]
    """One for each fit."""


class Tables(NamedTuple):
    windows: tuple[Window, ...]
    """One for each fit."""
    interferers: dict[str, Absorption]


def _window(recipe: NadirRecipe, fit: Fit, ozone: CrossSection, slit: Slit) -> Window:
    margin_nm = bool(fit.ring_sigma) * REACH_PER_CM * 1e-7 * fit.range_nm[1] ** 2
    detector = Detector.of(fit.range_nm, fit.step_nm, slit, margin_nm)
    grid_nm = np.asarray(detector.wavelength_nm)
    window = Window(detector, Absorption.of(ozone, grid_nm, recipe.ozone.temperature_law))
    if fit.ring_sigma:
        window = window._replace(raman=jnp.asarray(redistribution(grid_nm)))
    if not fit.solved_wavelengths:
        return window
    sounding = modelled_sounding(np.datetime64("2005-04-01"), 45.0, 0.0)
    typical = Sublayers.of(np.geomspace(1000, 1, 13), 1, sounding, 45.0)
    layers = window.layers(Air.of(typical), jnp.asarray(typical.typical_ozone_du(4, 45.0)))
    return window._replace(acceleration=Acceleration.plan(layers, fit.solved_wavelengths))


def tabulate(recipe: NadirRecipe, chosen: Mapping[str, CrossSection], slit: Slit) -> Tables:
    windows = tuple(_window(recipe, fit, chosen["O3"], slit) for fit in recipe.fits)
    grid_nm = np.asarray(windows[0].detector.wavelength_nm)
    others = {gas: Absorption.of(t, grid_nm, "linear") for gas, t in chosen.items() if gas != "O3"}
    return Tables(windows, others)


def across(fit: Fit, wavelength_nm: Float[Array, " size"], terms: int) -> Float[Array, "size term"]:
    """Powers of the position in the window, which runs from -1 to 1."""
    position = (wavelength_nm - np.mean(fit.range_nm)) / (np.ptp(fit.range_nm) / 2)
    return jnp.vander(position, terms, increasing=True)
