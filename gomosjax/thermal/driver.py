"""The jobs and rows of a thermal retrieval."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path

import jax
import xarray as xr

from gomosjax._driver.batches import Work
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import provenance
from gomosjax._driver.stream import Job, Outcome, judge_rows
from gomosjax._files.concatenation import stack_rows
from gomosjax._files.conventions import Variables
from gomosjax._files.products import THERMAL_SPECTRA
from gomosjax.lines.bands import read_bands
from gomosjax.lines.table_cache import tabulate
from gomosjax.thermal.forli import Estimate, retrieve_emission
from gomosjax.thermal.pixels import Prepared, prepared_pixels
from gomosjax.thermal.product import thermal_row
from gomosjax.thermal.recipe import GASES, load_thermal_recipe
from gomosjax.thermal.scene import Optics


class ThermalMethod:
    inputs_per_task = 1

    def __init__(
        self, name: str | os.PathLike[str], lines: str | os.PathLike[str] | None, fits: bool
    ) -> None:
        self._recipe, self._fits = load_thermal_recipe(name), fits
        settings = self._recipe.spectral
        self._bands = read_bands(lines, GASES, settings.range_per_cm, settings.wing_per_cm)
        self.attributes = provenance(name, self._recipe, self._bands)
        if absent := [gas for gas in GASES if gas not in self._bands]:
            self.attributes["note"] = f"the file has no lines of {' or '.join(absent)} in this band"
        self.settings: dict[str, object] = {"cross sections": self._bands, "fits": fits}

    @property
    def program(self) -> Program:
        return Program(retrieve_emission, self._recipe, (Estimate,))

    @cached_property
    def _optics(self) -> Optics:
        with jax.enable_x64(True):
            return Optics.of(self._recipe, {g: b.lines for g, b in self._bands.items()}, tabulate)

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        return source.load(THERMAL_SPECTRA)

    def jobs(self, name: str, dataset: xr.Dataset, outcome: Outcome) -> Iterator[Job]:
        def finish(prepared: Prepared, estimate: Estimate | None) -> None:
            row = thermal_row(self._recipe, prepared, estimate, Path(name).name, self._fits)
            outcome.rows.append(row)

        for prepared in prepared_pixels(dataset, self._recipe):
            work = Work(self._optics, prepared.pixel) if prepared.pixel else None
            yield partial(finish, prepared), work
        yield partial(judge_rows, name, "ground pixel", outcome), None

    def to_dataset(self, rows: Sequence[Variables]) -> xr.Dataset:
        return stack_rows(rows)
