"""Write a simulated occultation as `GOM_TRA_1P`, with the fields that `read_level1b` takes."""

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import TRANSMITTANCE
from gomosjax._files.times import to_seconds
from gomosjax.occultation.readers.common import POSITIONS
from gomosjax.occultation.readers.envisat_writer import Occultation, encode_product
from gomosjax.occultation.readers.layouts import PHOTOMETER_SAMPLES, PIXELS
from gomosjax.occultation.readers.level1b import FULLY_VALID, POINTING_FIELDS

_CCD_PIXELS = (450, 966, 420, 500)


def _facts(level1b: xr.Dataset) -> Occultation:
    start, stop = level1b.datetime_start.values[[0, -1]].astype("datetime64[us]").tolist()
    return Occultation(
        start,
        stop,
        float(level1b.datetime_length),
        level1b.sizes["time"],
        int(level1b.orbit_index),
        int(level1b.star_id),
        float(level1b.star_magnitude),
        float(level1b.star_temperature),
    )


def _with_start(traced: np.ndarray, field: str, delay_share: float) -> np.ndarray:
    """Pair each position with that at the start of its exposure."""
    start = traced - delay_share * np.gradient(
        np.unwrap(traced, period=360) if "long" in field else traced
    )
    return np.stack([start, traced], axis=1)


def encode_level1b(level1b: xr.Dataset, version: int = 2) -> bytes:
    expected = {"spectral": PIXELS, "sample": PHOTOMETER_SAMPLES}
    if (
        "reference_spectrum" not in level1b
        or any(level1b.sizes.get(dim) != size for dim, size in expected.items())
        or level1b.star_id.ndim
    ):
        raise InputError("only one whole occultation from `simulate` can be written as N1")
    value = {str(name): variable.values for name, variable in level1b.variables.items()}
    time = {"dsr_time": to_seconds(value["datetime_start"])}
    share = float(value["ray_delay"] / value["datetime_length"])
    status = np.zeros((level1b.sizes["time"], 16))
    status[:, 0] = np.where(value["validity"] == 0, FULLY_VALID, 0)
    levels_m = value["background_altitude"]
    pointing = {field: value[name] for name, field in POINTING_FIELDS.items() if name in value}
    sets = {
        "TRA_SUMMARY_QUALITY": dict.fromkeys(("obs_illum_cond", "limb_flag"), value["scene_type"]),
        "TRA_OCCULTATION_DATA": {
            "num_points": np.array(_CCD_PIXELS),
            "num_fp": np.array(PHOTOMETER_SAMPLES),
            "fp_cen_wl": value["photometer_wavelength"],
            "time_shift_rt": value["ray_delay"],
            "ref_wav_rt": value["ray_wavelength"],
        },
        "TRA_NOM_WAV_ASSIGNMENT": {"nom_wl": value["wavelength"]},
        "TRA_REF_STAR_SPECTRUM": {"ref_star_spec": value["reference_spectrum"]},
        "TRA_REF_ATM_DENS_PROFILE": {
            "ref_atm_size": np.isfinite(levels_m).sum(),
            "first_alt": levels_m[0],
            "alt_step": levels_m[1] - levels_m[0],
            "ref_profile": value["background_air_density"],
        },
        "TRA_TRANSMISSION": {
            **time,
            "trans_spectra": value[TRANSMITTANCE],
            "cov": value[f"{TRANSMITTANCE}_uncertainty"] ** 2,
            "fp1_data": value["photometer_signal"][:, 0],
            "fp2_data": value["photometer_signal"][:, 1],
            "pcd_spec": value[f"{TRANSMITTANCE}_validity"],
            "pcd_fp": value["photometer_validity"],
        },
        "TRA_SATU_AND_SFA_DATA": {**time, **(pointing or {"quality_flag": np.array(-1)})},
        "TRA_AUXILIARY_DATA": {
            **time,
            **dict.fromkeys(("spec_shift", "wl_assign"), value["wavelength_shift"]),
            "pcd": status,
        },
        "TRA_GEOLOCATION": {
            **time,
            **{f: _with_start(value[name], f, share) for name, (f, *_) in POSITIONS.items()},
            "num_nodes_rt": np.array(1),
            "alt_rt": value["altitude"][:, None],
            "temp_rt": value["temperature"][:, None],
            "air_density": value["number_density"],
            "atm_press": value["pressure"],
            "sun_zenith_angle_tangent": value["solar_zenith_angle"],
        },
    }
    return encode_product("GOM_TRA_1P", version, _facts(level1b), sets)
