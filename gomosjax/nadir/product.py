"""One labelled row of a nadir retrieval's output."""

import warnings
from collections.abc import Mapping
from enum import IntFlag
from typing import Any, NamedTuple

import jax
import numpy as np
import xarray as xr

from gomosjax._base.errors import RetrievalWarning
from gomosjax._driver.spectroscopy import COLUMN_UNITS
from gomosjax._files.conventions import (
    OZONE_COLUMN,
    SUN_NORMALISED,
    Status,
    Variables,
    bit_field,
    label,
    quantity,
    status_of,
)
from gomosjax._files.layout import (
    LEVELS,
    Layout,
    labelled,
    ozone_layers,
    retrieved_variables,
    with_elements,
)
from gomosjax.nadir.doas import slant_variable
from gomosjax.nadir.elements import corrections
from gomosjax.nadir.measurements import Measurement
from gomosjax.nadir.prepare import Fallback, Prepared
from gomosjax.nadir.results import ALBEDO
from gomosjax.nadir.setup import Context
from gomosjax.oe.retrieved import Result, Retrieved
from gomosjax.oe.state import Variable
from gomosjax.physics.spectroscopy.cross_sections import CrossSection

_BOUNDS, _CORNERS = ("vertical", "independent_2"), ("independent_4",)
_LAYOUT: Layout = {
    "latitude": ((), "degree_north", "of the ground pixel"),
    "longitude": ((), "degree_east", "of the ground pixel"),
    "latitude_bounds": (_CORNERS, "degree_north", "of its corners, if known"),
    "longitude_bounds": (_CORNERS, "degree_east", "of its corners, if known"),
    "solar_zenith_angle": ((), "degree", "at the ground"),
    "viewing_zenith_angle": ((), "degree", "at the ground"),
    "relative_azimuth_angle": ((), "degree", "0 with Sun and sensor on the same side"),
    "pressure_bounds": (_BOUNDS, "hPa", "bottom and top of each layer"),
    "altitude_bounds": (_BOUNDS, "km", "hydrostatic, from a guessed ground"),
    "temperature": (LEVELS, "K", "of each layer; not retrieved"),
    "cloud_fraction": ((), "1", "as used; zero over snow"),
    "cloud_top_pressure": ((), "hPa", "as used"),
    "chi_square": ((), "1", "of the spectrum, for each pixel used"),
    "residual_rms": ((), "1", "of measured over fitted, less one"),
}
_SPECTRA: Layout = {
    "wavelength": (("spectral",), "nm", "of the pixels in the windows"),
    SUN_NORMALISED: (("spectral",), "1/sr", "radiance over irradiance; NaN if not used"),
    f"{SUN_NORMALISED}_uncertainty": (("spectral",), "1/sr", "1 sigma, as used"),
    f"fitted_{SUN_NORMALISED}": (("spectral",), "1/sr", "the model at the solution"),
}
_TOTAL = Variable(OZONE_COLUMN, "DU", "total, with what a cloud hides")
_BY_LAYER = "change for a DU in each layer"
_ALBEDO_RANGE, _MOST_SHIFT_NM, _COLUMN_RANGE_DU = (-0.1, 1.5), 0.15, (50, 750)


class Flag(IntFlag):
    OUT_OF_BOUNDS = 1
    HIGH_CHI_SQUARE = 2
    RING_OR_SHIFT_NOT_FITTED = 4


def _place(measurement: Measurement) -> dict[str, Any]:
    angles = ("solar_zenith_angle", "viewing_zenith_angle", "relative_azimuth_angle")
    return dict(zip(angles, measurement.angles_deg, strict=True)) | {
        "latitude": measurement.latitude_deg,
        "longitude": measurement.longitude_deg,
        "latitude_bounds": measurement.corners_deg[0],
        "longitude_bounds": measurement.corners_deg[1],
    }


def _atmosphere(prepared: Prepared, parts: int) -> dict[str, Any]:
    air, cloud, hpa = prepared.pixel.air, prepared.pixel.cloud, prepared.boundary_hpa
    km, top_hpa = np.asarray(air.boundary_km)[::parts], hpa[np.asarray(cloud.boundary) // parts]
    return {
        "pressure_bounds": np.c_[hpa[:-1], hpa[1:]],
        "altitude_bounds": np.c_[km[:-1], km[1:]],
        "temperature": np.reshape(air.temperature_k, (-1, parts)).mean(axis=1),
        "cloud_fraction": cloud.fraction,
        "cloud_top_pressure": top_hpa if cloud.fraction else np.nan,
    }


def _is_plausible(retrieved: Mapping[str, Retrieved]) -> bool:
    ozone, shift = retrieved["O3"], retrieved.get("wavelength_shift")
    return bool(
        (ozone.value >= -2 * ozone.uncertainty).all()
        and _COLUMN_RANGE_DU[0] < ozone.value.sum() < _COLUMN_RANGE_DU[1]
        and _ALBEDO_RANGE[0] < retrieved[ALBEDO.name].value < _ALBEDO_RANGE[1]
        and (shift is None or np.abs(shift.value).max() < _MOST_SHIFT_NM)
    )


class RowLayout(NamedTuple):
    """What the rows of one input share."""

    context: Context
    cross_sections: Mapping[str, CrossSection]
    source: str
    fits: bool

    def _retrieved(self, found: Mapping[str, Retrieved]) -> Variables:
        """With NaN for all that is not `found`."""
        recipe = self.context.recipe
        profile, number = Retrieved.missing(len(recipe.grid.pressure_hpa)), Retrieved.missing()
        column = number._replace(averaging_kernel=profile.value, apriori=profile.value)
        if recipe.ozone.product == "profile":
            row = ozone_layers(found.get("O3", profile))
        else:
            described = {"apriori": "the assumed profile", "avk": _BY_LAYER}
            row = retrieved_variables(
                _TOTAL, found.get("O3", column), "uncertainty_random", **described
            )
        fitted = {element.variable for fit in recipe.fits for element in corrections(fit)}
        numbers = [ALBEDO, *sorted((v for v in fitted if not v.dimension), key=lambda v: v.name)]
        if recipe.ozone.product == "slant":
            variable = slant_variable("O3")
            slant, total = found.get(variable.name, column), found.get("O3", column)
            row |= retrieved_variables(variable, slant, avk=f"{_BY_LAYER}: its air mass")
            row[f"{OZONE_COLUMN}_amf"] = quantity(
                (), slant.value / total.value, "1", "slant over total, for the assumed profile"
            )
            others = {gas: table for gas, table in self.cross_sections.items() if gas != "O3"}
            numbers += [slant_variable(gas, COLUMN_UNITS[t.unit]) for gas, t in others.items()]
        for variable in numbers:
            row |= retrieved_variables(variable, found.get(variable.name, number))
        return row

    def _residuals(self, prepared: Prepared, result: Result) -> tuple[dict[str, Any], Flag]:
        recipe, spectra = self.context.recipe, prepared.pixel.spectra
        whole = jax.tree.map(lambda *windows: np.concatenate(windows), *spectra)
        sigma = np.concatenate([s.sigma(fit) for s, fit in zip(spectra, recipe.fits, strict=True)])
        fitted, used = np.concatenate(result.diagnostics.fitted), whole.used
        real = used | (np.diff(whole.pixel_nm, prepend=0) != 0)
        values = {
            "chi_square": result.diagnostics.chi_square / used.sum(),
            "residual_rms": np.sqrt(np.mean((whole.ratio / fitted - 1)[used] ** 2)),
            "wavelength": whole.pixel_nm[real],
            SUN_NORMALISED: np.where(used, whole.ratio, np.nan)[real],
            f"{SUN_NORMALISED}_uncertainty": np.where(used, sigma, np.nan)[real],
            f"fitted_{SUN_NORMALISED}": fitted[real],
        }
        flags = Flag(0)
        if values["chi_square"] > recipe.iteration.chi_square_limit:
            flags |= Flag.HIGH_CHI_SQUARE
        windows = zip(spectra, recipe.fits, result.diagnostics.fitted, strict=True)
        if any(each.show_in(*w) for each, w in zip(self.context.left_out, windows, strict=True)):
            flags |= Flag.RING_OR_SHIFT_NOT_FITTED
        return values, flags

    def row(
        self, measurement: Measurement, prepared: Prepared | Status, result: Result | None
    ) -> Variables:
        recipe, values, found = self.context.recipe, _place(measurement), {}
        flags, fallback, iterations = Flag(0), Fallback(0), np.zeros(len(recipe.fits), np.int32)
        if isinstance(prepared, Status):
            status = prepared
        else:
            assert result
            values |= _atmosphere(prepared, recipe.grid.sublayers)
            status, fallback = Status.FAILED, prepared.fallback
            iterations = np.asarray(result.iterations, np.int32)
            if result.converged:
                found, (residuals, flags) = result.retrieved, self._residuals(prepared, result)
                values |= residuals
                if not _is_plausible(found):
                    flags |= Flag.OUT_OF_BOUNDS
                status = Status.FLAGGED if flags else Status.OK
        sizes = {"vertical": len(recipe.grid.pressure_hpa), "independent_2": 2, "spectral": 0}
        row = labelled(_LAYOUT | _SPECTRA if self.fits else _LAYOUT, values, sizes)
        row |= self._retrieved(found)
        if recipe.second_fit:
            row["first_fit_iterations"] = label((), iterations[0], "Jacobians")
            row["second_fit_iterations"] = label((), iterations[1], "Jacobians")
        row |= {
            "datetime": label((), measurement.time.astype("M8[ns]"), "of the measurement"),
            "source_product": label((), np.str_(self.source), "input file"),
            "index": label(
                (), np.int32(measurement.number), "place in the input, of the first if co-added"
            ),
            "coadded_pixels": label((), np.int32(measurement.members), "ground pixels averaged"),
            "iterations": label(
                (), iterations.max(), "Jacobians, of the longer fit if there are two"
            ),
            "status": status_of((), status),
            f"{OZONE_COLUMN}_validity": bit_field((), flags, Flag, "why it is flagged"),
            "fallback": bit_field((), fallback, Fallback, "assumed for want of input"),
        }
        return with_elements(row, recipe.elements, found)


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
