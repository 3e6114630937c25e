"""Ozone in the layouts that `harpconvert` writes, and the CCI's own totals, brought to ours.

HARP leaves out a dimension along which nothing changes, and names a quantity as its source does.
Here rows get `time`, one time and one place each, and ozone in a form that the package knows.
"""

import re

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._files import flags
from gomosjax._files.conventions import (
    OZONE_COLUMN,
    OZONE_DENSITY,
    OZONE_PRESSURE,
    OZONE_RATIO,
    OZONE_UNITS,
    label,
    quantity,
    values_in,
)
from gomosjax._files.limits import with_nan_for_fills, without_fills
from gomosjax._files.units import AVOGADRO, scale_between
from gomosjax.physics.atmosphere.layering import MOLECULES_CM2_PER_DU
from gomosjax.validation.quantities import is_profile, squared, to_quantity
from gomosjax.validation.readers.sites import Flight, Site, sonde
from gomosjax.validation.screening import without_flagged

_OZONE_KG_PER_MOL, _AIR_KG_PER_MOL = 0.047998, 0.028964
_BY_MASS = {
    "O3_column_density": (
        OZONE_COLUMN,
        1e-4 * AVOGADRO / _OZONE_KG_PER_MOL / MOLECULES_CM2_PER_DU,
        "kg/m2",
    ),
    "O3_mass_mixing_ratio": (OZONE_RATIO, 1e6 * _AIR_KG_PER_MOL / _OZONE_KG_PER_MOL, "kg/kg"),
}
"""Our name, and what one of the given unit is in our usual one."""
_CCI_TOTALS = ("atmosphere_mole_content_of_ozone", "total_ozone_column")
_CCI_ENDINGS = {
    "": "",
    "_standard_deviation": "_standard_deviation",
    "_standard_error": "_uncertainty",
}
_LOWEST_MLS_HPA, _OUT_OF_RANGE_BITS, _MOSTLY_PRIOR_BIT = 261.0, 0x3801, 0x4000
_PART_OF_OZONE = re.compile(r"(tropo|strato)spheric_O3_column_number_density")


def _family(dataset: xr.Dataset, name: str) -> list[str]:
    return [n for n in map(str, dataset.variables) if n == name or n.startswith(f"{name}_")]


def _with_cci_names(dataset: xr.Dataset) -> xr.Dataset:
    stem = next((name for name in _CCI_TOTALS if name in dataset), None)
    if stem is None or OZONE_COLUMN in dataset:
        return dataset
    names = {stem + theirs: OZONE_COLUMN + ours for theirs, ours in _CCI_ENDINGS.items()}
    names |= {f"{stem}_number_of_observations": "count", "lat": "latitude", "lon": "longitude"}
    dataset = dataset.rename({old: new for old, new in names.items() if old in dataset.variables})
    for axis in {"latitude", "longitude"} & set(map(str, dataset.variables)):
        stated = dataset.attrs.get(f"geospatial_{axis[:3]}_units")
        if stated and "units" not in dataset[axis].attrs:
            dataset = dataset.assign_coords({axis: dataset[axis].assign_attrs(units=stated)})
    return dataset


def _with_our_quantities(dataset: xr.Dataset) -> xr.Dataset:
    # Water is a few parts in a million where the ozone is, so dry air is as good as moist.
    for name in (OZONE_RATIO, "O3_mass_mixing_ratio"):
        if name not in dataset:
            dry = _family(dataset, f"{name}_dry_air")
            dataset = dataset.rename({n: n.replace("_dry_air", "") for n in dry})
    for theirs, (ours, factor, units) in _BY_MASS.items():
        if ours in dataset:
            continue
        for name in _family(dataset, theirs):
            variable = dataset.variables[name]
            if scale := scale_between(str(variable.attrs.get("units")), units):
                values = factor * scale * without_fills(variable.values, 999)
                variable = quantity(variable.dims, values, OZONE_UNITS[ours], f"from {name}")  # type: ignore[arg-type]
            dataset = dataset.assign({name.replace(theirs, ours): variable})
    return dataset


def _only_usable_ozone(dataset: xr.Dataset) -> xr.Dataset:
    """Of several forms, those that have values. HARP writes one that a file lacks as all fills."""
    names = [name for name in OZONE_UNITS if name in dataset]
    if len(names) < 2:
        return dataset
    filled = with_nan_for_fills(dataset[names])
    empty = [name for name in names if not (filled[name].values > 0).any()]
    if len(empty) < len(names):
        dataset = dataset.drop_vars([n for name in empty for n in _family(dataset, name)])
    return dataset


def _check_units(dataset: xr.Dataset) -> None:
    units = str(dataset[OZONE_DENSITY].attrs.get("units")) if OZONE_DENSITY in dataset else ""
    if scale_between(units, "DU"):
        raise InputError(
            f"its {OZONE_DENSITY} is in {units}: it holds layers' columns under a density's name, "
            "as HARP writes OMO3PR, and without the layers' bounds"
        )


def _with_time(dataset: xr.Dataset) -> xr.Dataset:
    """One profile, total or map gets the dimension `time` on its ozone and its clock."""
    if dataset.sizes.get("time", 1) != 1:
        return dataset
    names = [str(name) for name in dataset if str(name).startswith(("O3_", "datetime", "count"))]
    lacking = [name for name in names if "time" not in dataset[name].dims]
    return dataset.assign({name: dataset[name].expand_dims("time").variable for name in lacking})


def _text(dataset: xr.Dataset, name: str) -> str:
    return str(np.ravel(dataset[name].values)[0]).strip() if name in dataset else ""


def _is_sonde(dataset: xr.Dataset) -> bool:
    named = _text(dataset, "sensor_name").upper().startswith("SONDE")
    looks_so = OZONE_PRESSURE in dataset and "geopotential_height" in dataset
    is_one = dataset.sizes.get("time", 1) == 1 or "vertical" not in dataset.dims
    return (
        (named or looks_so) and is_one and "pressure" in dataset and "latitude" not in dataset.dims
    )


def _as_sonde(dataset: xr.Dataset) -> xr.Dataset:
    """GEOMS gives a flight as one profile, or as a row for each point."""
    clock = next((n for n in ("datetime_start", "datetime") if n in dataset), None)
    if clock is None or dataset[clock].dtype.kind != "M" or dataset[clock].isnull().all():
        raise InputError("it has no time of launch")
    launch = np.nanmin(dataset[clock].values)
    if "vertical" not in dataset.dims:
        dataset = _with_time(
            dataset.drop_vars(["datetime"], errors="ignore").rename(time="vertical")
        )
    reported = dataset[[OZONE_COLUMN]] if OZONE_COLUMN in dataset else None
    rows = without_flagged(dataset.drop_vars(OZONE_COLUMN, errors="ignore"))
    if OZONE_PRESSURE not in rows:
        rows = to_quantity(rows, "partial_pressure")

    def column(name: str, units: str) -> np.ndarray:
        if name not in rows:
            return np.full(rows.sizes["vertical"], np.nan)
        return without_fills(np.ravel(values_in(rows, name, units)), 9999)

    def at_launch(name: str) -> float:
        degrees = np.ravel(values_in(rows, name if name in rows else f"sensor_{name}", "degree"))
        return float(next(iter(degrees[np.abs(degrees) <= 360]), np.nan))

    names = _text(rows, "location_name"), _text(rows, "sensor_name") or "ozonesonde"
    flight = Flight(
        column("pressure", "hPa"),
        column(OZONE_PRESSURE, "mPa"),
        column("temperature", "K"),
        column("geopotential_height", "m"),
    )
    stated_du = np.nan if reported is None else values_in(reported, OZONE_COLUMN, "DU").flat[0]
    site = Site(*names, at_launch("latitude"), at_launch("longitude"))
    return sonde(site, launch, flight, stated_du).assign_attrs(dataset.attrs)


def _with_levels(rows: xr.Dataset) -> xr.Dataset:
    """SCIAMACHY's limb gives densities in thin layers, which are levels at their middles."""
    if "altitude_bounds" not in rows or is_profile(rows, OZONE_COLUMN) or "altitude" in rows:
        return rows
    for name, units in (("altitude", "km"), ("pressure", "hPa")):
        if f"{name}_bounds" in rows and name not in rows:
            bounds = without_fills(values_in(rows, f"{name}_bounds", units))
            middle = bounds.mean(-1) if name == "altitude" else np.sqrt(np.abs(bounds.prod(-1)))
            dims = [*map(str, rows[f"{name}_bounds"].dims[:-1])]
            rows = rows.assign({name: quantity(dims, middle, units, "of the layer's middle")})
    return rows


def _with_air(rows: xr.Dataset) -> xr.Dataset:
    """The CCI's nadir profiles have no air, but ozone's density and mixing ratio give it."""
    if {"number_density", "temperature"} & rows.keys() or not (
        is_profile(rows, OZONE_DENSITY) and is_profile(rows, OZONE_RATIO)
    ):
        return rows
    prior = f"{OZONE_RATIO}_apriori"
    ozone = with_nan_for_fills(rows[[n for n in (OZONE_DENSITY, OZONE_RATIO, prior) if n in rows]])
    ppmv, dims = values_in(ozone, OZONE_RATIO, "ppmv"), [*map(str, rows[OZONE_RATIO].dims)]
    per_ppmv = values_in(ozone, OZONE_DENSITY, "molec/cm3") / np.where(ppmv != 0, ppmv, np.nan)
    added = {
        "number_density": quantity(dims, 1e6 * per_ppmv, "molec/cm3", "from ozone's two forms")
    }
    if prior in rows and f"{OZONE_DENSITY}_apriori" not in rows:
        density = per_ppmv * values_in(ozone, prior, "ppmv")
        added[f"{OZONE_DENSITY}_apriori"] = quantity(dims, density, "molec/cm3", f"from {prior}")
    return rows.assign(added)


def _with_lowest_mls_level(rows: xr.Dataset) -> xr.Dataset:
    """MLS is useful from its level at 261 hPa, which HARP rejects because it is at 261.02."""
    name = f"{OZONE_RATIO}_validity"
    if name not in rows or rows[name].attrs.get(flags.RULE) != flags.MLS or "pressure" not in rows:
        return rows
    bits = rows[name].transpose("time", "vertical").values
    is_lowest = np.abs(values_in(rows, "pressure", "hPa") - _LOWEST_MLS_HPA) < 0.1
    is_sound = (bits & 1 == 0).any(axis=1, keepdims=True) & (bits & _MOSTLY_PRIOR_BIT == 0)
    mended = np.where(is_lowest & is_sound, bits & ~_OUT_OF_RANGE_BITS, bits)
    return rows.assign({name: (("time", "vertical"), mended, rows[name].attrs)})


def _with_mended_kin(rows: xr.Dataset) -> xr.Dataset:
    for name in OZONE_UNITS.keys() & rows.keys():
        covariance, units = rows.variables.get(f"{name}_covariance"), rows[name].attrs.get("units")
        if covariance is not None and units and covariance.attrs.get("units") == units:
            mended = covariance.copy(deep=False)  # HARP gives GOME-2's in DU
            mended.attrs = covariance.attrs | {"units": squared(units)}
            rows = rows.assign({f"{name}_covariance": mended})
    if "location_name" in rows and "site_name" not in rows:
        sites = np.full(rows.sizes["time"], _text(rows, "location_name"))
        rows = rows.assign(site_name=label(["time"], sites, "the station"))
    if "sensor_name" in rows and not rows.sensor_name.dims:
        rows = rows.assign(sensor_name=rows.sensor_name.expand_dims(time=rows.sizes["time"]))
    if not {"datetime", "datetime_start"} & rows.keys() and "datetime_stop" in rows:
        rows = rows.assign(datetime=rows.datetime_stop)
    return rows


def in_our_layout(dataset: xr.Dataset) -> xr.Dataset:
    """What holds no ozone is left alone."""
    dataset = _with_our_quantities(_with_cci_names(flags.with_rules(dataset)))
    if not OZONE_UNITS.keys() & dataset.keys():
        if part := next(filter(_PART_OF_OZONE.fullmatch, map(str, dataset)), None):
            raise InputError(f"it has only {part}, which is neither a total nor a profile")
        return dataset
    _check_units(dataset)
    dataset = _only_usable_ozone(dataset)
    if _is_sonde(dataset) and "burst_pressure" not in dataset:
        return _as_sonde(_with_time(dataset))
    dataset = _with_time(dataset)
    if "latitude" in dataset.dims:
        return dataset
    return _with_mended_kin(_with_air(_with_levels(_with_lowest_mls_level(dataset))))
