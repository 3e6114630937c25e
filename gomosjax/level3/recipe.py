"""The settings of a merge. The files in `retrievals/` explain each key."""

import re
from dataclasses import dataclass
from typing import ClassVar, Literal, Self

import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import Recipe, RecipeKeys
from gomosjax._base.settings import require_within, settings_table
from gomosjax.level3.gridding import Cells

Period = tuple[str, str]
"""The first and the last month."""


def _require_months(name: str, months: tuple[str, ...] | None) -> None:
    sound = all(
        re.fullmatch(r"(19|20)\d\d-(0[1-9]|1[0-2])", text, re.ASCII) for text in months or ()
    )
    if not sound or list(months or ()) != sorted(months or ()):
        raise InputError(f'{name} must be in order, and written like "1995-07"')


def during(period: Period | None, time: np.ndarray) -> np.ndarray:
    months = time.astype("datetime64[M]")
    if period is None:
        return np.ones(time.size, bool)
    return (months >= np.datetime64(period[0])) & (months <= np.datetime64(period[1]))


def calendar_month(time: np.ndarray) -> np.ndarray:
    """From 0 for January."""
    return time.astype("datetime64[M]").astype(int) % 12


def plain(name: str) -> str:
    """So that GOME-2A, gome2a and GOME_2A are one sensor."""
    return re.sub(r"[\W_]", "", name.lower())


@dataclass(frozen=True)
class Sensor:
    name: str
    period: Period | None = None
    cycle_period: Period | None = None
    offset_period: Period | None = None

    def __post_init__(self) -> None:
        for key in ("period", "cycle_period", "offset_period"):
            _require_months(key, getattr(self, key))
        if not re.fullmatch(r"[\w-]*", self.name, re.ASCII):
            raise InputError("name must be of letters, digits and hyphens")


@dataclass(frozen=True)
class Adjustment:
    least_overlap_months: int
    drift_window_months: int
    latitude_limits_deg: tuple[tuple[float, float], ...]
    reanalysis_until: str

    def __post_init__(self) -> None:
        require_within(self, least_overlap_months=(2, 1200), drift_window_months=(0, 1200))
        _require_months("reanalysis_until", (self.reanalysis_until,))
        limits = self.latitude_limits_deg
        if len(limits) != 12 or not all(-90 <= south < north <= 90 for south, north in limits):
            raise InputError("latitude_limits_deg must give south and north for each of 12 months")


@dataclass(frozen=True)
class Anomalies:
    kind: Literal["relative", "absolute"]
    offset_to: Literal["median", "reference"]
    least_years: int
    least_overlap_months: int
    cycle_period: Period | None
    cycle_from: str | None
    level_from: tuple[str, ...]
    altitude_range_km: tuple[int, int] | None

    def __post_init__(self) -> None:
        require_within(self, least_years=(1, 100), least_overlap_months=(2, 1200))
        _require_months("cycle_period", self.cycle_period)
        bottom_km, top_km = self.altitude_range_km or (0, 1)
        if not 0 <= bottom_km < top_km <= 150:
            raise InputError("altitude_range_km must increase, within 0-150 km")


@dataclass(frozen=True)
class Scaling:
    classes: int
    sample: int
    neighbours: int
    width: int
    steps: int
    seed: int
    training_period: Period | None

    def __post_init__(self) -> None:
        require_within(
            self,
            classes=(1, 50),
            sample=(100, 1_000_000),
            neighbours=(1, 50),
            width=(1, 128),
            steps=(1, 100_000),
            seed=(0, 2**31),
        )
        _require_months("training_period", self.training_period)


@dataclass(frozen=True)
class Stations:
    distance_km: float
    dobson_per_k: float
    dobson_reference_k: float
    terms: tuple[Literal["solar", "viewing", "time", "temperature"], ...]
    least_overpasses: int
    outlier_sigmas: float

    def __post_init__(self) -> None:
        require_within(
            self,
            distance_km=(1, 1000),
            dobson_per_k=(-0.01, 0.01),
            dobson_reference_k=(180, 300),
            least_overpasses=(2, 1e6),
            outlier_sigmas=(2, 1e12),
        )


@dataclass(frozen=True)
class Combination:
    distance_km: float
    hours: float
    relative_sigma: float | None
    correlation_km: float
    components: int
    subcolumn_hpa: tuple[float, ...]

    def __post_init__(self) -> None:
        require_within(
            self,
            distance_km=(0.001, 5000),
            hours=(1e-4, 240),
            correlation_km=(0.01, 100),
            components=(0, 1000),
        )
        if self.relative_sigma is not None:
            require_within(self, relative_sigma=(1e-3, 100))
        hpa = np.array(self.subcolumn_hpa)
        if hpa.size < 2 or not (np.diff(hpa) < 0).all() or hpa[-1] < 0:
            raise InputError("subcolumn_hpa must be two or more decreasing pressures")


@settings_table
class MergeRecipe(Recipe):
    geometry_name: ClassVar[str] = "merge"

    geometry: Literal["merge"]
    reference: str | None
    grid: Cells | None
    adjustment: Adjustment | None
    anomalies: Anomalies | None
    scaling: Scaling | None
    stations: Stations | None
    combination: Combination | None
    sensors: tuple[Sensor, ...] | None

    def __post_init__(self) -> None:
        methods = self.adjustment, self.anomalies, self.stations, self.combination
        if sum(method is not None for method in methods) != 1:
            raise InputError("it must have one of adjustment, anomalies, stations and combination")
        if self.scaling and not self.anomalies:
            raise InputError("scaling needs anomalies")
        if (self.grid is None) != (self.adjustment is None and self.anomalies is None):
            raise InputError("grid goes with adjustment and anomalies, and only with them")

    def sensor(self, name: str) -> Sensor:
        return next((s for s in self.sensors or () if plain(s.name) == plain(name)), Sensor(""))

    @classmethod
    def of(cls, found: RecipeKeys) -> Self:
        if found.geometry != cls.geometry_name:
            raise InputError(
                f"{found.name}: it must be, or extend, one of gto-ecv, sage-cci-omps, megridop, "
                "gop-ecv, msr and l2-l2"
            )
        sensors = found.keys.get("sensors") or None
        return super().of(found._replace(keys=found.keys | {"sensors": sensors}))
