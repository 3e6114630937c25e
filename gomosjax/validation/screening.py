"""Which values of anyone's ozone may be used, and a count of the others by cause."""

from collections import Counter

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import flags
from gomosjax._files.conventions import (
    OZONE_COLUMN,
    OZONE_DENSITY,
    OZONE_PRESSURE,
    OZONE_RATIO,
    OZONE_TOTAL,
    OZONE_UNITS,
    bit_field,
    enumeration,
    values_in,
)
from gomosjax._files.limits import AIR_LIMITS, OZONE_LIMITS, TOTAL_DU, fills_of, with_nan_for_fills
from gomosjax._files.products import PROFILES, content_of
from gomosjax._files.units import scale_between
from gomosjax.occultation.screening import RULES, Gap, gomos_rows, screen_profiles
from gomosjax.validation.quantities import in_order, is_profile

_NOISE_SIGMAS = 5
"""A limit is widened by so many of a value's own errors, for cutting off noise would bias means."""
_MOST_PPMV, _UP_TO_KM = 20.0, 70.0
_MIDDLE_KM, _LEAST_SPAN_KM, _MIDDLE_PPMV = (25.0, 40.0), 8.0, (1.2, 20.0)
"""At these heights every real profile passes the lesser mixing ratio, and none stays above the
greater. That holds in the ozone hole too, which lies lower."""
_SCALE_KM, _GROUND_HPA, _GROUND_CM3 = 7.0, 1013.0, 3.0e19  # a rough air, for those checks alone


def _in_units(rows: xr.Dataset, name: str, units: str) -> xr.Variable | None:
    variable = rows.variables.get(name)
    if variable is None or variable.dtype.kind not in "fiu":
        return None
    if scale_between(str(variable.attrs.get("units")), units) is None:
        return None
    return xr.Variable(variable.dims, values_in(rows, name, units))


def _like(variable: xr.Variable | None, shape: xr.Variable) -> np.ndarray:
    """On the dimensions of another variable; NaN if it is absent or does not fit."""
    if variable is None or not set(variable.dims) <= set(shape.dims):
        return np.full(shape.shape, np.nan)
    return variable.set_dims(shape.sizes).values


def _with_possible_air(rows: xr.Dataset) -> xr.Dataset:
    changes = {}
    for name, (units, least, most) in AIR_LIMITS.items():
        found = _in_units(rows, name, units)
        if found is not None and (wrong := (found.values < least) | (found.values > most)).any():
            variable = rows.variables[name]
            changes[name] = variable.copy(data=np.where(wrong, np.nan, variable.values))
    return rows.assign(changes)


def _rough_km(rows: xr.Dataset, ozone: xr.Variable) -> np.ndarray:
    km, hpa = (_like(_in_units(rows, n, AIR_LIMITS[n][0]), ozone) for n in ("altitude", "pressure"))
    return np.where(np.isnan(km), _SCALE_KM * np.log(_GROUND_HPA / hpa), km)


def _impossible(rows: xr.Dataset, name: str) -> np.ndarray:
    units, is_levels = OZONE_UNITS.get(name, "DU"), is_profile(rows, name)
    if (ozone := _in_units(rows, name, units)) is None:
        return np.zeros(rows.variables[name].shape, bool)
    if not is_levels and units == "DU":  # a sonde's column ends at its burst
        least = 0 if "burst_pressure" in rows else TOTAL_DU[0]
        return (ozone.values < least) | (ozone.values > TOTAL_DU[1])
    least, most = OZONE_LIMITS[name]
    if name == OZONE_RATIO:
        most = np.where(_rough_km(rows, ozone) < _UP_TO_KM, _MOST_PPMV, most)  # type: ignore[assignment]
    error = _like(_in_units(rows, f"{name}_uncertainty", units), ozone)
    slack = np.minimum(_NOISE_SIGMAS * np.fmax(error, 0), OZONE_LIMITS[name][1] / 2)
    return (ozone.values < least - slack) | (ozone.values > most + slack)


def _implausible(rows: xr.Dataset, name: str, kept: np.ndarray) -> np.ndarray:
    """Whole profiles that are far too small or too large, as after a wrong change of units."""
    ozone = _in_units(rows, name, OZONE_UNITS.get(name, "DU"))
    if ozone is None or ozone.dims != ("time", "vertical") or not ozone.size:
        return np.array(False)
    values = np.where(kept, ozone.values, np.nan)
    if name == OZONE_COLUMN:
        if (bounds := _in_units(rows, "pressure_bounds", "hPa")) is None:
            return np.array(False)
        reach = np.broadcast_to(bounds.values, (*values.shape, 2)) + 0 * values[..., None]
        whole = (np.fmax.reduce(reach, (1, 2)) > 440) & (np.fmin.reduce(reach, (1, 2)) <= 10)
        total = np.nansum(values, axis=1)
        return (whole & ((total < TOTAL_DU[0]) | (total > TOTAL_DU[1])))[:, None]
    km = _rough_km(rows, ozone)
    km = np.where((km >= _MIDDLE_KM[0]) & (km <= _MIDDLE_KM[1]) & np.isfinite(values), km, np.nan)
    at_ground = {OZONE_DENSITY: 1e-6 * _GROUND_CM3, OZONE_PRESSURE: _GROUND_HPA / 10}
    ppmv = values / (at_ground[name] * np.exp(-km / _SCALE_KM) if name in at_ground else 1 + 0 * km)
    spans = np.fmax.reduce(km, axis=1) - np.fmin.reduce(km, axis=1) >= _LEAST_SPAN_KM
    too_small = np.fmax.reduce(ppmv, axis=1) < _MIDDLE_PPMV[0]
    return (spans & (too_small | (np.fmin.reduce(ppmv, axis=1) > _MIDDLE_PPMV[1])))[:, None]


def _flagged(rows: xr.Dataset, name: str) -> np.ndarray:
    """A flag of one form of ozone holds for the other forms too."""
    variable, own = rows.variables[name], [f"{name}_validity"]
    if name in (*OZONE_UNITS, OZONE_TOTAL):
        own = ["validity", *(f"{other}_validity" for other in OZONE_UNITS)]
    found = np.zeros(variable.shape, bool)
    for flag in own:
        if flag in rows and set(rows.variables[flag].dims) <= set(variable.dims):
            found |= _like(flags.flagged(rows, flag), variable)
    return found


def _codes(given: xr.Dataset, rows: xr.Dataset, name: str, within_limits: bool) -> np.ndarray:
    """For each value, the number of the first rule that removes it, or zero."""
    variable = rows.variables[name]
    causes = {
        "fill_value": fills_of(name, given.variables[name]),
        "flagged_level": _flagged(rows, name),
    }
    if name in (*OZONE_UNITS, OZONE_TOTAL):
        error = _like(rows.variables.get(f"{name}_uncertainty"), variable)
        causes["negative_uncertainty"] = error < 0  # HIRDLS, ACE-FTS: the value is the prior's
        # ESA's rules have their own limits for GOMOS, whose lowest levels are very noisy.
        other = ~_like(xr.Variable("time", gomos_rows(rows)), variable).astype(bool)
        if within_limits:
            causes["impossible_value"] = _impossible(rows, name) & other
            kept = ~np.any(list(causes.values()), axis=0)
            causes["implausible_profile"] = _implausible(rows, name, kept) & other
        elif "vertical" not in variable.dims:
            causes["impossible_value"] = variable.values <= 0
    code = np.nan_to_num(_like(rows.variables.get(f"{name}_screening"), variable)).astype(np.int8)
    present = ~np.isnan(given.variables[name].values)
    for rule, removed in causes.items():
        code = np.where((code == 0) & removed & present, RULES.index(rule) + 1, code)
    return code


def _screened_names(rows: xr.Dataset) -> list[str]:
    """Ozone in every form, and whatever else has a flag that we understand."""
    return [
        name
        for name, variable in zip(map(str, rows.variables), rows.variables.values(), strict=True)
        if variable.dtype.kind in "fiu"
        and (
            name in (*OZONE_UNITS, OZONE_TOTAL)
            or (f"{name}_validity" in rows and flags.is_known(rows, f"{name}_validity"))
        )
    ]


def _removing(given: xr.Dataset, within_limits: bool) -> tuple[xr.Dataset, dict[str, np.ndarray]]:
    given = in_order(given)
    rows = _with_possible_air(with_nan_for_fills(given))
    codes = {name: _codes(given, rows, name, within_limits) for name in _screened_names(rows)}
    changes = {}
    for name, code in codes.items():
        for part in (name, f"{name}_uncertainty"):
            if part in rows and (variable := rows.variables[part]).dims == rows[name].dims:
                values = np.where(code == 0, variable.values.astype(float), np.nan)
                changes[part] = variable.copy(data=values)
    return rows.assign(changes), codes


def without_flagged(rows: xr.Dataset) -> xr.Dataset:
    """With NaN for each value that is a fill or flagged, and for air that is impossible."""
    return _removing(rows, within_limits=False)[0]


def screened(rows: xr.Dataset, strictly: bool = True) -> xr.Dataset:
    """With NaN for what must not be used, and `X_screening` to say why.

    If not `strictly`, only fills and flagged values go: ESA's rules and the limits are left aside.
    """
    is_occultation = "scintillation_correction" in rows or gomos_rows(rows).any()
    if strictly and is_occultation and content_of(rows) == PROFILES:
        return screen_profiles(rows)
    rows, codes = _removing(rows, within_limits=strictly)
    about = ("kept", *RULES), "the first rule that removed the value"
    marks = {f"{n}_screening": enumeration(rows[n].dims, c, *about) for n, c in codes.items()}  # type: ignore[arg-type]
    gaps = np.full(rows.sizes["time"], Gap.OTHER_SENSOR)
    marks["screening_gaps"] = bit_field(["time"], gaps, Gap, "what the rules lacked")
    return rows.assign(marks)


def removals(rows: xr.Dataset, name: str) -> Counter[str]:
    """How many values of a variable each rule took from rows that are `screened`."""
    if f"{name}_validity" in rows:
        flags.check_known(rows, f"{name}_validity")
    if (marks := rows.variables.get(f"{name}_screening")) is None:
        return Counter()
    if marks.dtype.kind not in "iu" or (marks.values < 0).any():
        raise InputError(f"{name}_screening is not as `screen` writes it")
    counts = np.bincount(marks.values.ravel(), minlength=len(RULES) + 1)[1:]
    return +Counter(dict(zip(RULES, map(int, counts), strict=False)))
