"""The settings of a thermal retrieval. `retrievals/forli.toml` explains each key."""

import os
from dataclasses import dataclass
from typing import Literal

from gomosjax._base.errors import InputError
from gomosjax._base.presets import load_settings, require_within
from gomosjax.thermal.instrument import Interferometer, load_interferometer

GASES = ("O3", "H2O", "CO2")


@dataclass(frozen=True)
class Spectral:
    range_per_cm: tuple[float, float]
    oversampling: int
    wing_per_cm: float
    max_iterations: int

    def __post_init__(self) -> None:
        require_within(self, oversampling=(5, 1000), wing_per_cm=(1, 100), max_iterations=(1, 200))
        first, last = self.range_per_cm
        if not (first >= 750 and first + 3 <= last <= min(first + 150, 1250)):
            raise InputError("range_per_cm must span 3 to 150 cm-1, within 750-1250")


@dataclass(frozen=True)
class Priors:
    extra_ozone_sigma: float
    extra_correlation_km: float
    surface_sigma_k: float
    water_sigma: float
    emissivity: float

    def __post_init__(self) -> None:
        require_within(
            self,
            extra_ozone_sigma=(1e-8, 100),
            extra_correlation_km=(0.01, 100),
            surface_sigma_k=(1e-3, 100),
            water_sigma=(1e-3, 100),
            emissivity=(0.3, 1),
        )


@dataclass(frozen=True)
class Limits:
    cloud_fraction: float
    skin_k: tuple[float, float]
    residual_rms_w_cm2: float
    residual_bias_w_cm2: tuple[float, float]
    residual_slope_sigmas: float
    kernel: float
    kernel_roughness: float
    chi_square: float
    condition: float
    lowest_6_km_share: float
    least_dfs: float


@dataclass(frozen=True)
class ThermalRecipe:
    geometry: Literal["thermal"]
    instrument: Interferometer
    spectral: Spectral
    priors: Priors
    limits: Limits


def load_thermal_recipe(name: str | os.PathLike[str]) -> ThermalRecipe:
    return load_settings(ThermalRecipe, name, "thermal", load_interferometer)
