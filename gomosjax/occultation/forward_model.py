"""Stellar occultation: Beer-Lambert extinction along refracted rays.

T = slit * mean over the exposure of [dilution exp(-tau)], where tau sums Rayleigh scattering,
aerosol and each gas at the local temperature. Every wavelength follows its own ray.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from gomosjax._base.arrays import without_masks
from gomosjax._base.errors import InputError
from gomosjax._base.interpolation import linear_weights
from gomosjax._base.precision import require_float64
from gomosjax.physics.atmosphere.climatology import AEROSOL_REFERENCE_NM
from gomosjax.physics.line_shapes import Gaussian, observe_through_slit
from gomosjax.physics.rays.refraction import (
    CM_PER_KM,
    EXPOSURE_WEIGHTS,
    Geometry,
    Rays,
    colour_weights,
    path_weights_cm,
    trace,
)
from gomosjax.physics.spectroscopy.air import (
    STANDARD_AIR_DENSITY_CM3,
    rayleigh_cross_section_cm2,
    standard_refractivity,
)
from gomosjax.physics.spectroscopy.cross_sections import (
    EMBEDDED_GASES,
    CrossSection,
    checked_cover,
    embedded_cross_section,
)

__all__ = ["Atmosphere", "Geometry", "Optics", "optical_depth", "transmission"]


def _as_floats(values: Any) -> Array:
    return jnp.asarray(without_masks(values), dtype=float)


def _as_profiles(profiles: Mapping[str, Any]) -> dict[str, Array]:
    return {name: _as_floats(values) for name, values in profiles.items()}


class Atmosphere(eqx.Module):
    """Profiles on strictly increasing altitudes; absorbers are linear between levels.

    Nothing absorbs above the top level. Levels 0.5 km apart overstate a column with a 7 km scale
    height by 0.04 %.

    Attributes:
        altitude_km: The levels.
        air_density_cm3: Sets refraction and Rayleigh scattering; must be positive.
        temperature_k: Sets the cross sections only. For its effect through the air density,
            compute that from it in the function you differentiate.
        gas_density_cm3: A profile for each gas, by name.
        aerosol_extinction_per_km: Extinction at 500 nm.
    """

    altitude_km: Float[Array, " level"] = eqx.field(converter=_as_floats)
    air_density_cm3: Float[Array, " level"] = eqx.field(converter=_as_floats)
    temperature_k: Float[Array, " level"] = eqx.field(converter=_as_floats)
    gas_density_cm3: dict[str, Float[Array, " level"]] = eqx.field(converter=_as_profiles)
    aerosol_extinction_per_km: Float[Array, " level"] = eqx.field(converter=_as_floats)

    def __check_init__(self) -> None:
        shape = self.altitude_km.shape
        profiles = {
            "air_density_cm3": self.air_density_cm3,
            "temperature_k": self.temperature_k,
            "aerosol_extinction_per_km": self.aerosol_extinction_per_km,
            **self.gas_density_cm3,
        }
        for name, profile in profiles.items():
            if profile.shape != shape:
                raise InputError(f"{name} has shape {profile.shape}, but altitude_km has {shape}")
        if not isinstance(self.altitude_km, jax.core.Tracer) and (
            self.altitude_km.size < 3 or not (np.diff(self.altitude_km) > 0).all()
        ):
            raise InputError("altitude_km must have three or more levels that strictly increase")


class Optics(eqx.Module):
    """Cross sections and slit on one even grid of vacuum wavelengths. Make it with `tabulate`.

    Attributes:
        wavelength_nm: The grid.
        cross_section_cm2: A table for each gas.
        temperature_k: The temperatures of each table's rows.
        aerosol_spectrum: Aerosol extinction over its value at 500 nm.
        slit: Weights of the slit function on the grid.
    """

    wavelength_nm: Float[Array, " wavelength"]
    cross_section_cm2: dict[str, Float[Array, "_ wavelength"]]
    temperature_k: dict[str, Float[Array, " _"]]
    aerosol_spectrum: Float[Array, " wavelength"]
    slit: Float[Array, " tap"]

    @classmethod
    def tabulate(
        cls,
        cross_sections: Mapping[str, CrossSection] | None = None,
        *,
        range_nm: tuple[float, float] = (243.0, 697.0),
        step_nm: float = 0.1,
        slit_fwhm_nm: float = 0.8,
        angstrom_exponent: float = 1.0,
    ) -> "Optics":
        """Average cross sections onto a grid; those not given are the embedded ones."""
        require_float64()
        tables = {gas: embedded_cross_section(gas) for gas in EMBEDDED_GASES}
        tables.update(cross_sections or {})
        for table in tables.values():
            if table.unit != "cm2":
                raise InputError(f"{table.source}: a gas needs cm2, not {table.unit}")
        checked_cover("O3", tables["O3"], range_nm)
        grid_nm = np.arange(range_nm[0], range_nm[1] + step_nm / 2, step_nm, dtype=float)
        return cls(
            jnp.asarray(grid_nm),
            {gas: jnp.asarray(table.binned(grid_nm)) for gas, table in tables.items()},
            {gas: jnp.asarray(table.temperature_k) for gas, table in tables.items()},
            jnp.asarray((grid_nm / AEROSOL_REFERENCE_NM) ** -angstrom_exponent),
            jnp.asarray(Gaussian.of(slit_fwhm_nm).weights(step_nm)),
        )


def _extinction(
    atmosphere: Atmosphere, geometry: Geometry, optics: Optics
) -> tuple[Rays, Float[Array, "instant ray wavelength"], Float[Array, "ray wavelength"]]:
    """The rays, their optical depths, and one where they clear the lowest level."""
    require_float64()
    # Extinction is a sum of terms that are each a profile times a spectrum.
    profiles = [
        atmosphere.air_density_cm3[:, None],
        atmosphere.aerosol_extinction_per_km[:, None] / CM_PER_KM,
    ]
    spectra = [
        rayleigh_cross_section_cm2(optics.wavelength_nm)[None],
        optics.aerosol_spectrum[None],
    ]
    for gas, density_cm3 in atmosphere.gas_density_cm3.items():
        if gas not in optics.cross_section_cm2:
            raise InputError(
                f"no cross section for {gas}, only {', '.join(optics.cross_section_cm2)}"
            )
        shares = linear_weights(atmosphere.temperature_k, optics.temperature_k[gas])
        profiles.append(density_cm3[:, None] * shares)
        spectra.append(optics.cross_section_cm2[gas])

    levels = atmosphere.altitude_km, atmosphere.air_density_cm3
    rays = trace(*levels, geometry)
    columns = path_weights_cm(rays, *levels, geometry.earth_radius_km) @ jnp.hstack(profiles)
    colours = colour_weights(optics.wavelength_nm)
    depth = jnp.einsum("cirt,ctw->irw", columns, colours[:, None] * jnp.vstack(spectra)[None])

    index = (
        1 + standard_refractivity(optics.wavelength_nm) * levels[1][0] / STANDARD_AIR_DENSITY_CM3
    )
    floor_km = (geometry.earth_radius_km + levels[0][0]) * index
    clear = rays.impact_km.mean(axis=1).T @ colours >= floor_km[None, :]
    return rays, depth, clear.astype(float)


def optical_depth(
    atmosphere: Atmosphere, geometry: Geometry, optics: Optics
) -> Float[Array, "ray wavelength"]:
    """Slant optical depth on the grid of `optics`, averaged over each exposure.

    It is infinite for a ray that passes below the lowest level.
    """
    _, depth, clear = _extinction(atmosphere, geometry, optics)
    return jnp.where(clear > 0, jnp.tensordot(EXPOSURE_WEIGHTS, depth, axes=1), jnp.inf)


def transmission(
    atmosphere: Atmosphere,
    geometry: Geometry,
    optics: Optics,
    pixel_nm: Float[ArrayLike, "*#ray pixel"],
) -> Float[Array, "ray pixel"]:
    """What the spectrometer measures, over what it would without an atmosphere.

    Args:
        atmosphere: The profiles.
        geometry: The pointing of each exposure.
        optics: Cross sections and slit.
        pixel_nm: Vacuum wavelengths of the pixels, for all rays or for each.

    Returns:
        Transmission, dilution included. It is zero for a ray that passes below the lowest
        level, and NaN for a pixel whose slit reaches beyond the grid of `optics`.
    """
    rays, depth, clear = _extinction(atmosphere, geometry, optics)
    dilution = rays.dilution.T @ colour_weights(optics.wavelength_nm)
    spectra = clear * dilution * jnp.tensordot(EXPOSURE_WEIGHTS, jnp.exp(-depth), axes=1)
    pixel_nm = _as_floats(pixel_nm)
    pixel_nm = jnp.broadcast_to(pixel_nm, (spectra.shape[0], pixel_nm.shape[-1]))
    return observe_through_slit(spectra, optics.wavelength_nm, optics.slit, pixel_nm)
