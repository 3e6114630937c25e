"""The settings of an occultation retrieval. The files in `retrievals/` explain each key."""

import re
from typing import ClassVar, Literal

from gomosjax._base.errors import InputError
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
from gomosjax.occultation.instrument import Instrument
from gomosjax.occultation.scintillation import Scintillation
from gomosjax.oe.state import Elements

DEFAULT_RECIPE = "algom2s"
AEROSOL = "aerosol"
_PRESET_SPECIES = {"O3", "NO2", "NO3", "OClO", "BrO", "O2", AEROSOL}  # their tables may lie unused


@settings_table
class RaySelection:
    top_km: float
    least_signal_to_noise: float

    def __post_init__(self) -> None:
        require_within(self, top_km=(40, 150), least_signal_to_noise=(1, 1e6))


@settings_table
class BackgroundErrors:
    air_sigma: Curve = traced()
    modelled_air_sigma: float = on_host()
    unplaced_air_sigma: float = on_host()
    correlation_km: float = traced()

    def __post_init__(self) -> None:
        require_curve(self, "air_sigma", 0, 1)
        require_within(
            self, modelled_air_sigma=(0, 1), unplaced_air_sigma=(0, 1), correlation_km=(3, 1000)
        )


@settings_table
class AerosolSpectrum:
    wavelengths_nm: tuple[float, ...] = on_host()
    terms: tuple[tuple[float, float], ...] = traced()
    correlation_km: float = traced()

    def __post_init__(self) -> None:
        require_within(self, correlation_km=(3, 1000))
        if not 1 <= len(self.terms) <= 5 or any(sigma < 0 for _, sigma in self.terms):
            raise InputError("terms must be 1 to 5 pairs of a mean and a sigma of at least 0")
        nm = list(self.wavelengths_nm)
        if len(nm) > 20 or nm != sorted(set(nm)) or any(each != round(each) for each in nm):
            raise InputError("wavelengths_nm must be at most 20 whole numbers that increase")


@settings_table
class Spectral:
    gases: tuple[str, ...]
    interferers: tuple[str, ...]
    range_nm: tuple[float, float]
    masked_nm: tuple[tuple[float, float], ...] = on_host()
    shift_sigma_nm: float = traced()
    lacking_sigma: float = traced()
    aerosol_degree: int
    aerosol_variable: Literal["wavelength", "inverse_wavelength"]
    covariance: Literal["full", "noise"]
    passes: int
    max_iterations: int
    tolerance: float
    chi_square_limit: float = on_host()
    scale_by_chi_square: bool

    def __post_init__(self) -> None:
        require_within(
            self,
            shift_sigma_nm=(0, 0.5),
            lacking_sigma=(0, 10),
            aerosol_degree=(0, 5),
            passes=(1, 12),
            max_iterations=(1, 1000),
            tolerance=(1e-12, 1),
            chi_square_limit=(1, 1e12),
        )
        require_bands(self, "range_nm")
        if not all(200 <= first < last <= 1100 for first, last in self.masked_nm):
            raise InputError("masked_nm must be pairs of increasing wavelengths within 200-1100 nm")
        names = [*self.gases, *self.interferers]
        if len({name.lower() for name in [*names, AEROSOL]}) <= len(names) or len(names) > 12:
            raise InputError("gases and interferers must be at most 12 different gases")
        if not all(re.fullmatch("[A-Za-z][A-Za-z0-9]{0,31}", name) for name in names):
            raise InputError("gases and interferers must be named with letters and digits")


@settings_table
class Doas:
    gases: tuple[str, ...]
    window_pixels: int
    shortest_nm: float

    def __post_init__(self) -> None:
        require_within(self, window_pixels=(8, 1416), shortest_nm=(200, 1100))


@settings_table
class Photometer:
    enabled: bool
    smoothing_km: float = traced()

    def __post_init__(self) -> None:
        require_within(self, smoothing_km=(2, 20))


@settings_table
class Triplet:
    enabled: bool
    blue_reference_nm: tuple[float, float]
    absorbing_nm: tuple[float, float]
    red_reference_nm: tuple[float, float]
    least_signal_to_noise: float
    blend_depth_km: float = traced()
    systematic_error: float = traced()
    aerosol_error: bool

    def __post_init__(self) -> None:
        require_bands(self, "blue_reference_nm", "absorbing_nm", "red_reference_nm")
        require_within(
            self, least_signal_to_noise=(0, 1e6), blend_depth_km=(0.1, 50), systematic_error=(0, 10)
        )


@settings_table
class Species:
    name: str
    resolution_km: Curve = traced()
    knee_km: float | None = traced()
    scale_height_km: float | None = traced()
    column_sigma_cm2: float | None = traced()

    def __post_init__(self) -> None:
        require_curve(self, "resolution_km", 0.2, 20)
        if (self.knee_km is None) != (self.scale_height_km is None):
            raise InputError("knee_km and scale_height_km must be given together")
        if self.knee_km is not None:
            require_within(self, knee_km=(0, 150), scale_height_km=(3, 1000))
        if self.column_sigma_cm2 is not None:
            require_within(self, column_sigma_cm2=(1e10, 1e30))


@settings_table
class Lines:
    mixing_ratio: float
    broadening: Literal["background", "retrieved"]
    wing_per_cm: float = on_host()
    shift_sigma_nm: float = traced()

    def __post_init__(self) -> None:
        require_within(
            self, mixing_ratio=(1e-15, 1), wing_per_cm=(1, 500), shift_sigma_nm=(1e-6, 0.2)
        )


@settings_table
class ProfilePrior:
    name: str
    relative_sigma: float = traced()
    sigma: Curve = traced()
    correlation_km: float = traced()

    def __post_init__(self) -> None:
        require_curve(self, "sigma", 0, 1e20)
        require_within(self, relative_sigma=(0, 1000), correlation_km=(0.01, 1000))


@settings_table
class Joint:
    channels_nm: tuple[float, ...]
    relative_noise: float = traced(zero_is_off=True)
    own_prior: Literal["kept", "removed"]
    aerosol: Literal["fitted", "held"]
    aerosol_terms: tuple[tuple[float, float], ...] = traced()
    aerosol_terms_correlation_km: float = traced()
    air_sigma: float = traced()
    air_correlation_km: float = traced()
    interferer_depth_sigma: float = traced(default=1.0)
    priors: tuple[ProfilePrior, ...]

    def __post_init__(self) -> None:
        require_within(
            self,
            relative_noise=(0, 1),
            aerosol_terms_correlation_km=(0.01, 1000),
            air_sigma=(0, 1),
            interferer_depth_sigma=(1e-6, 100),
            air_correlation_km=(0.01, 1000),
        )
        if self.aerosol == "held" and self.own_prior == "removed":
            raise InputError('aerosol can be "held" only if own_prior is "kept"')


@settings_table
class Systematic:
    cross_section: float = traced()
    ozone_cross_section: float = traced()
    embedded_no2: float = traced()
    temperature_k: float = traced()
    air_density: float = traced()
    pointing_km: float = traced()
    wavelength_nm: float = traced()

    def __post_init__(self) -> None:
        require_within(self, **dict.fromkeys(vars(self), (0, 1)) | {"temperature_k": (0, 100)})


@settings_table
class OccultationRecipe(Recipe):
    geometry_name: ClassVar[str] = "occultation"

    instrument: Instrument
    rays: RaySelection = on_host()
    background: BackgroundErrors
    spectral: Spectral
    aerosol: AerosolSpectrum
    doas: Doas
    photometer: Photometer
    scintillation: Scintillation
    triplet: Triplet
    systematic: Systematic
    species: tuple[Species, ...]
    joint: Joint | None
    lines: Lines | None
    elements: Elements = traced(default=Elements())

    def __post_init__(self) -> None:
        described = {species.name for species in self.species}
        if gas := min(set(self.spectral.gases) - described, default=None):
            raise InputError(f"spectral.gases has {gas}, but there is no [species.{gas}] table")
        if name := min(described - {*_PRESET_SPECIES, *self.spectral.gases}, default=None):
            raise InputError(f"[species.{name}] is unused: spectral.gases does not have {name}")
        refinable = set(self.spectral.gases) - {"O3"}
        if len(refinable.intersection(self.doas.gases)) < len(self.doas.gases):
            raise InputError("doas.gases must be different gases of spectral.gases, and not O3")
        if self.lines is not None:
            self._check_lines()
        elif "O3" not in self.spectral.gases:
            raise InputError("spectral.gases must include O3")
        if self.joint is not None:
            self._check_joint(self.joint)
        self._check_instrument()

    def _check_instrument(self) -> None:
        """Refuse the steps that are made for a star, or for a spectrum without gaps."""
        sun, separate = self.instrument.source == "sun", bool(self.instrument.channels)
        if separate and self.lines:
            raise InputError("a recipe with [lines] needs a spectrum, not separate channels")
        unsuited = {
            "photometer.enabled = false": sun and self.photometer.enabled,
            'spectral.covariance = "noise"': sun and self.spectral.covariance != "noise",
            "doas.gases = []": separate and self.doas.gases,
            "triplet.enabled = false": separate and self.triplet.enabled,
        }
        if changes := [change for change, needed in unsuited.items() if needed]:
            raise InputError(
                f"the source or the separate channels of {self.instrument.sensor} need "
                f"{', '.join(changes)}; set that, or extend the recipe solar"
            )

    def _check_lines(self) -> None:
        if len(self.spectral.gases) != 1 or self.spectral.interferers:
            raise InputError("a recipe with [lines] fits one gas and no interferers")
        if self.elements:
            raise InputError("a recipe with [lines] takes no elements")
        extras = self.joint, self.doas.gases, self.triplet.enabled, self.photometer.enabled
        if any(extras) or self.spectral.covariance != "noise":
            raise InputError(
                "a recipe with [lines] cannot have a joint fit, DOAS, the triplet, the photometer "
                "correction or the full covariance"
            )

    def _check_joint(self, joint: Joint) -> None:
        if self.doas.gases or self.triplet.enabled:
            raise InputError("a joint fit needs doas.gases = [] and triplet.enabled = false")
        given, profiled = {prior.name for prior in joint.priors}, {s.name for s in self.profiled}
        if name := min(profiled - given, default=None):
            raise InputError(f"there is no [joint.priors.{name}] table")
        if name := min(given - profiled - _PRESET_SPECIES, default=None):
            raise InputError(
                f"[joint.priors.{name}] is unused: spectral.gases does not have {name}"
            )
        if len(joint.aerosol_terms) < self.spectral.aerosol_degree:
            raise InputError("joint.aerosol_terms needs a pair for each degree of the polynomial")
        first_nm, last_nm = self.spectral.range_nm
        if not all(first_nm <= channel <= last_nm for channel in joint.channels_nm):
            raise InputError("joint.channels_nm must lie within spectral.range_nm")

    @property
    def profiled(self) -> tuple[Species, ...]:
        """What has a profile in the model: the gases in their order, then any aerosol."""
        by_name = {species.name: species for species in self.species}
        names = self.spectral.gases if self.lines else (*self.spectral.gases, AEROSOL)
        return tuple(by_name[name] for name in names)

    @property
    def ozone(self) -> Species:
        return self.profiled[self.spectral.gases.index("O3")]

    @property
    def retrieved(self) -> tuple[Species, ...]:
        """Those of `profiled` that are in the result."""
        return self.profiled[:-1] if self.joint and self.joint.aerosol == "held" else self.profiled
