"""The jobs and rows of a GOMOS retrieval."""

import os
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from pathlib import Path

import jax
import xarray as xr

from gomosjax.conventions import stack_rows
from gomosjax.errors import InputError
from gomosjax.io.files import LEVEL1B, Wanted
from gomosjax.pipeline.batches import Work
from gomosjax.pipeline.prepare import Prepared, prepare
from gomosjax.pipeline.product import STATUSES, Extras, Variables, profile_row
from gomosjax.pipeline.programs import Program
from gomosjax.pipeline.setup import Setup, choose
from gomosjax.pipeline.sources import Source
from gomosjax.pipeline.spectroscopy import CrossSections, provenance
from gomosjax.pipeline.stream import Job, Outcome
from gomosjax.records.occultations import split_occultations
from gomosjax.retrievals.chain import retrieve_occultation
from gomosjax.retrievals.results import Fit, Profile, Retrieval, TripletEffect
from gomosjax.retrievals.systematic import systematic_errors


class OccultationMethod:
    inputs_per_task = 8

    def __init__(
        self,
        name: str | os.PathLike[str],
        cross_sections: CrossSections | None,
        extras: Extras,
        error_budget: bool,
    ) -> None:
        self._recipe, self._chosen = choose(name, cross_sections)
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
    def _setup(self) -> Setup:
        """Made late, so that a client of workers never starts JAX's devices."""
        return Setup.of(self._recipe, self._chosen)

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None:
        return source.load(LEVEL1B, part=Wanted(range_nm=self._recipe.spectral.range_nm))

    def jobs(self, name: str, dataset: xr.Dataset, outcome: Outcome) -> Iterator[Job]:
        def finish(label: str, prepared: Prepared, result: Retrieval) -> None:
            if self._error_budget:
                with jax.enable_x64(True):
                    errors = systematic_errors(self._setup.function(prepared.occultation))
                result = result._replace(systematic=jax.device_get(errors))
            row = profile_row(
                prepared, result, self._recipe, self._chosen, Path(name).name, self._extras
            )
            outcome.rows.append(row)
            if STATUSES[row["status"].data] == "failed":
                outcome.failures.append(f"{label}: the spectral fit failed at nearly every level")
            else:
                outcome.usable = True

        def refuse(message: str, _: None) -> None:
            outcome.failures.append(message)

        try:
            parts = split_occultations(dataset)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        for number, part in enumerate(parts, start=1):
            label = name if len(parts) == 1 else f"{name}, occultation {number}"
            try:
                prepared = prepare(part, self._recipe)
            except InputError as error:
                yield partial(refuse, f"{label}: {error}"), None
            else:
                work = Work(self._setup.tables, prepared.occultation)
                yield partial(finish, label, prepared), work

    def to_dataset(self, rows: Sequence[Variables]) -> xr.Dataset:
        return stack_rows(rows)
