"""The settings of a limb retrieval. The files `retrievals/omps-*.toml` explain each key."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._base.presets import (
    Curve,
    build,
    find_preset,
    load_settings,
    read_preset,
    require_bands,
    require_curve,
    require_within,
)


@dataclass(frozen=True)
class LimbInstrument:
    sensor: str
    slit_fwhm_nm: Curve
    field_of_view_km: float
    relative_noise: float

    def __post_init__(self) -> None:
        require_curve(self, "slit_fwhm_nm", 0.1, 60)
        require_within(self, field_of_view_km=(0, 4), relative_noise=(1e-5, 1))


@dataclass(frozen=True)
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


@dataclass(frozen=True)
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


@dataclass(frozen=True)
class Ozone:
    range_km: tuple[int, int]
    from_tropopause: bool
    sigma: float
    sigma_by_km: Curve | None
    correlation_km: float
    slope_sigma_per_km: float | None
    curvature_sigma_per_km2: float | None
    excluded_nm: tuple[tuple[float, float], ...]
    noise_floor: float
    max_iterations: int
    passes: int
    chi_square_limit: float

    def __post_init__(self) -> None:
        require_within(
            self,
            sigma=(0.01, 100),
            correlation_km=(0.01, 100),
            noise_floor=(0, 1),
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


@dataclass(frozen=True)
class Particles:
    wavelength_nm: float
    median_radius_nm: float
    width: float
    cloud_nm: tuple[float, float]
    cloud_exponent_per_km: float
    cloud_per_km: float | None

    def __post_init__(self) -> None:
        require_bands(self, "cloud_nm")
        require_within(
            self, wavelength_nm=(600, 1000), median_radius_nm=(20, 250), width=(1.05, 1.8)
        )

    @property
    def cloud_threshold_per_km(self) -> float:
        """A cloud reddens two wavelengths in proportion to the logarithm of their ratio."""
        if self.cloud_per_km is not None:
            return self.cloud_per_km
        return self.cloud_exponent_per_km * np.log(self.cloud_nm[1] / self.cloud_nm[0])


@dataclass(frozen=True)
class Air:
    wavelength_nm: float
    range_km: tuple[float, float]
    sigma_k: float
    correlation_km: float

    def __post_init__(self) -> None:
        require_within(self, wavelength_nm=(335, 480), sigma_k=(0, 30), correlation_km=(0.1, 100))


@dataclass(frozen=True)
class ModelErrors:
    albedo_sigma: float
    albedo_correlation_km: float
    angstrom_sigma: float

    def __post_init__(self) -> None:
        require_within(
            self,
            albedo_sigma=(0, 1),
            albedo_correlation_km=(10, 1000),
            angstrom_sigma=(0, 3),
        )


@dataclass(frozen=True)
class Tomography:
    horizontal_sigma: float
    iterations: int
    draws: int

    def __post_init__(self) -> None:
        require_within(self, horizontal_sigma=(1e-4, 10), iterations=(1, 20), draws=(16, 1024))


@dataclass(frozen=True)
class LimbRecipe:
    geometry: Literal["limb"]
    instrument: LimbInstrument
    most_solar_zenith_deg: float
    ozone: Ozone
    aerosol: Particles
    air: Air | None
    model_errors: ModelErrors | None
    vectors: tuple[Vector, ...] | None
    segments: tuple[Segment, ...] | None
    tomography: Tomography | None

    def __post_init__(self) -> None:
        require_within(self, most_solar_zenith_deg=(1, 89))
        if bool(self.vectors) == bool(self.segments) or (self.tomography and self.segments):
            raise InputError("it needs either vectors or segments, and tomography needs vectors")
        if self.tomography and (self.air or self.model_errors):
            raise InputError(
                "tomography takes neither [air] nor [model_errors]; extend omps-usask instead"
            )

    @property
    def state_km(self) -> np.ndarray:
        return np.arange(self.ozone.range_km[0], self.ozone.range_km[1] + 1.0)

    @property
    def fitted_nm(self) -> list[float]:
        """The wavelengths that are modelled, or the ends of their segments."""
        vectors = [(each.absorbing_nm, *each.reference_nm) for each in self.vectors or ()]
        segments = [each.range_nm for each in self.segments or ()]
        return [self.aerosol.wavelength_nm, *(nm for each in (*vectors, *segments) for nm in each)]

    def precision(self) -> np.ndarray:
        """Of the factors on the prior's ozone."""
        km, settings = self.state_km, self.ozone
        correlation = np.exp(-np.abs(km[:, None] - km) / settings.correlation_km)
        sigma = settings.sigma * np.interp(km, *np.transpose(settings.sigma_by_km or [(0, 1)]))
        precision = np.linalg.inv(np.outer(sigma, sigma) * correlation)
        for order, allowed in enumerate(
            (settings.slope_sigma_per_km, settings.curvature_sigma_per_km2), 1
        ):
            if allowed:
                difference = np.diff(np.eye(km.size), order, axis=0) / allowed
                precision += difference.T @ difference
        return precision


def _load_instrument(name: str, beside: Path) -> LimbInstrument:
    path = find_preset("models", name, beside)
    return build(LimbInstrument, read_preset("models", path, "omps-lp"), path)


def load_limb_recipe(name: str | os.PathLike[str]) -> LimbRecipe:
    return load_settings(LimbRecipe, name, "limb", _load_instrument)
