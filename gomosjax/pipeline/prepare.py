"""From a Level 1b dataset to the checked, padded arrays of a retrieval."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax.atmosphere.background import ALTITUDE_KM
from gomosjax.atmosphere.climatology import typical_gases_cm3
from gomosjax.atmosphere.geodesy import curvature_radius_km, local_axes, surface_position_km
from gomosjax.atmosphere.tropopause import tropopause_altitude_km
from gomosjax.conventions import REFERENCE_ALTITUDE_M, to_seconds, values_in
from gomosjax.errors import InputError
from gomosjax.pipeline.background import Air, air_of
from gomosjax.pipeline.spectra import usable_spectra
from gomosjax.records.occultations import LONGEST_GAP_S, Records
from gomosjax.retrievals.inputs import RAY_BUCKETS, Occultation
from gomosjax.retrievals.photometer import BLOCKS
from gomosjax.retrievals.recipe import Recipe

LEAST_RAYS = 8
MOST_JOINT_RAYS = 256  # its matrices grow as the square
_LEAST_PIXELS = 50
_LEAST_STEP_KM = 0.01
_FASTEST_KM_S = 5.0  # of a tangent point's fall, seen from a low orbit
_DEFAULT_RAY_NM = 500.0
_ALIGNMENT_BYTES = 64


class Prepared(NamedTuple):
    occultation: Occultation
    records: Records
    """The measurements that give the levels, from the lowest upward."""
    air: Air
    reference: int
    """The level whose time and place stand for the profile."""


def _located_records(level1b: xr.Dataset, top_km: float) -> np.ndarray:
    """The unflagged records under the top whose place makes sense, from the lowest upward."""
    seconds, altitude_km = (
        to_seconds(level1b.variables["datetime_start"].values),
        values_in(level1b, "altitude", "km"),
    )
    usable = np.isfinite(seconds) & (altitude_km > 0) & (altitude_km <= top_km)
    if "validity" in level1b:
        usable &= level1b.variables["validity"].values == 0
    for name, most in (("latitude", 90), ("longitude", 360)):
        for prefix in ("", "sensor_"):
            usable &= np.abs(values_in(level1b, prefix + name, "degree")) <= most
    usable &= np.abs(values_in(level1b, "sensor_altitude", "km") - 1100) < 900
    rows = np.flatnonzero(usable)
    rows = rows[np.argsort(seconds[rows], kind="stable")]
    if rows.size < 2:
        return rows
    rows = rows[::-1] if np.median(np.diff(altitude_km[rows])) < 0 else rows

    # Keep the longest chain in which the ray climbs at a possible speed. That drops a record
    # with a wrong time or altitude, and the return leg of a star that sets and rises again.
    altitude_km, seconds = altitude_km[rows], seconds[rows]

    def possible(rise_km: np.ndarray, wait_s: np.ndarray) -> np.ndarray:
        slow_enough = rise_km <= _FASTEST_KM_S * np.abs(wait_s)
        return (rise_km >= _LEAST_STEP_KM) & slow_enough & (np.abs(wait_s) < LONGEST_GAP_S)

    if possible(np.diff(altitude_km), np.diff(seconds)).all():
        return rows
    length, previous = np.ones(rows.size, int), np.full(rows.size, -1)
    for row in range(1, rows.size):
        follows = possible(altitude_km[row] - altitude_km[:row], seconds[row] - seconds[:row])
        if follows.any():
            previous[row] = np.argmax(follows * length[:row])
            length[row] = length[previous[row]] + 1
    chain = [int(length.argmax())]
    while previous[chain[-1]] >= 0:
        chain.append(previous[chain[-1]])
    return rows[chain[::-1]]


def _viewing(
    records: Records, seconds: np.ndarray, reference: int
) -> tuple[float, float, np.ndarray]:
    """The Earth's curvature radius, the satellite's height above it, and the sideways speed."""

    def both(name: str, units: str) -> np.ndarray:
        return np.array([records.values_in(prefix + name, units) for prefix in ("", "sensor_")])

    place, altitude_km = (
        (both("latitude", "degree"), both("longitude", "degree")),
        both("altitude", "km"),
    )
    axes = local_axes(*place)
    tangent_km, satellite_km = surface_position_km(*place) + altitude_km[..., None] * axes[2]
    east, north, up = axes[:, 0]
    sight_km = tangent_km - satellite_km
    across = np.cross(up, sight_km)
    range_km = np.linalg.norm(across, axis=1)
    if (range_km < 500).any():
        raise InputError(
            "its geolocation is not that of a limb view: the satellite is over the ray"
        )
    azimuth = np.arctan2(
        sight_km[reference] @ east[reference], sight_km[reference] @ north[reference]
    )
    earth_km = curvature_radius_km(place[0][0, reference], np.degrees(azimuth))
    centre_km = tangent_km[reference] - (earth_km + altitude_km[0, reference]) * up[reference]
    height_km = float(np.linalg.norm(satellite_km[reference] - centre_km)) - earth_km
    velocity_km_s = np.gradient(tangent_km, seconds, axis=0)
    return earth_km, height_km, np.abs((velocity_km_s * across).sum(axis=1)) / range_km


def _red_photometer(records: Records, samples: int, setting: bool) -> np.ndarray:
    absent = np.zeros((len(records), samples - samples % BLOCKS))
    if "photometer_signal" not in records or "photometer_wavelength" not in records:
        return absent
    red = int(np.argmax(records.values_in("photometer_wavelength", "nm")))
    signal = records["photometer_signal"][:, red].astype(float, copy=False)
    if signal.shape != absent.shape:
        raise InputError(
            f"it has {signal.shape[1]} photometer samples an exposure, not {absent.shape[1]}"
        )
    valid = (np.abs(signal) < 1e12).all(axis=1)
    if "photometer_validity" in records:
        valid &= records["photometer_validity"][:, red] == 0
    return np.where(valid[:, None], signal[:, ::-1] if setting else signal, 0.0)


def _setting(
    records: Records, name: str, units: str, default: float, bounds: tuple[float, float]
) -> float:
    value = float(records.values_in(name, units)) if name in records else np.nan
    if np.isnan(value):
        return default
    if not bounds[0] <= value <= bounds[1]:
        raise InputError(f"{name} is {value:g} {units}, outside {bounds[0]:g} to {bounds[1]:g}")
    return value


def _aligned_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, at an address where JAX can use it on a CPU without copying it again."""
    size = rows.size * values.shape[1]
    room = np.empty(size + _ALIGNMENT_BYTES // 8)
    start = -room.ctypes.data % _ALIGNMENT_BYTES // 8
    return values.take(rows, 0, room[start : start + size].reshape(rows.size, -1), "clip")


def prepare(level1b: xr.Dataset, recipe: Recipe) -> Prepared:
    """Choose the rays and pixels of one occultation, or say why it has too few."""
    located = Records(level1b, _located_records(level1b, recipe.rays.top_km))
    spectra = usable_spectra(located, recipe)
    enough = (spectra.weight > 0).sum(axis=1) >= _LEAST_PIXELS
    lit = enough & (spectra.signal_to_noise >= recipe.rays.least_signal_to_noise)
    count = int(lit.sum())
    if count < LEAST_RAYS:
        flagged = np.count_nonzero(level1b.validity) if "validity" in level1b else 0
        causes = {
            "are flagged as empty or invalid": flagged,
            f"lie above {recipe.rays.top_km:g} km or have no sound geolocation": level1b.sizes[
                "time"
            ]
            - flagged
            - lit.size,
            "have transmissions or variances that are NaN, zero or flagged": (~enough).sum(),
            "hold no starlight": (enough & ~lit).sum(),
        }
        found = ", ".join(f"{number} {cause}" for cause, number in causes.items() if number)
        raise InputError(
            f"only {count} usable spectra, and {LEAST_RAYS} are needed: " + (found or "too short")
        )
    if count > RAY_BUCKETS[-1]:
        raise InputError(f"it has {count} usable spectra; the limit is {RAY_BUCKETS[-1]}")

    if recipe.joint and count > MOST_JOINT_RAYS:
        raise InputError(
            f"it has {count} usable spectra; the limit of a joint fit is {MOST_JOINT_RAYS}"
        )
    if recipe.joint and recipe.joint.channels_nm:
        spectra = spectra.nearest(recipe.joint.channels_nm)

    records = Records(level1b, located.rows[lit])
    seconds, tangent_km = to_seconds(records["datetime_start"]), records.values_in("altitude", "km")
    reference = int(np.abs(tangent_km - REFERENCE_ALTITUDE_M / 1e3).argmin())
    place = [records.values_in(name, "degree")[reference] for name in ("latitude", "longitude")]
    time = records["datetime_start"][reference]
    air = air_of(records, time, *place)
    typical = typical_gases_cm3(time, place[0], air.background) if recipe.joint else {}
    prior_cm3 = [typical.get(gas, 0 * ALTITUDE_KM) for gas in recipe.spectral.gases if typical]
    earth_km, satellite_km, sideways_km_s = _viewing(records, seconds, reference)
    setting = bool(seconds[0] > seconds[-1])
    exposure_s = _setting(records, "datetime_length", "s", recipe.instrument.exposure_s, (0.01, 1))
    share_before = _setting(records, "ray_delay", "s", exposure_s / 2, (0, exposure_s)) / exposure_s

    size = next(bucket for bucket in RAY_BUCKETS if bucket >= count)
    padded = np.minimum(np.arange(size), count - 1)
    spectrum_rows = np.flatnonzero(lit)[padded]
    occultation = Occultation(
        used=np.arange(size) < count,
        tangent_km=tangent_km[padded],
        elapsed_s=np.abs(seconds - seconds[0])[padded],
        sideways_km_s=sideways_km_s[padded],
        ray_nm=np.float64(_setting(records, "ray_wavelength", "nm", _DEFAULT_RAY_NM, (240, 1000))),
        exposure_s=np.float64(exposure_s),
        share_below=np.float64(1 - share_before if setting else share_before),
        earth_radius_km=np.float64(earth_km),
        satellite_altitude_km=np.float64(satellite_km),
        pixel_nm=spectra.pixel_nm,
        shift_nm=_aligned_rows(spectra.shift_nm, spectrum_rows),
        transmission=_aligned_rows(spectra.transmission, spectrum_rows),
        weight=_aligned_rows(spectra.weight, spectrum_rows),
        photometer=_red_photometer(records, recipe.instrument.photometer_samples, setting)[padded],
        air_density_cm3=air.background.air_density_cm3,
        temperature_k=air.background.temperature_k,
        tropopause_km=np.float64(tropopause_altitude_km(ALTITUDE_KM, air.background.temperature_k)),
        prior_cm3=np.reshape(prior_cm3, (-1, ALTITUDE_KM.size)),
    )
    return Prepared(occultation, records, air, reference)
