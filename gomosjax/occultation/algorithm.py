"""An occultation recipe as the driver runs it, and as `differentiable` gives it."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path

import jax
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._base.recipe import RecipeLike
from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.batches import Work
from gomosjax._driver.differentiating import function_and_inputs
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import (
    CrossSections,
    Spectroscopy,
    choose_cross_sections,
    provenance,
)
from gomosjax._files.conventions import SummaryFlag, Variables
from gomosjax._files.products import LEVEL1B, Wanted, content_of, read
from gomosjax.lines.bands import read_bands
from gomosjax.occultation.band_tables import band_optics
from gomosjax.occultation.error_budget import systematic_errors
from gomosjax.occultation.function import Inputs, RetrievalFunction
from gomosjax.occultation.inputs import Tables, tabulate
from gomosjax.occultation.level1.prepare import Prepared, check_variables, prepare
from gomosjax.occultation.level1.records import Records, split_occultations
from gomosjax.occultation.line_absorption import NM_PER_CM, LineOptics
from gomosjax.occultation.product import Extras, profile_row
from gomosjax.occultation.recipe import DEFAULT_RECIPE, OccultationRecipe
from gomosjax.occultation.retrieval import retrieve_in_stages, retrieve_occultation
from gomosjax.oe.retrieved import Result


def profile_jobs(
    name: str, parts: Sequence[xr.Dataset], start: Callable[[xr.Dataset], Job], failure: str
) -> Iterator[Job | InputError]:
    """One job for each profile of an input. A bad one does not hinder the others."""
    for number, part in enumerate(parts, start=1):
        label = name if len(parts) == 1 else f"{name}, occultation {number}"
        try:
            if (
                SummaryFlag.SECOND_HALF_OF_TANGENT_OCCULTATION
                in Records(part, np.arange(0)).summary
            ):
                raise InputError(
                    "it is the second half of a tangent occultation, which has no sound reference "
                    "spectrum; ESA's Level 2 processor rejects those too"
                )
            job = start(part)
        except InputError as error:
            yield InputError(f"{label}: {error}")
        else:
            yield job._replace(failure=f"{label}: {failure}")


class OccultationAlgorithm(Algorithm):
    measurement_name = "occultation"
    inputs_per_task = 8
    function_type = RetrievalFunction

    def __init__(
        self,
        recipe: OccultationRecipe,
        cross_sections: CrossSections | None = None,
        lines: str | os.PathLike[str] | None = None,
        extras: Extras | None = None,
    ) -> None:
        self.recipe, self._extras, fit = recipe, extras or Extras(), recipe.spectral
        if recipe.elements and self._extras.error_budget:
            raise InputError(f"{recipe.name}: the error budget takes no recipe with elements")
        self.seconds_per_mb = 0.1 if recipe.joint or recipe.lines else 0.02
        self._bands, self.cross_sections = {}, {}
        if recipe.lines:
            per_cm = [NM_PER_CM / nm for nm in fit.range_nm]
            self._bands = read_bands(lines, fit.gases, per_cm, recipe.lines.wing_per_cm)
        else:
            self.cross_sections = choose_cross_sections(
                fit.gases, fit.interferers, fit.range_nm, cross_sections
            )
        self._chosen: Mapping[str, Spectroscopy] = self._bands or self.cross_sections
        self.attributes = provenance(recipe, self._chosen)
        self.settings: dict[str, object] = {
            "covariance": self._extras.covariance,
            "fits": self._extras.fits,
            "cross sections": self._chosen,
            "error budget": self._extras.error_budget,
        }

    @property
    def program(self) -> Program:
        return Program(retrieve_occultation, self.recipe, retrieve_in_stages)

    @cached_property
    def tables(self) -> Tables | LineOptics:
        """Made late, so that a client of workers never starts JAX's devices."""
        recipe = self.recipe
        with jax.enable_x64(True):
            if not recipe.lines:
                return tabulate(recipe, self.cross_sections)
            return band_optics(
                self._bands[recipe.spectral.gases[0]].lines,
                recipe.spectral.range_nm,
                recipe.instrument.infrared_slit_fwhm_nm,
                recipe.lines.wing_per_cm,
            )

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        wanted = Wanted(range_nm=self.recipe.spectral.range_nm, pointing=False)
        return source.load(LEVEL1B, part=wanted)

    def _rows(self, source: str, prepared: Prepared, result: Result) -> list[Variables]:
        systematic = None
        if self._extras.error_budget:
            function = RetrievalFunction(self.recipe, self.tables, prepared.occultation)
            with jax.enable_x64(True):
                systematic = jax.device_get(systematic_errors(function))
        return [
            profile_row(
                prepared, result, self.recipe, self._chosen, source, self._extras, systematic
            )
        ]

    def prepare(self, name: str, dataset: xr.Dataset) -> Iterator[Job | InputError]:
        def start(part: xr.Dataset) -> Job:
            prepared = prepare(part, self.recipe)
            rows = partial(self._rows, Path(name).name, prepared)
            return Job(Work(self.tables, prepared.occultation), rows)

        check_variables(dataset, self.recipe.instrument)
        failure = "the spectral fit failed at nearly every level"
        return profile_jobs(name, split_occultations(dataset), start, failure)


def differentiable(
    level1b: xr.Dataset | str | os.PathLike[str],
    *,
    recipe: RecipeLike = DEFAULT_RECIPE,
    cross_sections: CrossSections | None = None,
) -> tuple[RetrievalFunction, Inputs]:
    """`gomosjax.differentiable` for one occultation and an ultraviolet-visible recipe.

    Raises:
        InputError: A setting is wrong, or the input is not one usable occultation.
    """
    loaded = OccultationRecipe.load(recipe)
    if loaded.lines:
        raise InputError(f"{loaded.name}: for an infrared recipe, use gomosjax.differentiable")
    dataset = level1b if isinstance(level1b, xr.Dataset) else read(level1b)
    name = dataset.encoding.get("source", "the dataset")
    if content_of(dataset) != LEVEL1B:
        raise InputError(f"{name}: it holds no {LEVEL1B}")
    function, inputs = function_and_inputs(OccultationAlgorithm(loaded, cross_sections), dataset)
    if not isinstance(inputs, Inputs):
        raise InputError(f"{name}: it holds {len(inputs.held)} occultations; select one")
    return function, inputs
