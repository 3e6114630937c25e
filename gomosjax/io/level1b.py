"""`GOM_TRA_1P`: transmission spectra, as HARP gives them and with all that HARP leaves out."""

import numpy as np
import xarray as xr

from gomosjax.conventions import TRANSMITTANCE, RecordFlag, bit_field, label, quantity, to_datetime
from gomosjax.io.envisat import Product, Records
from gomosjax.io.gomos_common import POSITIONS, identity, positions
from gomosjax.io.layouts import BACKGROUND_LEVELS, RAY_NODES

FULLY_VALID = 3
_TIME, _SPECTRA = ("time",), ("time", "spectral")


def _record_flags(
    version: int, summary: Records, spectra: Records, auxiliary: Records, geolocation: Records
) -> np.ndarray:
    status = auxiliary["pcd"].T
    known = version > 0  # of the status words, v0 documents only the first
    raised = {
        RecordFlag.EMPTY: spectra["quality_flag"]
        | auxiliary["attach_flag"]
        | geolocation["attach_flag"],
        RecordFlag.INVALID: (status[0] != FULLY_VALID)
        | known & (status[2] > 1)
        | summary["no_valid"],
        RecordFlag.BAD_GEOLOCATION: known * (status[3] | status[4]),
        RecordFlag.STAR_OFF_BAND: known * status[9],
        RecordFlag.NO_REFERENCE_SPECTRUM: summary["no_ref_star"],
    }
    return np.asarray(sum(flag.value * (where != 0) for flag, where in raised.items()))


def _tangent_temperature_k(geolocation: Records) -> np.ndarray:
    # The lowest node, since it is not known whether the file's own index counts from 0 or 1.
    in_use = np.arange(RAY_NODES) < geolocation["num_nodes_rt"][:, None]
    lowest = np.where(in_use, geolocation["alt_rt"], np.inf).argmin(axis=1)
    return np.where(in_use[:, 0], geolocation["temp_rt"][np.arange(lowest.size), lowest], np.nan)


def _background(product: Product) -> dict[str, xr.Variable]:
    if not product.has("TRA_REF_ATM_DENS_PROFILE"):
        return {}
    profile = product.record("TRA_REF_ATM_DENS_PROFILE")
    level = np.arange(BACKGROUND_LEVELS)
    in_use = np.where(level < profile["ref_atm_size"], 1.0, np.nan)
    altitude_m = in_use * (profile["first_alt"] + level * profile["alt_step"])
    return {
        "background_altitude": quantity(["vertical"], altitude_m, "m", "levels of the model air"),
        "background_air_density": quantity(
            ["vertical"], in_use * profile["ref_profile"], "molec/cm3", "model air"
        ),
    }


def read_level1b(product: Product) -> xr.Dataset:
    spectra = product.records("TRA_TRANSMISSION")
    count = spectra["dsr_time"].size
    auxiliary = product.records("TRA_AUXILIARY_DATA", count)
    geolocation = product.records("TRA_GEOLOCATION", count)
    summary = product.record("TRA_SUMMARY_QUALITY")
    occultation = product.record("TRA_OCCULTATION_DATA")
    # Of each pair, the first is at the start of the exposure and the second goes with the ray.
    traced = {field: geolocation[field][:, 1] for field, *_ in POSITIONS.values()}
    flags = _record_flags(product.version, summary, spectra, auxiliary, geolocation)
    variance = np.where(spectra["cov"] >= 0, spectra["cov"], np.nan)
    shift_nm = auxiliary["spec_shift" if product.version else "wl_assign"]
    nominal_nm = product.record("TRA_NOM_WAV_ASSIGNMENT")["nom_wl"]
    photometers = np.stack([spectra["fp1_data"], spectra["fp2_data"]], axis=1)
    exposure_s = product.header.integer("SAMP_DURATION") / 1000
    variables = {
        "datetime_start": label(_TIME, to_datetime(spectra["dsr_time"]), "start of the exposure"),
        "datetime_length": quantity((), exposure_s, "s", "length of an exposure"),
        "index": label(_TIME, np.arange(count, dtype=np.int32), "record number"),
        "validity": bit_field(_TIME, flags, RecordFlag, "state of the record"),
        **identity(product, summary),
        **positions(traced, _TIME),
        "ray_delay": quantity((), occultation["time_shift_rt"], "s", "from start to geolocation"),
        "ray_wavelength": quantity((), occultation["ref_wav_rt"], "nm", "of the geolocated ray"),
        "wavelength": quantity(["spectral"], nominal_nm, "nm", "nominal centre of the pixel"),
        "wavelength_shift": quantity(_SPECTRA, shift_nm, "nm", "to be added to wavelength"),
        TRANSMITTANCE: quantity(
            _SPECTRA, spectra["trans_spectra"], "1", "with dilution and scintillation still in it"
        ),
        f"{TRANSMITTANCE}_uncertainty": quantity(_SPECTRA, np.sqrt(variance), "1", "1 sigma"),
        f"{TRANSMITTANCE}_validity": label(_SPECTRA, spectra["pcd_spec"], "ESA's pcd_spec bits"),
        "photometer_wavelength": quantity(["photometer"], occultation["fp_cen_wl"], "nm", "centre"),
        "photometer_signal": quantity(
            ["time", "photometer", "sample"], photometers, "count", "electrons in each sample"
        ),
        "photometer_validity": label(
            ["time", "photometer"], spectra["pcd_fp"] & 1, "1 if saturated"
        ),
        "temperature": quantity(
            _TIME, _tangent_temperature_k(geolocation), "K", "model, at the ray"
        ),
        "pressure": quantity(_TIME, geolocation["atm_press"], "Pa", "model, at the ray"),
        "number_density": quantity(_TIME, geolocation["air_density"], "molec/cm3", "model air"),
        **_background(product),
    }
    if product.version:
        variables["solar_zenith_angle"] = quantity(
            _TIME, geolocation["sun_zenith_angle_tangent"], "degree", "at the tangent point"
        )
    if product.has("TRA_REF_STAR_SPECTRUM"):
        star = product.record("TRA_REF_STAR_SPECTRUM")["ref_star_spec"]
        variables["reference_spectrum"] = quantity(["spectral"], star, "count", "electrons")
    return xr.Dataset(variables)
