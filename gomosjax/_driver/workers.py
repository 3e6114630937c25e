"""Retrieving in several processes of this machine. Only the first one writes files."""

import ctypes
import importlib
import os
import platform
import threading
import time
import warnings
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, suppress
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

from gomosjax._driver.algorithm import Algorithm
from gomosjax._driver.sources import Source
from gomosjax._driver.stream import Outcome, Retriever, Stream

TASKS_AHEAD = 3
"""For each worker; more would only hold more finished rows."""
DIED = "each worker that took it died; it may need more memory"
_LONG_RUN_S = 20.0
"""A worker takes a few seconds to start."""
_BYTES_PER_WORKER = 1.5e9
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_ONE_THREAD = dict.fromkeys(
    ("PJRT_NPROC", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
)
_retrievers: list[Retriever] = []
"""A worker's own."""


def _size_mb(source: Source) -> float:
    with suppress(OSError, ValueError):
        item = source.item
        return 1e-6 * (item.stat().st_size if isinstance(item, Path) else item.nbytes)
    return 0.0


def _memory_bytes() -> float:
    """Of the machine, or of the container if that has less."""
    limits = [float("inf")]
    with suppress(OSError, ValueError, AttributeError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def chosen_workers(algorithm: Algorithm, sources: Sequence[Source]) -> int:
    """One for each core if the run is long, and else none.

    It goes by all inputs and not by those that are left, so a resumed run rounds as a whole one.
    """
    seconds = algorithm.seconds_per_mb * sum(map(_size_mb, sources))
    # A user's own classes may hold what cannot be sent to another process.
    if seconds < _LONG_RUN_S or getattr(algorithm.recipe, "elements", None):
        return 0
    import loky

    if [device.platform for device in jax.local_devices()] != ["cpu"]:
        return 0
    most = min(loky.cpu_count(), _memory_bytes() / _BYTES_PER_WORKER, seconds / (_LONG_RUN_S / 2))
    if not algorithm.rows_per_piece:
        most = min(most, len(sources))
    return int(most) if most >= 2 else 0


def worker_environment() -> dict[str, str]:
    environment = _ONE_THREAD | {"JAX_PLATFORMS": "cpu"}
    for name in ("jax_compilation_cache_dir", "jax_enable_compilation_cache", "jax_enable_x64"):
        if (value := getattr(jax.config, name)) is not None:
            environment[name.upper()] = str(value)
    return environment


@cache
def _thread_pools() -> ThreadpoolController:
    importlib.import_module("scipy.linalg")  # JAX factorises with its LAPACK
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """For the length of a `with`. More gain nothing on our small matrices, and round otherwise."""
    return _thread_pools().limit(limits=1, user_api="blas")


@cache
def tune_worker() -> None:
    one_blas_thread()  # for good
    # These take effect if JAX has not started here yet.
    os.environ.setdefault("PJRT_NPROC", "1")
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    keep_freed_memory()


def keep_freed_memory() -> None:
    """glibc hands back every large array that is freed. Mapping them anew costs us a quarter."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).mallopt(_M_TRIM_THRESHOLD, 128 << 20)
        ctypes.CDLL(None).mallopt(_M_MMAP_THRESHOLD, 32 << 20)


def _read_ahead(source: Source) -> None:
    """Let the system fetch a file while this thread computes."""
    if isinstance(source.item, Path) and not source.piece and hasattr(os, "posix_fadvise"):
        with suppress(OSError, ValueError):
            if source.item.is_file():
                with source.item.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_WILLNEED)


def retrieved(retriever: Retriever, sources: Sequence[Source]) -> list[Outcome]:
    for source in sources:
        _read_ahead(source)
    return list(retriever.outcomes(sources))


def _begin(algorithm: Algorithm, batch_size: int | None, parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:  # on Windows, a launcher may stand between
        threading.Thread(target=end_with_parent, daemon=True).start()
    tune_worker()
    _retrievers.append(Retriever(algorithm, batch_size))


def _task(sources: Sequence[Source]) -> tuple[list[Outcome], list[Warning | str]]:
    with warnings.catch_warnings(record=True) as caught:
        return retrieved(_retrievers[0], sources), [each.message for each in caught]


def in_tasks(sources: Iterable[Source], size: int) -> Iterator[list[Source]]:
    remaining = iter(sources)
    return iter(lambda: list(islice(remaining, size)), [])


class _Pool:
    """Processes that are started again if one dies. They do not import the user's script."""

    def __init__(self, algorithm: Algorithm, batch_size: int | None, count: int) -> None:
        self._arguments, self._count = (algorithm, batch_size, os.getpid()), count
        self._executor: Any = None

    def submit(self, sources: Sequence[Source]) -> Future:
        import loky

        self._executor = self._executor or loky.ProcessPoolExecutor(
            self._count, initializer=_begin, initargs=self._arguments, env=worker_environment()
        )
        try:
            return self._executor.submit(_task, sources)
        except loky.BrokenProcessPool as error:
            (failed := Future()).set_exception(error)  # type: ignore[var-annotated]
            return failed

    def result(self, future: Future) -> list[Outcome] | None:
        """None if a worker died, whichever task it had."""
        import loky

        try:
            outcomes, messages = future.result()
        except loky.BrokenProcessPool:
            return None
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return outcomes

    def alone(self, source: Source) -> list[Outcome]:
        for _ in range(2):
            if (outcomes := self.result(self.submit([source]))) is not None:
                return outcomes
            self.stop()
        return [Outcome(failures=[f"{source.name}: {DIED}"])]

    def stop(self) -> None:
        if self._executor:
            self._executor.shutdown(kill_workers=True)
        self._executor = None


def worker_outcomes(
    algorithm: Algorithm, sources: Iterable[Source], batch_size: int | None, count: int, size: int
) -> Stream:
    """What `Retriever.outcomes` gives, from `count` workers that take `size` sources at a time."""
    import loky

    count = min(count, loky.cpu_count())
    pool, tasks = _Pool(algorithm, batch_size, count), in_tasks(sources, size)
    running: deque[tuple[list[Source], Future]] = deque()
    try:
        while True:
            more = islice(tasks, TASKS_AHEAD * count - len(running))
            running.extend((some, pool.submit(some)) for some in more)
            if not running:
                return
            some, future = running.popleft()
            if (outcomes := pool.result(future)) is None:
                # Any of them may be to blame. The oldest go one by one, and the rest start again.
                pool.stop()
                outcomes = [outcome for source in some for outcome in pool.alone(source)]
                running = deque((later, pool.submit(later)) for later, _ in running)
            yield from outcomes
    finally:
        pool.stop()
