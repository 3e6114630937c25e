"""The jobs and rows of a GOMOS retrieval."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import jax
import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.batches import Work
from gomosjax._driver.programs import Program
from gomosjax._driver.sources import Source
from gomosjax._driver.spectroscopy import CrossSections, Spectroscopy, provenance
from gomosjax._driver.stream import Job, Outcome
from gomosjax._files.concatenation import stack_rows
from gomosjax._files.conventions import Status, Variables
from gomosjax._files.products import LEVEL1B, Wanted
from gomosjax.lines.bands import Band, read_bands
from gomosjax.occultation.band_tables import band_optics
from gomosjax.occultation.error_budget import systematic_errors
from gomosjax.occultation.inputs import Tables, tabulate
from gomosjax.occultation.level1.prepare import Prepared, prepare
from gomosjax.occultation.level1.records import split_occultations
from gomosjax.occultation.line_absorption import NM_PER_CM, LineOptics
from gomosjax.occultation.product import Extras, profile_row
from gomosjax.occultation.recipe import Recipe, load_recipe
from gomosjax.occultation.results import Fit, Profile, Retrieval, TripletEffect
from gomosjax.occultation.retrieval import retrieve_occultation
from gomosjax.occultation.setup import Setup, cross_sections_of

Labeller = Callable[[Any], Variables]
"""Makes the row of a result."""


def profile_jobs(
    name: str,
    dataset: xr.Dataset,
    outcome: Outcome,
    split: Callable[[xr.Dataset], list[xr.Dataset]],
    start: Callable[[xr.Dataset], tuple[Work, Labeller]],
    failure: str,
) -> Iterator[Job]:
    """One job for each profile of an input. A bad one does not hinder the others."""

    def finish(label: str, labeller: Labeller, result: Any) -> None:
        outcome.rows.append(row := labeller(result))
        if row["status"].data == Status.FAILED:
            outcome.failures.append(f"{label}: {failure}")
        else:
            outcome.usable = True

    def refuse(message: str, _: None) -> None:
        outcome.failures.append(message)

    parts = split(dataset)
    for number, part in enumerate(parts, start=1):
        label = name if len(parts) == 1 else f"{name}, occultation {number}"
        try:
            work, labeller = start(part)
        except InputError as error:
            yield partial(refuse, f"{label}: {error}"), None
        else:
            yield partial(finish, label, labeller), work


def band_of(path: str | os.PathLike[str] | None, recipe: Recipe) -> Band:
    assert recipe.lines
    gas, per_cm = recipe.spectral.gases[0], [NM_PER_CM / nm for nm in recipe.spectral.range_nm]
    return read_bands(path, [gas], per_cm, recipe.lines.wing_per_cm)[gas]


def optics_of(band: Band, recipe: Recipe) -> LineOptics:
    assert recipe.lines
    slit_fwhm_nm = recipe.instrument.infrared_slit_fwhm_nm
    return band_optics(band.lines, recipe.spectral.range_nm, slit_fwhm_nm, recipe.lines.wing_per_cm)


class OccultationMethod:
    inputs_per_task = 8

    def __init__(
        self,
        name: str | os.PathLike[str],
        cross_sections: CrossSections | None,
        lines: str | os.PathLike[str] | None,
        extras: Extras,
        error_budget: bool,
    ) -> None:
        self._recipe = recipe = load_recipe(name)
        self._band = band_of(lines, recipe) if recipe.lines else None
        self._cross_sections = {} if self._band else cross_sections_of(recipe, cross_sections)
        self._chosen: Mapping[str, Spectroscopy] = (
            {recipe.spectral.gases[0]: self._band} if self._band else self._cross_sections
        )
        self._extras, self._error_budget = extras, error_budget
        self.attributes = provenance(name, self._recipe, self._chosen)
        self.settings: dict[str, object] = extras._asdict() | {
            "cross sections": self._chosen,
            "error budget": error_budget,
        }

    @property
    def program(self) -> Program:
        return Program(retrieve_occultation, self._recipe, (Retrieval, Fit, Profile, TripletEffect))

    @cached_property
    def _tables(self) -> Tables | LineOptics:
        """Made late, so that a client of workers never starts JAX's devices."""
        with jax.enable_x64(True):
            if self._band:
                return optics_of(self._band, self._recipe)
            return tabulate(self._recipe, self._cross_sections)

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        return source.load(
            LEVEL1B, part=Wanted(range_nm=self._recipe.spectral.range_nm, pointing=False)
        )

    def jobs(self, name: str, dataset: xr.Dataset, outcome: Outcome) -> Iterator[Job]:
        def row(prepared: Prepared, result: Retrieval) -> Variables:
            if self._error_budget and isinstance(self._tables, Tables):
                setup = Setup(self._recipe, self._cross_sections, self._tables)
                with jax.enable_x64(True):
                    errors = systematic_errors(setup.function(prepared.occultation))
                result = result._replace(systematic=jax.device_get(errors))
            return profile_row(
                prepared, result, self._recipe, self._chosen, Path(name).name, self._extras
            )

        def start(part: xr.Dataset) -> tuple[Work, Labeller]:
            prepared = prepare(part, self._recipe)
            return Work(self._tables, prepared.occultation), partial(row, prepared)

        failure = "the spectral fit failed at nearly every level"
        return profile_jobs(name, dataset, outcome, split_occultations, start, failure)

    def to_dataset(self, rows: Sequence[Variables]) -> xr.Dataset:
        return stack_rows(rows)
