"""Running a compiled retrieval over a stream of jobs."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, TypeVar

import jax
import numpy as np

Job = TypeVar("Job")
Result = TypeVar("Result")


@partial(jax.jit, static_argnames=("function", "recipe"))
def _mapped(function: Callable[..., Result], recipe: Any, tables: Any, batch: Any) -> Result:
    return jax.vmap(partial(function, recipe, tables))(batch)


def run_in_batches(
    function: Callable[[Any, Any, Any], Result],
    recipe: Any,
    jobs: Iterable[tuple[Job, Any, Any]],
    size: int,
) -> Iterator[tuple[Job, Result]]:
    """Each job with `function(recipe, tables, arrays)` of its tables and arrays, in any order.

    Jobs that have the same tables and shapes share a call.
    """

    def run(batch: list[tuple[Job, Any, Any]]) -> list[tuple[Job, Result]]:
        labels, (tables, *_), arrays = zip(*batch, strict=True)
        with jax.enable_x64(True):
            if size == 1:
                return [(labels[0], jax.device_get(function(recipe, tables, arrays[0])))]
            padded = arrays + arrays[-1:] * (size - len(batch))
            stacked = jax.tree.map(lambda *each: np.stack(each), *padded)
            leaves, structure = jax.tree.flatten(
                jax.device_get(_mapped(function, recipe, tables, stacked))
            )
        return [
            (job, jax.tree.unflatten(structure, [leaf[n] for leaf in leaves]))
            for n, job in enumerate(labels)
        ]

    waiting = defaultdict(list)
    for job in jobs:
        key = id(job[1]), *map(np.shape, jax.tree.leaves(job[2]))
        waiting[key].append(job)
        if len(waiting[key]) == size:
            yield from run(waiting.pop(key))
    for batch in waiting.values():
        yield from run(batch)
