"""What every command shares: messages, the progress bar, the exit status and the JAX cache."""

import os
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer
from rich import progress as bars
from rich.console import Console

from gomosjax._base.errors import InputError, InputWarning, RetrievalWarning, printable

SOME_FAILED, NOTHING_DONE = 1, 2


def tell(message: str) -> None:
    """One line on standard error. File names are shown as text, whatever they hold."""
    print(printable(message), file=sys.stderr)


@contextmanager
def reporting(activity: str) -> Iterator[Callable[[int, int], None]]:
    """Show progress and each failed input as it comes, then set the exit status."""
    console, failures, show_other = Console(stderr=True), [], warnings.showwarning
    columns = [
        bars.TextColumn(activity),
        bars.BarColumn(),
        bars.TaskProgressColumn("{task.completed}/{task.total}"),
        bars.TimeElapsedColumn(),
        bars.TimeRemainingColumn(),
    ]
    bar = bars.Progress(*columns, console=console, transient=True, disable=not console.is_terminal)
    task = bar.add_task(activity, total=None)

    def show(message: Warning | str, category: type[Warning], *where: object) -> None:
        if issubclass(category, InputWarning):
            failures.append(str(message))
            tell(f"skipped {message}")
        elif issubclass(category, RetrievalWarning):
            tell(f"warning: {message}")
        else:
            show_other(message, category, *where)  # type: ignore[arg-type]

    try:
        with warnings.catch_warnings(), bar:
            warnings.simplefilter("always", InputWarning)
            warnings.simplefilter("default", RetrievalWarning)
            warnings.showwarning = show  # type: ignore[assignment]
            yield lambda done, total: bar.update(task, completed=done, total=total)
    except InputError as error:
        if str(error) not in failures:
            tell(f"error: {error}")
        raise typer.Exit(NOTHING_DONE) from None
    if failures:
        tell(f"{len(failures)} skipped; the output lists them in its attribute failed_inputs")
        raise typer.Exit(SOME_FAILED)


def keep_compilations() -> None:
    """Let later runs reuse JAX's small programs too, unless the user has named a cache."""
    import jax

    from gomosjax._files.cache import processor_name, user_folder

    if "JAX_COMPILATION_CACHE_DIR" not in os.environ and (folder := user_folder()):
        jax.config.update("jax_compilation_cache_dir", str(folder / processor_name()))
