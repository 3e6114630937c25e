"""The settings of a nadir retrieval. `retrievals/opera.toml` explains each key."""

import re
from itertools import pairwise
from typing import ClassVar, Literal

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
from gomosjax.nadir.forward_model import TemperatureLaw
from gomosjax.nadir.instrument import Spectrometer
from gomosjax.oe.state import Elements
from gomosjax.physics.scattering.radiance import Solver

_RANGE_NM = (250, 700)
_MOST_GRID = 8000


@settings_table
class Selection:
    most_solar_zenith_deg: float
    coadd: bool
    anomaly_latitude_deg: tuple[float, float]
    anomaly_longitude_deg: tuple[float, float]
    anomaly_below_nm: float

    def __post_init__(self) -> None:
        require_within(self, most_solar_zenith_deg=(0, 89), anomaly_below_nm=(0, 700))


@settings_table
class Grid:
    pressure_hpa: tuple[float, ...]
    sublayers: int

    def __post_init__(self) -> None:
        require_within(self, sublayers=(1, 16))
        levels = self.pressure_hpa
        if not 2 <= len(levels) <= 100 or any(a <= b for a, b in pairwise((1100, *levels, 0))):
            raise InputError(
                "pressure_hpa must be 2 to 100 positive values that fall from below 1100"
            )
        if levels[-1] > 1:
            raise InputError("pressure_hpa must reach 1 hPa, for there is no air above its end")


@settings_table
class Ozone:
    product: Literal["profile", "column", "slant"]
    temperature_law: TemperatureLaw
    interferers: tuple[str, ...]
    relative_sigma: Curve = traced()
    wander_deg: float = on_host()
    correlation_decades: float = traced()
    total_sigma_du: float = traced()
    slant_depth_sigma: float = traced()
    prior_latitude_deg: float | None = on_host()

    def __post_init__(self) -> None:
        require_curve(self, "relative_sigma", 1e-3, 100)
        require_within(
            self,
            wander_deg=(0, 90),
            correlation_decades=(1e-3, 10),
            total_sigma_du=(1e-3, 1e5),
            slant_depth_sigma=(1e-6, 1e3),
        )
        if self.prior_latitude_deg is not None:
            require_within(self, prior_latitude_deg=(-90, 90))
        if self.relative_sigma[0][0] <= 0:
            raise InputError("relative_sigma must be given at positive pressures")
        if self.interferers and self.product != "slant":
            raise InputError('interferers are fitted only if the product is "slant"')
        names = [name.lower() for name in ("O3", *self.interferers)]
        if len(set(names)) < len(names) or not all(
            re.fullmatch("[a-z][a-z0-9]{0,31}", n) for n in names
        ):
            raise InputError("interferers must be different gases, named with letters and digits")


@settings_table
class Clouds:
    fitted_from_fraction: float
    snow_from_albedo: float = on_host()
    default_surface_albedo: float = on_host()
    default_cloud_albedo: float = on_host()

    def __post_init__(self) -> None:
        require_within(
            self,
            fitted_from_fraction=(0.01, 1),
            snow_from_albedo=(0, 2),
            default_surface_albedo=(0, 1.5),
            default_cloud_albedo=(0, 1.5),
        )


@settings_table
class Fit:
    range_nm: tuple[float, float]
    step_nm: float
    solved_wavelengths: int
    albedo_sigma: tuple[float, ...] = traced()
    closure_sigma: tuple[float, ...] = traced()
    offset_sigma: float = traced(zero_is_off=True)
    offset_below_nm: float
    ring_sigma: float = traced(zero_is_off=True)
    shift_sigma_nm: float = traced(zero_is_off=True)
    temperature_sigma_k: float = traced(zero_is_off=True)
    noise_floor: bool = on_host()
    model_error: float = traced()

    def __post_init__(self) -> None:
        require_within(
            self,
            step_nm=(0.01, 1),
            solved_wavelengths=(0, 512),
            offset_sigma=(0, 1e15),
            model_error=(0, 1),
            ring_sigma=(0, 10),
            shift_sigma_nm=(0, 1),
            temperature_sigma_k=(0, 100),
        )
        first_nm, last_nm = self.range_nm
        if not _RANGE_NM[0] <= first_nm <= last_nm - 2 <= _RANGE_NM[1] - 2:
            raise InputError("range_nm must span 2 nm or more within {}-{} nm".format(*_RANGE_NM))
        if last_nm - first_nm > _MOST_GRID * self.step_nm:
            raise InputError(f"step_nm must cover range_nm in at most {_MOST_GRID} steps")
        sigmas = (*self.albedo_sigma, *self.closure_sigma)
        if not self.albedo_sigma or min(sigmas) <= 0 or len(sigmas) > 16:
            raise InputError(
                "albedo_sigma needs a term; with closure_sigma, at most 16 positive ones"
            )


@settings_table
class Iteration:
    max_iterations: int
    converge_on: Literal["state", "cost", "both"]
    state_tolerance: float
    cost_tolerance: float
    chi_square_limit: float = on_host()

    def __post_init__(self) -> None:
        require_within(
            self,
            max_iterations=(1, 1000),
            state_tolerance=(1e-12, 1),
            cost_tolerance=(1e-12, 1),
            chi_square_limit=(1, 1e12),
        )


@settings_table
class NadirRecipe(Recipe):
    geometry_name: ClassVar[str] = "nadir"

    geometry: Literal["nadir"]
    instrument: Spectrometer | None = on_host()
    selection: Selection = on_host()
    grid: Grid
    solver: Solver
    ozone: Ozone
    clouds: Clouds
    iteration: Iteration
    fit: Fit
    second_fit: Fit | None
    elements: Elements = traced(default=Elements())

    def __post_init__(self) -> None:
        if self.grid.sublayers % self.solver.merged_layers:
            raise InputError("grid.sublayers must be a multiple of solver.merged_layers")
        if self.second_fit and self.ozone.product != "profile":
            raise InputError('second_fit needs ozone.product = "profile"')
        if self.second_fit and self.second_fit.range_nm[0] < self.fit.range_nm[1]:
            raise InputError(
                "second_fit.range_nm must lie above fit.range_nm, or pixels count twice"
            )
        if self.ozone.product == "slant" and not self.fit.closure_sigma:
            raise InputError('ozone.product = "slant" needs a polynomial in fit.closure_sigma')

    @property
    def fits(self) -> tuple[Fit, ...]:
        return (self.fit, self.second_fit) if self.second_fit else (self.fit,)
