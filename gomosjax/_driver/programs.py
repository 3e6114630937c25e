"""A retrieval compiled for the devices at hand, and traced only once across runs."""

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import export
from jax.sharding import Mesh, PartitionSpec

from gomosjax._base.settings import for_device
from gomosjax._files.cache import remembered
from gomosjax.oe.retrieved import Result, Retrieved

MOST_BATCH = 1024
_MOST_CHOSEN_BATCH = 64  # the host holds a few batches of inputs too
_BYTES_PER_RETRIEVAL = 256e6


class Program(NamedTuple):
    """`function(recipe, tables, arrays)`, where only `arrays` differ within a batch."""

    function: Callable[[Any, Any, Any], Any]
    recipe: Any
    diagnostics: tuple[type, ...] = ()
    """The named tuples in the diagnostics of its `Result`."""
    fills_a_device: bool = False


def batch_for(device: Any) -> int:
    """How many retrievals suit one device. On a CPU, one already fills the cache."""
    if device.platform == "cpu":
        return 1
    room = (device.memory_stats() or {}).get("bytes_limit", np.inf) / _BYTES_PER_RETRIEVAL
    return 2 ** int(np.log2(np.clip(room, 1, _MOST_CHOSEN_BATCH)))


class Launcher:
    """Starts batches of a program, each shared evenly among all local devices."""

    def __init__(self, program: Program, batch_size: int | None) -> None:
        # The recipe's numbers are arguments, so one compilation serves all their values.
        self._program, self._recipe = program._replace(recipe=None), for_device(program.recipe)
        # Only our own code is known to be unchanged from one run to the next.
        self._remember = not getattr(program.recipe, "elements", None)
        self._devices = tuple(jax.local_devices())
        self._each = batch_size or (1 if program.fills_a_device else batch_for(self._devices[0]))
        self.size = self._each * len(self._devices)

    def start(self, tables: Any, batch: Sequence[Any]) -> Callable[[], list[Any]]:
        """Return at once, with a function that waits for the results."""
        count, arrays = len(batch), batch[0]
        if self.size > 1:
            padded = [*batch, *[batch[-1]] * (self.size - count)]
            arrays = jax.tree.map(lambda *each: np.stack(each), *padded)
        leaves, structure = jax.tree.flatten(((self._recipe, tables), arrays))
        leaves = [leaf if isinstance(leaf, jax.Array) else np.asarray(leaf) for leaf in leaves]
        forms = tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        with jax.enable_x64(True):
            call = _compiled(
                self._program, self._each, self._devices, structure, forms, self._remember
            )
            running = call(*leaves)

        def wait() -> list[Any]:
            results = jax.tree.map(np.asarray, running)
            if self.size == 1:
                return [results]
            return [jax.tree.map(lambda leaf, n=n: leaf[n], results) for n in range(count)]

        return wait


def _spread(program: Program, each: int, devices: tuple[Any, ...]) -> Callable[[Any, Any], Any]:
    def one(shared: tuple[Any, Any], arrays: Any) -> Any:
        return program.function(*shared, arrays)

    if each * len(devices) == 1:
        return one

    def share(shared: Any, batch: Any) -> Any:
        if each > 1:
            return jax.vmap(one, (None, 0))(shared, batch)
        # Mapping would turn every branch into a select, even over one.
        alone = one(shared, jax.tree.map(lambda leaf: leaf[0], batch))
        return jax.tree.map(lambda leaf: leaf[None], alone)

    if len(devices) == 1:
        return share
    # Each device runs its own loops, and never waits for another's iterations.
    split, mesh = PartitionSpec("batch"), Mesh(np.array(devices), ("batch",))
    return jax.shard_map(
        share, mesh=mesh, in_specs=(PartitionSpec(), split), out_specs=split, check_vma=False
    )


@lru_cache(maxsize=64)
def _compiled(
    program: Program,
    each: int,
    devices: tuple[Any, ...],
    structure: Any,
    forms: tuple[Any, ...],
    remember: bool,
) -> Callable[..., Any]:
    spread = _spread(program, each, devices)
    call = jax.jit(lambda *leaves: spread(*jax.tree.unflatten(structure, leaves)))
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if not remember or not folder or "://" in folder or len(devices) > 1:
        return call

    # JAX finds compiled code by the traced program, and tracing takes seconds. So keep that too.
    identity = program.function.__name__, each, devices[0].platform, structure, forms
    for kind in (Result, Retrieved, *program.diagnostics):
        _register(kind)

    def traced() -> bytes:
        shapes = [jax.ShapeDtypeStruct(*form) for form in forms]
        return bytes(export.export(call)(*shapes).serialize())

    content = remembered(Path(folder), repr(identity).encode(), ".traced", traced)
    return jax.jit(export.deserialize(bytearray(content)).call)


@cache
def _register(kind: type) -> None:
    export.register_namedtuple_serialization(
        kind, serialized_name=f"{kind.__module__}.{kind.__name__}"
    )
