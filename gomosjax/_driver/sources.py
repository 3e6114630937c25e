"""Inputs by the thousand: files, folders, patterns and datasets, with a record of what failed."""

import glob
import os
import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import xarray as xr

from gomosjax._base.errors import (
    InputError,
    InputWarning,
    NothingUsableError,
    OtherProductError,
    UnknownFormatError,
    printable,
)
from gomosjax._files import flags, needs
from gomosjax._files.archives import N1_MAGIC, Member, is_archive, members
from gomosjax._files.atomic import check_writable
from gomosjax._files.coordinates import without_coordinates
from gomosjax._files.encodings import with_decoded_variables
from gomosjax._files.parts import holds_parts
from gomosjax._files.products import (
    BENDING_ANGLES,
    LEVEL1B,
    LIMB_SPECTRA,
    NADIR_OZONE,
    NADIR_SPECTRA,
    PROFILES,
    SOLAR_SPECTRA,
    THERMAL_SPECTRA,
    Wanted,
    content_of,
    in_our_layout,
    read,
    read_some,
)

Input = str | os.PathLike[str] | xr.Dataset
Inputs = Input | Iterable[Input]
Progress = Callable[[int, int], None]
"""Called with the number of inputs done and their total."""

FAILED_INPUTS, REMOVED = "failed_inputs", "removed_values"
_PRODUCT_NAME = re.compile(
    r"GOM_.*|.*\.(n1|n1\.gz|nc|h5|bufr|tgz|tar|tar\.gz)", re.IGNORECASE | re.DOTALL
)
_RECIPES = {
    LEVEL1B: "an occultation recipe, such as algom2s",
    NADIR_SPECTRA: "a nadir recipe, such as opera or godfit; measured spectra need the Ring effect "
    "and a shift, which opera-omi adds to opera",
    BENDING_ANGLES: "the recipe temperature",
    THERMAL_SPECTRA: "the recipe forli",
    LIMB_SPECTRA: "a limb recipe, such as omps-nasa",
}
_NEEDS = {
    LEVEL1B: needs.OCCULTATION,
    NADIR_SPECTRA: needs.NADIR,
    BENDING_ANGLES: needs.BENDING_TABLE,
    THERMAL_SPECTRA: needs.THERMAL,
    LIMB_SPECTRA: needs.LIMB,
}


def _advice(dataset: xr.Dataset, content: str | None, wanted: Sequence[str]) -> str:
    """For a dataset that is not what a recipe takes: another recipe, or what it lacks."""
    if content in _RECIPES and wanted[0] in _RECIPES:
        return f"; choose {_RECIPES[content]}"
    # Nadir spectra without their radiance look like solar ones.
    if content not in (None, SOLAR_SPECTRA) or not set(wanted) <= _NEEDS.keys():
        return ""
    nearest = max(wanted, key=lambda kind: sum(need.is_met(dataset) for need in _NEEDS[kind]))
    lacks = needs.lacking(dataset, _NEEDS[nearest])
    return f": {lacks}" if lacks else ""


def _as_if_read(dataset: xr.Dataset, name: str) -> xr.Dataset:
    try:
        return in_our_layout(with_decoded_variables(dataset))
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


class Piece(NamedTuple):
    """Some rows of an input."""

    start: int
    stop: int
    number: int
    of: int
    """How many pieces the input has."""


class Source(NamedTuple):
    item: Path | xr.Dataset
    name: str
    """As messages give it."""
    identity: str = ""
    """The real path of a file."""
    in_folder: bool = False
    member: Member | None = None
    validity: str | None = None
    """The rule for flags whose meaning is not known."""
    piece: Piece | None = None

    def parts(self) -> "Iterator[Source | InputError]":
        """Itself or, of an archive, each member and each fault. Members are read as they come."""
        if not isinstance(self.item, Path) or not is_archive(self.item):
            yield self
            return
        found = False
        for member in members(self.item):
            if isinstance(member, InputError):
                found = True
                yield type(member)(f"{self.name}: {member}")
            elif _PRODUCT_NAME.fullmatch(member.name) or member.content.startswith(N1_MAGIC):
                found, name = True, f"{self.name}/{member.name}"
                yield Source(Path(name), name, member=member)
        if not found and not self.in_folder:
            yield InputError(f"{self.name}: an archive without Envisat products")

    def absolute(self) -> "Source":
        """For a process with another working directory."""
        return self._replace(item=self.item.absolute()) if isinstance(self.item, Path) else self

    def load(self, *wanted: str, part: Wanted | None = None) -> tuple[str, xr.Dataset] | None:
        """The name and dataset of one of the `wanted` kinds of product; None if passed over."""
        try:
            item, part = self.item, (part or Wanted())._replace(unrecognised=True)
            if isinstance(item, xr.Dataset):
                dataset = _as_if_read(item, self.name)
            else:
                dataset = read_some(item, part, self.member)
            if self.validity:
                dataset = flags.with_rules(dataset, self.validity)
            content = content_of(dataset)
            if content not in wanted:
                is_netcdf = self.name.lower().endswith((".nc", ".h5"))
                raise (OtherProductError if is_netcdf or content is None else InputError)(
                    f"{self.name}: it holds {content or 'other data'}, not {' or '.join(wanted)}"
                    + _advice(dataset, content, wanted)
                )
        except OtherProductError:
            if self.in_folder:  # a folder of inputs often holds earlier results too
                return None
            raise
        except UnknownFormatError:
            if self.in_folder and not _PRODUCT_NAME.fullmatch(Path(self.name).name):
                return None
            raise
        return self.name, dataset


def _walk(folder: Path) -> Iterator[Path]:
    unreadable: list[OSError] = []
    for parent, folders, names in os.walk(folder, onerror=unreadable.append):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        yield from (Path(parent, name) for name in sorted(names) if not name.startswith("."))
    yield from (Path(error.filename) for error in unreadable)


class Sources:
    """The inputs of one call, in order. A bad one is reported and the rest go on."""

    def __init__(
        self,
        inputs: Inputs,
        progress: Progress | None = None,
        outside: Path | None = None,
        any_name: bool = False,
        validity: str | None = None,
    ) -> None:
        """List the inputs, each file once. Folders and patterns give none from `outside`.

        With `any_name`, every file in a folder is tried, as sondes have no usual name.
        """
        if validity is not None:
            flags.parse_rule(validity := str(validity))
        self._any_name, self._validity = any_name, validity
        self.removed: Counter[str] = Counter()
        """Values that screening took, by cause."""
        self.failures: list[str] = []
        self.listed: list[Source] = []
        self.progress = progress or (lambda done, total: None)
        self._passed_over: list[str] = []
        self._seen: set[str] = set()
        self._outside = os.path.realpath(outside) + os.sep if outside else None
        for item in [inputs] if isinstance(inputs, str | os.PathLike | xr.Dataset) else inputs:
            if isinstance(item, xr.Dataset):
                name = item.encoding.get("source", f"dataset {len(self.listed) + 1}")
                self.listed.append(Source(without_coordinates(item), name, validity=validity))
            else:
                self._add_paths(os.fspath(item))

    def _is_output(self, real: str) -> bool:
        return self._outside is not None and (real + os.sep).startswith(self._outside)

    def _add(self, path: Path, real: str, in_folder: bool) -> None:
        if real not in self._seen:
            self._seen.add(real)
            self.listed.append(
                Source(path, printable(str(path)), real, in_folder, None, self._validity)
            )

    def _add_paths(self, pattern: str) -> None:
        matches = [] if os.path.lexists(pattern) else glob.glob(pattern, recursive=True)  # noqa: PTH207
        for path in map(Path, sorted(matches) or [pattern]):
            if self._is_output(real := os.path.realpath(path)):
                continue
            if os.path.isdir(path) and not holds_parts(path):  # noqa: PTH112 (it never raises)
                self._add_folder(path)
            else:
                self._add(path, real, in_folder=False)

    def _add_folder(self, folder: Path) -> None:
        empty = True
        for found in _walk(folder):
            if self._is_output(real := os.path.realpath(found)):
                continue
            if self._any_name or _PRODUCT_NAME.fullmatch(found.name) or found.is_dir():
                self._add(found, real, in_folder=True)
                empty = False
            else:
                self._passed_over.append(printable(found.name))
        if empty:
            name = printable(str(folder))
            kind = "" if self._any_name else "GOM_*, *.N1, *.N1.gz, *.tgz, *.nc, *.h5 or *.bufr "
            self.fail(f"{name}: the folder has no {kind}file")

    def fail(self, message: str) -> None:
        self.failures.append(message)
        warnings.warn(message, InputWarning, stacklevel=4)

    def pass_over(self, source: Source) -> None:
        self._passed_over.append(Path(source.name).name)

    def counted(self) -> Iterator[Source]:
        """The sources, with the progress reported."""
        for done, source in enumerate(self.listed):
            self.progress(done, len(self.listed))
            yield source
        self.progress(len(self.listed), len(self.listed))

    def read(self, *wanted: str) -> Iterator[tuple[str, xr.Dataset]]:
        """The name and dataset of each input that holds one of the `wanted` kinds of product."""
        return ((source.name, dataset) for source, dataset in self.opened(*wanted))

    def opened(
        self, *wanted: str, part: Wanted | None = None
    ) -> Iterator[tuple[Source, xr.Dataset]]:
        for source in self.counted():
            for one in source.parts():
                try:
                    if isinstance(one, InputError):
                        raise one
                    loaded = one.load(*wanted, part=part)
                except InputError as error:
                    self.fail(str(error))
                    continue
                if loaded:
                    yield one, loaded[1]
                else:
                    self.pass_over(one)

    def report(self, usable: int) -> dict[str, str]:
        """Attributes that list what was left out. Raises if nothing was `usable`."""
        if not usable:
            if len(self.failures) == 1:
                raise NothingUsableError(self.failures[0])
            counts = f"{len(self.failures)} failed, {len(self._passed_over)} hold other data"
            raise NothingUsableError(f"no input is usable ({counts})")
        lists = {FAILED_INPUTS: self.failures, "ignored_files": self._passed_over}
        report = {name: "\n".join(entries) for name, entries in lists.items() if entries}
        return report | _removals(self.removed)


def _removals(counts: Counter[str]) -> dict[str, str]:
    text = ", ".join(f"{count} {cause}" for cause, count in (+counts).most_common())
    return {REMOVED: text} if text else {}


def joint_report(everything: Sequence[Sources]) -> dict[str, str]:
    reports = [sources.report(usable=1) for sources in everything]
    keys = dict.fromkeys(key for report in reports for key in report)
    joint = {key: "\n".join(report[key] for report in reports if key in report) for key in keys}
    return joint | _removals(sum((sources.removed for sources in everything), Counter()))


def check_output(path: Path, inputs: Inputs, replace_profiles: bool = False) -> None:
    """Before long work, refuse an output that cannot be written or would destroy an input."""
    check_writable(path)
    if not path.exists():
        return
    with warnings.catch_warnings(action="ignore", category=InputWarning):
        found, real = Sources(inputs, any_name=True).listed, os.path.realpath(path)
    if any(source.identity == real for source in found):
        with suppress(InputError):
            if replace_profiles and content_of(read(path)) in (PROFILES, NADIR_OZONE):
                return
        raise InputError(f"{path}: the output is one of the inputs; choose another name")
