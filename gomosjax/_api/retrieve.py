"""`retrieve`: spectra in, one dataset of results out, for any recipe."""

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from pathlib import Path

import xarray as xr

from gomosjax._api.algorithms import Options, algorithm_for
from gomosjax._base.errors import InputError, NothingUsableError
from gomosjax._base.recipe import RecipeLike
from gomosjax._driver.algorithm import Algorithm
from gomosjax._driver.cluster import check_cluster, cluster_outcomes
from gomosjax._driver.programs import MOST_BATCH
from gomosjax._driver.resuming import claimed, discard, run_into
from gomosjax._driver.sources import Input, Inputs, Progress, Source, Sources, check_output
from gomosjax._driver.spectroscopy import CrossSections
from gomosjax._driver.stream import Stream, gather, outcomes
from gomosjax._files.lazy import Outline, open_lazily
from gomosjax._files.parts import join_parts, open_parts, part_files
from gomosjax._files.places import Region
from gomosjax._files.products import for_users, write
from gomosjax.nadir.product import warn_of_residuals
from gomosjax.occultation.product import warn_of_aerosol
from gomosjax.occultation.recipe import DEFAULT_RECIPE

_Streamer = Callable[[Sequence[Source]], Stream]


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
        workers: Share the inputs among so many local Dask workers, at most one for each core.
        scheduler: Or among the workers of the Dask scheduler at this address.
        batch_size: Retrievals that one device maps in one call. It is chosen for the device.
        progress: Called with the number of inputs done and their total.

    Returns:
        One row on `time` for each occultation or ground pixel, in the order of the inputs.
        With `output`, the values may stay on disk until they are used.

    Raises:
        InputError: A setting is wrong, no input is usable, or the output cannot be written.
    """
    if batch_size is not None and not 1 <= batch_size <= MOST_BATCH:
        raise InputError(f"the batch size must be from 1 to {MOST_BATCH}, not {batch_size}")
    options = Options(
        cross_sections, lines, covariance, fits, error_budget, solar, slit, soft_calibration, region
    )
    algorithm = algorithm_for(recipe, options)
    stream: _Streamer = partial(outcomes, algorithm, batch_size=batch_size)
    if workers is not None or scheduler is not None:
        check_cluster(workers, scheduler)
        stream = partial(
            cluster_outcomes, algorithm, batch_size=batch_size, workers=workers, scheduler=scheduler
        )

    results = _run(
        algorithm, inputs, output, progress, stream, (solar, slit, soft_calibration, lines)
    )
    if algorithm.recipe.geometry_name == "nadir":
        warn_of_residuals(results)
    elif algorithm.recipe.geometry_name == "occultation":
        warn_of_aerosol(results)
    return for_users(results, lazily=output is not None)


def _run(
    algorithm: Algorithm,
    inputs: Inputs,
    output: str | os.PathLike[str] | None,
    progress: Progress | None,
    stream: _Streamer,
    other_inputs: Sequence[Input | None],
) -> xr.Dataset:
    if output is None:
        return _in_memory(algorithm, Sources(inputs, progress), stream)
    path = Path(output)
    if os.fspath(output).endswith(("/", os.sep)) or not path.suffix or os.path.isdir(path):  # noqa: PTH112
        return _into_folder(path, algorithm, Sources(inputs, progress, outside=path), stream)
    folder = path.with_name(f"{path.name}.parts")
    sources = Sources(inputs, progress, outside=folder)
    files = [source.item for source in sources.listed if source.identity]
    others = [given for given in other_inputs if isinstance(given, str | os.PathLike)]
    check_output(path, [*files, *others], replace_profiles=True)
    if len(sources.listed) == len(files) > 1:
        return _into_file(path, folder, algorithm, sources, stream)
    results = _in_memory(algorithm, sources, stream)
    write(results, path)
    return results


def _in_memory(algorithm: Algorithm, sources: Sources, stream: _Streamer) -> xr.Dataset:
    with closing(stream(sources.listed)) as results:
        return gather(algorithm, sources, results)


def _into_folder(
    folder: Path, algorithm: Algorithm, sources: Sources, stream: _Streamer
) -> xr.Dataset:
    if not all(source.identity for source in sources.listed):
        raise InputError(f"{folder}: a folder of parts needs files as inputs, not datasets")
    with claimed(folder):
        run_into(folder, algorithm, sources, stream)
        return open_parts(folder)


def _into_file(
    path: Path, folder: Path, algorithm: Algorithm, sources: Sources, stream: _Streamer
) -> xr.Dataset:
    """By way of parts, which bound the memory and let the run resume."""
    with claimed(folder):
        try:
            run_into(folder, algorithm, sources, stream)
        except InputError as error:
            if isinstance(error, NothingUsableError) or (
                folder.is_dir() and not part_files(folder)
            ):
                discard(folder)
            raise
        join_parts(folder, path)
        discard(folder)
    return open_lazily([Outline.of(path)], slice(None))
