"""The settings of a temperature retrieval. The files in `retrievals/` explain each key."""

from typing import ClassVar, Literal

import numpy as np
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import Recipe
from gomosjax._base.settings import (
    Curve,
    on_host,
    require_curve,
    require_within,
    settings_table,
    traced,
)
from gomosjax.occultation.instrument import Instrument

BOTTOM_KM, TOP_KM = 4.0, 120.0
_MOST_NODES = 600


@settings_table
class Grid:
    step_km: Curve
    top_km: float
    hydrostatic_start_km: float

    def __post_init__(self) -> None:
        require_curve(self, "step_km", 0.02, 3)
        require_within(self, top_km=(15, 85), hydrostatic_start_km=(self.top_km + 5, 100))
        if self.height_km.size > _MOST_NODES:
            raise InputError(
                f"step_km gives {self.height_km.size} nodes; the limit is {_MOST_NODES}"
            )

    @property
    def height_km(self) -> Float[np.ndarray, " node"]:
        """Impact parameters less the Earth's radius."""
        heights_km, curve = [BOTTOM_KM], np.transpose(self.step_km)
        while heights_km[-1] < TOP_KM:
            heights_km.append(heights_km[-1] + np.interp(heights_km[-1], *curve))
        return np.array(heights_km)


@settings_table
class Optimisation:
    background_errors: tuple[tuple[float, float], ...] = traced()
    outlier_sigmas: float = traced()
    chi_square_limit: float = on_host()

    def __post_init__(self) -> None:
        require_within(self, outlier_sigmas=(2, 1e12), chi_square_limit=(1, 1e12))
        errors = self.background_errors
        if not errors or not all(0 < s <= 1e5 and 1e-3 <= km <= 100 for s, km in errors):
            raise InputError(
                "background_errors must pair relative sigmas of up to 1e5 with lengths of "
                "0.001 to 100 km"
            )


@settings_table
class Pointing:
    noise_urad: float
    wavelength_nm: float
    tracker_axis: Literal["x", "y", "none"]
    tracker_sign: Literal[1, -1]
    offset_urad: float
    drift_urad_per_s: float

    def __post_init__(self) -> None:
        require_within(
            self,
            noise_urad=(1e-3, 1e3),
            wavelength_nm=(240, 1000),
            offset_urad=(0, 1e4),
            drift_urad_per_s=(0, 1e3),
        )


@settings_table
class Delay:
    range_km: tuple[float, float]
    window_km: float
    least_correlation: float
    largest_error: float
    model_error: float
    background_error_k: Curve

    def __post_init__(self) -> None:
        require_curve(self, "background_error_k", 0, 1000)
        require_within(
            self,
            window_km=(0.05, 2),
            least_correlation=(0.1, 1),
            largest_error=(1e-3, 0.2),
            model_error=(0, 1),
        )
        if not 5 <= self.range_km[0] < self.range_km[1] <= 60:
            raise InputError("range_km must be two increasing altitudes within 5-60 km")


@settings_table
class TemperatureRecipe(Recipe):
    geometry_name: ClassVar[str] = "refraction"

    geometry: Literal["refraction"]
    instrument: Instrument = on_host()
    grid: Grid
    optimisation: Optimisation
    pointing: Pointing = on_host()
    delay: Delay | None = on_host()
