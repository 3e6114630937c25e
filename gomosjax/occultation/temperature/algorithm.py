"""A temperature recipe as the driver runs it."""

from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.batches import Work
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import provenance
from gomosjax._files import needs
from gomosjax._files.conventions import Variables
from gomosjax._files.products import BENDING_ANGLES, LEVEL1B, Wanted, content_of
from gomosjax.occultation.algorithm import profile_jobs
from gomosjax.occultation.level1.records import split_occultations
from gomosjax.occultation.temperature.function import TemperatureFunction
from gomosjax.occultation.temperature.photometers import from_photometers
from gomosjax.occultation.temperature.product import temperature_row
from gomosjax.occultation.temperature.recipe import TemperatureRecipe
from gomosjax.occultation.temperature.retrieval import retrieve_temperature
from gomosjax.occultation.temperature.soundings import from_pointing, from_table
from gomosjax.oe.retrieved import Result

UNVERIFIED = "unverified"
_POINTING_DOUBTS = (
    "for Level 1b input, the meaning of the pointing fields is unverified: the mirror's elevation "
    "is taken as that of the line of sight from the geodetic nadir, sampled at the middle of each "
    "tenth of a second; the star tracker's axis, sign and wavelength are those of the recipe"
)


def _rows(table: xr.Dataset) -> list[xr.Dataset]:
    return [table.isel(time=row) for row in range(table.sizes["time"])]


class TemperatureAlgorithm(Algorithm):
    measurement_name = "occultation"
    inputs_per_task = 8
    seconds_per_mb = 0.02
    function_type = TemperatureFunction

    def __init__(self, recipe: TemperatureRecipe, covariance: bool = False) -> None:
        self.recipe, self._covariance = recipe, covariance
        self.attributes = provenance(recipe, {})
        if not recipe.delay:
            self.attributes[UNVERIFIED] = _POINTING_DOUBTS
        self.settings: dict[str, object] = {"covariance": covariance}

    @property
    def program(self) -> Program:
        return Program(retrieve_temperature, self.recipe)

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        instrument = self.recipe.instrument
        seen_nm = instrument.blue_photometer_nm[0], instrument.red_photometer_nm[1]
        kinds = [LEVEL1B] if self.recipe.delay else [LEVEL1B, BENDING_ANGLES]
        return source.load(*kinds, part=Wanted(range_nm=seen_nm))

    def prepare(self, name: str, dataset: xr.Dataset) -> Iterator[Job | InputError]:
        recipe, is_table = self.recipe, content_of(dataset) == BENDING_ANGLES

        def start(part: xr.Dataset) -> Job:
            if recipe.delay:
                measured = from_photometers(part, recipe, recipe.delay)
            else:
                measured = (from_table if is_table else from_pointing)(part, recipe)

            def rows(result: Result) -> list[Variables]:
                source = Path(name).name
                return [temperature_row(measured, result, recipe, source, self._covariance)]

            return Job(Work(None, measured.sounding), rows)

        needs.require(dataset, needs.BENDING_TABLE if is_table else needs.GEOLOCATION)
        parts = _rows(dataset) if is_table else split_occultations(dataset)
        return profile_jobs(name, parts, start, "no level is physical")
