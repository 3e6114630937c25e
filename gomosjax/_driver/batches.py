"""Running a compiled retrieval over a stream of jobs, in bounded memory."""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from gomosjax._driver.programs import Launcher

Label = TypeVar("Label")


class Work(NamedTuple):
    tables: Any
    arrays: Any


class _Batch:
    def __init__(self, launcher: Launcher, tables: Any) -> None:
        self.launcher, self.tables = launcher, tables
        self.members: list[Any] = []
        self.wait: Callable[[], list[Any]] | None = None

    def start(self) -> Callable[[], list[Any]]:
        self.wait = self.wait or self.launcher.start(self.tables, self.members)
        return self.wait

    @cached_property
    def results(self) -> list[Any]:
        return self.start()()


def run_in_batches(
    launcher: Launcher, jobs: Iterable[tuple[Label, Work | None]]
) -> Iterator[tuple[Label, Any]]:
    """Each label in order, with the result of its work, or None if it has none.

    Work with the same tables and shapes shares a batch. JAX computes in the background, so the
    next jobs are read while a batch runs.
    """
    # Room for a running batch and two that fill. A rarer shape than that goes part empty.
    most_waiting = 3 * launcher.size - 2
    queue: deque[tuple[Label, _Batch | None, int]] = deque()
    filling: dict[Hashable, _Batch] = {}
    waiting = 0

    def finish(most: int) -> Iterator[tuple[Label, Any]]:
        nonlocal waiting
        while queue and (queue[0][1] is None or waiting > most):
            label, batch, place = queue.popleft()
            waiting -= batch is not None
            yield label, None if batch is None else batch.results[place]

    for label, work in jobs:
        if work is None:
            queue.append((label, None, 0))
        else:
            key = id(work.tables), *map(np.shape, jax.tree.leaves(work.arrays))
            if key not in filling or filling[key].wait:
                filling[key] = _Batch(launcher, work.tables)
            batch = filling[key]
            queue.append((label, batch, len(batch.members)))
            batch.members.append(work.arrays)
            waiting += 1
            if len(batch.members) == launcher.size:
                filling.pop(key).start()
        yield from finish(most_waiting)
    yield from finish(0)
