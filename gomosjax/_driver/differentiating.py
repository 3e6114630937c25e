"""From inputs to a `RetrievalFunction` and the arrays to call it with."""

import os
import warnings
from typing import Any

import xarray as xr

from gomosjax._base.errors import InputError, InputWarning
from gomosjax._base.precision import require_float64
from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.programs import MOST_BATCH
from gomosjax._driver.sources import Inputs, Sources
from gomosjax._driver.stream import count_statuses, jobs_of, statuses


def _jobs(algorithm: Algorithm, given: Inputs) -> list[Job]:
    """Nothing is skipped, for the rows of a stack must be those that the caller expects."""
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        sources = Sources(given)
    if sources.failures:
        raise InputError(sources.failures[0])
    jobs: list[Job] = []
    for part in (part for source in sources.listed for part in source.parts()):
        if isinstance(part, InputError):
            raise part
        if not (loaded := algorithm.load(part)):
            continue
        name, dataset = loaded
        try:
            for job in jobs_of(algorithm, name, dataset):
                if isinstance(job, InputError):
                    raise job
                jobs.append(job)
                if len(jobs) > MOST_BATCH:
                    raise InputError(f"at most {MOST_BATCH} measurements can be stacked")
        except InputError as error:
            raise InputError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
    return jobs


def function_and_inputs(algorithm: Algorithm, given: Inputs) -> tuple[Any, Any]:
    require_float64()
    jobs = _jobs(algorithm, given)
    works = [job.work for job in jobs if job.work]
    if not works:
        causes = count_statuses(statuses(row for job in jobs for row in job.rows(None)))
        raise InputError(f"no {algorithm.measurement_name} can be retrieved ({causes})")
    tables = works[0].tables
    if any(work.tables is not tables for work in works):
        raise InputError("the measurements have different slits; make a function for each slit")
    if len(jobs) == 1 and isinstance(given, str | os.PathLike | xr.Dataset):
        function = algorithm.function_type(algorithm.recipe, tables, works[0].arrays)
        return function, function.inputs()
    measurements = [job.work.arrays if job.work else None for job in jobs]
    return algorithm.function_type.stacked(algorithm.recipe, tables, measurements)
