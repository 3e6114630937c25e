"""Typical night-time profiles, on the levels of the background atmosphere."""

import numpy as np
from jaxtyping import Float
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

from gomosjax._base.errors import InputError
from gomosjax._base.tables import load_table
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, Background

AEROSOL_LOADINGS = ("low", "typical", "elevated", "extreme")
AEROSOL_REFERENCE_NM = 500.0


def _bell(centre_km: float, width_km: float) -> np.ndarray:
    return np.exp(-0.5 * ((ALTITUDE_KM - centre_km) / width_km) ** 2)


def ozone_ppmv(month: int, latitude_deg: float, pressure_pa: np.ndarray) -> np.ndarray:
    """McPeters-Labow-Logan up to 60 km; above, an idealised decline."""
    table = load_table("ozone_climatology")
    ppmv = [
        np.interp(latitude_deg, table["latitude_deg"], row)
        for row in table["ozone_ppmv"][month - 1].T
    ]
    height, wanted = -np.log(table["pressure_pa"]), -np.log(pressure_pa)
    mixing_ppmv = PchipInterpolator(height, ppmv)(np.clip(wanted, height[0], height[-1]))
    return mixing_ppmv * np.exp(-0.5 * np.maximum(wanted - height[-1], 0))


def ozone_density_cm3(
    month: int, latitude_deg: float, background: Background
) -> Float[np.ndarray, " level"]:
    """With an idealised secondary maximum."""
    mixing_ppmv = ozone_ppmv(month, latitude_deg, background.pressure_pa)
    return 1e-6 * mixing_ppmv * background.air_density_cm3 + 3e8 * _bell(90.0, 5.0)


def month_of(time: np.datetime64) -> int:
    return int(time.astype("datetime64[M]").astype(int)) % 12 + 1


def no2_density_cm3(background: Background) -> Float[np.ndarray, " level"]:
    """An idealised layer with 14 ppbv at 38 km."""
    return 14e-9 * _bell(38.0, 8.0) * background.air_density_cm3


def no3_density_cm3() -> Float[np.ndarray, " level"]:
    """An idealised layer with 2e7 molecules per cm3 at 39 km."""
    return 2e7 * _bell(39.0, 5.0)


def infrared_mixing_ratio(gas: str, altitude_km: np.ndarray) -> np.ndarray:
    """Of O2, or of an idealised H2O: 3.5 ppmv near 17 km, 6.5 at the stratopause, wet below."""
    if gas == "O2":
        return np.full(altitude_km.shape, 0.20946)
    return 1e-6 * (
        3 + 3.5 / (1 + np.exp((30 - altitude_km) / 6)) + 1e4 * np.exp(-altitude_km / 1.5)
    )


def typical_gases_cm3(
    time: np.datetime64, latitude_deg: float, background: Background
) -> dict[str, Float[np.ndarray, " level"]]:
    return {
        "O3": ozone_density_cm3(month_of(time), latitude_deg, background),
        "NO2": no2_density_cm3(background),
        "NO3": no3_density_cm3(),
    }


def _aerosol_case(latitude_deg: float, loading: str) -> np.ndarray:
    if loading not in AEROSOL_LOADINGS:
        raise InputError(f"aerosol loading {loading!r} is none of {', '.join(AEROSOL_LOADINGS)}")
    band = (
        "tropical" if abs(latitude_deg) < 25 else "nh_midlat" if latitude_deg > 0 else "sh_midlat"
    )
    table = load_table("aerosol_cases")
    return table["extinction_per_km"][list(table["name"]).index(f"{band}_{loading}")]


def aerosol_extinction_per_km(latitude_deg: float, loading: str) -> Float[np.ndarray, " level"]:
    """A SAGE III/ISS event at 500 nm, constant below its range and decaying above."""
    table = load_table("aerosol_cases")
    case = _aerosol_case(latitude_deg, loading)
    known = (case > 0).all(axis=1)
    log_nm = np.log(table["wavelength_nm"] / AEROSOL_REFERENCE_NM)
    log_extinction = np.polynomial.polynomial.polyfit(log_nm, np.log(case[known]).T, 2)[0]
    known_km = table["altitude_km"][known]
    profile = np.interp(ALTITUDE_KM, known_km, log_extinction)
    profile -= np.maximum(ALTITUDE_KM - known_km[-1], 0) / 3.5
    return np.exp(gaussian_filter1d(profile, 1.0, mode="nearest"))


def aerosol_spectrum(
    latitude_deg: float, loading: str, wavelength_nm: Float[np.ndarray, " wavelength"]
) -> Float[np.ndarray, " wavelength"]:
    """That event's column spectrum, as a parabola in log-log axes that is one at 500 nm."""
    case = _aerosol_case(latitude_deg, loading)
    column = case[(case > 0).all(axis=1)].sum(axis=0)
    log_nm = np.log(load_table("aerosol_cases")["wavelength_nm"] / AEROSOL_REFERENCE_NM)
    _, slope, curvature = np.polynomial.polynomial.polyfit(log_nm, np.log(column), 2)
    wanted = np.log(wavelength_nm / AEROSOL_REFERENCE_NM)
    return np.exp(slope * wanted + curvature * wanted**2)
