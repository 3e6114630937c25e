"""Finding and reading the TOML files of instruments and recipes."""

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

from gomosjax._base.errors import InputError
from gomosjax._base.tables import DATA_FOLDER
from gomosjax._base.text import read_text

Kind = Literal["models", "retrievals"]
Keys = dict[str, Any]

_MOST_BYTES = 1_000_000
_MOST_ANCESTORS = 8
_DEFAULT_PARENTS = {
    "occultation": "ipf6",
    "refraction": "temperature",
    "nadir": "opera",
    "thermal": "forli",
    "limb": "omps-nasa",
}
"""What a recipe of each geometry extends if it does not say."""
_LIMB_TABLES = ("vectors", "segments", "tomography", "air", "model_errors")


def _folder(kind: Kind) -> Path:
    installed = DATA_FOLDER / kind
    return installed if installed.is_dir() else Path(__file__).parents[2] / kind


def preset_names(kind: Kind) -> list[str]:
    return sorted(path.stem for path in _folder(kind).glob("*.toml"))


def recipes() -> dict[str, str]:
    """The shipped recipes by name, as commented TOML to save, edit and pass to `retrieve`."""
    paths = {name: find_preset("retrievals", name) for name in preset_names("retrievals")}
    return {name: path.read_text(encoding="utf-8") for name, path in paths.items()}


def find_preset(kind: Kind, name: str | os.PathLike[str], beside: Path = Path()) -> Path:
    """The shipped preset of that name, or else the file at that path, taken from `beside`."""
    if isinstance(name, str) and name.lower() in preset_names(kind):
        return _folder(kind) / f"{name.lower()}.toml"
    if not os.path.isfile(beside / name):  # noqa: PTH113 (it never raises)
        raise InputError(f"{name}: neither a file nor one of {', '.join(preset_names(kind))}")
    return beside / name


def read_preset(kind: Kind, path: Path, default_parent: str, depth: int = 0) -> Keys:
    """The keys of a file, laid over those of the preset that it `extends`."""
    try:
        keys = tomllib.loads(read_text(path, _MOST_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if depth > _MOST_ANCESTORS:
        raise InputError(f"{path}: the presets extend one another in a circle")
    return with_inherited(kind, keys, path, default_parent, depth)


def with_inherited(
    kind: Kind, given: Mapping[str, Any], path: Path | None, default_parent: str, depth: int = 0
) -> Keys:
    """Lay keys over those of the preset that they extend. `path` is their file, if any."""
    keys, where = dict(given), path or "the recipe"
    folder = path.parent if path else Path()
    if "extends" not in keys and keys.get("geometry") == "merge":  # these share no keys
        return keys
    default_parent = _DEFAULT_PARENTS.get(str(keys.get("geometry")), default_parent)
    parent_name = keys.pop("extends", default_parent)
    if not isinstance(parent_name, str | os.PathLike):
        raise InputError(f"{where}: extends must be the name or path of a preset")
    try:
        parent = find_preset(kind, parent_name, folder)
    except InputError as error:
        raise InputError(f"{where}: extends {error}") from None
    instrument = keys.get("instrument")
    is_own = isinstance(instrument, str) and instrument.lower() not in preset_names("models")
    if is_own and os.path.isfile(folder / keys["instrument"]):  # noqa: PTH113
        keys["instrument"] = folder / keys["instrument"]  # an heir may lie in another folder
    if parent == path and folder == _folder(kind):
        return keys
    inherited = read_preset(kind, parent, default_parent, depth + 1)
    if keys.get("geometry") == "limb":  # a whole recipe, from which a user may have cut a table
        inherited = {key: value for key, value in inherited.items() if key not in _LIMB_TABLES}
        inherited.get("ozone", {}).pop("sigma_by_km", None)
    return overlay(inherited, keys)


def overlay(base: Mapping[str, Any], changes: Mapping[str, Any]) -> Keys:
    """`base` with the changes, table by table."""
    merged = dict(base)
    for key, value in changes.items():
        old = base.get(key)
        if not isinstance(value, Mapping) or "extends" in value:
            merged[key] = value
        elif key == "instrument" and isinstance(old, str | os.PathLike):
            merged[key] = {"extends": old, **value}
        else:
            merged[key] = overlay(old, value) if isinstance(old, Mapping) else value
    return merged
