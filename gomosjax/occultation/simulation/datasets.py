"""Label a simulation: its Level 1b product and its truth."""

import numpy as np
import xarray as xr

from gomosjax._files.conventions import (
    AEROSOL_EXTINCTION,
    NO_REFERENCE_FLAG,
    SCENE_TYPES,
    SUMMARY,
    UNUSABLE_RANGE_FLAG,
    SummaryFlag,
    bit_field,
    enumeration,
    label,
    profile_name,
    quantity,
)
from gomosjax._files.times import to_datetime, to_seconds
from gomosjax.occultation.forward_model import Atmosphere
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.readers.layouts import BACKGROUND_LEVELS
from gomosjax.occultation.readers.level1b import label_level1b
from gomosjax.occultation.simulation.detector import Readout
from gomosjax.occultation.simulation.scene import RAY_NM, Track
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K
from gomosjax.physics.atmosphere.geodesy import solar_zenith_angle_deg

_DARK_DEG, _BRIGHT_DEG = 110.0, 97.0  # solar zenith angles that bound twilight


def _air_cm3(atmosphere: Atmosphere, altitude_km: np.ndarray) -> np.ndarray:
    log_density = np.log(atmosphere.air_density_cm3)
    return np.exp(np.interp(altitude_km, atmosphere.altitude_km, log_density))


def level1b_dataset(
    instrument: Instrument,
    atmosphere: Atmosphere,
    track: Track,
    time: np.datetime64,
    readout: Readout,
    modelled: np.ndarray,
    photometers: np.ndarray,
    pointing: dict[str, np.ndarray],
    shift_nm: float,
) -> xr.Dataset:
    pixel_nm, count = instrument.pixel_nm, track.elapsed_s.size
    junction = instrument.is_unusable(pixel_nm)
    flags = np.where(junction | ~modelled, UNUSABLE_RANGE_FLAG, 0)
    flags |= np.where(readout.reference_electrons > 0, 0, NO_REFERENCE_FLAG)
    seconds, tangent_km = to_seconds(time) + track.elapsed_s, track.tangent[2]
    sun_deg = solar_zenith_angle_deg(seconds, *track.tangent[:2])
    lowest_deg = sun_deg.min()
    scene = (
        "dark" if lowest_deg > _DARK_DEG else "twilight" if lowest_deg > _BRIGHT_DEG else "bright"
    )
    temperature_k = np.interp(tangent_km, atmosphere.altitude_km, atmosphere.temperature_k)
    air_cm3 = _air_cm3(atmosphere, tangent_km)
    background_km = np.arange(float(BACKGROUND_LEVELS))
    places = {
        prefix + name: scale * values
        for prefix, place in (("", track.tangent), ("sensor_", track.satellite))
        for name, scale, values in zip(
            ("latitude", "longitude", "altitude"), (1, 1, 1e3), place, strict=True
        )
    }
    illumination = enumeration((), SCENE_TYPES.index(scene), SCENE_TYPES, "by the Sun's angle")
    return label_level1b(
        labelled={
            "scene_type": illumination,
            SUMMARY: bit_field((), 0, SummaryFlag, "nothing is wrong"),
        },
        datetime_start=to_datetime(seconds - instrument.exposure_s / 2),
        datetime_length=instrument.exposure_s,
        validity=np.zeros(count),
        **places,
        ray_delay=instrument.exposure_s / 2,
        ray_wavelength=RAY_NM,
        wavelength=pixel_nm,
        wavelength_shift=np.full(readout.transmission.shape, shift_nm),
        transmittance=readout.transmission,
        transmittance_uncertainty=readout.uncertainty,
        transmittance_validity=np.tile(flags.astype(np.int32), (count, 1)),
        photometer_wavelength=instrument.photometer_nm,
        photometer_signal=photometers,
        photometer_validity=np.zeros((count, 2), np.int32),
        temperature=temperature_k,
        pressure=air_cm3 * BOLTZMANN_PA_CM3_PER_K * temperature_k,
        number_density=air_cm3,
        background_altitude=1e3 * background_km,
        background_air_density=_air_cm3(atmosphere, background_km),
        solar_zenith_angle=sun_deg,
        reference_spectrum=readout.reference_electrons,
        **pointing,
    )


def truth_dataset(
    atmosphere: Atmosphere,
    infrared_cm3: dict[str, np.ndarray],
    time: np.datetime64,
    latitude_deg: float,
    longitude_deg: float,
) -> xr.Dataset:
    def profile(values: object, units: str, description: str = "true") -> xr.Variable:
        return quantity(["vertical"], np.asarray(values), units, description)

    gases = {**atmosphere.gas_density_cm3, **infrared_cm3}.items()
    variables = {
        "datetime": label((), time.astype("datetime64[ns]"), "of the ray nearest 30 km"),
        "latitude": quantity((), latitude_deg, "degree_north", "of that ray"),
        "longitude": quantity((), longitude_deg, "degree_east", "of that ray"),
        "altitude": profile(1e3 * atmosphere.altitude_km, "m", "levels of the simulation"),
        "temperature": profile(atmosphere.temperature_k, "K"),
        "number_density": profile(atmosphere.air_density_cm3, "molec/cm3", "air"),
        **{profile_name(gas): profile(density, "molec/cm3") for gas, density in gases},
        AEROSOL_EXTINCTION: profile(atmosphere.aerosol_extinction_per_km, "1/km", "at 500 nm"),
    }
    return xr.Dataset(variables).expand_dims("time")
