"""`GOM_TRA_1P`: transmission spectra, as HARP gives them and with all that HARP leaves out."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    MIRROR_ELEVATION,
    SUMMARY,
    TRACKING_ERROR,
    TRANSMITTANCE,
    RecordFlag,
    SummaryFlag,
    bit_field,
    label,
)
from gomosjax._files.times import to_datetime
from gomosjax.occultation.readers.common import POSITIONS, identity
from gomosjax.occultation.readers.envisat import Product, Records
from gomosjax.occultation.readers.layouts import BACKGROUND_LEVELS, RAY_NODES

FULLY_VALID = 3
_TIME, _SPECTRA = ("time",), ("time", "spectral")
_VARIABLES: dict[str, tuple[tuple[str, ...], str, str]] = {
    "datetime_start": (_TIME, "", "start of the exposure"),
    "datetime_length": ((), "s", "length of an exposure"),
    **{name: (_TIME, units, meaning) for name, (_, units, meaning) in POSITIONS.items()},
    "ray_delay": ((), "s", "from start to geolocation"),
    "ray_wavelength": ((), "nm", "of the geolocated ray"),
    "wavelength": (("spectral",), "nm", "nominal centre of the pixel"),
    "wavelength_shift": (_SPECTRA, "nm", "to be added to wavelength"),
    "transmittance": (_SPECTRA, "1", "with dilution and scintillation still in it"),
    "transmittance_uncertainty": (_SPECTRA, "1", "1 sigma"),
    "transmittance_validity": (_SPECTRA, "", "ESA's pcd_spec bits"),
    "photometer_wavelength": (("photometer",), "nm", "centre"),
    "photometer_signal": (("time", "photometer", "sample"), "count", "electrons in each sample"),
    "photometer_validity": (("time", "photometer"), "", "1 if saturated"),
    "temperature": (_TIME, "K", "model, at the ray"),
    "pressure": (_TIME, "Pa", "model, at the ray"),
    "number_density": (_TIME, "molec/cm3", "model air"),
    "background_altitude": (("vertical",), "m", "levels of the model air"),
    "background_air_density": (("vertical",), "molec/cm3", "model air"),
    "solar_zenith_angle": (_TIME, "degree", "at the tangent point"),
    "reference_spectrum": (("spectral",), "count", "electrons"),
    MIRROR_ELEVATION: (("time", "pointing_sample"), "degree", "SFA; its zero is unverified"),
    **{
        f"{TRACKING_ERROR}_{axis}": (
            ("time", "tracker_sample"),
            "urad",
            "SATU; axis and sign unverified",
        )
        for axis in "xy"
    },
}
POINTING_FIELDS = {
    MIRROR_ELEVATION: "sfa_zenith_angle",
    **{f"{TRACKING_ERROR}_{axis}": f"satu_mispointing_angle_{axis}" for axis in "xy"},
}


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
        RecordFlag.BAD_GEOLOCATION: known * (status[3] | status[4]) | geolocation["absent"],
        RecordFlag.STAR_OFF_BAND: known * status[9],
        RecordFlag.NO_REFERENCE_SPECTRUM: summary["no_ref_star"],
    }
    return np.asarray(sum(flag.value * (where != 0) for flag, where in raised.items()))


def _summary_flags(version: int, summary: Records) -> xr.Variable:
    # The codes are those of CODA's definitions.
    uncorrected = (2, 12) if version else (2, 11, 12)
    raised = {
        SummaryFlag.FEW_REFERENCE_SPECTRA: summary["no_ref_star_comp"] == 1,
        SummaryFlag.REFERENCE_FROM_DATABASE: summary["ref_star_db"] == 1,
        SummaryFlag.NO_SOUND_DARK_CORRECTION: summary["dark_charge_info"] in uncorrected,
        SummaryFlag.SECOND_HALF_OF_TANGENT_OCCULTATION: summary["lev0_id"] == 2,
        SummaryFlag.MODELLED_AIR: summary["atm_type"] >= 200,
    }
    flags = sum(flag.value for flag, is_raised in raised.items() if is_raised)
    return bit_field((), flags, SummaryFlag, "from the product's summary of its quality")


def _tangent_temperature_k(geolocation: Records) -> np.ndarray:
    # The lowest node, since it is not known whether the file's own index counts from 0 or 1.
    in_use = np.arange(RAY_NODES) < geolocation["num_nodes_rt"][:, None]
    lowest = np.where(in_use, geolocation["alt_rt"], np.inf).argmin(axis=1)
    return np.where(in_use[:, 0], geolocation["temp_rt"][np.arange(lowest.size), lowest], np.nan)


def _background(product: Product) -> dict[str, np.ndarray]:
    if not product.has("TRA_REF_ATM_DENS_PROFILE"):
        return {}
    profile = product.record("TRA_REF_ATM_DENS_PROFILE")
    level = np.arange(BACKGROUND_LEVELS)
    in_use = np.where(level < profile["ref_atm_size"], 1.0, np.nan)
    return {
        "background_altitude": in_use * (profile["first_alt"] + level * profile["alt_step"]),
        "background_air_density": in_use * profile["ref_profile"],
    }


def _pointing(product: Product, seconds: np.ndarray) -> dict[str, np.ndarray]:
    """NaN for a record without any. Format version 0 has raw counts, whose decoding is unknown."""
    if not product.version or not product.has("TRA_SATU_AND_SFA_DATA"):
        return {}
    try:
        pointing = product.records_at("TRA_SATU_AND_SFA_DATA", seconds)
    except InputError:  # the spectra are of use without it
        return {}
    filled = np.where(pointing["quality_flag"] == 0, 1.0, np.nan)[:, None]
    return {name: filled * pointing[field] for name, field in POINTING_FIELDS.items()}


def label_level1b(
    validity: np.ndarray, labelled: Mapping[str, xr.Variable], **values: ArrayLike
) -> xr.Dataset:
    """Give the arrays of one occultation their names, dimensions and units."""
    variables = {
        "index": label(_TIME, np.arange(validity.size, dtype=np.int32), "record number"),
        "validity": bit_field(_TIME, validity, RecordFlag, "state of the record"),
    }
    for key, array in values.items():
        dims, units, description = _VARIABLES[key]
        attrs = {"units": units} if units else {}
        name = key.replace("transmittance", TRANSMITTANCE)
        variables[name] = label(dims, array, description, **attrs)
    return xr.Dataset({**variables, **labelled})


def narrowed(product: Product, range_nm: tuple[float, float]) -> Product:
    """With the fewest adjacent pixels that hold all those in a range."""
    nominal_nm = product.record("TRA_NOM_WAV_ASSIGNMENT")["nom_wl"]
    inside = np.flatnonzero((nominal_nm >= range_nm[0]) & (nominal_nm <= range_nm[1]))
    return replace(product, pixels=range(inside[0], inside[-1] + 1)) if inside.size else product


def read_level1b(product: Product, pointing: bool = True) -> xr.Dataset:
    spectra = product.records("TRA_TRANSMISSION")
    auxiliary = product.records_at("TRA_AUXILIARY_DATA", spectra["dsr_time"])
    geolocation = product.records_at("TRA_GEOLOCATION", spectra["dsr_time"])
    summary = product.record("TRA_SUMMARY_QUALITY")
    occultation = product.record("TRA_OCCULTATION_DATA")
    optional = _background(product) | (_pointing(product, spectra["dsr_time"]) if pointing else {})
    if product.version:
        optional["solar_zenith_angle"] = geolocation["sun_zenith_angle_tangent"]
    if product.has("TRA_REF_STAR_SPECTRUM"):
        optional["reference_spectrum"] = product.record("TRA_REF_STAR_SPECTRUM")["ref_star_spec"]
    with np.errstate(invalid="ignore"):  # a negative variance gives NaN
        uncertainty = np.sqrt(spectra["cov"], out=spectra["cov"])
    return label_level1b(
        labelled=identity(product, summary) | {SUMMARY: _summary_flags(product.version, summary)},
        datetime_start=to_datetime(spectra["dsr_time"]),
        datetime_length=product.header.integer("SAMP_DURATION") / 1000,
        validity=_record_flags(product.version, summary, spectra, auxiliary, geolocation),
        # Of each pair, the first is at the start of the exposure and the second goes with the ray.
        **{name: geolocation[field][:, 1] for name, (field, *_) in POSITIONS.items()},
        ray_delay=occultation["time_shift_rt"],
        ray_wavelength=occultation["ref_wav_rt"],
        wavelength=product.record("TRA_NOM_WAV_ASSIGNMENT")["nom_wl"],
        wavelength_shift=auxiliary["spec_shift" if product.version else "wl_assign"],
        transmittance=spectra["trans_spectra"],
        transmittance_uncertainty=uncertainty,
        transmittance_validity=spectra["pcd_spec"],
        photometer_wavelength=occultation["fp_cen_wl"],
        photometer_signal=np.stack([spectra["fp1_data"], spectra["fp2_data"]], axis=1),
        photometer_validity=spectra["pcd_fp"] & 1,
        temperature=_tangent_temperature_k(geolocation),
        pressure=geolocation["atm_press"],
        number_density=geolocation["air_density"],
        **optional,
    )
