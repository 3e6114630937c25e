"""Writing results into a folder of parts as they come, and going on where a run stopped."""

import hashlib
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import fields, is_dataclass
from pathlib import Path
from types import CodeType
from typing import Any

import jax
import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError, printable
from gomosjax._driver.algorithm import Algorithm
from gomosjax._driver.sources import Source, Sources
from gomosjax._driver.stream import Outcome, Streamer, in_order
from gomosjax._files import parts
from gomosjax._files.atomic import DRAFT_PREFIX
from gomosjax._files.concatenation import stack_rows
from gomosjax.oe.state import StateElement

_LOCK = ".lock"
_PART_BYTES = 32e6
# A part is also written when that share of the time so far is at risk, within these seconds.
_SHARE_AT_RISK, _LEAST_S, _MOST_S = 0.5, 5.0, 60.0


def _flattened(value: Any) -> Iterator[bytes]:
    if isinstance(value, xr.Dataset):
        value = {name: (v.values, v.attrs) for name, v in value.variables.items()}
    elif is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, Mapping):
        value = list(value.items())
    if isinstance(value, list | tuple):
        for item in value:
            yield from _flattened(item)
    elif hasattr(value, "shape") and value.dtype != object:
        yield repr(value.shape).encode() + np.asarray(value).tobytes()
    else:
        yield repr(value).encode()


def _code_of(element: StateElement) -> list[Any]:
    """Of a user's class, which may have been edited since a run began."""
    codes = [type(element).prior.__code__, type(element).apply.__code__]
    return [
        [code.co_code, code.co_names, [c for c in code.co_consts if not isinstance(c, CodeType)]]
        for code in codes
    ]


def _fingerprints(algorithm: Algorithm) -> dict[str, str]:
    settings = {
        "version of gomosjax": algorithm.attributes["gomosjax_version"],
        "recipe": algorithm.attributes["recipe_toml"],
        **algorithm.settings,
    }
    if elements := list(getattr(algorithm.recipe, "elements", ())):
        settings["state elements"] = [*jax.tree.leaves(elements), *map(_code_of, elements)]
    return {
        name: hashlib.sha256(b"\0".join(_flattened(value))).hexdigest()
        for name, value in settings.items()
    }


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Keep other runs out of the folder. The system lifts the lock if this one is killed."""
    import filelock

    lock = filelock.FileLock(folder / _LOCK, blocking=False)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        visible = any(not path.name.startswith(".") for path in folder.iterdir())
        if visible and not (folder / parts.MANIFEST).exists():
            raise InputError(f"{folder}: it holds other files; choose an empty or a new folder")
        lock.acquire()
    except filelock.Timeout:
        raise InputError(f"{folder}: another run is writing there") from None
    except OSError as error:
        raise InputError(f"{folder}: cannot write: {error.strerror}") from None
    try:
        for draft in folder.glob(f"{DRAFT_PREFIX}*"):
            shutil.rmtree(draft, ignore_errors=True)
        yield
    finally:
        lock.release()


def discard(folder: Path) -> None:
    """Remove what a run wrote, in an order that leaves a folder that can be resumed."""
    with suppress(OSError):
        own = [folder / name for name in (parts.REPORT, parts.MANIFEST, _LOCK)]
        for path in [*parts.part_files(folder), *own]:
            path.unlink(missing_ok=True)
        folder.rmdir()


def _earlier(folder: Path, wanted: parts.Manifest) -> tuple[dict[parts.Key, parts.Entry], int]:
    """The inputs and pieces that are done, and the number of the last part."""
    if not (folder / parts.MANIFEST).exists():
        return {}, 0
    try:
        settings, found = parts.read_manifest(folder).settings, parts.read_parts(folder)
    except (InputError, OSError) as error:
        raise InputError(f"{folder}: {error}") from None
    done = {entry.key: entry for part in found for entry in part.entries}
    remedy = "resume it as it was, delete it, or choose another output"
    changed = [name for name, digest in wanted.settings.items() if settings.get(name) != digest]
    if done and changed:
        raise InputError(f"{folder}: its run differs in: {', '.join(changed)}; {remedy}")
    if missing := {path for path, _ in done} - set(wanted.inputs):
        raise InputError(
            f"{folder}: its run also had the input {printable(min(missing))}; {remedy}"
        )
    return done, max((part.number for part in found), default=0)


def _stamp(path: str) -> str:
    try:
        status = os.stat(path)  # noqa: PTH116
    except (OSError, ValueError):
        return ""
    return f"{status.st_size} {int(status.st_mtime)}"


def _key(source: Source) -> parts.Key:
    return source.identity, source.piece and source.piece.start


class _Writer:
    """Holds rows until they make a part."""

    def __init__(self, folder: Path, algorithm: Algorithm, number: int) -> None:
        self._folder, self._algorithm, self._number = folder, algorithm, number
        self._held: list[tuple[parts.Entry, list[Any]]] = []
        self._bytes = self._row_bytes = 0.0
        self._began = self._written = time.monotonic()

    def add(self, source: Source, outcome: Outcome) -> None:
        path, first_row = _key(source)
        if outcome.rows:
            summary = len(outcome.rows), outcome.usable, outcome.failures, first_row
            # One step, so that an interrupt cannot part an input from its rows.
            self._held.append((parts.Entry(path, _stamp(path), *summary), outcome.rows))
            self._row_bytes = self._row_bytes or stack_rows(outcome.rows[:1]).nbytes
            self._bytes += len(outcome.rows) * self._row_bytes
        now = time.monotonic()
        patience_s = min(max(_SHARE_AT_RISK * (now - self._began), _LEAST_S), _MOST_S)
        if self._bytes > _PART_BYTES or now - self._written > patience_s:
            self.flush()

    def flush(self) -> None:
        held, self._held, self._bytes = self._held, [], 0.0
        if not held:
            return
        entries, rows = [entry for entry, _ in held], [row for _, own in held for row in own]
        dataset = stack_rows(rows).assign_attrs(self._algorithm.attributes)
        self._number += 1
        try:
            parts.write_part(self._folder, self._number, dataset, entries)
        except InputError as error:
            raise InputError(f"{error}; the same command will resume") from None
        self._row_bytes, self._written = dataset.nbytes / len(rows), time.monotonic()


def run_into(folder: Path, algorithm: Algorithm, sources: Sources, stream: Streamer) -> None:
    """Retrieve the inputs and pieces that have no rows in a `claimed` folder yet."""
    paths = [source.identity for source in sources.listed]
    manifest = parts.Manifest(_fingerprints(algorithm), paths, algorithm.attributes, None)
    done, last_part = _earlier(folder, manifest)
    stamps = {entry.path: entry.stamp for entry in done.values()}
    parts.write_manifest(folder, manifest)

    def recall(source: Source) -> Outcome | None:
        path, entry = source.identity, done.get(_key(source))
        outcome = entry and Outcome(failures=list(entry.failures), usable=entry.usable)
        # The pieces of a changed file would not fit the earlier ones, so none is retrieved.
        if path in stamps and _stamp(path) not in (stamps[path], ""):
            outcome = outcome or Outcome(usable=True)
            changed = "it has changed, and its rows are from what it held before"
            outcome.failures.append(f"{source.name}: {changed}")
        return outcome

    writer, usable, with_rows = _Writer(folder, algorithm, last_part), 0, len(done)
    with closing(in_order(algorithm, sources, stream, recall)) as outcomes:
        try:
            for source, outcome in outcomes:
                writer.add(source, outcome)
                usable, with_rows = usable + outcome.usable, with_rows + bool(outcome.rows)
        except BaseException:
            with suppress(InputError):
                writer.flush()
            raise
        writer.flush()
    parts.write_report(folder, sources.failures)
    attributes = algorithm.attributes | sources.report(usable)
    parts.write_manifest(
        folder, manifest._replace(attributes=attributes, inputs_with_rows=with_rows)
    )
