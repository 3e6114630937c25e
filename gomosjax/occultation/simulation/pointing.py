"""What the steering mirror and the star tracker report, with the meaning that we assume."""

import numpy as np
from scipy.interpolate import CubicSpline

from gomosjax.occultation.forward_model import Atmosphere
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.readers.layouts import MIRROR_SAMPLES, TRACKER_SAMPLES
from gomosjax.occultation.simulation.scene import Track, traced_levels
from gomosjax.physics.atmosphere.geodesy import local_axes

TRACKER_NM = 630.0
_LAG_URAD, _OFFSET_URAD = 10.0, 100.0


def read_pointing(
    random: np.random.Generator | None, instrument: Instrument, atmosphere: Atmosphere, track: Track
) -> dict[str, np.ndarray]:
    """The mirror lags the star at random, and the tracker sees by how much."""
    earth_km = float(track.geometry.earth_radius_km)
    orbit_km = earth_km + instrument.satellite_altitude_km
    start_km, end_km = (
        np.asarray(km)[:, None] for km in (track.geometry.start_km, track.geometry.end_km)
    )
    phase = (np.arange(MIRROR_SAMPLES) + 0.5) / MIRROR_SAMPLES
    straight_km = start_km + phase * (end_km - start_km)
    level_km, bending_rad = traced_levels(instrument, atmosphere, earth_km, TRACKER_NM)
    angle = np.arcsin((earth_km + straight_km) / orbit_km) + CubicSpline(level_km, bending_rad)(
        straight_km
    )

    # The elevation counts from the geodetic nadir, which is not quite towards the sphere's centre.
    seconds = track.elapsed_s[:, None] + instrument.exposure_s * (phase - 0.5)
    outward, forward, up = (
        CubicSpline(track.elapsed_s, vectors)(seconds)
        for vectors in (*track.satellite_axes, local_axes(*track.satellite[:2])[2])
    )
    sight = np.sin(angle)[..., None] * forward - np.cos(angle)[..., None] * outward
    elevation_rad = np.arccos(-(sight * up).sum(axis=-1))
    lag_urad = np.zeros((2, len(angle), TRACKER_SAMPLES))
    if random is not None:
        lag_urad = random.normal(0, _LAG_URAD, lag_urad.shape)
        error_urad = random.normal(0, instrument.noise.pointing_urad, angle.shape)
        error_urad += random.normal(0, _OFFSET_URAD) - lag_urad[1].reshape(*angle.shape, -1).mean(2)
        elevation_rad += 1e-6 * error_urad
    return {
        "mirror_elevation_angle": np.degrees(elevation_rad),
        "tracking_error_x": lag_urad[0],
        "tracking_error_y": lag_urad[1],
    }
