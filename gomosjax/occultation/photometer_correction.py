"""The scintillation correction from the red photometer (Dalaudier, Kan and Gurvich 2001).

Layered irregularities make every colour flicker alike, but each meets them at its own time. The
flicker is the photometer's signal over its smooth trend. A pixel's correction is the mean flicker
over the exposure, shifted by that pixel's delay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from gomosjax._base.xla_hints import last_axis_sum, pick, stored
from gomosjax.occultation.inputs import Occultation
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.paths import Paths
from gomosjax.oe.target_resolution import Levels
from gomosjax.physics.rays.refraction import colour_weights
from gomosjax.physics.spectroscopy.air import STANDARD_AIR_DENSITY_CM3, standard_refractivity

BLOCKS = 4
"""The trend is fitted to the means of this many parts of each exposure, or of half as many if the
exposures lie close together."""
_LEAST_SIGNAL_TO_NOISE = 10.0  # of one block
_LEAST_FACTOR = 0.1
_OUTER_WIDTHS = 3.0  # of the filter that passes all flicker, in those of the trend
_HANNING_SIGMA = 0.18  # of the window's full width
_BELOW_STEP = 0.4
_BELOW_SIGMAS = np.arange(0.3, 4, _BELOW_STEP)
_AVERAGING_KM = 3.0  # of the strength of scintillation


class Correction(NamedTuple):
    factor: Float[Array, "ray pixel"]
    """What scintillation multiplies the transmission by."""
    grey_covariance: Float[Array, "ray ray"]
    """Of the optical depth that the correction leaves or adds at all wavelengths alike."""
    applied: Bool[Array, " ray"]


def _high_pass(altitude_km: Array, valid: Array, width_km: ArrayLike) -> Array:
    """The matrix that removes the trend.

    Fitting a line under a Hanning window equals Hanning smoothing, except that it holds at ends
    and gaps too. Applying it twice keeps the curvature of the signal out of the flicker.
    """
    distance = (altitude_km[None, :] - altitude_km[:, None]) / width_km
    # From the angles' own cosines and sines, which are far fewer than their differences.
    phase = np.pi * altitude_km / width_km
    cosine, sine = stored(jnp.cos(phase)), stored(jnp.sin(phase))
    cosine = jnp.outer(cosine, cosine) + jnp.outer(sine, sine)
    window = jnp.where(valid[None, :] & (jnp.abs(distance) < 0.5), cosine**2, 0)
    total, first, second = ((window * distance**n).sum(axis=1, keepdims=True) for n in range(3))
    determinant = total * second - first**2
    fits = valid[:, None] & (determinant > 1e-9)
    determinant = jnp.where(fits, determinant, 1.0)
    smoother = window * (second / determinant - first / determinant * distance)
    once = jnp.where(fits, jnp.eye(valid.size) - smoother, 0.0)
    return once @ once


def _blocks_to_samples(parts: int, samples: int) -> np.ndarray:
    position = parts * (np.arange(samples) + 0.5) / samples - 0.5
    left = np.clip(np.floor(position).astype(int), 0, parts - 2)
    unit = np.eye(parts)
    return unit[:, left] + (position - left) * (unit[:, left + 1] - unit[:, left])


def _shifted_means(flicker: Array, delay: Array, joined: Array) -> Array:
    """Mean flicker over exposures whose lower and upper edges are delayed, counted in exposures.

    Low in an oblique occultation, a delay spans several. None reaches across a gap in time.
    """
    rays, samples = flicker.shape
    integral = jnp.pad(jnp.cumsum(flicker.ravel()), (1, 0)) / samples
    index = jnp.arange(rays)
    first = jax.lax.cummax(jnp.where(joined[:-1], 0, index))[:, None]
    last = jax.lax.cummin(jnp.where(joined[1:], rays, index + 1), reverse=True)[:, None]

    def up_to(edge: Array) -> Array:
        position = samples * jnp.clip(edge, first, last)
        left = jnp.clip(position.astype(jnp.int32), 0, rays * samples - 1)
        low, high = pick(integral, left), pick(integral, left + 1)
        return low + (position - left) * (high - low)

    return up_to(index[:, None] + 1 + delay[1]) - up_to(index[:, None] + delay[0])


def correct_scintillation(
    occultation: Occultation, paths: Paths, instrument: Instrument, smoothing_km: ArrayLike
) -> Correction:
    signal = jnp.asarray(occultation.photometer)
    (rays, samples), parts = signal.shape, BLOCKS if paths.subdivisions > 2 else BLOCKS // 2
    blocks = signal.reshape(rays, parts, -1).mean(axis=2)
    counted = jnp.abs(blocks.mean(axis=1)) + instrument.noise.photometer_read_noise_electrons**2
    noise = (
        jnp.minimum(last_axis_sum(jnp.diff(signal) ** 2) / (2 * samples - 2), counted)
        * parts
        / samples
    )
    valid = paths.levels.used & (blocks.mean(axis=1) > _LEAST_SIGNAL_TO_NOISE * jnp.sqrt(noise))

    lower_km, upper_km = paths.rays.impact_km[0]
    centres = (np.arange(parts) + 0.5) / parts
    altitude_km = (lower_km[:, None] + centres[None, :] * (upper_km - lower_km)[:, None]).ravel()
    high_pass = _high_pass(stored(altitude_km), jnp.repeat(valid, parts), smoothing_km)
    trend = blocks - (high_pass @ blocks.ravel()).reshape(blocks.shape)
    sample_trend = trend @ _blocks_to_samples(parts, samples)
    valid &= (sample_trend > 0).all(axis=1)
    flicker = jnp.where(
        valid[:, None], signal / jnp.where(valid[:, None], sample_trend, 1.0) - 1, 0
    )

    # A colour that bends more meets a layer when the straight line is lower by that angle.
    geometry = paths.geometry
    orbit_km = geometry.earth_radius_km + geometry.satellite_altitude_km
    edges = jnp.arcsin(
        (geometry.earth_radius_km + jnp.stack([geometry.start_km, geometry.end_km])) / orbit_km
    )
    red_nm = jnp.asarray(instrument.photometer_nm[1])
    red_bending = jnp.tensordot(colour_weights(red_nm), paths.rays.bending_rad, axes=1)
    # Its impact parameter at that layer is larger too, which takes back a fortieth.
    air_cm3 = jnp.interp(paths.levels.position, paths.fine_km, paths.air_density_cm3)
    lift = standard_refractivity(red_nm) * air_cm3 / STANDARD_AIR_DENSITY_CM3
    red_bending -= lift[None, :] * jnp.tan(edges)
    excess = (
        standard_refractivity(jnp.asarray(occultation.pixel_nm)) / standard_refractivity(red_nm) - 1
    )
    delay = (red_bending / jnp.diff(edges, axis=0))[:, :, None] * stored(excess)[None, None, :]
    joined = jnp.pad(jnp.diff(jnp.asarray(occultation.elapsed_s)) < 1.5 * occultation.exposure_s, 1)
    factor = jnp.where(valid[:, None], 1 + _shifted_means(flicker, delay, joined), 1.0)

    level = jnp.where(valid, trend.mean(axis=1), 1.0)
    grey = _grey_covariance(
        flicker,
        noise / level**2,
        high_pass,
        jnp.log(level),
        paths.levels,
        valid,
        _OUTER_WIDTHS * smoothing_km,
    )
    return Correction(jnp.maximum(factor, _LEAST_FACTOR), grey, valid)


def _grey_covariance(
    flicker: Array,
    noise: Array,
    high_pass: Array,
    log_trend: Array,
    levels: Levels,
    valid: Array,
    outer_km: ArrayLike,
) -> Array:
    """The correction adds the fast part of the noise and leaves the slow part of the flicker.

    Refraction only moves light about, so the flicker has no power beyond the longest gravity
    waves, which a filter of the width `outer_km` passes. What that filter finds in the trend gives
    the strength of the slow part. It also finds layers of aerosol, so the strength is held to
    about that of the fast part, which is white.
    """
    rays, parts, level_km = valid.size, len(high_pass) // valid.size, levels.position
    noise = jnp.where(valid, noise, 0.0)
    seen = jnp.sum(flicker.reshape(rays, parts, -1).mean(axis=2) ** 2, axis=1)
    passed = jnp.where(valid, last_axis_sum((high_pass**2).reshape(rays, -1)), 0.0)
    nearby = jnp.exp(-0.5 * ((level_km[:, None] - level_km[None, :]) / _AVERAGING_KM) ** 2)
    scintillation = jnp.maximum(nearby @ (seen - passed * noise), 0) / (nearby @ passed + 1e-12)
    fast = jnp.where(valid[:, None], high_pass.reshape(rays, parts, -1).mean(axis=1), 0.0)
    slow = jnp.repeat(jnp.eye(rays), parts, axis=1) / parts - fast
    wider = _high_pass(level_km, valid, outer_km)
    expected = nearby @ last_axis_sum((wider @ slow) ** 2) + 1e-12
    scintillation = jnp.minimum(1.3 * scintillation, nearby @ (wider @ log_trend) ** 2 / expected)
    added = (fast * jnp.repeat(noise, parts)[None, :]) @ fast.T
    return added + _without_long_waves(slow, scintillation, levels, _HANNING_SIGMA * outer_km)


def _without_long_waves(
    slow: Float[Array, "ray block"], variance: Array, levels: Levels, sigma_km: ArrayLike
) -> Float[Array, "ray ray"]:
    """The covariance of `slow` @ (1 - G)^2 @ white noise, where G is a Gaussian smoothing.

    The waves do not end where the rays do, so the noise also has nodes below them.
    """
    rays, parts, below = len(slow), slow.shape[1] // len(slow), _BELOW_SIGMAS.size
    node_km = jnp.concatenate([levels.position[0] - sigma_km * _BELOW_SIGMAS, levels.position])
    step_km = jnp.concatenate([jnp.full(below, _BELOW_STEP * sigma_km), levels.thickness])
    gauss = jnp.exp(-0.25 * ((levels.position[:, None] - node_km[None, :]) / sigma_km) ** 2)
    longer = (
        (2 * gauss**2 - gauss / np.sqrt(2)) * step_km[None, :] / (np.sqrt(2 * np.pi) * sigma_km)
    )
    longer = slow.reshape(rays, rays, parts).sum(axis=2) @ longer
    inside = slow - jnp.repeat(longer[:, below:], parts, axis=1) / parts
    node_variance = variance[0] * levels.thickness[0] / (parts * step_km[0])
    outside = node_variance * longer[:, :below] @ longer[:, :below].T
    return (inside * jnp.repeat(variance, parts)[None, :]) @ inside.T + outside
