"""Print all that is public, as `tests/released/surface.txt` holds it."""

import dataclasses
import enum
import inspect
import re
from collections.abc import Iterator
from types import ModuleType
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer

import gomosjax
from gomosjax._api.algorithms import RECIPE_TYPES
from gomosjax._cli import app
from gomosjax._driver.function import Profiles
from gomosjax.limb import function as limb
from gomosjax.nadir import function as nadir
from gomosjax.occultation.temperature.function import TemperatureInputs
from gomosjax.physics.line_shapes import LineShape
from gomosjax.thermal import function as thermal

METHODS = {
    "Acceleration": ["plan"],
    "Estimate": ["covariance", "uncertainty", "degrees_of_freedom", "slices", "to_xarray"],
    "LineList": ["gas", "where"],
    "LineShape": ["widened"],
    "LineSpectrum": ["__call__"],
    "LineTable": ["__call__"],
    "Optics": ["tabulate"],
    "Problem": ["origin", "to_state", "cost", "log_posterior"],
    "Recipe": ["replace", "to_toml"],
    "Scene": ["replace"],
    "StateElement": ["prior", "apply"],
    "RetrievalFunction": ["__call__", "pixel_nm", "background_km", "cross_section_nm"],
}
"""Any other method is internal."""
OPAQUE = {
    "Acceleration",
    "Covariance",
    "Estimate",
    "Optics",
    "RetrievalFunction",
    "Smoothness",
    "LineShape",
    "Recipe",
    "Scene",
    "StateElement",
}
"""Only our functions or subclasses make these, so their constructors are internal."""
_INTERNAL_RESULTS = {"Covariance", "Smoothness"}
_FURTHER_RESULTS = {
    "gomosjax": [Profiles, LineShape],
    "gomosjax.occultation": [Profiles, TemperatureInputs],
    "gomosjax.nadir": [nadir.Inputs],
    "gomosjax.limb": [limb.Inputs],
    "gomosjax.thermal": [thermal.Inputs],
}
"""Types that users meet, though no signature names them."""


def modules() -> list[ModuleType]:
    members = (getattr(gomosjax, name) for name in gomosjax.__all__)
    return [gomosjax, *filter(inspect.ismodule, members)]


def _call(thing: Any) -> str:
    if isinstance(thing, property):
        return ""
    if inspect.isclass(thing) and (
        thing.__name__ in OPAQUE or issubclass(thing, Exception | enum.Enum)
    ):
        return ""
    signature = inspect.signature(thing)
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if p.name != "self"
    ]
    text = str(signature.replace(parameters=kept, return_annotation=signature.empty))
    return re.sub(r"array\([^)]*\)", "...", text)


def _results(function: Any) -> list[type]:
    """Our own types that it returns."""
    returned = inspect.signature(function).return_annotation
    kinds = [k for k in get_args(returned) or [returned] if inspect.isclass(k)]
    own = [kind for kind in kinds if kind.__module__.startswith("gomosjax")]
    return [kind for kind in own if kind.__name__ not in _INTERNAL_RESULTS]


def entries(module: ModuleType) -> Iterator[tuple[str, str, Any]]:
    """The name, the call and the object of all that is public in a module."""
    own = [getattr(module, name) for name in module.__all__]
    named = dict(zip(module.__all__, own, strict=True))
    for thing in own:
        if callable(thing) and not inspect.isclass(thing):
            named |= {f"{k.__name__} (a result)": k for k in _results(thing) if k not in own}
    named |= {f"{k.__name__} (a result)": k for k in _FURTHER_RESULTS.get(module.__name__, ())}
    for name, thing in named.items():
        if not inspect.ismodule(thing):
            yield name, _call(thing), thing
            for method in METHODS.get(thing.__name__, ()):
                if (member := inspect.getattr_static(thing, method, None)) is None:
                    continue
                member = member if isinstance(member, property) else getattr(thing, method)
                yield f"{thing.__name__}.{method}", _call(member), member


def _keys(settings: type, name: str) -> Iterator[str]:
    own, tables = [], []
    hints = get_type_hints(settings)
    for key, kind in ((field.name, hints[field.name]) for field in dataclasses.fields(settings)):
        kinds = [kind, *get_args(kind), *(k for each in get_args(kind) for k in get_args(each))]
        table = next(filter(dataclasses.is_dataclass, kinds), None)
        if table and key != "elements":
            tables += _keys(table, f"{name}.{key}")
        else:
            own.append(
                f"{key}={'|'.join(map(str, get_args(kind)))}"
                if get_origin(kind) is Literal
                else key
            )
    yield from [f"[{name}] {' '.join(own)}", *tables]


def surface() -> list[str]:
    lines = []
    for module in modules():
        for name, call, thing in entries(module):
            members = getattr(thing, "__members__", {}).items()
            codes = "".join(f" {key}={code.value}" for key, code in members)
            fields = re.findall(r"^    (\w+): ", inspect.getdoc(thing) or "", re.MULTILINE)
            shown = "".join(f" .{field}" for field in fields if name in OPAQUE)
            lines.append(f"{module.__name__}.{name}{call}{codes}{shown}")
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        flags = (flag for p in command.params for flag in p.opts + p.secondary_opts)
        lines.append(f"$ gomosjax {name} {' '.join(flags)}")
    lines.append(f"recipes: {' '.join(gomosjax.recipes())}")
    return lines + [line for name, recipe in RECIPE_TYPES.items() for line in _keys(recipe, name)]


if __name__ == "__main__":
    print(*surface(), sep="\n")
