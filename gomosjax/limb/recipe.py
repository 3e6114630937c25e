"""The settings of a limb retrieval. The files `retrievals/omps-*.toml` explain each key."""

from typing import Any, ClassVar, Literal

import jax.numpy as jnp
import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._base.interpolation import along_curve
from gomosjax._base.recipe import Recipe
from gomosjax._base.settings import (
    Curve,
    on_host,
    require_bands,
    require_curve,
    require_within,
    settings_table,
    traced,
)
from gomosjax.oe.covariances import exponential_root
from gomosjax.oe.linalg import solve_lower
from gomosjax.oe.state import Elements


@settings_table
class LimbInstrument:
    default_parent: ClassVar[str] = "omps-lp"

    sensor: str
    slit_fwhm_nm: Curve
    field_of_view_km: float
    relative_noise: float

    def __post_init__(self) -> None:
        require_curve(self, "slit_fwhm_nm", 0.1, 60)
        require_within(self, field_of_view_km=(0, 4), relative_noise=(1e-5, 1))


@settings_table
class Vector:
    """A doublet or a triplet."""

    name: str
    absorbing_nm: float
    reference_nm: tuple[float, ...]
    range_km: tuple[float, float]
    normalisation_km: float

    def __post_init__(self) -> None:
        nm = np.array([self.absorbing_nm, *self.reference_nm])
        if nm.size < 2 or not ((nm >= 270) & (nm <= 900)).all():
            raise InputError("it needs a reference, and wavelengths within 270-900 nm")
        require_within(self, normalisation_km=(10, 66))


@settings_table
class Segment:
    name: str
    range_nm: tuple[float, float]
    range_km: tuple[float, float]
    normalisation_km: float | None
    degree: int | None
    shifted: bool | None

    def __post_init__(self) -> None:
        require_bands(self, "range_nm")
        if not 0 <= (self.degree or 0) <= 3 or not 10 <= (self.normalisation_km or 10) <= 66:
            raise InputError("degree must be from 0 to 3, and normalisation_km from 10 to 66")


@settings_table
class Ozone:
    range_km: tuple[int, int]
    from_tropopause: bool = on_host()
    sigma: float = traced()
    sigma_by_km: Curve | None = traced()
    correlation_km: float = traced()
    slope_sigma_per_km: float | None = traced()
    curvature_sigma_per_km2: float | None = traced()
    excluded_nm: tuple[tuple[float, float], ...] = on_host()
    noise_floor: float = traced()
    calibration_sigma: float = traced()
    other_gases_sigma: float = traced()
    shift_sigma_nm: float = traced()
    max_iterations: int
    passes: int
    chi_square_limit: float = on_host()

    def __post_init__(self) -> None:
        require_within(
            self,
            sigma=(0.01, 100),
            correlation_km=(0.01, 100),
            noise_floor=(0, 1),
            calibration_sigma=(0, 1),
            other_gases_sigma=(1e-6, 100),
            shift_sigma_nm=(1e-6, 10),
            max_iterations=(1, 100),
            passes=(1, 10),
        )
        if self.sigma_by_km is not None:
            require_curve(self, "sigma_by_km", 0.01, 100)
        sigmas = self.slope_sigma_per_km, self.curvature_sigma_per_km2
        if any(sigma is not None and sigma < 1e-4 for sigma in sigmas):
            raise InputError("the sigmas of slope and curvature must be 1e-4 or more")
        if not 6 <= self.range_km[0] <= self.range_km[1] - 10 <= 55:
            raise InputError("range_km must span 10 km or more, within 6-65")


@settings_table
class Particles:
    wavelength_nm: float
    median_radius_nm: float = on_host()
    width: float = on_host()
    sigma: float = traced()
    correlation_km: float = traced()
    cloud_nm: tuple[float, float] = on_host()
    cloud_exponent_per_km: float = on_host()
    cloud_per_km: float | None = on_host()

    def __post_init__(self) -> None:
        require_bands(self, "cloud_nm")
        require_within(
            self,
            wavelength_nm=(600, 1000),
            median_radius_nm=(20, 250),
            width=(1.05, 1.8),
            sigma=(1e-4, 10),
            correlation_km=(0.01, 100),
        )

    @property
    def cloud_threshold_per_km(self) -> float:
        """A cloud reddens two wavelengths in proportion to the logarithm of their ratio."""
        if self.cloud_per_km is not None:
            return self.cloud_per_km
        return self.cloud_exponent_per_km * np.log(self.cloud_nm[1] / self.cloud_nm[0])


@settings_table
class Albedo:
    mean: float = traced()
    sigma: float = traced()
    change_sigma: float = traced()
    unknown_sigma: float = traced()

    def __post_init__(self) -> None:
        require_within(
            self, mean=(0, 1), sigma=(1e-4, 10), change_sigma=(1e-4, 10), unknown_sigma=(0, 1)
        )


@settings_table
class Air:
    wavelength_nm: float
    range_km: tuple[float, float]
    sigma_k: float = traced()
    correlation_km: float = traced()
    surface_pressure_sigma: float = traced(default=0.01)

    def __post_init__(self) -> None:
        require_within(
            self,
            wavelength_nm=(335, 480),
            sigma_k=(0, 30),
            correlation_km=(0.1, 100),
            surface_pressure_sigma=(0, 0.2),
        )


@settings_table
class ModelErrors:
    albedo_sigma: float = traced()
    albedo_correlation_km: float
    angstrom_sigma: float = traced()

    def __post_init__(self) -> None:
        require_within(
            self,
            albedo_sigma=(0, 1),
            albedo_correlation_km=(10, 1000),
            angstrom_sigma=(0, 3),
        )


@settings_table
class Tomography:
    horizontal_sigma: float = traced()
    angstrom_sigma: float = traced(default=0.3)
    iterations: int
    draws: int

    def __post_init__(self) -> None:
        require_within(
            self,
            horizontal_sigma=(1e-4, 10),
            angstrom_sigma=(0, 3),
            iterations=(1, 20),
            draws=(16, 1024),
        )


@settings_table
class LimbRecipe(Recipe):
    geometry_name: ClassVar[str] = "limb"

    geometry: Literal["limb"]
    instrument: LimbInstrument = on_host()
    most_solar_zenith_deg: float = on_host()
    ozone: Ozone
    aerosol: Particles
    albedo: Albedo
    air: Air | None
    model_errors: ModelErrors | None
    vectors: tuple[Vector, ...] | None
    segments: tuple[Segment, ...] | None
    tomography: Tomography | None
    elements: Elements = traced(default=Elements())

    def __post_init__(self) -> None:
        require_within(self, most_solar_zenith_deg=(1, 89))
        if bool(self.vectors) == bool(self.segments) or (self.tomography and self.segments):
            raise InputError("it needs either vectors or segments, and tomography needs vectors")
        if self.tomography and (self.air or self.model_errors):
            raise InputError(
                "tomography takes neither [air] nor [model_errors]; extend omps-usask instead"
            )
        if self.tomography and self.elements:
            raise InputError("tomography takes no elements; omps-nasa and omps-iup do")

    @property
    def state_km(self) -> np.ndarray:
        return np.arange(self.ozone.range_km[0], self.ozone.range_km[1] + 1.0)

    @property
    def fitted_nm(self) -> list[float]:
        """The wavelengths that are modelled, or the ends of their segments."""
        vectors = [(each.absorbing_nm, *each.reference_nm) for each in self.vectors or ()]
        segments = [each.range_nm for each in self.segments or ()]
        return [self.aerosol.wavelength_nm, *(nm for each in (*vectors, *segments) for nm in each)]

    def precision(self) -> Any:
        """The inverse prior covariance of the factors on the ozone, with any smoothing."""
        km, settings = self.state_km, self.ozone
        sigma = settings.sigma * jnp.asarray(along_curve(settings.sigma_by_km or [(0, 1)], km))
        root = sigma[:, None] * exponential_root(km, settings.correlation_km)
        rows = [solve_lower(root, jnp.eye(km.size))]
        smoothing = {1: settings.slope_sigma_per_km, 2: settings.curvature_sigma_per_km2}
        for order, allowed in smoothing.items():
            if allowed is not None:
                rows.append(jnp.diff(jnp.eye(km.size), order, axis=0) / allowed)
        return jnp.vstack(rows).T @ jnp.vstack(rows)
