"""The spectrum of a ground pixel, from its ozone, air and surface."""

from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.interpolation import linear_weights
from gomosjax.nadir.instrument import Detector
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU, Sublayers
from gomosjax.physics.scattering.acceleration import Acceleration
from gomosjax.physics.scattering.beams import Angles
from gomosjax.physics.scattering.medium import Layers
from gomosjax.physics.spectroscopy.air import depolarisation_ratio, rayleigh_cross_section_cm2
from gomosjax.physics.spectroscopy.cross_sections import CrossSection
from gomosjax.physics.spectroscopy.sun import solar_spectrum

TemperatureLaw = Literal["quadratic", "linear"]
_MOST_GAIN = 0.1  # negative optical depth of a sublayer


class Air(NamedTuple):
    boundary_km: Float[ArrayLike, " boundary"]
    column_cm2: Float[ArrayLike, " sublayer"]
    temperature_k: Float[ArrayLike, " sublayer"]

    @classmethod
    def of(cls, sublayers: Sublayers) -> "Air":
        return cls(sublayers.boundary_km, sublayers.air_cm2.sum(axis=1), sublayers.temperature_k)


class Absorption(NamedTuple):
    """A cross section on a detector's grid."""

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

    def at(self, temperature_k: Float[Array, " layer"]) -> Float[Array, "layer grid"]:
        if self.temperature_k is None:
            return jnp.vander(temperature_k, 3) @ self.values
        return linear_weights(temperature_k, self.temperature_k) @ self.values


class Window(NamedTuple):
    """What all ground pixels share in one spectral range."""

    detector: Detector
    ozone: Absorption
    acceleration: Acceleration | None = None
    raman: Float[Array, "grid grid"] | None = None

    def layers(self, air: Air, ozone_du: Float[Array, " sublayer"]) -> Layers:
        nm = self.detector.wavelength_nm
        ozone_cm2 = self.ozone.at(jnp.asarray(air.temperature_k))
        depth = MOLECULES_CM2_PER_DU * ozone_du[:, None] * ozone_cm2
        # An estimate may be negative. Where that would amplify light without end, none arrives.
        gain = jnp.where(depth < 0, depth / _MOST_GAIN, 0.0)
        return Layers(
            air.boundary_km,
            depth * jax.lax.rsqrt(1 + gain**2),
            jnp.outer(air.column_cm2, rayleigh_cross_section_cm2(nm)),
            depolarisation_ratio(nm),
        )

    def earthshine(
        self, reflected: Float[Array, " grid"], angles: Angles, ring: Float[ArrayLike, ""]
    ) -> Float[Array, " grid"]:
        """The radiance, if the share `ring` of it has been Raman scattered.

        That light passed the ozone at one wavelength on its way in, and at another on its way out.
        The geometric air masses divide the absorption between the two.
        """
        elastic = reflected * self.detector.sun
        if self.raman is None:
            return elastic
        sun, view = (jnp.cos(jnp.radians(angle)) for angle in angles[:2])
        inward = self.detector.sun * reflected ** (view / (sun + view))
        return elastic * (1 + ring * (self.raman @ inward / inward - 1))
