"""GOMOS Level 1b inputs in, one dataset of profiles out."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import xarray as xr

from gomosjax.conventions import stack
from gomosjax.errors import InputError
from gomosjax.io.files import LEVEL1B
from gomosjax.pipeline.batches import run_in_batches
from gomosjax.pipeline.prepare import Prepared, prepare
from gomosjax.pipeline.product import STATUSES, Extras, profile_row
from gomosjax.pipeline.setup import Setup
from gomosjax.pipeline.sources import Sources
from gomosjax.pipeline.spectroscopy import CrossSections, provenance
from gomosjax.records.occultations import split_occultations
from gomosjax.retrievals.chain import retrieve_occultation
from gomosjax.retrievals.recipe import Recipe
from gomosjax.retrievals.systematic import systematic_errors


class _Job(NamedTuple):
    position: int
    name: str
    source: str
    prepared: Prepared


def _jobs(sources: Sources, recipe: Recipe) -> Iterator[_Job]:
    position = 0
    for name, level1b in sources.read(LEVEL1B):
        try:
            parts = split_occultations(level1b)
        except InputError as error:
            sources.fail(f"{name}: {error}")
            continue
        for number, part in enumerate(parts, start=1):
            label = name if len(parts) == 1 else f"{name}, occultation {number}"
            try:
                prepared = prepare(part, recipe)
            except InputError as error:
                sources.fail(f"{label}: {error}")
                continue
            yield _Job(position, label, Path(name).name, prepared)
            position += 1


def retrieve_occultations(
    sources: Sources,
    recipe: str | os.PathLike[str],
    cross_sections: CrossSections | None,
    extras: Extras,
    error_budget: bool,
    batch_size: int,
) -> xr.Dataset:
    setup = Setup.load(recipe, cross_sections)
    settings, chosen, tables = setup

    rows, usable = {}, 0
    jobs = ((job, tables, job.prepared.occultation) for job in _jobs(sources, settings))
    for job, result in run_in_batches(retrieve_occultation, settings, jobs, batch_size):
        if error_budget:
            with jax.enable_x64(True):
                errors = systematic_errors(setup.function(job.prepared.occultation))
            result = result._replace(systematic=jax.device_get(errors))
        row = rows[job.position] = profile_row(
            job.prepared, result, settings, chosen, job.source, extras
        )
        if STATUSES[row.status.item()] == "failed":
            sources.fail(f"{job.name}: the spectral fit failed at nearly every level")
        else:
            usable += 1
    report = sources.report(usable)
    return stack([rows[position] for position in sorted(rows)]).assign_attrs(
        **provenance(recipe, settings, chosen), **report
    )
