"""The light that reaches the spectrometer and the photometers, before it is counted."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.interpolate import CubicSpline

from gomosjax._base.interpolation import interpolate_cubic
from gomosjax.occultation.forward_model import Atmosphere, Optics, transmission
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.photometer_model import band_refractivity
from gomosjax.occultation.scintillation import Scintillation, isotropic_scintillation
from gomosjax.occultation.simulation.detector import Star
from gomosjax.occultation.simulation.oxygen import oxygen_transmission
from gomosjax.occultation.simulation.scene import TOP_KM, Track
from gomosjax.occultation.simulation.scintillation import (
    Layers,
    draw_isotropic,
    isotropic_correlation,
)
from gomosjax.physics.rays.refraction import (
    COLOUR_REFRACTIVITY,
    Geometry,
    colour_weights,
    refractivity_weights,
    trace,
)
from gomosjax.physics.spectroscopy.air import STANDARD_AIR_DENSITY_CM3

_RAYS_AT_ONCE = 16  # one compilation then serves every length of occultation


class Signals(NamedTuple):
    """Transmissions."""

    spectra: Float[np.ndarray, "ray pixel"]
    modelled: Bool[np.ndarray, " pixel"]
    """Whether the optics cover the pixel; the others are dark."""
    photometers: Float[np.ndarray, "ray 2 sample"]


class _Traced(NamedTuple):
    spectra: Float[Array, "ray pixel"]
    tangent_km: Float[Array, "ray 2 colour"]
    isotropic_position: Float[Array, "ray pixel"]
    isotropic_amplitude: Float[Array, "ray pixel"]
    photometer_correlation: Float[Array, "ray 1"]


@eqx.filter_jit
def _trace_some(
    instrument: Instrument,
    settings: Scintillation,
    atmosphere: Atmosphere,
    optics: Optics,
    geometry: Geometry,
    pixel_nm: Array,
    sideways_km_s: Array,
) -> _Traced:
    rays = trace(atmosphere.altitude_km, atmosphere.air_density_cm3, geometry)
    exposure_s = jnp.asarray(instrument.exposure_s)

    def lowest_km(impact_km: Array, refractivity: Array) -> Array:
        index = 1 + refractivity * atmosphere.air_density_cm3 / STANDARD_AIR_DENSITY_CM3
        x_km = index * (geometry.earth_radius_km + atmosphere.altitude_km)
        return interpolate_cubic(impact_km, x_km, atmosphere.altitude_km)

    return _Traced(
        transmission(atmosphere, geometry, optics, pixel_nm),
        jax.vmap(lowest_km)(rays.impact_km, jnp.asarray(COLOUR_REFRACTIVITY)).T,
        *isotropic_scintillation(
            settings, instrument, rays, geometry, sideways_km_s, exposure_s, pixel_nm
        ),
    )


def _in_samples(values: np.ndarray, nodes: np.ndarray, points: np.ndarray, rays: int) -> np.ndarray:
    """Interpolate in time, counted in exposures, to the same points of every exposure."""
    return CubicSpline(nodes, values)(np.arange(rays)[:, None] + points).transpose(0, 2, 1)


def _band_mean(
    pixel_nm: np.ndarray, spectra: np.ndarray, star: Star, band_nm: np.ndarray, inside: np.ndarray
) -> np.ndarray:
    """The transmission of the star's light in a band, which may reach beyond the last pixel."""
    if inside.sum() < 2:
        return np.zeros(len(spectra))
    nm, band_nm = pixel_nm[inside], np.linspace(band_nm[0], band_nm[1], 100)
    mean = np.average(spectra[:, inside], axis=1, weights=star.photons(nm))
    tilt = np.polyfit(nm, spectra[:, inside].T, 1)[0] / np.maximum(mean, 1e-30)
    beyond_nm = np.diff([np.average(each, weights=star.photons(each)) for each in (nm, band_nm)])
    return mean * np.exp(tilt * beyond_nm)


def observe(
    random: np.random.Generator | None,
    instrument: Instrument,
    settings: Scintillation,
    atmosphere: Atmosphere,
    optics: Optics,
    track: Track,
    shift_nm: float,
    infrared: Float[np.ndarray, "ray pixel"],
    star: Star,
    oxygen: bool,
) -> Signals:
    """Run the forward model along the track; with `random`, the star scintillates.

    `infrared` holds the transmissions that are known already, and NaN for the others.
    """
    count, pixel_nm = track.elapsed_s.size, instrument.pixel_nm + shift_nm
    sideways_km_s = jnp.full(_RAYS_AT_ONCE, track.sideways_km_s)
    parts = []
    for first in range(0, count, _RAYS_AT_ONCE):
        rows = np.minimum(first + np.arange(_RAYS_AT_ONCE), count - 1)
        some = jax.tree.map(
            lambda field, rows=rows: np.asarray(field)[rows] if field.ndim else field,  # type: ignore[misc]
            track.geometry,
        )
        parts.append(
            _trace_some(instrument, settings, atmosphere, optics, some, pixel_nm, sideways_km_s)
        )
    traced = jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)
    spectra = np.where(np.isnan(infrared), traced.spectra, infrared)
    if oxygen:
        ray_km, level_km = traced.tangent_km[..., 0].mean(axis=1), atmosphere.altitude_km
        air_cm3 = np.exp(np.interp(ray_km, level_km, np.log(atmosphere.air_density_cm3)))
        kelvin = np.interp(ray_km, level_km, atmosphere.temperature_k)
        spectra *= oxygen_transmission(air_cm3, kelvin, pixel_nm, instrument.slit_fwhm_nm)
    modelled = np.isfinite(spectra.sum(axis=0))
    spectra = np.where(modelled, spectra, 0.0)

    bands_nm = np.array([instrument.blue_photometer_nm, instrument.red_photometer_nm])
    in_band = modelled & (pixel_nm >= bands_nm[:, :1]) & (pixel_nm <= bands_nm[:, 1:])
    band_mean = np.stack(
        [
            _band_mean(pixel_nm, spectra, star, *band)
            for band in zip(bands_nm, in_band, strict=True)
        ],
        axis=1,
    )
    edges = np.linspace(0, 1, instrument.photometer_samples + 1)
    middles = (edges[1:] + edges[:-1]) / 2
    photometers = np.exp(
        _in_samples(np.log(band_mean + 1e-30), np.arange(count) + 0.5, middles, count)
    )
    if random is None:
        return Signals(spectra, modelled, photometers)

    layers = Layers(random, 2 * TOP_KM)
    # A layer lies at a height, so it is the lowest point of a ray that meets it.
    pixel_km = traced.tangent_km @ np.asarray(colour_weights(jnp.asarray(pixel_nm)))
    flux = np.where(modelled, spectra * star.photons(pixel_nm), np.nan)
    seen = np.stack([band_refractivity(band_nm, pixel_nm, flux) for band_nm in bands_nm], axis=1)
    band_km = traced.tangent_km @ np.asarray(refractivity_weights(jnp.asarray(seen))).swapaxes(0, 1)
    spectra *= layers.mean_gain(pixel_km[:, 0], pixel_km[:, 1])
    edge_km = np.vstack([band_km[:, 0], band_km[-1:, 1]])
    sample_km = _in_samples(edge_km, np.arange(count + 1), edges, count)
    photometers *= layers.mean_gain(sample_km[..., :-1], sample_km[..., 1:])

    # Of the isotropic part, only what no photometer sees is drawn.
    unseen = 1 - traced.photometer_correlation * isotropic_correlation(traced.isotropic_position)
    residual = traced.isotropic_amplitude * np.sqrt(np.maximum(unseen, 0))
    spectra *= 1 + residual * draw_isotropic(random, traced.isotropic_position)
    return Signals(spectra, modelled, photometers)
