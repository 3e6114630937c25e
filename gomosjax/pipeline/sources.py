"""Inputs by the thousand: files, folders, patterns and datasets, with a record of what failed."""

import glob
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from gomosjax.errors import InputError, InputWarning, OtherProductError
from gomosjax.io.atomic import check_writable
from gomosjax.io.files import (
    LEVEL1B,
    NADIR_OZONE,
    NADIR_SPECTRA,
    PROFILES,
    content_of,
    printable,
    read,
)
from gomosjax.io.tropomi import Region

Input = str | os.PathLike[str] | xr.Dataset
Inputs = Input | Iterable[Input]
Progress = Callable[[int, int], None]
"""Called with the number of inputs done and their total."""

FAILED_INPUTS = "failed_inputs"
_PRODUCT_NAME = re.compile(r"GOM_.*|.*\.(n1|n1\.gz|nc)", re.IGNORECASE | re.DOTALL)
_HINTS: dict[tuple[str | None, ...], str] = {
    (NADIR_SPECTRA, LEVEL1B): "; choose a nadir recipe, such as opera or godfit",
    (LEVEL1B, NADIR_SPECTRA): "; choose an occultation recipe, such as algom2s",
}


class Source(NamedTuple):
    item: Path | xr.Dataset
    in_folder: bool = False


def _walk(folder: Path) -> Iterator[Path]:
    unreadable: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=unreadable.append):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))
    yield from (Path(error.filename) for error in unreadable)


class Sources:
    """The inputs of one call, in order. A bad one is reported and the rest go on."""

    def __init__(self, inputs: Inputs, progress: Progress | None = None) -> None:
        self.failures: list[str] = []
        self._progress = progress or (lambda done, total: None)
        self._passed_over: list[str] = []
        self._sources: list[Source] = []
        for item in [inputs] if isinstance(inputs, str | os.PathLike | xr.Dataset) else inputs:
            if isinstance(item, xr.Dataset):
                self._sources.append(Source(item))
            else:
                self._add_paths(os.fspath(item))

    def _add_paths(self, pattern: str) -> None:
        matches = [] if os.path.lexists(pattern) else glob.glob(pattern, recursive=True)  # noqa: PTH207
        for path in map(Path, sorted(matches) or [pattern]):
            if not os.path.isdir(path):  # noqa: PTH112 (it never raises)
                self._sources.append(Source(path))
                continue
            before = len(self._sources)
            for found in _walk(path):
                if _PRODUCT_NAME.fullmatch(found.name) or found.is_dir():
                    self._sources.append(Source(found, in_folder=True))
                else:
                    self._passed_over.append(printable(found.name))
            if len(self._sources) == before:
                self.fail(
                    f"{printable(str(path))}: the folder has no GOM_*, *.N1, *.N1.gz or *.nc file"
                )

    def paths(self) -> list[Path]:
        return [item for item, _ in self._sources if isinstance(item, Path)]

    def fail(self, message: str) -> None:
        self.failures.append(message)
        warnings.warn(message, InputWarning, stacklevel=4)

    def read(self, *wanted: str, region: Region | None = None) -> Iterator[tuple[str, xr.Dataset]]:
        """The name and dataset of each input that holds one of the `wanted` kinds of product."""
        seen = set()
        for done, (item, in_folder) in enumerate(self._sources):
            self._progress(done, len(self._sources))
            if isinstance(item, Path):
                if (real := os.path.realpath(item)) in seen:
                    continue
                seen.add(real)
            try:
                dataset = item if isinstance(item, xr.Dataset) else read(item, region=region)
                name = dataset.encoding.get("source", f"dataset {done + 1}")
                content = content_of(dataset)
                if content not in wanted:
                    is_netcdf = name.lower().endswith(".nc")
                    raise (OtherProductError if is_netcdf else InputError)(
                        f"{name}: it holds {content or 'other data'}, not {' or '.join(wanted)}"
                        + _HINTS.get((content, *wanted), "")
                    )
            except InputError as error:
                # A folder of inputs often holds earlier results too.
                if in_folder and isinstance(error, OtherProductError):
                    self._passed_over.append(printable(Path(str(item)).name))
                else:
                    self.fail(str(error))
            else:
                yield name, dataset
        self._progress(len(self._sources), len(self._sources))

    def report(self, usable: int) -> dict[str, str]:
        """Attributes that list what was left out. Raises if nothing was `usable`."""
        if not usable:
            if len(self.failures) == 1:
                raise InputError(self.failures[0])
            counts = f"{len(self.failures)} failed, {len(self._passed_over)} hold other data"
            raise InputError(f"no input is usable ({counts})")
        lists = {FAILED_INPUTS: self.failures, "ignored_files": self._passed_over}
        return {name: "\n".join(entries) for name, entries in lists.items() if entries}


def check_output(path: Path, inputs: Inputs, replace_profiles: bool = False) -> None:
    """Before long work, refuse an output that cannot be written or would destroy an input."""
    check_writable(path)
    if not path.exists():
        return
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found = Sources(inputs).paths()
    if os.path.realpath(path) in map(os.path.realpath, found):
        with suppress(InputError):
            if replace_profiles and content_of(read(path)) in (PROFILES, NADIR_OZONE):
                return
        raise InputError(f"{path}: the output is one of the inputs; choose another name")
