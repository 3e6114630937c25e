"""What a nadir retrieval settles before it meets a ground pixel."""

import os
import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError, RetrievalWarning, printable
from gomosjax._base.keys import load_instrument
from gomosjax._base.settings import Curve
from gomosjax._driver.sources import Input
from gomosjax._driver.spectroscopy import CrossSections, choose_cross_sections, provenance
from gomosjax._files.conventions import IRRADIANCE, SUN_NORMALISED, spectrum_name, values_in
from gomosjax._files.products import SOFT_CALIBRATION, SOLAR_SPECTRA, content_of, read
from gomosjax.nadir.inputs import Tables, tabulate
from gomosjax.nadir.instrument import Spectrometer
from gomosjax.nadir.measurements import is_sun_normalised
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.nadir.residuals import SolarPatterns
from gomosjax.nadir.slit_files import read_slit
from gomosjax.nadir.sunlight import Sunlight, measured_sunlight, reference_sunlight
from gomosjax.physics.line_shapes import Gaussian, Tabulated
from gomosjax.physics.spectroscopy.cross_sections import EMBEDDED_GASES, embedded_cross_section

REFERENCE_SUN = "reference"
_INSTRUMENTS = ("gome2", "gome", "omi", "sciamachy", "tropomi")
_CALIBRATION_REACH_NM, _SLIT_REACH_NM = 1.0, 10.0  # how far the last entry of each may hold


class Calibration(NamedTuple):
    """As `retrieve` takes them."""

    solar: Input | None = None
    slit: str | os.PathLike[str] | None = None
    soft_calibration: Input | None = None


class Context(NamedTuple):
    """What the ground pixels of one input share."""

    recipe: NadirRecipe
    instrument: Spectrometer
    tables: Tables
    sunlight: Sunlight
    soft_calibration: tuple[np.ndarray, np.ndarray] | None
    """Wavelengths, and what to divide the radiance by."""
    sun_normalised: bool
    """Whether the input is already divided by the irradiance."""
    left_out: tuple[SolarPatterns, ...]
    """One for each fit."""


def _open(given: Input, content: str) -> tuple[str, xr.Dataset]:
    dataset = given if isinstance(given, xr.Dataset) else read(given)
    name = dataset.encoding.get("source", "a dataset")
    if content_of(dataset) != content:
        raise InputError(f"{name}: it holds {content_of(dataset) or 'other data'}, not {content}")
    return name, dataset


class NadirSetup:
    def __init__(
        self, recipe: NadirRecipe, cross_sections: CrossSections | None, given: Calibration
    ) -> None:
        self.recipe = recipe
        range_nm, others = (
            (recipe.fit.range_nm[0], recipe.fits[-1].range_nm[1]),
            recipe.ozone.interferers,
        )
        embedded = {gas: embedded_cross_section(gas) for gas in others if gas in EMBEDDED_GASES}
        chosen = choose_cross_sections(["O3"], others, range_nm, cross_sections)
        self.cross_sections = {"O3": chosen["O3"]} | embedded | chosen
        self.attributes = provenance(recipe, self.cross_sections)
        self._known = {name: load_instrument(Spectrometer, name) for name in _INSTRUMENTS}
        self._tables: dict[Curve | None, tuple[Tables, tuple[SolarPatterns, ...]]] = {}
        self._slit, self._solar, self._soft = None, given.solar, None
        if given.slit is not None:
            self._slit = read_slit(given.slit)
            self.attributes["slit_function"] = _checked_slit(
                printable(os.fspath(given.slit)), self._slit, range_nm
            )
        if isinstance(given.solar, str) and given.solar == REFERENCE_SUN:
            self.attributes["solar_spectrum"] = (
                "the embedded TSIS-1 reference, not the instrument's"
            )
        elif given.solar is not None:
            source, self._solar = _open(given.solar, SOLAR_SPECTRA)
            self.attributes["solar_spectrum"] = source
            try:
                measured_sunlight(self._solar, True, own=False)
            except InputError as error:
                raise InputError(f"{source}: {error}") from None
        if given.soft_calibration is not None:
            source, table = _open(given.soft_calibration, SOFT_CALIBRATION)
            self._soft = _soft_calibration(source, table, recipe)
            self.attributes["soft_calibration"] = source
        self.settings: dict[str, object] = {
            "cross sections": self.cross_sections,
            "slit": self._slit,
            "solar spectra": self._solar,
            "soft calibration": self._soft,
        }

    def context(self, dataset: xr.Dataset) -> Context:
        instrument = self.instrument(dataset)
        key = None if self._slit else instrument.slit_fwhm_nm
        if key not in self._tables:
            slit = self._slit or Gaussian.of(instrument.slit_fwhm_nm)
            with jax.enable_x64(True):
                self._tables[key] = (
                    tabulate(self.recipe, self.cross_sections, slit),
                    tuple(SolarPatterns.left_out_of(fit, slit) for fit in self.recipe.fits),
                )
        at_1_au, joins_nm = instrument.normalised_to_1_au, instrument.channel_joins_nm or ()
        if normalised := is_sun_normalised(dataset):
            if isinstance(self._solar, xr.Dataset):
                raise InputError(f"its {SUN_NORMALISED} needs no solar spectrum; leave out --solar")
            sunlight = reference_sunlight(at_1_au)
        elif isinstance(self._solar, xr.Dataset):
            sunlight = measured_sunlight(self._solar, at_1_au, own=False, joins_nm=joins_nm)
        elif self._solar is not None:
            sunlight = reference_sunlight(at_1_au)
        elif spectrum_name(dataset, IRRADIANCE):
            sunlight = measured_sunlight(dataset, at_1_au, own=True, joins_nm=joins_nm)
        else:
            raise InputError(
                "it has no irradiance: give the instrument's with --solar FILE, "
                f"or take the embedded Sun with --solar {REFERENCE_SUN}"
            )
        tables, left_out = self._tables[key]
        return Context(self.recipe, instrument, tables, sunlight, self._soft, normalised, left_out)

    def instrument(self, dataset: xr.Dataset) -> Spectrometer:
        """The recipe's, or the one that the input names, with the input's slit if it has one."""
        named, source = (
            str(dataset.attrs.get(key, "")) for key in ("instrument", "source_product")
        )
        found = [
            s
            for n, s in self._known.items()
            if n == named.lower() or source.startswith(s.product_prefixes)
        ]
        instrument = self.recipe.instrument or next(iter(found), None)
        if "slit_fwhm_nm" not in dataset.attrs and instrument is None and self._slit is None:
            raise InputError(
                "its instrument is unknown: set `instrument` in the recipe, give --slit FILE, "
                "or give the file the attribute slit_fwhm_nm"
            )
        instrument = instrument or replace(
            self._known["gome"], angles_at_km=0.0, azimuth_points_to_sensor=True
        )
        if "slit_fwhm_nm" not in dataset.attrs or self._slit:
            return instrument
        if (shape := str(dataset.attrs.get("slit_function", "gaussian"))).lower() != "gaussian":
            raise InputError(f"its slit_function is {shape!r}, not gaussian: give --slit FILE")
        try:
            return replace(instrument, slit_fwhm_nm=((0.0, float(dataset.attrs["slit_fwhm_nm"])),))
        except (TypeError, ValueError):
            raise InputError("its slit_fwhm_nm must be one number from 0.05 to 3") from None


def _checked_slit(source: str, slit: Tabulated, range_nm: tuple[float, float]) -> str:
    """Its source for the output, with a warning if its centres do not cover the window."""
    first_nm, last_nm = slit.centres[[0, -1]]
    short_nm = max(first_nm - range_nm[0], range_nm[1] - last_nm)
    if slit.centres.size == 1 or short_nm <= _SLIT_REACH_NM:
        return source
    doubt = (
        f"it is tabulated at {first_nm:.0f}-{last_nm:.0f} nm, and its ends are taken to hold over "
        f"the rest of the fitted {range_nm[0]:g}-{range_nm[1]:g} nm"
    )
    warnings.warn(f"{source}: {doubt}", RetrievalWarning, stacklevel=4)
    return f"{source}; {doubt}"


def _soft_calibration(
    source: str, table: xr.Dataset, recipe: NadirRecipe
) -> tuple[np.ndarray, np.ndarray]:
    try:
        nm, factor = values_in(table, "wavelength", "nm"), values_in(table, "soft_calibration", "1")
        if (
            nm.ndim != 1
            or nm.shape != factor.shape
            or not (np.diff(nm) > 0).all()
            or not (factor > 0).all()
        ):
            raise InputError("it must give positive factors at increasing wavelengths")
        for fit in recipe.fits:
            first_nm, last_nm = fit.range_nm
            if not nm.size or max(nm[0] - first_nm, last_nm - nm[-1]) > _CALIBRATION_REACH_NM:
                covered = f"{nm[0]:.1f}-{nm[-1]:.1f} nm" if nm.size else "nothing"
                raise InputError(
                    f"it covers {covered}, and the recipe fits {first_nm:g}-{last_nm:g} nm; "
                    "make a soft calibration for that window"
                )
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return nm, factor
