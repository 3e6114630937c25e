"""The spectra of the infrared spectrometer, given spectral lines."""

import os

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from gomosjax._base.errors import InputError
from gomosjax._base.interpolation import interpolate_cubic
from gomosjax.lines import hitran
from gomosjax.occultation.band_tables import band_optics
from gomosjax.occultation.forward_model import Atmosphere
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.line_absorption import MARGIN_NM, NM_PER_CM, LineOptics
from gomosjax.occultation.simulation.scene import Track
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K
from gomosjax.physics.atmosphere.climatology import AEROSOL_REFERENCE_NM, infrared_mixing_ratio
from gomosjax.physics.rays.refraction import (
    CM_PER_KM,
    EXPOSURE_WEIGHTS,
    Geometry,
    colour_weights,
    path_weights_cm,
    trace,
)
from gomosjax.physics.spectroscopy.air import rayleigh_cross_section_cm2

_RAYS_AT_ONCE = 8
_WING_PER_CM = 25.0
_CCDS = {"O2": 2, "H2O": 3}


@jax.jit
def _band_transmission(
    atmosphere: Atmosphere,
    density_cm3: Float[Array, " level"],
    geometry: Geometry,
    optics: LineOptics,
    pixel_nm: Float[Array, " pixel"],
) -> Float[Array, "ray pixel"]:
    """Of one gas's lines, with dilution, Rayleigh scattering and aerosol as 1 / wavelength."""
    levels = atmosphere.altitude_km, atmosphere.air_density_cm3
    rays, colours = trace(*levels, geometry), colour_weights(pixel_nm.mean())
    path_cm = jnp.tensordot(colours, path_weights_cm(rays, *levels, geometry.earth_radius_km), 1)
    pressure_pa = atmosphere.air_density_cm3 * BOLTZMANN_PA_CM3_PER_K * atmosphere.temperature_k
    shares = optics.table.shares(pressure_pa, atmosphere.temperature_k)

    def one_ray(columns_cm2: Array) -> Array:
        blurred = optics.blurred(columns_cm2[None], EXPOSURE_WEIGHTS)[0]
        return interpolate_cubic(pixel_nm, optics.wavelength_nm, blurred)

    columns_cm2 = path_cm.swapaxes(0, 1) @ (density_cm3[:, None] * shares)
    lines = jax.lax.map(one_ray, columns_cm2, batch_size=_RAYS_AT_ONCE)
    mean_cm = jnp.tensordot(np.asarray(EXPOSURE_WEIGHTS), path_cm, 1)
    depth = jnp.outer(mean_cm @ atmosphere.air_density_cm3, rayleigh_cross_section_cm2(pixel_nm))
    aerosol = mean_cm @ atmosphere.aerosol_extinction_per_km / CM_PER_KM
    depth += jnp.outer(aerosol, AEROSOL_REFERENCE_NM / pixel_nm)
    return (colours @ rays.dilution)[:, None] * jnp.exp(-depth) * lines


def infrared_spectra(
    path: str | os.PathLike[str] | None,
    instrument: Instrument,
    atmosphere: Atmosphere,
    track: Track,
    shift_nm: float,
) -> tuple[Float[np.ndarray, "ray pixel"], dict[str, np.ndarray]]:
    """The transmissions, NaN where there are no lines, and the densities that made them."""
    pixel_nm = instrument.pixel_nm
    spectra = np.full((track.elapsed_s.size, pixel_nm.size), np.nan)
    densities: dict[str, np.ndarray] = {}
    if path is None:
        return spectra, densities
    if abs(shift_nm) > MARGIN_NM / 2:
        raise InputError(f"with lines, wavelength_shift_nm must be within {MARGIN_NM / 2:g}")
    lines = hitran.read(path)
    line_nm = NM_PER_CM / np.asarray(lines.wavenumber_per_cm)
    for gas, ccd in _CCDS.items():
        first_nm, last_nm, _ = instrument.ccds[ccd]
        if not ((lines.gas == gas) & (line_nm > first_nm) & (line_nm < last_nm)).any():
            continue
        slit_nm = instrument.infrared_slit_fwhm_nm
        optics = band_optics(
            lines.where(lines.gas == gas), (first_nm, last_nm), slit_nm, _WING_PER_CM
        )
        mixing_ratio = infrared_mixing_ratio(gas, np.asarray(atmosphere.altitude_km))
        densities[gas] = mixing_ratio * np.asarray(atmosphere.air_density_cm3)
        inside = (pixel_nm >= first_nm) & (pixel_nm <= last_nm)
        spectra[:, inside] = _band_transmission(
            atmosphere, densities[gas], track.geometry, optics, pixel_nm[inside] + shift_nm
        )
    if not densities:
        raise InputError(f"{path}: it has no lines in the infrared bands of O2 and H2O")
    return spectra, densities
