"""The data screening of ESA's readme for GOMOS IPF 6, sections 2.1 and 2.4-2.5.

It is about GOMOS alone. Of our occultations by another sensor, only the flagged levels are removed.
"""

import re
from collections.abc import Iterator
from enum import IntFlag

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    PHOTOMETER_DELAY,
    REFERENCE_ALTITUDE_M,
    RETRIEVED_TEMPERATURE,
    bit_field,
    enumeration,
    profile_name,
    species_in,
    values_in,
)
from gomosjax._files.flags import is_flag
from gomosjax._files.netcdf import row_blocks
from gomosjax._files.times import to_seconds
from gomosjax.occultation.aerosol_spectrum import ANGSTROM
from gomosjax.occultation.instrument import GOMOS
from gomosjax.physics.atmosphere.background import ALTITUDE_KM, modelled_background
from gomosjax.physics.atmosphere.geodesy import solar_zenith_angle_deg

GOMOS_RULES = (
    "solar_zenith_angle",
    "dim_cool_star",
    "water_star",
    "double_star",
    "many_flagged_levels",
    "mixing_ratio_outlier",
    "flagged_level",
    "weak_ultraviolet",
    "validity_range",
)
RULES = (
    *GOMOS_RULES,
    "fill_value",
    "negative_uncertainty",
    "impossible_value",
    "implausible_profile",
)
"""A value is counted under the first rule that removes it."""

HRTP = "high_resolution_temperature"
_LEAST_SUN_DEG = 105.0
_MOST_FLAGGED_SHARE = 0.4
_DIM_COOL_STARS_FROM_YEAR = {
    0: (3, 13, 14, 17, 26, 37, 43, 48, 50, 51, 52, 53, 54, 61, 63, 65, 75, 84, 92, 93, 94, 102, 106,
        114, 116, 117, 120, 126, 137, 138, 139, 141, 148, 151, 161, 162, 165, 167, 169, 170, 171,
        178),
    2005: (16, 40, 101, 113, 132, 135, 142, 143, 154, 155, 157),
    2009: (122, 134, 159, 164, 173),
}  # fmt: skip
_WATER_STARS = (1, 2, 3, 13, 14, 16, 26, 63)
_DOUBLE_STAR, _DOUBLE_STAR_DAYS = 34, (825, 1028)  # as 100 month + day
_VALID_KM = {"O3": (12, 100), "NO2": (20, 50), "NO3": (25, 45), "aerosol": (10, 35), "H2O": (0, 50)}
_POLAR_WINTER_NO2_TOP_KM = 65
# The readme does not define polar winter.
_POLAR_DEG, _NORTHERN_WINTER, _SOUTHERN_WINTER = 60, (11, 12, 1, 2, 3), (5, 6, 7, 8, 9)
_VERTICAL_DEG = 10.0
_GOMOS_VARIABLES = {"star_id", "star_magnitude", "scene_type", "scintillation_correction"}
_GOMOS_WORDS = re.compile(r"^GOM_|^GOMOS$|^PCD \(product|ESA's flag|^state of the level")


class Gap(IntFlag):
    """What a profile lacks that a rule needs."""

    NO_STAR_NUMBER = 1
    NO_STAR_CLASS = 2
    MODELLED_AIR = 4
    OTHER_SENSOR = 8


GAP_EFFECTS = {
    Gap.NO_STAR_NUMBER: "no star number, so the lists of stars were not applied",
    Gap.NO_STAR_CLASS: "no star magnitude or temperature, so weak_ultraviolet was not applied",
    Gap.MODELLED_AIR: "no air density, so mixing ratios were checked with NRLMSISE-00",
    Gap.OTHER_SENSOR: "another sensor than GOMOS, so ESA's rules were not applied",
}


def gomos_rows(profiles: xr.Dataset) -> np.ndarray:
    """Which rows are GOMOS's. Its products name no sensor, so they are known by other signs."""
    said = [profiles.attrs.get(key, "") for key in ("source_product", "sensor", "instrument")]
    said += [v.attrs.get("description", "") for n, v in profiles.variables.items() if is_flag(n)]
    has_signs = bool(_GOMOS_VARIABLES & profiles.keys()) or any(
        _GOMOS_WORDS.search(str(text)[:1000]) for text in said
    )
    sensors = profiles.variables.get("sensor_name")
    names = np.char.upper(np.asarray("" if sensors is None else sensors.values, str))
    return np.broadcast_to((names == GOMOS) | ((names == "") & has_signs), profiles.sizes["time"])


class _Circumstances:
    """What the rules ask about. A fact of a whole profile has the shape (time, 1)."""

    def __init__(self, profiles: xr.Dataset) -> None:
        self._profiles = profiles
        self.altitude_km = self.on_levels("altitude", "km")
        times = [name for name in ("datetime", "datetime_start") if name in profiles]
        if (
            not times
            or profiles[times[0]].dtype.kind != "M"
            or profiles[times[0]].dims != ("time",)
        ):
            raise InputError("it has no datetime for each profile")
        self.time = profiles[times[0]].values[:, None]
        self.other_sensor = ~gomos_rows(profiles)[:, None]
        months = self.time.astype("datetime64[M]")
        self.year, self.month = np.divmod(months.astype(int), 12) + np.array([[[1970]], [[1]]])
        self.day = (self.time.astype("datetime64[D]") - months).astype(int) + 1
        self.latitude = self._near_30_km("latitude", "degree")
        self.longitude = self._near_30_km("longitude", "degree")
        stated = self._near_30_km("solar_zenith_angle", "degree")
        computed = solar_zenith_angle_deg(to_seconds(self.time), self.latitude, self.longitude)
        self.sun_deg = np.where((stated > 0) & (stated <= 180), stated, computed)
        self.star = np.nan_to_num(self._near_30_km("star_id"))
        self.magnitude = self._near_30_km("star_magnitude")
        self.star_k = self._near_30_km("star_temperature", "K")
        self.obliquity_deg = self._near_30_km("obliquity", "degree")
        self.air_cm3 = self.on_levels("number_density", "molec/cm3")
        self.lacks_air = ~(self.air_cm3 > 0).any(axis=1)
        located = (np.abs(self.latitude) <= 90) & np.isfinite(self.sun_deg + self.longitude)
        for row in np.flatnonzero(self.lacks_air & (located & ~np.isnat(self.time))[:, 0]):
            model = modelled_background(
                self.time[row, 0], *self.latitude[row], *self.longitude[row]
            )
            log_air = np.interp(self.altitude_km[row], ALTITUDE_KM, np.log(model.air_density_cm3))
            self.air_cm3[row] = np.exp(log_air)

    def on_levels(self, name: str, units: str = "", level: str = "vertical") -> np.ndarray:
        """A variable as (time, level), or NaN if the dataset lacks it."""
        sizes = {dim: self._profiles.sizes[dim] for dim in ("time", level)}
        if name not in self._profiles.variables:
            return np.full(tuple(sizes.values()), np.nan)
        variable = self._profiles.variables[name]
        if not set(variable.dims) <= set(sizes) or variable.dtype.kind not in "fiu":
            raise InputError(f"{name} must be numbers on time and {level}")
        values = values_in(self._profiles, name, units) if units else variable.values
        return xr.Variable(variable.dims, values).set_dims(sizes).values.astype(float)

    def _near_30_km(self, name: str, units: str = "") -> np.ndarray:
        distance_km = np.abs(self.altitude_km - REFERENCE_ALTITUDE_M / 1e3)
        nearest = np.nan_to_num(distance_km, nan=np.inf).argmin(axis=1, keepdims=True)
        return np.take_along_axis(self.on_levels(name, units), nearest, axis=1)

    def gaps(self) -> np.ndarray:
        classified = np.isfinite(self.magnitude) & (self.star_k > 0)
        missing = (self.star[:, 0] <= 0, ~classified[:, 0], self.lacks_air)
        kinds = (Gap.NO_STAR_NUMBER, Gap.NO_STAR_CLASS, Gap.MODELLED_AIR)
        gaps = sum(gap.value * where for gap, where in zip(kinds, missing, strict=True))
        return np.where(self.other_sensor[:, 0], Gap.OTHER_SENSOR.value, gaps)


def _ozone_rules(known: _Circumstances, flagged: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    for year, stars in _DIM_COOL_STARS_FROM_YEAR.items():
        yield "dim_cool_star", (known.year >= year) & np.isin(known.star, stars)
    km, real = known.altitude_km, np.isfinite(known.altitude_km)
    count, bad = (levels.sum(axis=1, keepdims=True) for levels in (real, flagged & real))
    yield "many_flagged_levels", bad > _MOST_FLAGGED_SHARE * count
    air_cm3 = np.where(known.air_cm3 > 0, known.air_cm3, np.nan)
    ppmv = 1e6 * known.on_levels(profile_name("O3"), "molec/cm3") / air_cm3
    outlier = (km >= 15) & (km <= 45) & ((ppmv > 20) | (ppmv < -0.5))
    outlier |= (km >= 10) & (km <= 110) & (np.abs(ppmv) > 100)
    yield "mixing_ratio_outlier", outlier.any(axis=1, keepdims=True)
    yield "weak_ultraviolet", (known.magnitude > 1.9) & (known.star_k < 7000) & (km > 40)


def _rules(
    species: str, known: _Circumstances, km: np.ndarray, flagged: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """Each rule that concerns a species, and where it removes."""
    yield "solar_zenith_angle", ~(known.sun_deg > _LEAST_SUN_DEG)
    yield "flagged_level", flagged
    bottom_km, top_km = map(np.asarray, _VALID_KM.get(species, (-np.inf, np.inf)))
    if species == "O3":
        yield from _ozone_rules(known, flagged)
    elif species == "H2O":
        yield "water_star", (known.star > 0) & ~np.isin(known.star, _WATER_STARS)
    elif species == "O2":
        date = 100 * known.month + known.day
        season = (date >= _DOUBLE_STAR_DAYS[0]) & (date <= _DOUBLE_STAR_DAYS[1])
        yield "double_star", (known.star == _DOUBLE_STAR) & season
    elif species == "NO2":
        winter = (known.latitude >= _POLAR_DEG) & np.isin(known.month, _NORTHERN_WINTER)
        winter |= (known.latitude <= -_POLAR_DEG) & np.isin(known.month, _SOUTHERN_WINTER)
        top_km = np.where(winter, _POLAR_WINTER_NO2_TOP_KM, top_km)
    elif species == HRTP:
        vertical = np.abs(known.obliquity_deg) < _VERTICAL_DEG
        bottom_km, top_km = np.where(vertical, 18, 20), np.where(vertical, 35, 30)
    yield "validity_range", ~((km >= bottom_km) & (km <= top_km))


def _screened_names(profiles: xr.Dataset) -> dict[str, str]:
    names = {species: profile_name(species) for species in species_in(profiles)}
    if RETRIEVED_TEMPERATURE in profiles:
        return {HRTP if PHOTOMETER_DELAY in profiles else "temperature": "temperature"}
    return {**names, HRTP: HRTP} if HRTP in profiles else names


def screen_profiles(profiles: xr.Dataset) -> xr.Dataset:
    """Set what the rules remove to NaN, and say for each value which rule it was."""
    known, changes = _Circumstances(profiles), {}
    for species, name in _screened_names(profiles).items():
        level, altitude = ("vertical", "altitude")
        if name == HRTP:
            level, altitude = ("fast_level", "high_resolution_altitude")
        dims, km = ("time", level), known.on_levels(altitude, "km", level)
        flagged = np.abs(known.on_levels(f"{name}_validity", level=level)) > 0
        code = np.full(km.shape, len(RULES) + 1)
        for rule, removed in _rules(species, known, km, flagged):
            applies = ~known.other_sensor | (rule == "flagged_level")
            code = np.where(removed & applies, np.minimum(code, RULES.index(rule) + 1), code)
        present = np.isfinite(known.on_levels(name, level=level)) | (flagged & np.isfinite(km))
        code = np.where(present & (code <= len(RULES)), code, 0)
        earlier = known.on_levels(f"{name}_screening", level=level)
        code = np.where(earlier > 0, earlier, code)
        kin: tuple[str, ...] = (
            (name, "pressure", "number_density") if name == "temperature" else (name,)
        )
        if species == "aerosol":  # with its spectrum
            pattern = rf"{name}_\d+nm|{ANGSTROM}"
            kin = (name, *(str(n) for n in profiles if re.fullmatch(pattern, str(n))))
        for part in (base + suffix for base in kin for suffix in ("", "_uncertainty")):
            if part in profiles:
                values = np.where(code == 0, known.on_levels(part, level=level), np.nan)
                changes[part] = xr.Variable(dims, values, profiles[part].attrs)
        changes[f"{name}_screening"] = enumeration(
            dims, code, ("kept", *RULES), "the first rule that removed the value"
        )
    changes["screening_gaps"] = bit_field(["time"], known.gaps(), Gap, "what the rules lacked")
    return profiles.assign(changes)


def screening_report(screened: xr.Dataset) -> xr.Dataset:
    """Count what each rule removed from a dataset that `screen` returned, or from part of one.

    Returns:
        `levels` removed, and `profiles` that lost any, by `rule` and `species`. The rule `kept`
        counts what is left.
    """
    if "screening_gaps" not in screened:
        raise InputError("the dataset has not been screened")
    known = {name: species for species, name in _screened_names(screened).items()}
    marked = [str(n).removesuffix("_screening") for n in screened if str(n).endswith("_screening")]
    names = {known.get(name, name): name for name in marked if name in screened}
    values, profiles = np.zeros((2, len(names), len(RULES) + 1), int)
    for index, name in enumerate(names.values()):
        codes, left = screened.variables[f"{name}_screening"], screened.variables[name]
        for rows in row_blocks(codes) if "time" in codes.dims else [...]:
            code, kept = codes[rows].values, np.isfinite(left[rows].values)
            masks = np.array([*(code == number + 1 for number in range(len(RULES))), kept])
            masks = masks.reshape(len(masks), len(code) if "time" in codes.dims else 1, -1)
            values[index] += masks.sum(axis=(1, 2))
            profiles[index] += masks.any(axis=2).sum(axis=1)
    dims = ("species", "rule")
    counts = {"levels": (dims, values), "profiles": (dims, profiles)}
    return xr.Dataset(counts, coords={"species": list(names), "rule": [*RULES, "kept"]})
