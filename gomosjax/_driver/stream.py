"""Inputs in, and what became of each out, one by one and in order, for any recipe."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.batches import Work, run_in_batches
from gomosjax._driver.programs import Launcher, Program
from gomosjax._driver.sources import Source, Sources
from gomosjax._files.conventions import Status

Job = tuple[Callable[[Any], None], Work | None]
"""What to do with a result, and the work that gives it."""


@dataclass
class Outcome:
    """What became of one input."""

    rows: list[Any] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    usable: bool = False
    """Whether any row holds a result."""
    passed_over: bool = False


Stream = Generator[Outcome, None, None]


class Method(Protocol):
    """What a geometry must say about its retrieval."""

    inputs_per_task: int

    @property
    def program(self) -> Program:
        """Not stored, for a worker would get a copy of the function, unknown to its caches."""

    @property
    def attributes(self) -> dict[str, str]: ...

    @property
    def settings(self) -> dict[str, object]:
        """All but the recipe that the results depend on, by the names that a user knows."""

    def load(self, source: Source) -> tuple[str, xr.Dataset] | None: ...

    def jobs(self, name: str, dataset: xr.Dataset, outcome: Outcome) -> Iterator[Job]:
        """The jobs of one input. As their results come, they fill in its `outcome`."""

    def to_dataset(self, rows: Sequence[Any]) -> xr.Dataset: ...


def judge_rows(name: str, what: str, outcome: Outcome, _: None) -> None:
    """The last job of an input: it has failed if none of its rows has a result."""
    counts = Counter(Status(int(row["status"])) for row in outcome.rows)
    outcome.usable = bool(counts[Status.OK] or counts[Status.FLAGGED])
    if not outcome.usable:
        causes = ", ".join(f"{n} {s.name.lower().replace('_', ' ')}" for s, n in counts.items())
        outcome.failures.append(f"{name}: no {what} was retrieved ({causes or 'none was chosen'})")


def _jobs_of(method: Method, source: Source, outcome: Outcome) -> Iterator[Job]:
    def discard(cause: str) -> Job:
        def record(_: None) -> None:
            outcome.rows, outcome.failures, outcome.usable = [], [cause], False

        return record, None

    prefix = ""  # the readers name the file themselves
    try:
        if loaded := method.load(source):
            prefix = f"{loaded[0]}: "
            yield from method.jobs(*loaded, outcome)
        else:
            outcome.passed_over = True
    except InputError as error:
        yield discard(f"{prefix}{error}")
    except Exception as error:  # one strange file must not end a mission's run
        yield discard(f"{source.name}: unexpected {error!r}; this is a fault of gomosjax")


def outcomes(method: Method, sources: Iterable[Source], batch_size: int | None) -> Stream:
    """Retrieve in this process."""

    def jobs() -> Iterator[tuple[Outcome | Callable[[Any], None], Work | None]]:
        for source in sources:
            outcome = Outcome()
            yield from _jobs_of(method, source, outcome)
            yield outcome, None

    for label, result in run_in_batches(Launcher(method.program, batch_size), jobs()):
        if isinstance(label, Outcome):
            yield label
        else:
            label(result)


def note(sources: Sources, source: Source, outcome: Outcome) -> None:
    """Tell the user what became of an input."""
    for failure in outcome.failures:
        sources.fail(failure)
    if outcome.passed_over:
        sources.pass_over(source)


def gather(method: Method, sources: Sources, results: Iterable[Outcome]) -> xr.Dataset:
    """The outcomes of all sources as one dataset in memory."""
    rows, usable = [], 0
    for source, outcome in zip(sources.counted(), results, strict=True):
        note(sources, source, outcome)
        rows += outcome.rows
        usable += outcome.usable
    report = sources.report(usable)
    return method.to_dataset(rows).assign_attrs(method.attributes | report)
