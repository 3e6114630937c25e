"""Instruments and recipes: TOML files, checked and turned into frozen dataclasses."""

import dataclasses
import difflib
import json
import math
import os
import tomllib
from collections.abc import Callable
from pathlib import Path
from types import UnionType
from typing import Any, Literal, TypeVar, get_args, get_origin, get_type_hints

from gomosjax._base.errors import InputError
from gomosjax._base.tables import DATA_FOLDER
from gomosjax._base.text import read_text

Kind = Literal["models", "retrievals"]
Settings = TypeVar("Settings")
Curve = tuple[tuple[float, float], ...]
"""Points (x, y) with increasing x; linear between them and constant beyond."""

_MOST_BYTES = 1_000_000
_MOST_ANCESTORS = 8
_PARENTS = {
    "occultation": "ipf6",
    "refraction": "temperature",
    "nadir": "opera",
    "thermal": "forli",
    "limb": "omps-nasa",
}
_LIMB_TABLES = ("vectors", "segments", "tomography", "air", "model_errors")
_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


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


def read_preset(kind: Kind, path: Path, default_parent: str, depth: int = 0) -> dict[str, Any]:
    """The keys of a file, laid over those of the preset that it `extends`."""
    try:
        keys = tomllib.loads(read_text(path, _MOST_BYTES))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    if "extends" not in keys and keys.get("geometry") == "merge":  # these share no keys
        return keys
    parent_name = keys.pop("extends", _PARENTS.get(str(keys.get("geometry")), default_parent))
    if not isinstance(parent_name, str):
        raise InputError(f"{path}: extends must be the name or path of a preset")
    if depth > _MOST_ANCESTORS:
        raise InputError(f"{path}: the presets extend one another in a circle")
    try:
        parent = find_preset(kind, parent_name, path.parent)
    except InputError as error:
        raise InputError(f"{path}: extends {error}") from None
    if parent == path and path.parent == _folder(kind):
        return keys
    inherited = read_preset(kind, parent, default_parent, depth + 1)
    if keys.get("geometry") == "limb":  # a whole recipe, from which a user may have cut a table
        inherited = {key: value for key, value in inherited.items() if key not in _LIMB_TABLES}
        inherited.get("ozone", {}).pop("sigma_by_km", None)
    return _overlay(inherited, keys)


def geometry_of(recipe: str | os.PathLike[str]) -> str:
    """Which kind of measurement a recipe is for."""
    keys = read_preset("retrievals", find_preset("retrievals", recipe), "ipf6")
    return str(keys.get("geometry", "occultation"))


def load_settings(
    settings: type[Settings],
    name: str | os.PathLike[str],
    geometry: str,
    load_instrument: Callable[[str, Path], Any],
) -> Settings:
    """A shipped recipe by name, or a TOML file by path, with the instrument that it names."""
    path = find_preset("retrievals", name)
    keys = read_preset("retrievals", path, _PARENTS[geometry])
    if (found := keys.get("geometry", "occultation")) != geometry:
        raise InputError(f"{name}: its geometry is {found!r}, and {geometry!r} is needed here")
    if isinstance(keys.get("instrument"), str):
        try:
            keys["instrument"] = load_instrument(keys["instrument"], path.parent)
        except InputError as error:
            raise InputError(f"{path}: instrument {error}") from None
    return build(settings, keys, path)


def _overlay(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        nested = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = _overlay(base[key], value) if nested else value
    return merged


def build(settings: type[Settings], keys: dict[str, Any], path: Path) -> Settings:
    """Make the dataclass, naming the file and the key of any mistake."""
    try:
        return _convert(settings, keys, "")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _convert(wanted: Any, value: Any, key: str) -> Any:
    if get_origin(wanted) is UnionType:  # an optional key or table
        return None if value is None else _convert(get_args(wanted)[0], value, key)
    if dataclasses.is_dataclass(wanted):
        return value if isinstance(value, wanted) else _convert_table(wanted, value, key)  # type: ignore[arg-type]
    if get_origin(wanted) is tuple:
        return _convert_list(get_args(wanted), value, key)
    if get_origin(wanted) is Literal:
        if value not in get_args(wanted):
            choices = " or ".join(map(repr, get_args(wanted)))
            raise InputError(f"{key} must be {choices}, not {value!r}")
        return value
    if wanted is float and type(value) is int and abs(value) < 2**63:
        value = float(value)
    if type(value) is not wanted or (wanted is float and not math.isfinite(value)):
        raise InputError(f"{key} must be {_TYPE_NAMES[wanted]}, not {value!r}")
    return value


def _convert_table(wanted: Any, value: Any, key: str) -> Any:
    if not isinstance(value, dict):
        raise InputError(f"{key} must be a table")
    prefix = f"{key}." if key else ""
    types = get_type_hints(wanted)
    for name in value.keys() - types.keys():
        nearest = difflib.get_close_matches(name.lower(), types, n=1, cutoff=0)[0]
        raise InputError(f"unknown key {prefix}{name}; the nearest known one is {prefix}{nearest}")
    value = {name: None for name, kind in types.items() if get_origin(kind) is UnionType} | value
    for name in types.keys() - value.keys():
        raise InputError(f"the key {prefix}{name} is missing")
    fields = {name: _convert(kind, value[name], prefix + name) for name, kind in types.items()}
    try:
        return wanted(**fields)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _convert_list(kinds: tuple[Any, ...], value: Any, key: str) -> tuple[Any, ...]:
    if dataclasses.is_dataclass(kinds[0]):
        # Tables by name become a tuple, which can be hashed as a static argument of jit.
        if not isinstance(value, dict) or not all(isinstance(v, dict) for v in value.values()):
            raise InputError(f"{key} must hold one table for each name")
        named = {f"{key}.{name}": {**table, "name": name} for name, table in value.items()}
        return tuple(_convert(kinds[0], table, name) for name, table in named.items())
    if not isinstance(value, list):
        raise InputError(f"{key} must be a list, not {value!r}")
    if kinds[-1] is Ellipsis:
        kinds = kinds[:1] * len(value)
    if len(value) != len(kinds):
        raise InputError(f"{key} must have {len(kinds)} entries, not {value!r}")
    return tuple(_convert(kind, entry, key) for kind, entry in zip(kinds, value, strict=True))


def to_toml(settings: Any, table: str = "") -> str:
    """Every setting of a dataclass, as a file that `build` reads back."""
    lines, tables = [f"[{table}]"] if table else [], []
    prefix = f"{table}." if table else ""
    for key, value in vars(settings).items():
        if dataclasses.is_dataclass(value):
            tables.append(to_toml(value, prefix + key))
        elif isinstance(value, tuple) and value and dataclasses.is_dataclass(value[0]):
            tables += [to_toml(entry, f"{prefix}{key}.{entry.name}") for entry in value]
        elif value is not None and (key != "name" or not table):
            lines.append(f"{key} = {json.dumps(value, ensure_ascii=False)}")
    return "\n".join(["\n".join(lines) + "\n", *tables])


def require_within(settings: Any, **bounds: tuple[float, float]) -> None:
    """Check that numeric fields lie within inclusive bounds."""
    for name, (least, most) in bounds.items():
        if not least <= getattr(settings, name) <= most:
            raise InputError(f"{name} must be from {least:g} to {most:g}")


def require_bands(settings: Any, *names: str) -> None:
    """Check that fields are pairs of increasing optical wavelengths."""
    for name in names:
        first_nm, last_nm = getattr(settings, name)
        if not 200 <= first_nm < last_nm <= 1100:
            raise InputError(f"{name} must be two increasing wavelengths within 200-1100 nm")


def require_curve(settings: Any, name: str, least: float, most: float) -> None:
    """Check that a field is a `Curve` whose values lie within inclusive bounds."""
    curve = getattr(settings, name)
    positions = [x for x, _ in curve]
    if not curve or positions != sorted(set(positions)):
        raise InputError(f"{name} must be one or more pairs whose first entries increase")
    if not all(least <= y <= most for _, y in curve):
        raise InputError(f"{name} must have values from {least:g} to {most:g}")
