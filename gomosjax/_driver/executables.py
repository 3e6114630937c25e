"""Functions compiled side by side, and kept on disk for this code, this JAX and this processor."""

import json
import logging
import os
import secrets
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import fields, is_dataclass
from functools import cache, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from gomosjax._files.cache import Entry, processor_name, programs_folder

_LOG = logging.getLogger("gomosjax")
_QUICKER: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
"""XLA's older code generator takes a third less time, and its code is as fast."""
Form = tuple[tuple[int, ...], np.dtype]


def _skeleton(tree: Any) -> Any:
    """How a result is built, in a form that JSON holds."""
    if tree is None:
        return None
    if isinstance(tree, dict):
        return {"dict": {key: _skeleton(tree[key]) for key in sorted(tree)}}
    if is_dataclass(tree) or hasattr(tree, "_fields"):
        names = [field.name for field in fields(tree)] if is_dataclass(tree) else tree._fields
        parts = {name: _skeleton(getattr(tree, name)) for name in names}
        return {"module": type(tree).__module__, "class": type(tree).__name__, "parts": parts}
    if isinstance(tree, list | tuple):
        return {type(tree).__name__: [_skeleton(part) for part in tree]}
    return {"shape": tree.shape, "dtype": str(tree.dtype)}


def _built(skeleton: Any) -> Any:
    """The result again, with the shape and the type of each array in its place."""
    match skeleton:
        case {"dict": parts}:
            return {key: _built(part) for key, part in parts.items()}
        case {"module": module, "class": name, "parts": parts}:
            kind, parts = getattr(sys.modules[module], name), _built({"dict": parts})
            if not is_dataclass(kind):
                return kind(**parts)
            made = object.__new__(kind)  # type: ignore[arg-type]
            vars(made).update(parts)
            return made
        case {"list": parts} | {"tuple": parts}:
            return (list if "list" in skeleton else tuple)(map(_built, parts))
        case {"shape": shape, "dtype": dtype}:
            return jax.ShapeDtypeStruct(tuple(shape), np.dtype(dtype))
    return None


@cache
def _threads() -> ThreadPoolExecutor:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    # One more than the cores, since a thread may be waiting for another process's compilation.
    return ThreadPoolExecutor(min(cores or 1, 4) + 1, "gomosjax-compile")


@cache
def _quicker_options() -> dict[str, Any] | None:
    try:
        jax.jit(lambda: 0).lower().compile(_QUICKER)
    except jax.errors.JaxRuntimeError:  # a later XLA may not have that generator
        return None
    return _QUICKER if jax.default_backend() == "cpu" else None


@cache
def _link_lapack() -> None:
    """JAX does this when it lowers a factorisation, and a stored program is never lowered."""
    jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), jnp.float32))


def _machine() -> str:
    device = jax.local_devices()[0]
    precision = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    hardware = processor_name(), device.device_kind, device.id, device.client.platform_version
    return repr((*hardware, os.environ.get("XLA_FLAGS"), precision))


def _announce(text: str) -> None:
    _LOG.info(text)
    if sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules):
        print(f"gomosjax: {text}", file=sys.stderr, flush=True)


class Executable:
    """A function of given forms. Its `result` is known at once; a call waits for the compiler."""

    def __init__(
        self, name: str, function: Callable[..., Any], forms: Sequence[Form], entry: Entry | None
    ) -> None:
        """`function` takes the leaves of its arguments. Without an `entry`, nothing is kept."""
        self.name, self._entry, self._forms = name, entry, forms
        self._options = _quicker_options()
        self._function = function
        # Code that comes from JAX's own cache cannot be stored again. A name of its own keeps
        # this from being found there, and lets us delete the copy that JAX makes.
        self._mark = f"gomosjax{secrets.token_hex(8)}"
        if entry and (content := entry.read()):
            skeleton, _, code = content.partition(b"\n")
            self._set_result(json.loads(skeleton))
            self._compiled: Future[Any] = _threads().submit(self._loaded, code)
            self.is_new = False
        else:
            self._compiled, self.is_new = _threads().submit(self._made, self._lowered()), True

    def _set_result(self, skeleton: Any) -> None:
        self._skeleton, self.result = skeleton, _built(skeleton)
        self._structure: Any = jax.tree.structure(self.result)

    def _lowered(self) -> Any:
        def flat(*leaves: Any) -> list[Any]:
            result = jax.tree.map(jnp.asarray, self._function(*leaves))
            self._set_result(_skeleton(result))
            return jax.tree.leaves(result)

        flat.__name__ = f"{self.name}_{self._mark}" if self._entry else self.name
        with jax.enable_x64(True):
            return jax.jit(flat).lower(*(jax.ShapeDtypeStruct(*form) for form in self._forms))

    def _loaded(self, code: bytes) -> Any:
        _link_lapack()
        given = jax.tree.structure(((0,) * len(self._forms), {}))
        results = jax.tree.structure([0] * self._structure.num_leaves)
        with jax.enable_x64(True):
            return serialize_executable.deserialize_and_load(
                code, given, results, execution_devices=jax.local_devices()[:1]
            )

    def _made(self, lowered: Any) -> Any:
        with jax.enable_x64(True):
            if not self._entry:
                return lowered.compile(self._options)
            with self._entry.claimed():  # of several workers, one compiles and the others wait
                if content := self._entry.read():
                    return self._loaded(content.partition(b"\n")[2])
                compiled = lowered.compile(self._options)
                code = serialize_executable.serialize(compiled)[0]
                self._entry.write(json.dumps(self._skeleton).encode() + b"\n" + code)
                for copy in self._entry.path.parents[1].glob(f"jit_*_{self._mark}-*"):
                    copy.unlink(missing_ok=True)
                return compiled

    def wait(self) -> None:
        self._compiled.result()

    def __call__(self, leaves: Sequence[Any]) -> Any:
        with jax.enable_x64(True):
            return self._structure.unflatten(self._compiled.result()(*leaves))


@lru_cache(maxsize=256)
def executable(
    function: Callable[..., Any],
    wrapper: Callable[..., Any] | None,
    structure: Any,
    forms: tuple[Form, ...],
    remember: bool,
) -> Executable:
    """Of `function(*arguments)`, or of `wrapper(function, *arguments)`."""

    def flat(*leaves: Any) -> Any:
        arguments = structure.unflatten(leaves)
        return wrapper(function, *arguments) if wrapper else function(*arguments)

    names = [f"{f.__module__}.{f.__qualname__}" for f in (function, wrapper) if f]
    folder = programs_folder() if remember else None
    key = repr((names, structure, forms, _machine())).encode()
    entry = Entry.of(folder, key, ".xla") if folder else None
    return Executable(function.__name__.strip("_"), flat, forms, entry)


def wait_for(executables: Sequence[Executable]) -> None:
    """Until all are compiled, with word of the progress for a person who is waiting."""
    new = [each for each in dict.fromkeys(executables) if each.is_new]
    for number, each in enumerate(new, start=1):
        _announce(f"compiling {each.name}, {number} of {len(new)}")
        each.wait()
        each.is_new = False
