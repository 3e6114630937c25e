"""A folder of parts: the results of a run that can be stopped at any moment and resumed.

A part is a whole netCDF product, and lists the inputs whose rows it holds. One rename therefore
adds both, and no crash can part them. `run.json` gives the settings and the order of the inputs.
"""

import json
import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from gomosjax._base.errors import InputError, InputWarning
from gomosjax._files.atomic import replacing
from gomosjax._files.lazy import Outline, open_lazily
from gomosjax._files.netcdf import (
    FORMAT_VERSION,
    check_version,
    read_netcdf,
    write_in_pieces,
    write_netcdf,
)

MANIFEST, REPORT = "run.json", "failed_inputs.txt"
_LEDGER = "gomosjax_inputs"
_PART_NAME = re.compile(r"part-([0-9]{1,12})\.nc")
_MOST_MANIFEST_BYTES = 2_000_000_000


class Manifest(NamedTuple):
    settings: dict[str, str]
    inputs: list[str]
    attributes: dict[str, str]
    inputs_with_rows: int | None
    """Each piece counts as one. It is None until the run has ended."""


Key = tuple[str, int | None]


class Entry(NamedTuple):
    """An input, or a piece of one, that has rows in a part."""

    path: str
    stamp: str
    """Its size and time of change."""
    rows: int
    usable: bool
    failures: list[str]
    first_row: int | None = None
    """Of a piece, within its input."""

    @property
    def key(self) -> Key:
        return self.path, self.first_row


class Part(NamedTuple):
    number: int
    outline: Outline
    entries: list[Entry]


def _is_texts(values: Any, kind: type) -> bool:
    items = values.values() if isinstance(values, dict) else values
    return isinstance(values, kind) and all(isinstance(item, str) for item in items)


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"not a folder of parts, for it has no {MANIFEST}")
    if path.stat().st_size > _MOST_MANIFEST_BYTES:
        raise InputError(f"{MANIFEST} is over {_MOST_MANIFEST_BYTES / 1e9:g} GB")
    try:
        content = json.loads(path.read_bytes())
        check_version(content.pop("gomosjax_format_version"))
        manifest = Manifest(**content)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
        manifest = None
    if manifest is None or not all(map(_is_texts, manifest, (dict, list, dict))):
        raise InputError(f"{MANIFEST} is damaged, or gomosjax did not write it")
    return manifest


def write_manifest(folder: Path, manifest: Manifest) -> None:
    content = {"gomosjax_format_version": FORMAT_VERSION, **manifest._asdict()}
    with replacing(folder / MANIFEST) as draft, draft.open("w", encoding="ascii") as file:
        json.dump(content, file, indent=1)


def write_report(folder: Path, failures: Sequence[str]) -> None:
    title = f"# {len(failures)} failure(s); gomosjax format version {FORMAT_VERSION}"
    with replacing(folder / REPORT) as draft:
        draft.write_text("\n".join([title, *failures, ""]), "utf-8", "backslashreplace")


def write_part(folder: Path, number: int, dataset: xr.Dataset, entries: Sequence[Entry]) -> None:
    listed = [entry[:-1] if entry.first_row is None else entry for entry in entries]
    with replacing(folder / f"part-{number:06d}.nc") as draft:
        write_netcdf(dataset.assign_attrs({_LEDGER: json.dumps(listed)}), draft, harp=False)


def part_files(folder: Path) -> dict[Path, int]:
    names = filter(None, (_PART_NAME.fullmatch(path.name) for path in sorted(folder.iterdir())))
    return {folder / name[0]: int(name[1]) for name in names}


def holds_parts(folder: Path) -> bool:
    try:
        return (folder / MANIFEST).is_file() and bool(part_files(folder))
    except OSError:
        return False


def read_parts(folder: Path) -> list[Part]:
    parts: list[Part] = []
    holders: dict[Key, Path] = {}
    for path, number in part_files(folder).items():
        try:
            outline = Outline.of(path, templates=not parts)
            try:
                entries = [Entry(*entry) for entry in json.loads(outline.attrs.pop(_LEDGER))]
                if sum(entry.rows for entry in entries) != outline.sizes["time"]:
                    raise ValueError
            except (ValueError, TypeError, KeyError):
                raise InputError("its list of inputs is damaged") from None
        except InputError as error:
            raise InputError(f"{path.name}: {error}; delete it and resume the run") from None
        for entry in entries:
            if holders.setdefault(entry.key, path) != path:
                raise InputError(f"{holders[entry.key].name} and {path.name} hold the same input")
        parts.append(Part(number, outline, entries))
    return parts


def _row_order(parts: Sequence[Part], places: Mapping[str, int]) -> np.ndarray:
    entries = [entry for part in parts for entry in part.entries]
    if strays := [entry.path for entry in entries if entry.path not in places]:
        raise InputError(f"it has a part of another run, with {strays[0]!r}")
    keys = [(entry.first_row or 0, places[entry.path]) for entry in entries]
    return np.lexsort(np.repeat(keys, [entry.rows for entry in entries], axis=0).T)


def _open(folder: Path) -> tuple[xr.Dataset, list[Outline], np.ndarray]:
    manifest, parts = read_manifest(folder), read_parts(folder)
    if not parts:
        raise InputError("it holds no results yet")
    order = _row_order(parts, {path: place for place, path in enumerate(manifest.inputs)})
    attrs = parts[0].outline.attrs | manifest.attributes
    held = sum(len(part.entries) for part in parts)
    if held != manifest.inputs_with_rows:
        begun = {entry.path: entry.first_row for part in parts for entry in part.entries}
        attrs["unfinished"] = f"only {len(begun)} of {len(manifest.inputs)} inputs have results"
        if any(first_row is not None for first_row in begun.values()):
            attrs["unfinished"] += ", and perhaps not for all their rows"
        message = f"{folder}: {attrs['unfinished']}; run the same command again"
        warnings.warn(message, InputWarning, stacklevel=5)
    outlines = [part.outline for part in parts]
    return open_lazily(outlines, order).assign_attrs(attrs), outlines, order


def open_parts(folder: Path) -> xr.Dataset:
    """All rows in the order of the inputs. Values are read when they are used."""
    return _open(folder)[0]


def join_parts(folder: Path, path: Path) -> None:
    """Write all rows as one file, holding one part in memory at a time."""
    whole, outlines, order = _open(folder)
    ends = np.cumsum([outline.sizes["time"] for outline in outlines])
    rows = np.split(np.argsort(order), ends[:-1])
    pieces = (read_netcdf(outline.path) for outline in outlines)
    with replacing(path) as draft:
        write_in_pieces(whole, draft, zip(rows, pieces, strict=True))
