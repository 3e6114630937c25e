"""Statistics of the scintillation that the photometer correction cannot remove.

Rays of different colours cross the atmosphere at different heights. In an oblique occultation
they therefore meet different isotropic irregularities, which the red photometer does not see.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.errors import InputError
from gomosjax._base.interpolation import along_curve
from gomosjax._base.settings import (
    Curve,
    require_curve,
    require_within,
    settings_table,
    traced,
)
from gomosjax.occultation.instrument import Instrument
from gomosjax.physics.rays.refraction import Geometry, Rays, colour_weights

_REFERENCE_SPEED_KM_S = 3.0
_KM_PER_NM = 1e-12


@settings_table
class Scintillation:
    """The `[scintillation]` table of a recipe."""

    amplitude: Curve = traced()
    estimate_strength: bool
    photometer_decorrelation: float = traced()
    decay: float = traced()
    wavenumber: float = traced()
    sine_share: float = traced()

    def __post_init__(self) -> None:
        require_curve(self, "amplitude", 0, 1)
        require_within(self, photometer_decorrelation=(0, 100), decay=(1e-3, 100))
        if abs(self.sine_share * self.wavenumber) > self.decay:
            raise InputError(
                "sine_share times wavenumber must not exceed decay, "
                "or the covariance is not positive definite"
            )


class IsotropicScintillation(NamedTuple):
    """Isotropic scintillation across each spectrum."""

    position: Float[Array, " *ray pixel"]
    """Sideways distance of each colour's track from the red one's, in Fresnel scales."""
    amplitude: Float[Array, " *ray pixel"]
    """Relative rms before any correction."""
    photometer_correlation: Float[Array, " *ray 1"]
    """Between the red photometer and the pixel at the centre of its band."""

    def times(self, strength: Float[Array, " ray"]) -> "IsotropicScintillation":
        return self._replace(amplitude=strength[:, None] * self.amplitude)

    def residual(self, correlation: Float[Array, " *ray pixel"]) -> Float[Array, " *ray pixel"]:
        """Relative rms after the correction, given the correlation function at `position`."""
        left = 1 - self.photometer_correlation * correlation
        return self.amplitude * jnp.sqrt(jnp.maximum(left, 1e-12))


def isotropic_scintillation(
    settings: Scintillation,
    instrument: Instrument,
    rays: Rays,
    geometry: Geometry,
    sideways_km_s: Float[Array, " ray"],
    exposure_s: Float[Array, ""],
    pixel_nm: Float[Array, " pixel"],
) -> IsotropicScintillation:
    """Evaluate the parameterisation for rays that move sideways at the given speed."""
    impact_km = rays.impact_km.mean(axis=1)
    vertical_km_s = (rays.impact_km[1, 1] - rays.impact_km[1, 0]) / exposure_s
    speed_km_s = jnp.hypot(vertical_km_s, sideways_km_s)
    orbit_km = geometry.earth_radius_km + geometry.satellite_altitude_km
    range_km = jnp.sqrt(orbit_km**2 - impact_km[1] ** 2)

    # Counting each step of colour in its own Fresnel scale gives one coordinate for all pairs.
    grid_nm = jnp.linspace(200.0, 1100.0, 451)
    steps = jnp.diff(colour_weights(grid_nm)) / jnp.sqrt((grid_nm[1:] + grid_nm[:-1]) / 2)[None, :]
    summed = jnp.pad(jnp.cumsum(steps, axis=1), ((0, 0), (1, 0)))
    scale = jnp.abs(sideways_km_s) / speed_km_s / jnp.sqrt(range_km * _KM_PER_NM / (2 * np.pi))

    def position(wavelength_nm: Array) -> Array:
        weights = jnp.stack([jnp.interp(wavelength_nm, grid_nm, row) for row in summed])
        return scale[:, None] * ((impact_km - impact_km[1:2]).T @ weights)

    red_nm = instrument.photometer_nm[1]
    band_width = jnp.abs(jnp.diff(position(jnp.asarray(instrument.red_photometer_nm))))
    altitude_km = impact_km[1] - geometry.earth_radius_km
    at_red = along_curve(settings.amplitude, altitude_km)
    at_red *= jnp.sqrt(_REFERENCE_SPEED_KM_S / speed_km_s)
    return IsotropicScintillation(
        position=position(pixel_nm) - position(jnp.asarray([red_nm])),
        amplitude=at_red[:, None] * (pixel_nm[None, :] / red_nm) ** (-1 / 3),
        photometer_correlation=jnp.exp(-settings.photometer_decorrelation * band_width**1.5),
    )
