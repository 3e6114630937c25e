"""Densities, mixing ratios, partial pressures and layer columns, and the ways between them."""

import re
from typing import Literal

import numpy as np
import xarray as xr
from jaxtyping import Float

from gomosjax._base.errors import InputError
from gomosjax._files.conventions import (
    DU_PER_MPA,
    KERNEL_DIMENSION,
    OZONE_COLUMN,
    OZONE_UNITS,
    values_in,
)
from gomosjax._files.coordinates import with_coordinates_like, without_coordinates
from gomosjax._files.encodings import with_decoded_variables
from gomosjax._files.limits import with_nan_for_fills, without_fills
from gomosjax._files.units import is_per_cent, scale_between
from gomosjax.physics.atmosphere.background import BOLTZMANN_PA_CM3_PER_K

Quantity = Literal[
    "number_density", "volume_mixing_ratio", "partial_pressure", "column_number_density"
]
UNITS = {name.removeprefix("O3_"): units for name, units in OZONE_UNITS.items()}
_PROFILE = re.compile(rf"([A-Za-z0-9]+)_({'|'.join(UNITS)})")
_LINEAR = re.compile(r"|_apriori|_uncertainty(_random|_systematic)?|_bias_\w+")


def on_levels(rows: xr.Dataset, name: str, units: str) -> Float[np.ndarray, "row level ..."]:
    """A profile or its bounds, though it may be the same in all rows."""
    values, dims = values_in(rows, name, units), rows.variables[name].dims
    if "vertical" not in dims[:2] or dims[0] not in ("time", "vertical"):
        raise InputError(f"{name} must lie on time and vertical")
    if dims[0] == "time":
        return values
    return np.broadcast_to(values, (rows.sizes["time"], *values.shape))


def as_rows(dataset: xr.Dataset) -> xr.Dataset:
    """A plain dataset. One row that has lost its `time` dimension gets it back."""
    dataset = with_decoded_variables(without_coordinates(dataset))
    return dataset if "time" in dataset.dims else dataset.expand_dims("time")


def is_profile(rows: xr.Dataset, name: str) -> bool:
    return name in rows and "vertical" in rows.variables[name].dims


def ozone_name(rows: xr.Dataset) -> str:
    """Of the profile, or else of the total."""
    names = [name for name in OZONE_UNITS if is_profile(rows, name)]
    if not names and OZONE_COLUMN not in rows:
        raise InputError("it holds no ozone")
    return names[0] if names else OZONE_COLUMN


def pressure_hpa(rows: xr.Dataset) -> Float[np.ndarray, "row level"] | None:
    if is_profile(rows, "pressure"):
        return on_levels(rows, "pressure", "hPa")
    if "pressure_bounds" in rows:
        return on_levels(rows, "pressure_bounds", "hPa").mean(axis=2)
    if is_profile(rows, "number_density") and is_profile(rows, "temperature"):
        air_cm3 = on_levels(rows, "number_density", "molec/cm3")
        return air_cm3 * BOLTZMANN_PA_CM3_PER_K * on_levels(rows, "temperature", "K") / 100
    return None


def per_ppmv(rows: xr.Dataset, kind: str) -> np.ndarray:
    """How much of a quantity, in its usual units, one ppmv is."""
    if kind == "volume_mixing_ratio":
        return np.ones((rows.sizes["time"], rows.sizes["vertical"]))
    if kind == "column_number_density":
        if "pressure_bounds" not in rows:
            raise InputError("columns need pressure_bounds; `regrid` makes layers of levels")
        return DU_PER_MPA / 10 * np.ptp(on_levels(rows, "pressure_bounds", "hPa"), axis=2)
    if kind == "number_density" and is_profile(rows, "number_density"):
        return 1e-6 * on_levels(rows, "number_density", "molec/cm3")
    if (hpa := pressure_hpa(rows)) is None:
        raise InputError("it has no pressures, which this conversion needs")
    if kind == "partial_pressure":
        return hpa / 10
    if not is_profile(rows, "temperature"):
        raise InputError("it has no temperatures, which a conversion to densities needs")
    return 1e-4 * hpa / (BOLTZMANN_PA_CM3_PER_K * on_levels(rows, "temperature", "K"))


def family(rows: xr.Dataset, name: str) -> dict[str, str]:
    """The variables that change with a profile: for each suffix, how it does."""
    kinds = {}
    for suffix in (str(other)[len(name) :] for other in rows if str(other).startswith(name)):
        dims = rows.variables[name + suffix].dims
        if _LINEAR.fullmatch(suffix) and "vertical" in dims:
            kinds[suffix] = "linear"
        elif KERNEL_DIMENSION in dims and (suffix == "_avk" or "covariance" in suffix):
            kinds[suffix] = "kernel" if suffix == "_avk" else "covariance"
        else:
            kinds[suffix] = "other"
    return kinds


def squared(units: str) -> str:
    return f"{units}2" if units.isalpha() else f"({units})2"


def covariance_in(rows: xr.Dataset, name: str, units: str) -> Float[np.ndarray, "row level level"]:
    given = str(rows[name].attrs.get("units"))
    if (scale := scale_between(given, squared(units))) is None:
        raise InputError(f"{name} has the units {given!r}; they must be {squared(units)}")
    return scale * rows[name].values.astype(float)


def _convert(rows: xr.Dataset, name: str, old: str, new: str) -> xr.Dataset:
    factor = np.ones((rows.sizes["time"], rows.sizes["vertical"]))
    if old != new:
        with np.errstate(divide="ignore", invalid="ignore"):
            factor = per_ppmv(rows, new) / per_ppmv(rows, old)
        factor = np.where(np.isfinite(factor) & (factor > 0), factor, np.nan)
    renamed, members = {}, family(rows, name)
    for suffix, kind in members.items():
        variable, units = rows.variables[name + suffix], UNITS[new]
        if kind == "linear":
            values = factor * on_levels(rows, name + suffix, UNITS[old])
        elif kind == "kernel":
            values, units = factor[:, :, None] * variable.values / factor[:, None, :], "1"
        elif kind == "covariance":
            values = covariance_in(rows, name + suffix, UNITS[old])
            values, units = factor[:, :, None] * values * factor[:, None, :], squared(units)
        if kind != "other":
            dims = ("time", "vertical", KERNEL_DIMENSION)[: values.ndim]
            variable = xr.Variable(dims, values, variable.attrs | {"units": units})
        renamed[name.removesuffix(old) + new + suffix] = variable
    return rows.drop_vars([name + suffix for suffix in members]).assign(renamed)


def to_quantity(profiles: xr.Dataset, quantity: Quantity) -> xr.Dataset:
    """Convert the profile of each gas, with its errors, prior, kernel and covariances.

    The air is the dataset's own, and is taken as exact.

    Args:
        profiles: On `time` and `vertical`, with HARP's names.
        quantity: `number_density` in molec/cm3, `volume_mixing_ratio` in ppmv, `partial_pressure`
            in mPa, or, for layers, `column_number_density` in DU.

    Raises:
        InputError: The dataset lacks the pressure or temperature that is needed.
    """
    if quantity not in UNITS:
        raise InputError(f"the quantity must be one of {', '.join(UNITS)}, not {quantity!r}")
    given = profiles
    profiles = with_nan_for_fills(in_order(with_decoded_variables(without_coordinates(given))))
    gases: dict[str, str] = {}
    for kind in (quantity, *UNITS):  # of several forms, the one that is wanted or else the first
        for name in map(str, profiles):
            found = _PROFILE.fullmatch(name)
            if found and found[2] == kind and is_profile(profiles, name):
                gases.setdefault(found[1], kind)
    if not gases:
        raise InputError("it has no profile of a gas")
    for gas, old in gases.items():
        profiles = _convert(profiles, f"{gas}_{old}", old, quantity)
    return with_coordinates_like(given, profiles)


def with_absolute_errors(rows: xr.Dataset) -> xr.Dataset:
    """Some products give an uncertainty in per cent of its value."""
    changes = {}
    for name, error in rows.variables.items():
        stem, is_error, _ = str(name).partition("_uncertainty")
        if (
            is_error
            and stem in OZONE_UNITS.keys() & rows.keys()
            and is_per_cent(error.attrs.get("units"))
        ):
            value, share = rows.variables[stem], error.copy(data=without_fills(error.values, 999))
            changes[name] = abs(value) * share / 100
            changes[name].attrs = error.attrs | {"units": value.attrs.get("units")}
    return rows.assign(changes) if changes else rows


def in_order(rows: xr.Dataset) -> xr.Dataset:
    return with_absolute_errors(rows).transpose(
        "time", "vertical", KERNEL_DIMENSION, ..., missing_dims="ignore"
    )
