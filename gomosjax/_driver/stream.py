"""Inputs in, and what became of each out, one by one and in order, for any recipe."""

from collections import Counter
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import cached_property, partial
from itertools import tee
from typing import Any

import xarray as xr

from gomosjax._base.errors import InputError
from gomosjax._driver.algorithm import Algorithm, Job
from gomosjax._driver.batches import Work, run_in_batches
from gomosjax._driver.pieces import Loader, loaded_pieces, split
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


Streamer = Callable[[Iterable[Source]], Stream]
"""Gives the outcome of each source, in order."""


def statuses(rows: Iterable[Variables]) -> Counter[Status]:
    return Counter(Status(int(row["status"].data)) for row in rows)


def count_statuses(counts: Counter[Status]) -> str:
    causes = (
        f"{count} {status.name.lower().replace('_', ' ')}" for status, count in counts.items()
    )
    return ", ".join(causes) or "none was chosen"


def jobs_of(algorithm: Algorithm, name: str, dataset: xr.Dataset) -> Iterator[Job | InputError]:
    if not algorithm.rows_per_piece:
        yield from algorithm.prepare(name, dataset)
        return
    for piece in loaded_pieces(algorithm, dataset):
        yield from algorithm.prepare(name, piece)


def _none_retrieved(algorithm: Algorithm, counts: Counter[Status]) -> str:
    return f"no {algorithm.measurement_name} was retrieved ({count_statuses(counts)})"


def _steps(load: Loader, source: Source, outcome: Outcome) -> Iterator[_Step]:
    """The steps of one input. As their results come, they fill in its `outcome`."""

    def finish(job: Job, result: Any) -> None:
        rows = job.rows(result)
        found = statuses(rows)
        outcome.rows += rows
        outcome.usable |= any(status <= Status.FLAGGED for status in found)
        if job.failure and Status.FAILED in found:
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
        if not (outcome.usable or outcome.failures or source.piece):
            outcome.failures.append(prefix + _none_retrieved(algorithm, statuses(outcome.rows)))

    def of_part(part: Source) -> Iterator[_Step]:
        prefix = ""  # the readers name the file themselves
        try:
            if loaded := load(part):
                prefix = f"{loaded[0]}: "
                for job in jobs_of(algorithm, *loaded):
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
        outcome.passed_over = not (outcome.rows or outcome.failures or source.piece)

    algorithm = load.algorithm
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


class Retriever:
    """Retrieves in this process."""

    def __init__(self, algorithm: Algorithm, batch_size: int | None) -> None:
        self._load, self._batch_size = Loader(algorithm), batch_size

    @cached_property
    def _launcher(self) -> Launcher:
        return Launcher(self._load.algorithm.program, self._batch_size)

    def outcomes(self, sources: Iterable[Source]) -> Stream:
        def steps() -> Iterator[tuple[Outcome | Callable[[Any], None], Work | None]]:
            for source in sources:
                outcome = Outcome()
                yield from _steps(self._load, source, outcome)
                yield outcome, None

        for label, result in run_in_batches(self._launcher, steps()):
            if isinstance(label, Outcome):
                yield label
            else:
                label(result)


def in_order(
    algorithm: Algorithm,
    sources: Sources,
    stream: Streamer,
    recall: Callable[[Source], Outcome | None] = lambda source: None,
) -> Generator[tuple[Source, Outcome], None, None]:
    """Each input or piece with its outcome, which is retrieved unless it can be recalled.

    The user is told of the progress, and of each failure once.
    """
    units = ((u, recall(u)) for source in sources.listed for u in split(algorithm, source))
    ahead, behind = tee(units)
    done, total = 0, len(sources.listed)
    told: set[str] = set()
    counts: Counter[Status] = Counter()
    usable = False
    with closing(stream(unit for unit, known in ahead if known is None)) as results:
        sources.progress(done, total)
        for unit, known in behind:
            outcome, piece = known or next(results), unit.piece
            yield unit, outcome
            if not piece or not piece.number:
                told, counts, usable = set(), Counter(), False
                total += piece.of - 1 if piece else 0
            failures = [failure for failure in outcome.failures if failure not in told]
            if piece:
                counts, usable = counts + statuses(outcome.rows), usable or outcome.usable
                if piece.number == piece.of - 1 and not (usable or told or failures):
                    failures.append(f"{unit.name}: {_none_retrieved(algorithm, counts)}")
            told.update(failures)
            for failure in failures:
                sources.fail(failure)
            if outcome.passed_over:
                sources.pass_over(unit)
            sources.progress(done := done + 1, total)


def gather(algorithm: Algorithm, sources: Sources, stream: Streamer) -> xr.Dataset:
    """The outcomes of all sources as one dataset in memory."""
    rows, usable = [], 0
    with closing(in_order(algorithm, sources, stream)) as outcomes:
        for _, outcome in outcomes:
            rows += outcome.rows
            usable += outcome.usable
    report = sources.report(usable)
    return stack_rows(rows).assign_attrs(algorithm.attributes | report)
