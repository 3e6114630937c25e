"""From the keys of a TOML file or a mapping to checked tables of settings, and back."""

import dataclasses
import difflib
import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from types import UnionType
from typing import Any, Literal, get_args, get_origin, get_type_hints

import jax
import numpy as np

from gomosjax._base.errors import InputError
from gomosjax._base.presets import Keys, find_preset, read_preset, with_inherited
from gomosjax._base.settings import ByName, Off, Table, is_traced, unchecked

_TYPE_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def build(kind: type[Table], keys: Mapping[str, Any], where: Path | str) -> Table:
    """Make the table, naming the file and the key of any mistake."""
    try:
        return _convert(kind, keys, "")
    except InputError as error:
        raise InputError(f"{where}: {error}") from None


def load_instrument(
    kind: type[Table], given: str | os.PathLike[str] | Mapping[str, Any], beside: Path = Path()
) -> Table:
    """By name or path, or from keys. `kind.default_parent` is extended if nothing else is."""
    parent: str = kind.default_parent  # type: ignore[attr-defined]
    if isinstance(given, Mapping):
        keys = with_inherited("models", given, beside / "instrument", parent)
        return _convert(kind, keys, "instrument")
    try:
        path = find_preset("models", given, beside)
        return build(kind, read_preset("models", path, parent), path)
    except InputError as error:
        raise InputError(f"instrument {error}") from None


def _convert(wanted: Any, value: Any, key: str) -> Any:
    if get_origin(wanted) is UnionType:  # an optional key or table
        return None if value is None else _convert(get_args(wanted)[0], value, key)
    if hasattr(wanted, "from_setting"):
        return wanted.from_setting(value)
    if dataclasses.is_dataclass(wanted):
        return value if isinstance(value, wanted) else _convert_table(wanted, value, key)  # type: ignore[arg-type]
    if isinstance(value, jax.core.Tracer):
        value = list(value) if value.ndim else value
    elif isinstance(value, np.generic | np.ndarray | jax.Array):
        value = value.tolist()
    if get_origin(wanted) is tuple:
        return _convert_list(get_args(wanted), value, key)
    if get_origin(wanted) is Literal:
        if value not in get_args(wanted):
            choices = " or ".join(map(repr, get_args(wanted)))
            raise InputError(f"{key} must be {choices}, not {value!r}")
        return value
    if wanted is float and isinstance(value, jax.core.Tracer):
        return value
    if wanted is float and (type(value) is Off or (type(value) is int and abs(value) < 2**63)):
        value = float(value)
    if type(value) is not wanted or (wanted is float and not math.isfinite(value)):
        raise InputError(f"{key} must be {_TYPE_NAMES[wanted]}, not {value!r}")
    return value


def _convert_table(wanted: Any, given: Any, key: str) -> Any:
    if not isinstance(given, Mapping):
        raise InputError(f"{key} must be a table")
    prefix = f"{key}." if key else ""
    fields, kinds = dataclasses.fields(wanted), get_type_hints(wanted)
    names = [field.name for field in fields]
    if unknown := [name for name in given if name not in names]:
        name = str(unknown[0])
        nearest = difflib.get_close_matches(name.lower(), names, n=1, cutoff=0)[0]
        raise InputError(f"unknown key {prefix}{name}; the nearest known one is {prefix}{nearest}")
    values = {}
    for field in fields:
        kind, name = kinds[field.name], prefix + field.name
        value = given.get(field.name, field.default)
        if value is dataclasses.MISSING:
            if get_origin(kind) is not UnionType:
                raise InputError(f"the key {name} is missing")
            value = None
        value = _convert(kind, value, name)
        may_be_traced = field.metadata.get("traced") or _holds_tables(value)
        if is_traced(value) and not may_be_traced:
            raise InputError(f"{name} is not a traced setting, so it must be a plain number")
        if field.metadata.get("zero_is_off") and type(value) is float and value == 0:
            value = Off()
        values[field.name] = value
    if is_traced(list(values.values())):
        return unchecked(wanted, values)
    try:
        return wanted(**values)
    except InputError as error:
        raise InputError(f"{prefix}{error}") from None


def _holds_tables(value: Any) -> bool:
    return isinstance(value, ByName) or dataclasses.is_dataclass(value)


def _convert_list(kinds: tuple[Any, ...], value: Any, key: str) -> tuple[Any, ...]:
    if dataclasses.is_dataclass(kinds[0]):
        if not isinstance(value, Mapping) or not all(
            isinstance(table, Mapping) for table in value.values()
        ):
            raise InputError(f"{key} must hold one table for each name")
        return ByName(
            _convert(kinds[0], {**table, "name": name}, f"{key}.{name}")
            for name, table in value.items()
        )
    if not isinstance(value, list | tuple):
        raise InputError(f"{key} must be a list, not {value!r}")
    if kinds[-1] is Ellipsis:
        kinds = kinds[:1] * len(value)
    if len(value) != len(kinds):
        raise InputError(f"{key} must have {len(kinds)} entries, not {value!r}")
    return tuple(_convert(kind, entry, key) for kind, entry in zip(kinds, value, strict=True))


def keys_of(table: Any) -> Keys:
    """Every setting, as `build` takes them."""
    keys: Keys = {}
    for field in dataclasses.fields(table):
        value = getattr(table, field.name)
        if hasattr(value, "from_setting"):
            value = list(value)
        elif dataclasses.is_dataclass(value):
            value = keys_of(value)
        elif isinstance(value, ByName):
            value = {
                entry.name: {k: v for k, v in keys_of(entry).items() if k != "name"}
                for entry in value
            }
        if value is not None:
            keys[field.name] = value
    return keys


def to_toml(keys: Mapping[str, Any], table: str = "") -> str:
    """Keys as a TOML file. An object that TOML cannot hold is named, so it is not lost unseen."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else " ".join(repr(value).split())

    lines = [
        f"{key} = {json.dumps(value, ensure_ascii=False, default=plain)}"
        for key, value in keys.items()
        if not isinstance(value, Mapping)
    ]
    heading = [f"[{table}]"] if table else []
    own = ["\n".join([*heading, *lines]) + "\n"] if lines or not keys else []
    tables = [
        to_toml(value, f"{table}.{key}" if table else key)
        for key, value in keys.items()
        if isinstance(value, Mapping)
    ]
    return "\n".join([*own, *tables])
