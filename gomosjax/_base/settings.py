"""Tables of settings: immutable pytrees whose continuous numbers are the leaves.

A field of a `settings_table` is one of three kinds.

- A plain field shapes the compiled program, so a new value compiles anew.
- A `traced` field is a leaf. The program takes it as an argument, and can be differentiated in it.
  It must act only inside the pure function of its retrieval, or that derivative would be wrong.
- An `on_host` field acts only while the input is prepared or the product is labelled. The program
  never sees it, so a new value compiles nothing.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar, dataclass_transform, get_args, get_origin

import jax
import numpy as np

from gomosjax._base.errors import InputError

Table = TypeVar("Table")
Curve = tuple[tuple[float, float], ...]
"""Points (x, y) with increasing x; linear between them and constant beyond."""


@jax.tree_util.register_static
class Off(float):
    """The zero of a setting for which zero leaves something out. It is no leaf."""


def is_on(setting: object) -> bool:
    """Whether an optional setting is in use. It can be asked of a traced one."""
    return setting is not None and not isinstance(setting, Off)


def traced(*, zero_is_off: bool = False, default: Any = dataclasses.MISSING) -> Any:
    """A field that is a leaf. With `zero_is_off`, ask `is_on` whether it is used."""
    metadata = {"traced": True, "zero_is_off": zero_is_off}
    return dataclasses.field(default=default, metadata=metadata)


def on_host(*, default: Any = dataclasses.MISSING) -> Any:
    """A field that the compiled program does not need."""
    return dataclasses.field(default=default, metadata={"on_host": True})


class ByName(tuple[Any, ...]):
    """Tables in order, such as those of the species. Each can be had by its `name` too."""

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str):
            return {table.name: table for table in self}[key]
        return super().__getitem__(key)


jax.tree_util.register_pytree_node(
    ByName, lambda tables: (tuple(tables), None), lambda _, tables: ByName(tables)
)
_TABLES: set[type] = set()


def unchecked(kind: type[Table], values: dict[str, Any]) -> Table:
    """A table made without its checks, which traced values cannot pass."""
    table = object.__new__(kind)
    vars(table).update(values)
    return table


def _holds_leaves(field: dataclasses.Field[Any]) -> bool:
    def is_table(kind: Any) -> bool:
        return any(map(is_table, get_args(kind))) if get_origin(kind) else kind in _TABLES

    return not field.metadata.get("on_host") and (
        bool(field.metadata.get("traced")) or is_table(field.type)
    )


@dataclass_transform(frozen_default=True, kw_only_default=True, field_specifiers=(traced, on_host))
def settings_table(kind: type[Table]) -> type[Table]:
    """Make a class a frozen dataclass and a pytree."""
    dataclasses.dataclass(frozen=True, kw_only=True)(kind)
    fields = dataclasses.fields(kind)  # type: ignore[arg-type]
    branches = [field.name for field in fields if _holds_leaves(field)]
    fixed = [field.name for field in fields if field.name not in branches]

    def flatten(table: Table) -> tuple[list[Any], tuple[Any, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(table, name)) for name in branches]
        return children, tuple(getattr(table, name) for name in fixed)

    def unflatten(values: tuple[Any, ...], children: Any) -> Table:
        return unchecked(kind, dict(zip(fixed + branches, (*values, *children), strict=True)))

    jax.tree_util.register_pytree_with_keys(kind, flatten, unflatten)
    _TABLES.add(kind)
    return kind


def for_device(settings: Table) -> Table:
    """What a compiled program takes: None for all that is `on_host`, and arrays for numbers."""

    def stripped(value: Any) -> Any:
        if isinstance(value, ByName):
            return ByName(map(stripped, value))
        if type(value) not in _TABLES:
            return value
        kept = {
            field.name: None if field.metadata.get("on_host") else stripped(vars(value)[field.name])
            for field in dataclasses.fields(value)
        }
        return unchecked(type(value), kept)

    return jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, stripped(settings))


def untraced_settings(table: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """The key and the value of all that is no leaf. Of a traced key, only whether it is in use."""
    for field in dataclasses.fields(table):
        key, value = prefix + field.name, getattr(table, field.name)
        if field.metadata.get("traced"):
            yield key, is_on(value)
        elif isinstance(value, ByName):
            for entry in value:
                yield from untraced_settings(entry, f"{key}.{entry.name}.")
        elif dataclasses.is_dataclass(value):
            yield from untraced_settings(value, f"{key}.")
        else:
            yield key, value


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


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
