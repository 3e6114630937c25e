"""Output that appears whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from gomosjax._base.errors import InputError

DRAFT_PREFIX = ".gomosjax-"


@contextmanager
def _draft_of(path: Path) -> Iterator[Path]:
    try:
        if path.is_dir():
            raise InputError(f"{path}: cannot write: it is a folder")
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: cannot write: it is not a regular file")
        path.parent.mkdir(parents=True, exist_ok=True)
        # A folder, since a file from `tempfile` would keep permissions for its owner alone.
        with tempfile.TemporaryDirectory(prefix=DRAFT_PREFIX, dir=path.parent) as folder:
            yield Path(folder) / f"draft{path.suffix}"
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror or error}") from None


def check_writable(path: Path) -> None:
    with _draft_of(path) as draft:
        draft.touch()


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Give a temporary path, and rename it to `path` if the block ends well."""
    with _draft_of(path) as draft:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        draft.replace(path)
