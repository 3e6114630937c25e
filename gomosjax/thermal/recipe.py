"""The settings of a thermal retrieval. `retrievals/forli.toml` explains each key."""

from typing import ClassVar, Literal

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import Recipe
from gomosjax._base.settings import on_host, require_within, settings_table, traced
from gomosjax.oe.state import Elements
from gomosjax.thermal.instrument import Interferometer

GASES = ("O3", "H2O", "CO2")


@settings_table
class Spectral:
    range_per_cm: tuple[float, float]
    oversampling: int
    wing_per_cm: float = on_host()
    max_iterations: int
    tolerance: float

    def __post_init__(self) -> None:
        require_within(
            self,
            oversampling=(5, 1000),
            wing_per_cm=(1, 100),
            tolerance=(1e-12, 1),
            max_iterations=(1, 200),
        )
        first, last = self.range_per_cm
        if not (first >= 750 and first + 3 <= last <= min(first + 150, 1250)):
            raise InputError("range_per_cm must span 3 to 150 cm-1, within 750-1250")


@settings_table
class Priors:
    extra_ozone_sigma: float = traced()
    extra_correlation_km: float = traced()
    surface_sigma_k: float = traced()
    guessed_surface_factor: float = traced()
    water_sigma: float = traced()
    emissivity: float = on_host()

    def __post_init__(self) -> None:
        require_within(
            self,
            extra_ozone_sigma=(1e-8, 100),
            extra_correlation_km=(0.01, 100),
            surface_sigma_k=(1e-3, 100),
            guessed_surface_factor=(1, 100),
            water_sigma=(1e-3, 100),
            emissivity=(0.3, 1),
        )


@settings_table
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


@settings_table
class ThermalRecipe(Recipe):
    geometry_name: ClassVar[str] = "thermal"

    geometry: Literal["thermal"]
    instrument: Interferometer
    spectral: Spectral
    priors: Priors
    limits: Limits = on_host()
    elements: Elements = traced(default=Elements())
