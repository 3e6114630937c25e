"""The spectrum of a ground pixel, from its ozone, air and surface.

With the reflectance R from the radiative transfer, the sunlight E and the mean < > under the slit,
a pixel's ratio of radiance to irradiance is

    <R E exp(-slant_depth) (1 + Ring effect)> / <E> times exp(log_gain), plus an offset.
"""

from dataclasses import replace
from typing import ClassVar, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.interpolation import linear_weights
from gomosjax.nadir.instrument import SpectralGrid
from gomosjax.oe import state
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU, Sublayers
from gomosjax.physics.line_shapes import LineShape
from gomosjax.physics.scattering.acceleration import Acceleration
from gomosjax.physics.scattering.beams import Angles
from gomosjax.physics.scattering.columns import Factored
from gomosjax.physics.scattering.medium import Layers
from gomosjax.physics.scattering.radiance import without_endless_gain
from gomosjax.physics.spectroscopy.air import depolarisation_ratio, rayleigh_cross_section_cm2
from gomosjax.physics.spectroscopy.cross_sections import CrossSection
from gomosjax.physics.spectroscopy.sun import solar_spectrum

TemperatureLaw = Literal["quadratic", "linear"]


class Air(NamedTuple):
    boundary_km: Float[ArrayLike, " boundary"]
    column_cm2: Float[ArrayLike, " sublayer"]
    temperature_k: Float[ArrayLike, " sublayer"]

    @classmethod
    def of(cls, sublayers: Sublayers) -> "Air":
        return cls(sublayers.boundary_km, sublayers.air_cm2.sum(axis=1), sublayers.temperature_k)


class Absorption(NamedTuple):
    """A cross section on the grid of a window."""

    values: Float[Array, "term grid"]
    temperature_k: Float[Array, " term"] | None
    """Of each row, or None if the rows are the coefficients of a polynomial."""

    @classmethod
    def of(cls, table: CrossSection, grid_nm: np.ndarray, law: TemperatureLaw) -> "Absorption":
        """Each cell's mean is weighted by the Sun, whose lines are narrower than the cells."""
        sun = solar_spectrum()
        near = (sun.wavelength_nm > grid_nm[0] - 1) & (sun.wavelength_nm < grid_nm[-1] + 1)
        fine_nm, light = sun.wavelength_nm[near], sun.values[:, near]
        weighted = CrossSection(fine_nm, table.temperature_k, light * table.binned(fine_nm), "")
        values = weighted.binned(grid_nm) / sun.binned(grid_nm)
        if law == "linear" or len(values) < 3:
            return cls(jnp.asarray(values), jnp.asarray(table.temperature_k))
        return cls(jnp.asarray(np.polyfit(table.temperature_k, values, 2)), None)

    def depth(
        self, column_cm2: Float[Array, " layer"], temperature_k: Float[Array, " layer"]
    ) -> Factored:
        if self.temperature_k is None:
            shares = jnp.vander(temperature_k, 3)
        else:
            shares = linear_weights(temperature_k, self.temperature_k)
        return Factored(shares.T * column_cm2[None, :], self.values)

    def at(self, temperature_k: Float[Array, " layer"]) -> Float[Array, "layer grid"]:
        return self.depth(jnp.ones_like(temperature_k), temperature_k).product()


class Scene(state.Scene):
    """What a `StateElement` may change in a nadir retrieval, within one spectral window.

    DOAS has no radiative transfer, so the first five attributes do not act in its fit.

    Attributes:
        ozone_du: (layer), from the ground up.
        temperature_k: (sublayer). It acts on the cross section of ozone.
        surface_albedo: A number, or (grid).
        cloud_albedo: The same.
        cloud_fraction: A number.
        angles: `Angles`.
        slant_depth: A number, or (grid). The optical depth, along the whole path of the light, of
            anything that the radiative transfer leaves out.
        ring_fraction: The share of the light that is Raman scattered. It acts only if the recipe
            fits the Ring effect.
        line_shape: The slit. `line_shape.widened(factor)` gives a wider one.
        wavelength_shift_nm: A number, or (pixel). Of the radiance against the irradiance.
        log_gain: The same. The logarithm of a factor on the radiance.
        radiance_offset: The same, in photons/s/cm2/sr/nm.
        wavelength_nm: (grid), under the slit. It may only be read.
        pixel_nm: (pixel). It may only be read.
    """

    read_only: ClassVar[tuple[str, ...]] = ("wavelength_nm", "pixel_nm")

    ozone_du: Float[Array, " layer"]
    temperature_k: Float[Array, " sublayer"]
    surface_albedo: ArrayLike
    cloud_albedo: ArrayLike
    cloud_fraction: ArrayLike
    angles: Angles
    line_shape: LineShape
    wavelength_nm: Float[Array, " grid"]
    pixel_nm: Float[Array, " pixel"]
    slant_depth: ArrayLike = 0.0
    ring_fraction: ArrayLike = 0.0
    wavelength_shift_nm: ArrayLike = 0.0
    log_gain: ArrayLike = 0.0
    radiance_offset: ArrayLike = 0.0


class Window(NamedTuple):
    """What all ground pixels share in one spectral range."""

    spectral: SpectralGrid
    ozone: Absorption
    acceleration: Acceleration | None = None
    raman: Float[Array, "grid grid"] | None = None

    def ozone_depth(self, air: Air, ozone_du: Float[Array, " sublayer"]) -> Factored:
        return self.ozone.depth(MOLECULES_CM2_PER_DU * ozone_du, jnp.asarray(air.temperature_k))

    def clear_air(self, air: Air) -> Layers:
        nm = jnp.asarray(self.spectral.wavelength_nm)
        rayleigh = jnp.outer(air.column_cm2, rayleigh_cross_section_cm2(nm))
        return Layers(
            air.boundary_km, jnp.zeros(rayleigh.shape), rayleigh, depolarisation_ratio(nm)
        )

    def layers(self, air: Air, ozone_du: Float[Array, " sublayer"]) -> Layers:
        depth = self.ozone_depth(air, ozone_du).product()
        return self.clear_air(air)._replace(absorption=without_endless_gain(depth))

    def earthshine(
        self, reflected: Float[Array, " grid"], angles: Angles, ring: Float[ArrayLike, ""]
    ) -> Float[Array, " grid"]:
        """The radiance, if the share `ring` of it has been Raman scattered.

        That light passed the ozone at one wavelength on its way in, and at another on its way out.
        The geometric air masses divide the absorption between the two.
        """
        elastic = reflected * self.spectral.sun
        if self.raman is None:
            return elastic
        sun, view = (jnp.cos(jnp.radians(angle)) for angle in angles[:2])
        inward = self.spectral.sun * reflected ** (view / (sun + view))
        return elastic * (1 + ring * (self.raman @ inward / inward - 1))

    def measured_ratio(
        self,
        scene: Scene,
        reflected: Float[Array, " grid"],
        sun_nm: Float[Array, " pixel"],
        irradiance: Float[Array, " pixel"],
    ) -> Float[Array, " pixel"]:
        """What the instrument makes of a reflectance. Its solar pixels lie at `sun_nm`."""
        spectral = replace(self.spectral, line_shape=scene.line_shape)
        passed = reflected * jnp.exp(-jnp.asarray(scene.slant_depth))
        earthshine = self.earthshine(passed, scene.angles, scene.ring_fraction)
        seen = spectral.observe(earthshine, scene.pixel_nm, scene.wavelength_shift_nm)
        ratio = seen / spectral.observe(spectral.sun, sun_nm)
        return ratio * jnp.exp(scene.log_gain) + scene.radiance_offset / irradiance
