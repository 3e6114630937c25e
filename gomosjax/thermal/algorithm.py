"""A thermal recipe as the driver runs it."""

import os
from collections.abc import Iterator
from functools import cached_property, partial
from pathlib import Path

import jax
import xarray as xr

from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.batches import Work
from gomosjax._driver.pieces import first_row
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import provenance
from gomosjax._files.conventions import Variables
from gomosjax._files.products import THERMAL_SPECTRA, Wanted
from gomosjax.lines.bands import read_bands
from gomosjax.lines.table_cache import tabulate
from gomosjax.oe.retrieved import Result
from gomosjax.thermal.forli import retrieve_emission
from gomosjax.thermal.function import ThermalFunction
from gomosjax.thermal.layers import Optics
from gomosjax.thermal.pixels import Prepared, prepared_pixels
from gomosjax.thermal.product import thermal_row
from gomosjax.thermal.recipe import GASES, ThermalRecipe


class ThermalAlgorithm(Algorithm):
    measurement_name = "ground pixel"
    function_type = ThermalFunction
    inputs_per_task = 1
    seconds_per_mb = 5.0
    rows_per_piece = 120  # a scan line of IASI

    def __init__(
        self, recipe: ThermalRecipe, lines: str | os.PathLike[str] | None, fits: bool = False
    ) -> None:
        self.recipe, self._fits = recipe, fits
        settings = self.recipe.spectral
        self._bands = read_bands(lines, GASES, settings.range_per_cm, settings.wing_per_cm)
        self.attributes = provenance(self.recipe, self._bands)
        if absent := [gas for gas in GASES if gas not in self._bands]:
            self.attributes["note"] = f"the file has no lines of {' or '.join(absent)} in this band"
        self.settings: dict[str, object] = {"cross sections": self._bands, "fits": fits}

    @property
    def program(self) -> Program:
        return Program(retrieve_emission, self.recipe)

    @cached_property
    def optics(self) -> Optics:
        with jax.enable_x64(True):
            return Optics.of(self.recipe, {g: b.lines for g, b in self._bands.items()}, tabulate)

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        return source.load(THERMAL_SPECTRA, part=Wanted(lazily=True))

    def prepare(self, name: str, dataset: xr.Dataset) -> Iterator[Job]:
        def rows(prepared: Prepared, result: Result | None) -> list[Variables]:
            return [thermal_row(self.recipe, prepared, result, Path(name).name, self._fits)]

        for prepared in prepared_pixels(dataset, self.recipe, first_row(dataset)):
            work = Work(self.optics, prepared.pixel) if prepared.pixel else None
            yield Job(work, partial(rows, prepared))
