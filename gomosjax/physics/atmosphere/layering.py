"""Layers between pressures: their altitudes, their air and their typical ozone."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from gomosjax.physics.atmosphere.background import (
    AIR_MOLECULE_KG,
    BOLTZMANN_PA_CM3_PER_K,
    modelled_background,
)
from gomosjax.physics.atmosphere.climatology import ozone_ppmv
from gomosjax.physics.atmosphere.geodesy import gravity_m_s2

MOLECULES_CM2_PER_DU = 2.6867e16
_LEAST_RATIO = 1.05  # of the pressures that bound a layer
_SCALE_HEIGHT_KM = 7.3  # only to guess the altitude of the ground
_LEAST_PPMV = 0.005  # the climatology is zero under the Antarctic ice
_SLICES = (np.arange(4) + 0.5) / 4


class Sounding(NamedTuple):
    """Temperature on falling pressures; it is constant beyond them."""

    pressure_hpa: Float[np.ndarray, " level"]
    temperature_k: Float[np.ndarray, " level"]


def adapt_grid(
    upper_hpa: np.ndarray, surface_hpa: float, cloud_hpa: float | None
) -> tuple[Float[np.ndarray, " boundary"], int]:
    """Boundaries from the surface up, and which of them was moved to the top of the cloud."""
    boundary_hpa = np.r_[surface_hpa, upper_hpa]
    # A mountain pushes up the boundaries that it would bury.
    steps = _LEAST_RATIO ** np.arange(boundary_hpa.size)
    boundary_hpa = np.minimum(boundary_hpa, surface_hpa / steps)
    if cloud_hpa is None or cloud_hpa >= surface_hpa:
        return boundary_hpa, 0
    nearest = 1 + int(np.abs(np.log(boundary_hpa[1:-1] / cloud_hpa)).argmin())
    boundary_hpa[nearest] = cloud_hpa
    return boundary_hpa, nearest


class Sublayers(NamedTuple):
    """Each layer cut into parts of equal pressure ratio, in hydrostatic balance."""

    boundary_km: Float[np.ndarray, " boundary"]
    pressure_hpa: Float[np.ndarray, "sublayer slice"]
    air_cm2: Float[np.ndarray, "sublayer slice"]
    temperature_k: Float[np.ndarray, " sublayer"]

    @classmethod
    def of(
        cls, boundary_hpa: np.ndarray, parts: int, sounding: Sounding, latitude_deg: float
    ) -> "Sublayers":
        index = np.arange(boundary_hpa.size)
        height = np.interp(np.arange(parts * index[-1] + 1) / parts, index, -np.log(boundary_hpa))
        rise = np.diff(height)
        slices = height[:-1, None] + rise[:, None] * _SLICES
        kelvin = np.interp(slices, -np.log(sounding.pressure_hpa), sounding.temperature_k).mean(1)
        work_j_kg = 1e-6 * BOLTZMANN_PA_CM3_PER_K / AIR_MOLECULE_KG * kelvin * rise
        boundary_km = _SCALE_HEIGHT_KM * (height + np.log(1013.25))
        for _ in range(3):
            gravity = gravity_m_s2(latitude_deg, (boundary_km[1:] + boundary_km[:-1]) / 2)
            boundary_km[1:] = boundary_km[0] + 1e-3 * np.cumsum(work_j_kg / gravity)
        pressure_hpa = np.exp(-slices)
        air_cm2 = -1e-2 * np.diff(np.exp(-height)) / (gravity * AIR_MOLECULE_KG)
        shares = pressure_hpa / pressure_hpa.sum(axis=1, keepdims=True)
        return cls(boundary_km, pressure_hpa, air_cm2[:, None] * shares, kelvin)

    def column_du(
        self, ppmv: Float[np.ndarray, "sublayer slice"]
    ) -> Float[np.ndarray, " sublayer"]:
        return 1e-6 * (ppmv * self.air_cm2).sum(axis=1) / MOLECULES_CM2_PER_DU

    def typical_ozone_du(self, month: int, latitude_deg: float) -> Float[np.ndarray, " sublayer"]:
        ppmv = ozone_ppmv(month, latitude_deg, 100 * self.pressure_hpa)
        return self.column_du(np.maximum(ppmv, _LEAST_PPMV))


def modelled_sounding(time: np.datetime64, latitude_deg: float, longitude_deg: float) -> Sounding:
    background = modelled_background(time, latitude_deg, longitude_deg)
    return Sounding(background.pressure_pa / 100, background.temperature_k)
