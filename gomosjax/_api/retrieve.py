"""`retrieve`: spectra in, one dataset of results out, for any recipe."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path

import xarray as xr

from gomosjax._api.algorithms import Options, algorithm_for
from gomosjax._base.errors import InputError, NothingUsableError
from gomosjax._base.recipe import RecipeLike
from gomosjax._driver.algorithm import Algorithm
from gomosjax._driver.cluster import check_dask, cluster_outcomes
from gomosjax._driver.pieces import split
from gomosjax._driver.programs import MOST_BATCH
from gomosjax._driver.resuming import claimed, discard, run_into
from gomosjax._driver.sources import Input, Inputs, Progress, Sources, check_output
from gomosjax._driver.spectroscopy import CrossSections
from gomosjax._driver.stream import Retriever, Streamer, gather
from gomosjax._driver.workers import chosen_workers, one_blas_thread, worker_outcomes
from gomosjax._files.lazy import Outline, open_lazily
from gomosjax._files.parts import join_parts, open_parts, part_files
from gomosjax._files.places import Region
from gomosjax._files.products import for_users, write
from gomosjax.nadir.product import warn_of_residuals
from gomosjax.occultation.product import warn_of_aerosol
from gomosjax.occultation.recipe import DEFAULT_RECIPE

_StreamerFor = Callable[[Sources], Streamer]


def retrieve(
    inputs: Inputs,
    *,
    recipe: RecipeLike = DEFAULT_RECIPE,
    cross_sections: CrossSections | None = None,
    lines: str | os.PathLike[str] | None = None,
    covariance: bool = False,
    fits: bool = False,
    error_budget: bool = False,
    solar: Input | None = None,
    slit: str | os.PathLike[str] | None = None,
    soft_calibration: Input | None = None,
    region: Region | None = None,
    output: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    batch_size: int | None = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Retrieve gases or temperature from occultations, or ozone from nadir or limb spectra.

    An input that cannot be used raises an `InputWarning`, is listed in the attribute
    `failed_inputs`, and changes nothing else. A reason to doubt the results, such as a cross
    section that ends within the window, raises a `RetrievalWarning`.

    Args:
        inputs: Files, folders, glob patterns, or datasets from `read` or a simulator.
        recipe: A name from `recipes`, a path, a mapping or an object; see `load_recipe`. It decides
            the geometry.
        cross_sections: By gas, a table or file to use instead of the embedded one, or several
            at different temperatures. With the extra `laboratory`, also `"serdyuchenko"` for O3,
            `"vandaele"` for NO2 and `"thalman"` for O4; or `"laboratory"` for all three.
        lines: For `o2`, `h2o` and `forli`, a HITRAN `.par` file.
        covariance: Also give the full error covariance of each profile; in nadir it always is.
        fits: Also give the measured and the fitted spectra.
        error_budget: For ultraviolet-visible occultations, also give the errors that
            `[systematic]` implies.
        solar: In nadir, the instrument's solar spectra, or `"reference"` for the embedded Sun.
        slit: In nadir, a text file of the slit function.
        soft_calibration: In nadir, what `nadir.soft_calibration` gave, or a file of it.
        region: In nadir, keep the ground pixels within south, north, west and east, in degrees.
        output: Write the results as they come, so that the same call resumes a stopped run. A
            name with a suffix is one file; any other, or one that ends in a slash, is a folder
            of parts. Without it, all results are held in memory.
        workers: Share the work among so many processes, at most one for each core. By default a
            long run fills the cores. With 0, all stays in this process.
        scheduler: Or share it among the workers of the Dask scheduler at this address.
        batch_size: Retrievals that one GPU maps in one call. It is chosen for the device. A CPU
            takes them in turn, which is faster.
        progress: Called with the number of inputs done and their total. Each piece of an orbit
            counts as one.

    Returns:
        One row on `time` for each occultation or ground pixel, in the order of the inputs.
        With `output`, the values may stay on disk until they are used.

    Raises:
        InputError: A setting is wrong, no input is usable, or the output cannot be written.
    """
    if batch_size is not None and not 1 <= batch_size <= MOST_BATCH:
        raise InputError(f"the batch size must be from 1 to {MOST_BATCH}, not {batch_size}")
    if workers is not None and scheduler is not None:
        raise InputError("give workers or a scheduler, not both")
    if workers is not None and workers < 0:
        raise InputError(f"the number of workers cannot be {workers}")
    if scheduler is not None:
        check_dask()
    options = Options(
        cross_sections, lines, covariance, fits, error_budget, solar, slit, soft_calibration, region
    )
    algorithm = algorithm_for(recipe, options)
    stream = partial(_streamer, algorithm, workers, scheduler, batch_size)
    other_inputs = solar, slit, soft_calibration, lines
    with one_blas_thread():
        results = _run(algorithm, inputs, output, progress, stream, other_inputs)
    if algorithm.recipe.geometry_name == "nadir":
        warn_of_residuals(results)
    elif algorithm.recipe.geometry_name == "occultation":
        warn_of_aerosol(results)
    return for_users(results, lazily=output is not None)


def _streamer(
    algorithm: Algorithm,
    workers: int | None,
    scheduler: str | None,
    batch_size: int | None,
    sources: Sources,
) -> Streamer:
    count = chosen_workers(algorithm, sources.listed) if workers is scheduler is None else workers
    # A few inputs go in small tasks, so that every worker gets some.
    size = min(algorithm.inputs_per_task, 1 + len(sources.listed) // (8 * (count or 8)))
    if scheduler is not None:
        size = max(size, batch_size or 1)
        return lambda some: cluster_outcomes(algorithm, some, batch_size, scheduler, size)
    if count:
        return lambda some: worker_outcomes(algorithm, some, batch_size, count, size)
    return Retriever(algorithm, batch_size).outcomes


def _run(
    algorithm: Algorithm,
    inputs: Inputs,
    output: str | os.PathLike[str] | None,
    progress: Progress | None,
    stream: _StreamerFor,
    other_inputs: Sequence[Input | None],
) -> xr.Dataset:
    if output is None:
        sources = Sources(inputs, progress)
        return gather(algorithm, sources, stream(sources))
    path = Path(output)
    if os.fspath(output).endswith(("/", os.sep)) or not path.suffix or os.path.isdir(path):  # noqa: PTH112
        return _into_folder(path, algorithm, Sources(inputs, progress, outside=path), stream)
    folder = path.with_name(f"{path.name}.parts")
    sources = Sources(inputs, progress, outside=folder)
    files = [source.item for source in sources.listed if source.identity]
    others = [given for given in other_inputs if isinstance(given, str | os.PathLike)]
    check_output(path, [*files, *others], replace_profiles=True)
    is_long = len(files) > 1 or any(len(split(algorithm, one)) > 1 for one in sources.listed[:1])
    if len(sources.listed) == len(files) and is_long:
        return _into_file(path, folder, algorithm, sources, stream)
    results = gather(algorithm, sources, stream(sources))
    write(results, path)
    return results


def _into_folder(
    folder: Path, algorithm: Algorithm, sources: Sources, stream: _StreamerFor
) -> xr.Dataset:
    if not all(source.identity for source in sources.listed):
        raise InputError(f"{folder}: a folder of parts needs files as inputs, not datasets")
    with claimed(folder):
        run_into(folder, algorithm, sources, stream(sources))
        return open_parts(folder)


def _into_file(
    path: Path, folder: Path, algorithm: Algorithm, sources: Sources, stream: _StreamerFor
) -> xr.Dataset:
    """By way of parts, which bound the memory and let the run resume."""
    with claimed(folder):
        try:
            run_into(folder, algorithm, sources, stream(sources))
        except InputError as error:
            if isinstance(error, NothingUsableError) or (
                folder.is_dir() and not part_files(folder)
            ):
                discard(folder)
            raise
        join_parts(folder, path)
        discard(folder)
    return open_lazily([Outline.of(path)], slice(None))
