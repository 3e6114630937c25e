"""`GOM_NL__2P` and `GOM_EXT_2P`: ESA's profiles and fitted spectra, as one row that runs upward."""

import numpy as np
import xarray as xr

from gomosjax._files.conventions import (
    AEROSOL_EXTINCTION,
    FITTED_TRANSMITTANCE,
    TRANSMITTANCE,
    label,
    quantity,
)
from gomosjax._files.times import to_datetime
from gomosjax.occultation.readers.common import identity, positions
from gomosjax.occultation.readers.envisat import Product, Records
from gomosjax.occultation.readers.layouts import LEVEL2_GASES
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K

_LEVELS, _SPECTRA = ("vertical",), ("vertical", "spectral")
_EMPTY_RECORD = 256  # added to ESA's one-byte flag
_NO_RELATIVE_ERROR = 65535
_NO_LOG_ERROR = 6554
_FLAGGED_FAST_SAMPLE = 65000
_VALIDITY = f"0 if good; else ESA's flag, plus {_EMPTY_RECORD} for an empty record"


def relative_error(code: np.ndarray, value: np.ndarray) -> np.ndarray:
    """Decode an error bar that is stored in tenths of a per cent."""
    return np.where(code == _NO_RELATIVE_ERROR, np.nan, 0.001 * code) * np.abs(_finite(value))


def logarithmic_error(code: np.ndarray, gas: str) -> np.ndarray:
    """Decode an error bar of IPF 6."""
    # The public descriptions give H2O the step 0.05 or 0.005. A code of 1000 would mean 1e50
    # or 1e5 per cm3, so on either side of it only one reading is physical.
    step = np.where((gas == "H2O") & (code < 1000), 0.05, 0.005)
    return 10 ** np.where(code >= _NO_LOG_ERROR, np.nan, step * code)


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


def _filled(records: Records, field: str) -> np.ndarray:
    return np.where(records["quality_flag"] == 0, _finite(records[field]).T, np.nan).T


def _validity(records: Records, flag: np.ndarray) -> xr.Variable:
    empty = (records["quality_flag"] != 0) | records.get("absent", False)
    return label(_LEVELS, (flag + _EMPTY_RECORD * empty).astype(np.int16), _VALIDITY)


def _gas(
    product: Product, gas: str, local: Records, slant: Records | None
) -> dict[str, xr.Variable]:
    field, name = gas.lower(), f"{gas}_number_density"
    density, code = _filled(local, field), local[f"{field}_std"]
    error = logarithmic_error(code, gas) if product.version == 2 else relative_error(code, density)
    coding = "1 sigma"
    if gas == "H2O":
        coding += "; in IPF 6, codes under 1000 are read with the step 0.05, others with 0.005"
    variables = {
        name: quantity(_LEVELS, density, "molec/cm3", f"{gas} density"),
        f"{name}_uncertainty": quantity(_LEVELS, error + 0 * density, "molec/cm3", coding),
        f"{name}_validity": _validity(local, local["pcd"][:, LEVEL2_GASES.index(gas)]),
    }
    if product.version:
        resolution = _filled(local, f"{field}_vert_res")
        variables[f"{name}_vertical_resolution"] = quantity(_LEVELS, resolution, "m", "ESA's")
    if slant is not None:
        name, column = f"{gas}_slant_column_number_density", _filled(slant, field)
        error = relative_error(slant[f"{field}_std"], column)
        variables[name] = quantity(_LEVELS, column, "molec/cm2", f"{gas} line density")
        variables[f"{name}_validity"] = _validity(slant, slant["pcd"][:, LEVEL2_GASES.index(gas)])
        variables[f"{name}_uncertainty"] = quantity(
            _LEVELS,
            error if product.version < 2 else np.full_like(error, np.nan),
            "molec/cm2",
            "1 sigma; NaN for IPF 6, whose codes ESA says cannot be decoded",
        )
    return variables


def _aerosol(aerosol: Records) -> dict[str, xr.Variable]:
    extinction = _filled(aerosol, "local_ext")
    error = relative_error(aerosol["local_ext_std"], extinction)
    return {
        AEROSOL_EXTINCTION: quantity(_LEVELS, extinction, "1/km", "at 500 nm"),
        f"{AEROSOL_EXTINCTION}_uncertainty": quantity(_LEVELS, error, "1/km", "1 sigma"),
        f"{AEROSOL_EXTINCTION}_validity": _validity(
            aerosol, aerosol["pcd"][:, 0] | aerosol["pcd"][:, 5]
        ),
    }


def _high_resolution_temperature(product: Product) -> dict[str, xr.Variable]:
    data_set = "NL_HIGH_RES_TEMPERATURE" if product.version else "NL_TURBULENCE"
    if not product.has(data_set):
        return {}
    fast = product.records(data_set)
    temperature_k = _filled(fast, "high_res_temp" if product.version else "temp_prof")
    if product.version:
        flagged = fast["err_high_res_temp"] >= _FLAGGED_FAST_SAMPLE
        error_k = np.where(
            flagged, np.nan, relative_error(fast["err_high_res_temp"], temperature_k)
        )
    else:
        flagged, error_k = fast["pcd"] != 0, np.full_like(temperature_k, np.nan)
    flagged |= ~(temperature_k > 0)
    dims, name = ["fast_level"], "high_resolution_temperature"
    return {
        "high_resolution_altitude": quantity(
            dims, _filled(fast, "tangent_alt").ravel(), "m", "at 40 Hz"
        ),
        name: quantity(dims, temperature_k.ravel(), "K", "from the delay between the photometers"),
        f"{name}_uncertainty": quantity(dims, error_k.ravel(), "K", "1 sigma"),
        f"{name}_validity": label(dims, flagged.ravel().astype(np.int16), "0 if good"),
    }


def _as_row(
    product: Product, summary: Records, geolocation: Records, variables: dict[str, xr.Variable]
) -> xr.Dataset:
    time = to_datetime(geolocation["dsr_time"])
    row = {
        "datetime": label((), time[time.size // 2], "middle measurement"),
        "datetime_start": label((), time[0], "first measurement"),
        "datetime_stop": label((), time[-1], "last measurement"),
        **identity(product, summary),
        **positions(geolocation, _LEVELS),
        "pressure": quantity(_LEVELS, geolocation["tangent_atm_p"], "Pa", "model"),
        **variables,
    }
    if "obliquity" in summary:
        row["obliquity"] = quantity((), summary["obliquity"], "degree", "at 35 km; 0 is vertical")
    dataset = xr.Dataset(row)
    if np.nansum(np.diff(geolocation["tangent_alt"]).clip(-1, 1)) <= 0:
        upward = {dim: slice(None, None, -1) for dim in ("vertical", "fast_level")}
        dataset = dataset.isel(upward, missing_dims="ignore")
    return dataset.expand_dims("time")


def read_profiles(product: Product) -> xr.Dataset:
    local = product.records("NL_LOCAL_SPECIES_DENSITY")
    seconds = local["dsr_time"]
    geolocation = product.records_at("NL_GEOLOCATION", seconds)
    slant, aerosol, accuracy = (
        product.records_at(name, seconds) if product.has(name) else None
        for name in ("NL_TANGENT_LINE_DENSITY", "NL_AEROSOLS", "NL_ACCURACY_ESTIMATION")
    )
    variables: dict[str, xr.Variable] = {}
    for gas in LEVEL2_GASES:
        # IPF 6 retrieves neither air nor OClO; the model's air is of more use in any version.
        if gas != "air" and (gas != "OClO" or product.version < 2):
            variables |= _gas(product, gas, local, slant)
    temperature_k = np.where(
        geolocation["tangent_temp"] > 0, _finite(geolocation["tangent_temp"]), np.nan
    )
    ideal_gas_cm3 = _finite(geolocation["tangent_atm_p"]) / (BOLTZMANN_PA_CM3_PER_K * temperature_k)
    air_cm3 = geolocation.get("tangent_density", ideal_gas_cm3)
    variables["temperature"] = quantity(_LEVELS, temperature_k, "K", "model")
    variables["number_density"] = quantity(_LEVELS, air_cm3, "molec/cm3", "model air")
    if product.version:
        angle = geolocation["sun_zenith_tangent"]
        variables["solar_zenith_angle"] = quantity(_LEVELS, angle, "degree", "at the tangent point")
    if slant is not None:
        variables["iterations"] = label(_LEVELS, slant["num_iter"], "of the spectral fit")
    if aerosol is not None:
        variables |= _aerosol(aerosol)
    if accuracy is not None:
        variables["chi_square"] = quantity(
            _LEVELS, accuracy["chi_flag"], "1", "of the spectral fit"
        )
    variables |= _high_resolution_temperature(product)
    return _as_row(product, product.record("NL_SUMMARY_QUALITY"), geolocation, variables)


def read_fitted_spectra(product: Product) -> xr.Dataset:
    spectra = product.records("EXT_MDS")
    geolocation = product.records_at("EXT_ADS", spectra["dsr_time"])
    nominal_nm = product.record("EXT_NOM_WAV_ASSIGNMENT")["nom_wl"]
    # Listed as unsigned, but no correction is 33 nm or more: those are negative ones.
    shift_nm = 1e-3 * np.rint(1e3 * np.nan_to_num(geolocation["spec_grid"])).astype(int).astype(
        np.int16
    )
    variables = {
        "temperature": quantity(_LEVELS, geolocation["tangent_atm_temp"], "K", "model"),
        "wavelength": quantity(["spectral"], nominal_nm, "nm", "nominal centre of the pixel"),
        "wavelength_shift": quantity(_SPECTRA, shift_nm, "nm", "to be added to wavelength"),
        TRANSMITTANCE: quantity(
            _SPECTRA, _filled(spectra, "trans"), "1", "without dilution and scintillation"
        ),
        FITTED_TRANSMITTANCE: quantity(_SPECTRA, _filled(spectra, "trans_model"), "1", "ESA's fit"),
    }
    if product.version:
        variance = _filled(spectra, "covar_func")
        error = np.sqrt(np.where(variance >= 0, variance, np.nan))
        variables[f"{TRANSMITTANCE}_uncertainty"] = quantity(_SPECTRA, error, "1", "1 sigma")
    return _as_row(product, product.record("EXT_SUMMARY_QUALITY"), geolocation, variables)
