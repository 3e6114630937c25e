"""A retrieval on the devices at hand: stage by stage on a CPU, and else a batch as one program."""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from gomosjax._base.settings import for_device
from gomosjax._base.stages import Stages
from gomosjax._driver.executables import Executable, executable, wait_for

MOST_BATCH = 1024
BLOCK = 80
"""Items that a stage takes at once. One program then serves any number of them."""
_MOST_CHOSEN_BATCH = 64  # the host holds a few batches of inputs too
_BYTES_PER_RETRIEVAL = 256e6


class Program(NamedTuple):
    """`function(recipe, tables, arrays)`, where only `arrays` differ within a batch."""

    function: Callable[[Any, Any, Any], Any]
    recipe: Any
    in_stages: Callable[[Any, Any, Any, Stages], Any] | None = None
    """The same, if it is written as a chain of stages."""
    fills_a_device: bool = False


def batch_for(device: Any) -> int:
    """How many retrievals suit one device. On a CPU, one already fills the cache."""
    if device.platform == "cpu":
        return 1
    room = (device.memory_stats() or {}).get("bytes_limit", np.inf) / _BYTES_PER_RETRIEVAL
    return 2 ** int(np.log2(np.clip(room, 1, _MOST_CHOSEN_BATCH)))


def over_batch(function: Callable[..., Any], recipe: Any, tables: Any, batch: Any) -> Any:
    """What one device computes of a batch."""
    if len(jax.tree.leaves(batch)[0]) > 1:
        return jax.vmap(function, (None, None, 0))(recipe, tables, batch)
    # Mapping would turn every branch into a select, even over one.
    alone = function(recipe, tables, jax.tree.map(lambda leaf: leaf[0], batch))
    return jax.tree.map(lambda leaf: leaf[None], alone)


@lru_cache(maxsize=64)
def _over_devices(function: Callable[..., Any], devices: tuple[Any, ...]) -> Callable[..., Any]:
    """Each device runs its own loops, and never waits for another's iterations."""
    whole, split, mesh = (
        PartitionSpec(),
        PartitionSpec("batch"),
        Mesh(np.array(devices), ("batch",)),
    )
    specs: Any = {"in_specs": (whole, whole, split), "out_specs": split}
    return jax.jit(
        jax.shard_map(partial(over_batch, function), mesh=mesh, check_vma=False, **specs)
    )


def _over_block(stage: Callable[..., Any], shared: tuple, used: Any, items: tuple) -> Any:
    return Stages().each(stage, shared, used, *items)


def _flattened(arguments: tuple) -> tuple[list[Any], Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(arguments)
    leaves = [leaf if hasattr(leaf, "dtype") else np.asarray(leaf) for leaf in leaves]
    return leaves, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def _with_length(length: int, tree: Any) -> Any:
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct((length, *x.shape[1:]), x.dtype), tree)


class _Planning(Stages):
    """Goes through a chain with shapes for values, and sets all its stages compiling at once."""

    is_one_program = False

    def __init__(self, remember: bool) -> None:
        self.remember = remember
        self.planned: list[Executable] = []

    def run(self, stage: Callable[..., Any], *arguments: Any, wrapper: Any = None) -> Any:
        self.planned.append(executable(stage, wrapper, *_flattened(arguments)[1:], self.remember))
        return self.planned[-1].result

    def each(self, stage: Callable[..., Any], shared: tuple, used: Any, *items: Any) -> Any:
        block = _with_length(min(BLOCK, used.shape[0]), (used, items))
        return _with_length(used.shape[0], self.run(stage, shared, *block, wrapper=_over_block))


class _Running(Stages):
    """Goes through the same chain, and calls what was planned."""

    is_one_program = False

    def __init__(self, planned: Sequence[Executable]) -> None:
        self._planned = iter(planned)

    def run(self, stage: Callable[..., Any], *arguments: Any) -> Any:
        return next(self._planned)(jax.tree.leaves(arguments))

    def each(self, stage: Callable[..., Any], shared: tuple, used: Any, *items: Any) -> Any:
        call, common, count = next(self._planned), jax.tree.leaves(shared), len(used)
        if count <= BLOCK:
            return call([*common, used, *jax.tree.leaves(items)])
        # On a CPU these are views. The last block reaches back, and skips what is done.
        leaves, used, parts = [*map(np.asarray, jax.tree.leaves(items))], np.asarray(used), []
        for done in range(0, count, BLOCK):
            rows = np.s_[(start := min(done, count - BLOCK)) : start + BLOCK]
            wanted = used[rows] & (np.arange(start, start + BLOCK) >= done)
            result = call([*common, wanted, *(leaf[rows] for leaf in leaves)])
            parts.append(jax.tree.map(lambda x, n=done - start: np.asarray(x)[n:], result))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts)


class Launcher:
    """Starts batches of a program, each shared evenly among all local devices."""

    def __init__(self, program: Program, batch_size: int | None) -> None:
        self._program, self._devices = program, tuple(jax.local_devices())
        # The recipe's numbers are arguments, so one compilation serves all their values.
        with jax.enable_x64(True):
            self._recipe = for_device(program.recipe)
            if len(self._devices) == 1:
                self._recipe = jax.device_put(jax.tree.map(np.asarray, self._recipe))
        # Only our own code is known to be unchanged from one run to the next.
        self._remember = not getattr(program.recipe, "elements", None)
        self._plans: dict[Any, list[Executable]] = {}
        each = batch_size or (1 if program.fills_a_device else batch_for(self._devices[0]))
        # On a CPU, mapping is slower than taking turns: all wait for the slowest, out of the cache.
        self._in_turn = len(self._devices) == 1 and self._devices[0].platform == "cpu"
        self.size = 1 if self._in_turn else each * len(self._devices)

    def _chain(self, tables: Any, arrays: Any, stages: Any) -> Any:
        program, arguments = self._program, (self._recipe, tables, arrays)
        if not self._in_turn:
            wrapped = {"wrapper": over_batch} if isinstance(stages, _Planning) else {}
            return stages.run(program.function, *arguments, **wrapped)
        if program.in_stages:
            return program.in_stages(*arguments, stages)
        return stages.run(program.function, *arguments)

    def _started(self, tables: Any, arrays: Any) -> Any:
        if len(self._devices) > 1:
            return _over_devices(self._program.function, self._devices)(
                self._recipe, tables, arrays
            )
        leaves, structure, forms = _flattened((tables, arrays))
        if (structure, forms) not in self._plans:
            self._chain(tables, arrays, planning := _Planning(self._remember))
            wait_for(planning.planned)
            self._plans[structure, forms] = planning.planned
        tables, arrays = structure.unflatten(jax.device_put(leaves))
        return self._chain(tables, arrays, _Running(self._plans[structure, forms]))

    def start(self, tables: Any, batch: Sequence[Any]) -> Callable[[], list[Any]]:
        """Return soon, with a function that waits for the results."""
        count, arrays = len(batch), batch[0]
        if not self._in_turn:
            padded = [*batch, *[batch[-1]] * (self.size - count)]
            arrays = jax.tree.map(lambda *each: np.stack(each), *padded)
        with jax.enable_x64(True):
            running = self._started(tables, arrays)

        def wait() -> list[Any]:
            results = jax.tree.map(np.asarray, running)
            if self._in_turn:
                return [results]
            return [jax.tree.map(lambda leaf, n=n: leaf[n], results) for n in range(count)]

        return wait
