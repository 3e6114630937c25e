"""`retrieve`: Level 1b inputs in, one dataset of profiles out."""

import os
from collections import defaultdict
from collections.abc import Iterator
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np
import xarray as xr

from gomosjax.conventions import stack
from gomosjax.errors import InputError
from gomosjax.io.files import LEVEL1B, printable
from gomosjax.pipeline.prepare import Prepared, prepare
from gomosjax.pipeline.product import STATUSES, Extras, profile_row
from gomosjax.pipeline.setup import CrossSections, Setup
from gomosjax.pipeline.sources import Inputs, Progress, Sources
from gomosjax.presets import to_toml
from gomosjax.records.occultations import split_occultations
from gomosjax.retrievals.chain import retrieve_occultation
from gomosjax.retrievals.inputs import Occultation, Tables
from gomosjax.retrievals.recipe import DEFAULT_RECIPE, Recipe
from gomosjax.retrievals.results import Retrieval
from gomosjax.retrievals.systematic import systematic_errors

_MOST_BATCH = 1024


class _Job(NamedTuple):
    position: int
    name: str
    source: str
    prepared: Prepared


@partial(jax.jit, static_argnames="recipe")
def _retrieve_batch(recipe: Recipe, tables: Tables, batch: Occultation) -> Retrieval:
    return jax.vmap(partial(retrieve_occultation, recipe, tables))(batch)


def _run(recipe: Recipe, tables: Tables, jobs: list[_Job], size: int) -> list[Retrieval]:
    occultations = [job.prepared.occultation for job in jobs]
    with jax.enable_x64(True):
        if size == 1:
            return [jax.device_get(retrieve_occultation(recipe, tables, occultations[0]))]
        occultations += occultations[-1:] * (size - len(jobs))
        batch = jax.tree.map(lambda *arrays: np.stack(arrays), *occultations)
        results = jax.device_get(_retrieve_batch(recipe, tables, batch))
    return [jax.tree.map(lambda array, row=row: array[row], results) for row in range(len(jobs))]  # type: ignore[misc]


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


def _batches(jobs: Iterator[_Job], size: int) -> Iterator[list[_Job]]:
    waiting = defaultdict(list)
    for job in jobs:
        shape = np.shape(job.prepared.occultation.transmission)
        waiting[shape].append(job)
        if len(waiting[shape]) == size:
            yield waiting.pop(shape)
    yield from waiting.values()


def retrieve(
    inputs: Inputs,
    *,
    recipe: str | os.PathLike[str] = DEFAULT_RECIPE,
    cross_sections: CrossSections | None = None,
    covariance: bool = False,
    fits: bool = False,
    error_budget: bool = False,
    batch_size: int = 1,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Retrieve O3, NO2, NO3 and aerosol profiles from GOMOS transmissions.

    An input that cannot be used raises an `InputWarning`, is listed in the attribute
    `failed_inputs`, and changes nothing else.

    Args:
        inputs: Files, folders, glob patterns, or datasets from `read` or `simulate`.
        recipe: A name from `recipes`, or the path of a TOML file.
        cross_sections: By gas, a table or file to use instead of the embedded one, or several
            at different temperatures.
        covariance: Also give the full error covariance of each profile.
        fits: Also give the measured and the fitted spectra.
        error_budget: Also give the systematic errors that the recipe's `[systematic]` implies.
        batch_size: Occultations that are mapped in one compiled call. One suits a CPU.
        progress: Called with the number of inputs done and their total.

    Returns:
        One row on `time` for each occultation, in the order of the inputs.

    Raises:
        InputError: A setting is wrong, or no input is usable.
    """
    if not 1 <= batch_size <= _MOST_BATCH:
        raise InputError(f"the batch size must be from 1 to {_MOST_BATCH}, not {batch_size}")
    setup = Setup.load(recipe, cross_sections)
    settings, chosen, tables = setup

    sources, rows, usable = Sources(inputs, progress), {}, 0
    for jobs in _batches(_jobs(sources, settings), batch_size):
        for job, result in zip(jobs, _run(settings, tables, jobs, batch_size), strict=True):
            if error_budget:
                with jax.enable_x64(True):
                    errors = systematic_errors(setup.function(job.prepared.occultation))
                result = result._replace(systematic=jax.device_get(errors))
            row = profile_row(
                job.prepared, result, settings, chosen, job.source, Extras(covariance, fits)
            )
            rows[job.position] = row
            if STATUSES[row.status.item()] == "failed":
                sources.fail(f"{job.name}: the spectral fit failed at nearly every level")
            else:
                usable += 1
    report = sources.report(usable)
    return stack([rows[position] for position in sorted(rows)]).assign_attrs(
        gomosjax_version=version("gomosjax"),
        recipe=printable(Path(recipe).name),
        recipe_toml=to_toml(settings),
        cross_sections="\n".join(f"{gas}: {table.source}" for gas, table in chosen.items()),
        **report,
    )
