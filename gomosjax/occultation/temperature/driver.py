"""The jobs and rows of a temperature retrieval."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import xarray as xr

from gomosjax._driver.batches import Work
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import provenance
from gomosjax._driver.stream import Job, Outcome
from gomosjax._files.concatenation import stack_rows
from gomosjax._files.conventions import Variables
from gomosjax._files.products import BENDING_ANGLES, LEVEL1B, Wanted, content_of
from gomosjax.occultation.driver import Labeller, profile_jobs
from gomosjax.occultation.level1.records import split_occultations
from gomosjax.occultation.temperature.photometers import from_photometers
from gomosjax.occultation.temperature.product import temperature_row
from gomosjax.occultation.temperature.recipe import load_temperature_recipe
from gomosjax.occultation.temperature.retrieval import Air, Temperatures, retrieve_temperature
from gomosjax.occultation.temperature.soundings import from_pointing, from_table

UNVERIFIED = "unverified"
_POINTING_DOUBTS = (
    "for Level 1b input, the meaning of the pointing fields is unverified: the mirror's elevation "
    "is taken as that of the line of sight from the geodetic nadir, sampled at the middle of each "
    "tenth of a second; the star tracker's axis, sign and wavelength are those of the recipe"
)


def _rows(table: xr.Dataset) -> list[xr.Dataset]:
    return [table.isel(time=row) for row in range(table.sizes["time"])]


class TemperatureMethod:
    inputs_per_task = 8

    def __init__(self, name: str | os.PathLike[str], covariance: bool) -> None:
        self._recipe, self._covariance = load_temperature_recipe(name), covariance
        self.attributes = provenance(name, self._recipe, {})
        if not self._recipe.delay:
            self.attributes[UNVERIFIED] = _POINTING_DOUBTS
        self.settings: dict[str, object] = {"covariance": covariance}

    @property
    def program(self) -> Program:
        return Program(retrieve_temperature, self._recipe, (Temperatures, Air))

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        instrument = self._recipe.instrument
        seen_nm = instrument.blue_photometer_nm[0], instrument.red_photometer_nm[1]
        kinds = [LEVEL1B] if self._recipe.delay else [LEVEL1B, BENDING_ANGLES]
        return source.load(*kinds, part=Wanted(range_nm=seen_nm))

    def jobs(self, name: str, dataset: xr.Dataset, outcome: Outcome) -> Iterator[Job]:
        recipe, is_table = self._recipe, content_of(dataset) == BENDING_ANGLES

        def start(part: xr.Dataset) -> tuple[Work, Labeller]:
            if recipe.delay:
                measured = from_photometers(part, recipe, recipe.delay)
            else:
                measured = (from_table if is_table else from_pointing)(part, recipe)
            return Work(None, measured.sounding), lambda result: temperature_row(
                measured, result, recipe, Path(name).name, self._covariance
            )

        split = _rows if is_table else split_occultations
        return profile_jobs(name, dataset, outcome, split, start, "no level is physical")

    def to_dataset(self, rows: Sequence[Variables]) -> xr.Dataset:
        return stack_rows(rows)
