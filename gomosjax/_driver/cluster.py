"""Retrieving on the workers of a Dask cluster. Only the client writes files."""

import threading
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from copy import deepcopy
from functools import cached_property, partial
from importlib.metadata import version
from itertools import chain, islice
from typing import TYPE_CHECKING

from gomosjax._base.errors import InputError
from gomosjax._driver.algorithm import Algorithm
from gomosjax._driver.sources import Source
from gomosjax._driver.stream import Outcome, Retriever, Stream
from gomosjax._driver.workers import DIED, TASKS_AHEAD, in_tasks, retrieved, tune_worker

if TYPE_CHECKING:
    from distributed import Client, Future

_CONNECT_S, _FIRST_WORKER_S = 10, 600


def check_dask() -> None:
    try:
        import distributed  # noqa: F401
    except ImportError:
        raise InputError("a scheduler needs Dask: install gomosjax with its extra [dask]") from None


@contextmanager
def _client(scheduler: str) -> Iterator["Client"]:
    import distributed

    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"{scheduler}: no Dask scheduler answers there ({error})") from None
    with client:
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

    @cached_property
    def per_thread(self) -> threading.local:
        return threading.local()


def _task(sources: Sequence[Source], batch_size: int | None, parcel: _Parcel) -> list[Outcome]:
    tune_worker()
    own = vars(parcel.per_thread)
    if "retriever" not in own:
        own["retriever"] = Retriever(parcel.algorithm, batch_size)
    return retrieved(own["retriever"], sources)


def cluster_outcomes(
    algorithm: Algorithm,
    sources: Iterable[Source],
    batch_size: int | None,
    scheduler: str,
    size: int,
) -> Stream:
    """What `Retriever.outcomes` gives. Dask repeats the tasks of a worker that dies."""
    from distributed import KilledWorker
    from distributed.client import FutureCancelledError

    tasks = in_tasks(sources, size)
    if (first := next(tasks, None)) is None:
        return
    tasks = chain([first], tasks)
    with _client(scheduler) as client:
        remote = client.submit(_Parcel, algorithm, version("gomosjax"), pure=False)

        def submit(some: Sequence[Source]) -> tuple[Sequence[Source], "Future"]:
            sent = [source.absolute() for source in some]
            # Inside a partial, Dask does not search the sources for tasks and keys.
            task = partial(_task, sent, batch_size)
            return some, client.submit(task, remote, pure=False)

        def alone(source: Source) -> list[Outcome]:
            try:
                return submit([source])[1].result()
            except KilledWorker:
                return [Outcome(failures=[f"{source.name}: {DIED}"])]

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

        while True:
            try:
                threads = max(sum(client.nthreads().values()), 1)
                running.extend(
                    map(submit, islice(tasks, max(TASKS_AHEAD * threads - len(running), 0)))
                )
                if not running:
                    return
                results = oldest()
            except (FutureCancelledError, OSError) as error:
                raise InputError(f"the Dask scheduler was lost ({error})") from None
            yield from results
