"""What a nadir retrieval takes: one ground pixel, and the tables that all of them share."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax._base.arrays import array_module
from gomosjax.nadir.forward_model import Absorption, Air, Window
from gomosjax.nadir.instrument import Slit, SpectralGrid
from gomosjax.nadir.recipe import Fit, NadirRecipe, Ozone
from gomosjax.oe.covariances import exponential_matrix
from gomosjax.physics.atmosphere.layering import Sublayers, modelled_sounding
from gomosjax.physics.scattering.acceleration import Acceleration
from gomosjax.physics.scattering.beams import Angles
from gomosjax.physics.scattering.medium import Cloud
from gomosjax.physics.spectroscopy.cross_sections import CrossSection
from gomosjax.physics.spectroscopy.raman import REACH_PER_CM, redistribution

_NOISE_FOR_LOGARITHM, _NEGLIGIBLE_NOISE = 0.1, 0.01  # relative


class Spectrum(NamedTuple):
    """The pixels of one fit, padded."""

    pixel_nm: Float[ArrayLike, " pixel"]
    sun_nm: Float[ArrayLike, " pixel"]
    """Of the pixel of the solar spectrum that each is divided by."""
    ratio: Float[ArrayLike, " pixel"]
    """Radiance over irradiance, in 1/sr."""
    noise: Float[ArrayLike, " pixel"]
    """Of radiance and irradiance together, at one sigma."""
    noise_floor: Float[ArrayLike, " pixel"]
    irradiance: Float[ArrayLike, " pixel"]
    used: Bool[ArrayLike, " pixel"]
    smoothed: Float[ArrayLike, " pixel"]
    """The ratio, smoothed so that it hardly depends on a pixel's own noise."""

    def sigma(self, fit: Fit) -> Any:
        """The error that the fit assumes."""
        xp = array_module(self, fit)
        return xp.hypot(self.noise, fit.model_error * self.smoothed) + self.noise_floor


class MeasurementVector(NamedTuple):
    """What is fitted: the logarithm of the ratio, which is nearly linear in the ozone.

    A pixel of low signal-to-noise is fitted by the ratio itself, which may be negative.
    """

    values: Float[Array, " pixel"]
    sigma: Float[Array, " pixel"]
    is_logarithm: Bool[Array, " pixel"]

    @classmethod
    def of(cls, spectrum: Spectrum, fit: Fit) -> "MeasurementVector":
        given, sigma = jax.tree.map(jnp.asarray, spectrum), jnp.asarray(spectrum.sigma(fit))
        logged = (sigma < _NOISE_FOR_LOGARITHM * given.smoothed) & (given.ratio > 0) & given.used
        # Where noise is small, the ratio itself is the better guess of its true size.
        is_quiet = sigma < _NEGLIGIBLE_NOISE * given.smoothed
        size = jnp.where(is_quiet, jnp.maximum(given.ratio, sigma), given.smoothed)
        relative = sigma / jnp.where(logged, size, 1.0)
        vector = cls(given.ratio, relative, logged)
        # Noise lowers the mean of a logarithm by half its variance.
        bias = jnp.where(logged, relative**2 / 2, 0.0)
        return vector._replace(values=vector.from_ratio(given.ratio) + bias)

    def from_ratio(self, ratio: Float[Array, " pixel"]) -> Float[Array, " pixel"]:
        return jnp.where(
            self.is_logarithm, jnp.log(jnp.where(self.is_logarithm, ratio, 1.0)), ratio
        )

    def to_ratio(self, values: Float[Array, " pixel"]) -> Float[Array, " pixel"]:
        return jnp.where(self.is_logarithm, jnp.exp(values), values)


class OzonePrior(NamedTuple):
    column_du: Float[ArrayLike, " layer"]
    log10_hpa: Float[ArrayLike, " layer"]
    wander_du: Float[ArrayLike, "2 layer"]
    """The change of the climatology towards the south and the north."""
    shares: Float[ArrayLike, "layer part"]
    """How a layer's ozone is divided among its sublayers."""
    total_du: Float[ArrayLike, ""]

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
        column_du = here.sum(axis=1)
        return cls(
            column_du=column_du,
            log10_hpa=np.log10(boundary_hpa[1:] * boundary_hpa[:-1]) / 2,
            wander_du=np.array([other.sum(axis=1) - column_du for other in (south, north)]),
            shares=here / column_du[:, None],
            total_du=column_du.sum(),
        )

    def covariance(self, settings: Ozone) -> Any:
        """OPERA's equation 4, and air from other latitudes, which brings its whole profile."""
        xp = array_module(self, settings)
        nodes_hpa, relative = xp.asarray(settings.relative_sigma).T
        sigma_du = self.column_du * xp.interp(self.log10_hpa, xp.log10(nodes_hpa), relative)
        own = exponential_matrix(sigma_du, self.log10_hpa, settings.correlation_decades)
        return own + xp.transpose(self.wander_du) @ self.wander_du / 2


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
    margin_nm = REACH_PER_CM * 1e-7 * fit.range_nm[1] ** 2 if fit.ring_sigma else 0.0
    spectral = SpectralGrid.of(fit.range_nm, fit.step_nm, slit, margin_nm)
    grid_nm = np.asarray(spectral.wavelength_nm)
    window = Window(spectral, Absorption.of(ozone, grid_nm, recipe.ozone.temperature_law))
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
    grid_nm = np.asarray(windows[0].spectral.wavelength_nm)
    others = {gas: Absorption.of(t, grid_nm, "linear") for gas, t in chosen.items() if gas != "O3"}
    return Tables(windows, others)
