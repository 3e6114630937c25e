"""Inputs in, and what became of each out, one by one and in order, for any recipe."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.batches import Work, run_in_batches
from gomosjax._driver.programs import Launcher
from gomosjax._driver.sources import Source, Sources
from gomosjax._files.archives import ChecksumError
from gomosjax._files.concatenation import stack_rows
from gomosjax._files.conventions import Status, Variables

_Step = tuple[Callable[[Any], None], Work | None]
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


def count_statuses(rows: Iterable[Variables]) -> str:
    counts = Counter(Status(int(row["status"].data)) for row in rows)
    causes = (
        f"{count} {status.name.lower().replace('_', ' ')}" for status, count in counts.items()
    )
    return ", ".join(causes) or "none was chosen"


def _steps(algorithm: Algorithm, source: Source, outcome: Outcome) -> Iterator[_Step]:
    """The steps of one input. As their results come, they fill in its `outcome`."""

    def finish(job: Job, result: Any) -> None:
        rows = job.rows(result)
        statuses = [row["status"].data for row in rows]
        outcome.rows += rows
        outcome.usable |= any(status <= Status.FLAGGED for status in statuses)
        if job.failure and Status.FAILED in statuses:
            outcome.failures.append(job.failure)

    def refuse(cause: str, _: None) -> None:
        outcome.failures.append(cause)

    def begin(_: None) -> None:
        before[:] = len(outcome.rows), len(outcome.failures)

    def discard(cause: str, _: None) -> None:
        del outcome.rows[before[0] :], outcome.failures[before[1] :]
        outcome.failures.append(cause)
        outcome.usable = any(row["status"].data <= Status.FLAGGED for row in outcome.rows)

    def doubt(_: None) -> None:
        for row in outcome.rows:
            row["status"] = row["status"].copy(data=row["status"].data.clip(Status.FLAGGED.value))

    def judge(prefix: str, _: None) -> None:
        if not outcome.usable and not outcome.failures:
            what, causes = algorithm.measurement_name, count_statuses(outcome.rows)
            outcome.failures.append(f"{prefix}no {what} was retrieved ({causes})")

    def of_part(part: Source) -> Iterator[_Step]:
        prefix = ""  # the readers name the file themselves
        try:
            if loaded := algorithm.load(part):
                prefix = f"{loaded[0]}: "
                for job in algorithm.prepare(*loaded):
                    if isinstance(job, InputError):
                        yield partial(refuse, str(job)), None
                    else:
                        yield partial(finish, job), job.work
                yield partial(judge, prefix), None
        except InputError as error:
            yield partial(discard, f"{prefix}{error}"), None
        except Exception as error:  # one strange file must not end a mission's run
            cause = f"{part.name}: unexpected {error!r}; this is a fault of gomosjax"
            yield partial(discard, cause), None

    def end(_: None) -> None:
        outcome.passed_over = not (outcome.rows or outcome.failures)

    before = [0, 0]  # the rows and the failures of an archive's earlier members
    for part in source.parts():
        if isinstance(part, InputError):
            yield partial(refuse, str(part)), None
            if isinstance(part, ChecksumError):
                yield doubt, None
        else:
            yield begin, None
            yield from of_part(part)
    yield end, None


def outcomes(algorithm: Algorithm, sources: Iterable[Source], batch_size: int | None) -> Stream:
    """Retrieve in this process."""

    def steps() -> Iterator[tuple[Outcome | Callable[[Any], None], Work | None]]:
        for source in sources:
            outcome = Outcome()
            yield from _steps(algorithm, source, outcome)
            yield outcome, None

    for label, result in run_in_batches(Launcher(algorithm.program, batch_size), steps()):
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


def gather(algorithm: Algorithm, sources: Sources, results: Iterable[Outcome]) -> xr.Dataset:
    """The outcomes of all sources as one dataset in memory."""
    rows, usable = [], 0
    for source, outcome in zip(sources.counted(), results, strict=True):
        note(sources, source, outcome)
        rows += outcome.rows
        usable += outcome.usable
    report = sources.report(usable)
    return stack_rows(rows).assign_attrs(algorithm.attributes | report)
