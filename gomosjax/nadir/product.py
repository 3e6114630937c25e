"""The output of the nadir recipes."""

import warnings
from collections.abc import Mapping, Sequence
from enum import IntFlag
from typing import Any

import numpy as np
import xarray as xr

from gomosjax._base.errors import RetrievalWarning
from gomosjax._driver.spectroscopy import COLUMN_UNITS
from gomosjax._files.conventions import (
    KERNEL_DIMENSION,
    OZONE_COLUMN,
    RADIANCE_UNITS,
    SUN_NORMALISED,
    Status,
    bit_field,
    label,
    quantity,
    status_of,
)
from gomosjax._files.layout import (
    LEVELS,
    OZONE_LAYERS,
    TOTAL_ERROR,
    Layout,
    ozone_layers,
)
from gomosjax.nadir.measurements import Measurement
from gomosjax.nadir.prepare import Fallback, Prepared
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.nadir.results import Ozone, Result
from gomosjax.nadir.setup import Context
from gomosjax.physics.spectroscopy.cross_sections import CrossSection

Row = dict[str, Any]
SPECTRA: Layout = {
    "wavelength": (("spectral",), "nm", "of the pixels in the windows"),
    SUN_NORMALISED: (("spectral",), "1/sr", "radiance over irradiance; NaN if not used"),
    f"{SUN_NORMALISED}_uncertainty": (("spectral",), "1/sr", "1 sigma, as used"),
    f"fitted_{SUN_NORMALISED}": (("spectral",), "1/sr", "the model at the solution"),
}
_TOTAL: Layout = {
    OZONE_COLUMN: ((), "DU", "total, with what a cloud hides"),
    f"{OZONE_COLUMN}_uncertainty": ((), "DU", TOTAL_ERROR),
    f"{OZONE_COLUMN}_uncertainty_random": ((), "DU", "1 sigma of noise"),
    f"{OZONE_COLUMN}_apriori": (LEVELS, "DU", "the assumed profile"),
    f"{OZONE_COLUMN}_avk": (LEVELS, "1", "change for a DU in each layer"),
}
_SLANT = "O3_slant_column_number_density"
_ALBEDO_RANGE, _MOST_SHIFT_NM, _COLUMN_RANGE_DU = (-0.1, 1.5), 0.15, (50, 750)
_SCALARS = {
    "albedo": ("effective_albedo", "1", "of the ground or the cloud, at the centre of the window"),
    "offset": ("radiance_offset", RADIANCE_UNITS, "added to the modelled radiance"),
    "ring": ("ring_fraction", "1", "share of the light that is Raman scattered"),
    "shift_nm": ("wavelength_shift", "nm", "to add to the radiance's wavelengths"),
    "temperature_k": ("O3_effective_temperature", "K", "mean temperature of the ozone"),
}


class Flag(IntFlag):
    OUT_OF_BOUNDS = 1
    HIGH_CHI_SQUARE = 2
    RING_OR_SHIFT_NOT_FITTED = 4


def _layout(recipe: NadirRecipe, chosen: Mapping[str, CrossSection], fits: bool) -> Layout:
    product = recipe.ozone.product
    layout: Layout = {
        "latitude": ((), "degree_north", "of the ground pixel"),
        "longitude": ((), "degree_east", "of the ground pixel"),
        "latitude_bounds": (("independent_4",), "degree_north", "of its corners, if known"),
        "longitude_bounds": (("independent_4",), "degree_east", "of its corners, if known"),
        "solar_zenith_angle": ((), "degree", "at the ground"),
        "viewing_zenith_angle": ((), "degree", "at the ground"),
        "relative_azimuth_angle": ((), "degree", "0 with Sun and sensor on the same side"),
        "pressure_bounds": (("vertical", "independent_2"), "hPa", "bottom and top of each layer"),
        "altitude_bounds": (
            ("vertical", "independent_2"),
            "km",
            "hydrostatic, from a guessed ground",
        ),
        "temperature": (LEVELS, "K", "of each layer; not retrieved"),
        "cloud_fraction": ((), "1", "as used; zero over snow"),
        "cloud_top_pressure": ((), "hPa", "as used"),
        **(OZONE_LAYERS if product == "profile" else _TOTAL),
        "chi_square": ((), "1", "of the spectrum, for each pixel used"),
        "residual_rms": ((), "1", "of measured over fitted, less one"),
    }
    scalars = dict(_SCALARS)
    if product == "slant":
        layout[f"{_SLANT}_avk"] = (LEVELS, "1", "change for a DU in each layer: its air mass")
        layout[f"{OZONE_COLUMN}_amf"] = ((), "1", "slant over total, for the assumed profile")
        units = {gas: COLUMN_UNITS[table.unit] for gas, table in chosen.items()} | {"O3": "DU"}
        scalars |= {
            f"slant {g}": (f"{g}_slant_column_number_density", u, "by DOAS")
            for g, u in units.items()
        }
    sigmas = {
        "offset": "offset_sigma",
        "ring": "ring_sigma",
        "shift_nm": "shift_sigma_nm",
        "temperature_k": "temperature_sigma_k",
    }
    for key, (name, unit, description) in scalars.items():
        if key not in sigmas or any(getattr(fit, sigmas[key]) for fit in recipe.fits):
            layout |= {
                name: ((), unit, description),
                f"{name}_uncertainty": ((), unit, TOTAL_ERROR),
            }
    if fits:
        layout |= SPECTRA
    return layout


def unretrieved_row(measurement: Measurement, status: Status) -> Row:
    angles = ("solar_zenith_angle", "viewing_zenith_angle", "relative_azimuth_angle")
    return dict(zip(angles, measurement.angles_deg, strict=True)) | {
        "datetime": measurement.time,
        "latitude": measurement.latitude_deg,
        "longitude": measurement.longitude_deg,
        "latitude_bounds": measurement.corners_deg[0],
        "longitude_bounds": measurement.corners_deg[1],
        "index": measurement.number,
        "coadded_pixels": measurement.members,
        "status": status,
    }


def _ozone(product: str, ozone: Ozone, prior_covariance: np.ndarray) -> Row:
    value, covariance, noise, kernel, reference = map(np.asarray, ozone)
    if product == "profile":
        return ozone_layers(value, covariance, noise, kernel, reference, prior_covariance)
    row: Row = {}
    if product == "slant":
        air_mass = kernel[0] @ reference / reference.sum()
        row = {f"{_SLANT}_avk": kernel[0], f"{OZONE_COLUMN}_amf": air_mass}
        value, kernel, noise = value / air_mass, kernel / air_mass, noise / air_mass**2
        covariance = covariance / air_mass**2
    # A kernel of one everywhere would make the shape of the profile harmless.
    covariance = covariance + (kernel - 1) @ prior_covariance @ (kernel - 1).T
    return row | {
        OZONE_COLUMN: value.squeeze(),
        f"{OZONE_COLUMN}_uncertainty": np.sqrt(np.diag(covariance)).squeeze(),
        f"{OZONE_COLUMN}_uncertainty_random": np.sqrt(np.diag(noise)).squeeze(),
        f"{OZONE_COLUMN}_apriori": reference,
        f"{OZONE_COLUMN}_avk": kernel.squeeze(),
    }


def retrieved_row(
    context: Context, measurement: Measurement, prepared: Prepared, result: Result
) -> Row:
    recipe = context.recipe
    (_, air, _, cloud, prior, spectra), hpa, fallback = prepared
    parts, km = recipe.grid.sublayers, np.asarray(air.boundary_km)
    kelvin = np.reshape(air.temperature_k, (-1, parts))
    row: Row = unretrieved_row(measurement, Status.FAILED) | {
        "pressure_bounds": np.c_[hpa[:-1], hpa[1:]],
        "altitude_bounds": np.c_[km[:-1:parts], km[parts::parts]],
        "temperature": kelvin.mean(axis=1),
        "cloud_fraction": cloud.fraction,
        "cloud_top_pressure": hpa[np.asarray(cloud.boundary) // parts]
        if cloud.fraction
        else np.nan,
        "fallback": fallback,
        "iterations": result.iterations.max(),
        "first_fit_iterations": result.iterations[0],
        "second_fit_iterations": result.iterations[-1],
    }
    if result.status:
        return row

    row |= _ozone(recipe.ozone.product, result.ozone, np.asarray(prior.covariance))
    for key in result.others:
        name = (
            f"{key[6:]}_slant_column_number_density"
            if key.startswith("slant ")
            else _SCALARS.get(key, [key])[0]
        )
        row[name], row[f"{name}_uncertainty"] = (
            np.ravel(d[key])[0] for d in (result.others, result.other_sigmas)
        )
    if "temperature_k" in result.others:
        weights = (
            result.ozone.value if recipe.ozone.product == "profile" else result.ozone.reference
        )
        row["O3_effective_temperature"] += np.average(
            (kelvin * prior.shares).sum(axis=1), weights=weights
        )
    nm, _, ratio, sigma, _, used, _ = map(np.concatenate, zip(*spectra, strict=True))
    fitted, real = np.concatenate(result.fitted), np.diff(nm, prepend=0) != 0
    row |= {
        "chi_square": result.chi_square / used.sum(),
        "residual_rms": np.sqrt(np.mean((ratio / fitted - 1)[used] ** 2)),
        "wavelength": nm[real | used],
        "sun_normalised_radiance": np.where(used, ratio, np.nan)[real | used],
        "sun_normalised_radiance_uncertainty": np.where(used, sigma, np.nan)[real | used],
        "fitted_sun_normalised_radiance": fitted[real | used],
    }
    ozone = row[OZONE_COLUMN]
    plausible = (
        (ozone >= -2 * row[f"{OZONE_COLUMN}_uncertainty"]).all()
        and _COLUMN_RANGE_DU[0] < ozone.sum() < _COLUMN_RANGE_DU[1]
        and _ALBEDO_RANGE[0] < row["effective_albedo"] < _ALBEDO_RANGE[1]
        and abs(row.get("wavelength_shift", 0)) < _MOST_SHIFT_NM
    )
    flags = Flag.OUT_OF_BOUNDS * (not plausible)
    flags |= Flag.HIGH_CHI_SQUARE * bool(row["chi_square"] > recipe.iteration.chi_square_limit)
    each_fit = zip(context.left_out, spectra, map(np.asarray, result.fitted), strict=True)
    if any(patterns.show_in(spectrum, model) for patterns, spectrum, model in each_fit):
        flags |= Flag.RING_OR_SHIFT_NOT_FITTED
    return row | {"validity": flags, "status": Status.FLAGGED if flags else Status.OK}


def warn_of_residuals(product: xr.Dataset) -> None:
    flags = product[f"{OZONE_COLUMN}_validity"].values
    if count := np.count_nonzero(flags & Flag.RING_OR_SHIFT_NOT_FITTED):
        warnings.warn(
            f"{count} ground pixel(s) are flagged: their residuals show the Ring effect or a "
            "wavelength shift, which the recipe does not fit. Measured spectra always have both; "
            "set fit.ring_sigma = 0.2 and fit.shift_sigma_nm = 0.05, as opera-omi does",
            RetrievalWarning,
            stacklevel=3,
        )


def to_dataset(
    recipe: NadirRecipe, chosen: Mapping[str, CrossSection], rows: Sequence[Row], fits: bool
) -> xr.Dataset:
    layers = len(recipe.grid.pressure_hpa)
    sizes = {"vertical": layers, KERNEL_DIMENSION: layers, "independent_2": 2, "independent_4": 4}
    sizes["spectral"] = max(len(row.get("wavelength", ())) for row in rows)
    variables = {}
    for name, (dims, units, description) in _layout(recipe, chosen, fits).items():
        values = np.full((len(rows), *(sizes[dim] for dim in dims)), np.nan)
        for number, row in enumerate(rows):
            if name in row:
                values[number, ...][tuple(map(slice, np.shape(row[name])))] = row[name]
        variables[name] = quantity(("time", *dims), values, units, description)

    def column(name: str, kind: Any = np.int32) -> np.ndarray:
        return np.array([row.get(name, 0) for row in rows], kind)

    for name in ("first_fit_iterations", "second_fit_iterations") * bool(recipe.second_fit):
        variables[name] = label(["time"], column(name), "Jacobians")
    return xr.Dataset(
        variables
        | {
            "datetime": label(["time"], column("datetime", "datetime64[ns]"), "of the measurement"),
            "source_product": label(["time"], column("source_product", str), "input file"),
            "index": label(
                ["time"], column("index"), "place in the input, of the first if co-added"
            ),
            "coadded_pixels": label(["time"], column("coadded_pixels"), "ground pixels averaged"),
            "iterations": label(
                ["time"], column("iterations"), "Jacobians, of the longer fit if there are two"
            ),
            "status": status_of(["time"], column("status")),
            f"{OZONE_COLUMN}_validity": bit_field(
                ["time"], column("validity"), Flag, "why it is flagged"
            ),
            "fallback": bit_field(
                ["time"], column("fallback"), Fallback, "assumed for want of input"
            ),
        }
    )
