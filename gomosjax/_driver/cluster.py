"""Retrieving on the workers of a Dask cluster. Only the client writes files."""

import ctypes
import logging
import math
import os
import platform
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from copy import deepcopy
from functools import cache, cached_property, partial
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

import jax

from gomosjax._base.errors import InputError
from gomosjax._driver.algorithm import Algorithm
from gomosjax._driver.sources import Source
from gomosjax._driver.stream import Outcome, Stream, outcomes

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_S, _FIRST_WORKER_S = 10, 600
_TASKS_AHEAD = 3  # for each thread; more would only hold more finished rows
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_ONE_THREAD = {
    "PJRT_NPROC": "1",  # XLA's pools
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
}


def check_cluster(workers: int | None, scheduler: str | None) -> None:
    if workers is not None and scheduler is not None:
        raise InputError("give workers or a scheduler, not both")
    if workers is not None and workers < 1:
        raise InputError(f"the number of workers must be at least 1, not {workers}")
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("workers need Dask: install gomosjax with its extra [dask]") from None


@contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator["Client"]:
    import dask.system
    import distributed

    with ExitStack() as stack:
        if workers is not None:
            environment = _ONE_THREAD | {"JAX_PLATFORMS": "cpu"}
            if folder := jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
                environment["JAX_COMPILATION_CACHE_DIR"] = folder
            cluster = distributed.LocalCluster(
                n_workers=min(workers, dask.system.cpu_count()),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address="127.0.0.1:0",
                scheduler_kwargs={"dashboard": False},
                silence_logs=logging.CRITICAL,
                memory_limit=0,  # nothing here can be spilled, so a paused worker would stay so
                env=environment,
            )
            scheduler = stack.enter_context(cluster).scheduler_address
        try:
            client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"{scheduler}: no Dask scheduler answers there ({error})") from None
        stack.enter_context(client)
        try:
            client.wait_for_workers(1, timeout=_FIRST_WORKER_S)
        except TimeoutError:
            raise InputError(f"{scheduler}: no worker came in {_FIRST_WORKER_S} s") from None
        yield client


class _Parcel:
    """An algorithm as it travels. Each worker makes and keeps its own tables."""

    def __init__(self, unused: Algorithm, client_version: str) -> None:
        self._unused, self._client_version = unused, client_version

    def __reduce__(self) -> tuple[type, tuple[Algorithm, str]]:
        # JAX arrays that went from one worker to another would arrive as 32-bit floats.
        return _Parcel, (self._unused, self._client_version)

    @cached_property
    def algorithm(self) -> Algorithm:
        if (own := version("gomosjax")) != self._client_version:
            raise InputError(f"a worker has gomosjax {own}, not {self._client_version}")
        return deepcopy(self._unused)


@cache
def _tune_worker() -> None:
    # Dask counts one core for a task. These take effect if JAX has not started here yet.
    os.environ.setdefault("PJRT_NPROC", "1")
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    # Dask has glibc hand back every freed array. Mapping them anew costs a quarter of our time.
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)


def _task(sources: Sequence[Source], batch_size: int | None, parcel: _Parcel) -> list[Outcome]:
    _tune_worker()
    for source in sources:
        _read_ahead(source)
    return list(outcomes(parcel.algorithm, sources, batch_size))


def _read_ahead(source: Source) -> None:
    """Let the system fetch a file while this thread computes."""
    if isinstance(source.item, Path) and hasattr(os, "posix_fadvise"):
        with suppress(OSError, ValueError):
            if source.item.is_file():
                with source.item.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def cluster_outcomes(
    algorithm: Algorithm,
    sources: Sequence[Source],
    batch_size: int | None,
    workers: int | None,
    scheduler: str | None,
) -> Stream:
    """What `outcomes` gives. Dask repeats the tasks of a worker that dies."""
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    if not sources:
        return
    with _client(workers, scheduler) as client:
        remote = client.submit(_Parcel, algorithm, version("gomosjax"), pure=False)

        def submit(some: Sequence[Source]) -> tuple[Sequence[Source], "Future"]:
            sent = [source.absolute() if scheduler else source for source in some]
            # Inside a partial, Dask does not search the sources for tasks and keys.
            task = partial(_task, sent, batch_size)
            return some, client.submit(task, remote, pure=False)

        def alone(source: Source) -> list[Outcome]:
            try:
                return submit([source])[1].result()
            except KilledWorker:
                cause = "each worker that took it died; it may need more memory"
                return [Outcome(failures=[f"{source.name}: {cause}"])]

        running: deque[tuple[Sequence[Source], Future]] = deque()

        def oldest() -> list[Outcome]:
            some, future = running.popleft()
            try:
                return future.result()
            except KilledWorker:
                # Dask also blames tasks that only waited there. Try each input on an idle cluster.
                for _, other in running:
                    other.exception()
                return [outcome for source in some for outcome in alone(source)]

        most, begun = max(algorithm.inputs_per_task, batch_size or 1), 0
        while running or begun < len(sources):
            try:
                threads = max(sum(client.nthreads().values()), 1)
                while begun < len(sources) and len(running) < _TASKS_AHEAD * threads:
                    # Tasks shrink towards the end, so that all workers finish together.
                    size = min(most, math.ceil((len(sources) - begun) / (2 * threads)))
                    running.append(submit(sources[begun : begun + size]))
                    begun += size
                results = oldest()
            except (FutureCancelledError, OSError) as error:
                raise InputError(f"the Dask scheduler was lost ({error})") from None
            yield from results
