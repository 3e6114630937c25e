"""Air density and temperature: the part of the atmosphere that a retrieval takes as known."""

from typing import NamedTuple

import numpy as np
import pymsis
from jaxtyping import Float
from scipy.integrate import cumulative_trapezoid

from gomosjax.physics.atmosphere.geodesy import gravity_m_s2

BOLTZMANN_PA_CM3_PER_K = 1.380649e-17
AIR_MOLECULE_KG = 28.9644e-3 / 6.02214076e23
ALTITUDE_KM = np.arange(0.0, 150.1, 0.5)


class Background(NamedTuple):
    """Profiles on `ALTITUDE_KM`."""

    air_density_cm3: Float[np.ndarray, " level"]
    temperature_k: Float[np.ndarray, " level"]

    @property
    def pressure_pa(self) -> Float[np.ndarray, " level"]:
        return self.air_density_cm3 * BOLTZMANN_PA_CM3_PER_K * self.temperature_k


def modelled_background(
    time: np.datetime64, latitude_deg: float, longitude_deg: float
) -> Background:
    """NRLMSISE-00 at moderate solar activity, which matters only above 90 km."""
    # Giving the indices keeps pymsis from downloading them.
    state = pymsis.calculate(
        time, longitude_deg, latitude_deg, ALTITUDE_KM, 150.0, 150.0, [[4.0] * 7], version=0
    )
    state = state.reshape(ALTITUDE_KM.size, -1).astype(float)
    species_m3 = state[:, pymsis.Variable.N2 : pymsis.Variable.N + 1]
    return Background(1e-6 * np.nansum(species_m3, axis=1), state[:, pymsis.Variable.TEMPERATURE])


def hydrostatic_temperature_k(
    altitude_km: Float[np.ndarray, " level"],
    air_density_cm3: Float[np.ndarray, " level"],
    top_temperature_k: float,
    latitude_deg: float,
) -> Float[np.ndarray, " level"]:
    """The temperature that carries the weight of the air above, integrated from the top down."""
    weight_pa_per_km = (
        1e9 * AIR_MOLECULE_KG * air_density_cm3 * gravity_m_s2(latitude_deg, altitude_km)
    )
    load_pa = cumulative_trapezoid(weight_pa_per_km[::-1], -altitude_km[::-1], initial=0)[::-1]
    top_pa = air_density_cm3[-1] * BOLTZMANN_PA_CM3_PER_K * top_temperature_k
    return (top_pa + load_pa) / (air_density_cm3 * BOLTZMANN_PA_CM3_PER_K)
