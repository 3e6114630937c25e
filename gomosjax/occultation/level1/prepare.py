"""From a Level 1b dataset to the checked, padded arrays of a retrieval."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import needs
from gomosjax.occultation.inputs import RAY_BUCKETS, Occultation
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.level1.geolocation import (
    LEAST_RAYS,
    Fallback,
    View,
    is_tracked,
    located_records,
    ordered_records,
)
from gomosjax.occultation.level1.records import Records
from gomosjax.occultation.level1.reference import with_better_reference
from gomosjax.occultation.level1.spectra import Spectra, usable_spectra
from gomosjax.occultation.photometer_correction import BLOCKS
from gomosjax.occultation.recipe import OccultationRecipe
from gomosjax.occultation.spectral_inversion import LEAST_CHANNEL_SIGNAL_TO_NOISE
from gomosjax.physics.atmosphere.background import ALTITUDE_KM
from gomosjax.physics.atmosphere.climatology import typical_gases_cm3
from gomosjax.physics.atmosphere.tropopause import tropopause_altitude_km

_LEAST_PIXELS = 50
_ALIGNMENT_BYTES = 64
_DENSELY_SAMPLED = (112, 224)
"""Beyond so many rays they lie under 1 km and 0.5 km apart, and need fewer steps between them."""


class Prepared(NamedTuple):
    occultation: Occultation
    view: View
    """Its records give the levels, from the lowest upward."""


def _red_photometer(view: View, setting: bool) -> np.ndarray:
    records, samples = view.records, view.instrument.photometer_samples
    absent = np.zeros((len(records), samples - samples % BLOCKS))
    present = "photometer_signal" in records and "photometer_wavelength" in records
    if not present or Fallback.RAY_MOTION in view.fallback or view.instrument.source == "sun":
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


def _aligned_rows(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`values[rows]`, at an address where JAX can use it on a CPU without copying it again."""
    size = rows.size * values.shape[1]
    room = np.empty(size + _ALIGNMENT_BYTES // 8)
    start = -room.ctypes.data % _ALIGNMENT_BYTES // 8
    return values.take(rows, 0, room[start : start + size].reshape(rows.size, -1), "clip")


def check_variables(level1b: xr.Dataset, instrument: Instrument) -> None:
    """Name all that a dataset lacks. Nothing is assumed in the place of GOMOS's geolocation."""
    if instrument.is_gomos and needs.lacking(level1b, needs.GEOLOCATION):
        raise InputError(
            f"{needs.lacking(level1b, needs.OCCULTATION + needs.GEOLOCATION)}. Only GOMOS, which "
            "is the recipe's instrument, needs the times and places: for another one, give an "
            "instrument file with its own `sensor`, and for the Sun start from the recipe solar"
        )
    needs.require(level1b, needs.OCCULTATION)


def _fittable(spectra: Spectra, recipe: OccultationRecipe) -> tuple[np.ndarray, np.ndarray]:
    """The rays that have enough usable pixels, and those of them that hold enough light."""
    fit, least_ratio = recipe.spectral, recipe.rays.least_signal_to_noise
    usable, present = (spectra.weight > 0).sum(axis=1), np.unique(spectra.pixel_nm).size
    found = f"it has {present} channels at {fit.range_nm[0]:g}-{fit.range_nm[1]:g} nm"
    if not recipe.instrument.channels:
        if present < _LEAST_PIXELS:
            raise InputError(
                f"{found}, and a spectrum needs {_LEAST_PIXELS}; if they are separate channels, "
                "list them as `channels` in the instrument's file"
            )
        enough = usable >= _LEAST_PIXELS
        return enough, enough & (spectra.signal_to_noise >= least_ratio)

    # Without priors, a ray needs light in one more channel than it has unknowns: a black channel
    # bounds them on one side only, and an exact fit could not show that it is wrong.
    least = 2 if recipe.joint else len(fit.gases) + fit.aerosol_degree + 2
    if present < least:
        raise InputError(
            f"{found}, and the fit needs {least}; lower spectral.aerosol_degree, or fit fewer gases"
        )
    ratio = spectra.channel_signal_to_noise
    bright = ratio > LEAST_CHANNEL_SIGNAL_TO_NOISE
    lit = (bright.sum(axis=1) >= least) & (np.linalg.norm(bright * ratio, axis=1) >= least_ratio)
    return usable >= least, lit


def _least_air_sigma(view: View, recipe: OccultationRecipe) -> np.float64:
    if view.air_is_unplaced:
        return np.float64(recipe.background.unplaced_air_sigma)
    return np.float64(recipe.background.modelled_air_sigma if Fallback.AIR in view.fallback else 0)


def prepare(level1b: xr.Dataset, recipe: OccultationRecipe) -> Prepared:
    """Choose the rays and pixels of one occultation, or say why it has too few."""
    instrument, tracked = recipe.instrument, is_tracked(level1b, recipe.instrument)
    sun, choose = instrument.source == "sun", located_records if tracked else ordered_records
    located = Records(level1b, choose(level1b, recipe.rays.top_km))
    spectra = usable_spectra(located, recipe)
    enough, lit = _fittable(spectra, recipe)
    reference_share = np.zeros(lit.size)
    if instrument.source == "star" and not instrument.channels:
        spectra, reference_share = with_better_reference(spectra, level1b, recipe)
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
            f"hold no {instrument.source}light": (enough & ~lit).sum(),
        }
        found = ", ".join(f"{number} {cause}" for cause, number in causes.items() if number)
        raise InputError(
            f"only {count} usable spectra, and {LEAST_RAYS} are needed: " + (found or "too short")
        )
    if count > RAY_BUCKETS[-1]:
        raise InputError(f"it has {count} usable spectra; the limit is {RAY_BUCKETS[-1]}")

    if recipe.joint and recipe.joint.channels_nm:
        spectra = spectra.nearest(recipe.joint.channels_nm)

    records = Records(level1b, located.rows[lit])
    view = (View.of if tracked else View.assumed)(records, instrument)
    air, tangent_km = view.air, records.values_in("altitude", "km")
    typical = typical_gases_cm3(view.time, view.place[0], air.background) if recipe.joint else {}
    prior_cm3 = [typical.get(gas, 0 * ALTITUDE_KM) for gas in recipe.spectral.gases if typical]
    setting, share_before = bool(view.elapsed_s[-1] < 0), view.ray_delay_s / view.exposure_s

    size = next(bucket for bucket in RAY_BUCKETS if bucket >= count)
    padded = np.minimum(np.arange(size), count - 1)
    spectrum_rows = np.flatnonzero(lit)[padded]
    occultation = Occultation(
        used=np.arange(size) < count,
        tangent_km=tangent_km[padded],
        elapsed_s=np.abs(view.elapsed_s)[padded],
        sideways_km_s=view.sideways_km_s[padded],
        ray_nm=np.float64(view.ray_nm),
        exposure_s=np.float64(view.exposure_s),
        share_below=np.float64(1 - share_before if setting else share_before),
        earth_radius_km=np.float64(view.earth_km),
        satellite_altitude_km=np.float64(view.orbit_km[view.reference] - view.earth_km),
        pixel_nm=spectra.pixel_nm,
        shift_nm=_aligned_rows(spectra.shift_nm, spectrum_rows),
        transmission=_aligned_rows(spectra.transmission, spectrum_rows),
        weight=_aligned_rows(spectra.weight, spectrum_rows),
        photometer=_red_photometer(view, setting)[padded],
        air_density_cm3=air.background.air_density_cm3,
        temperature_k=air.background.temperature_k,
        tropopause_km=np.float64(tropopause_altitude_km(ALTITUDE_KM, air.background.temperature_k)),
        prior_cm3=np.reshape(prior_cm3, (-1, ALTITUDE_KM.size)),
        least_air_sigma=_least_air_sigma(view, recipe),
        reference_share=reference_share[spectrum_rows],
        subdivisions=np.zeros(3 - np.searchsorted(_DENSELY_SAMPLED, count)),
        field_of_view_km=np.float64(instrument.field_of_view_km) if sun else None,
    )
    return Prepared(occultation, view)
