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
from gomosjax._cli import app
from gomosjax.level3.recipe import MergeRecipe
from gomosjax.limb.recipe import LimbRecipe
from gomosjax.nadir.recipe import NadirRecipe
from gomosjax.occultation.function import Profiles
from gomosjax.occultation.recipe import Recipe
from gomosjax.occultation.temperature.recipe import TemperatureRecipe
from gomosjax.thermal.recipe import ThermalRecipe

METHODS = {
    "Acceleration": ["plan"],
    "Estimate": ["covariance", "uncertainty", "degrees_of_freedom", "slices", "to_xarray"],
    "LineList": ["gas", "where"],
    "LineSpectrum": ["__call__"],
    "LineTable": ["__call__"],
    "Optics": ["tabulate"],
    "Problem": ["origin", "to_state", "cost", "log_posterior"],
    "RetrievalFunction": ["__call__", "pixel_nm", "background_km", "cross_section_nm"],
}
"""Any other method is internal."""
OPAQUE = {"Acceleration", "Covariance", "Estimate", "Optics", "RetrievalFunction", "Smoothness"}
"""Only our functions make these, so their constructors are internal."""
_INTERNAL_RESULTS = {"Covariance", "Smoothness"}
_RECIPES = {
    "occultation": Recipe,
    "refraction": TemperatureRecipe,
    "nadir": NadirRecipe,
    "limb": LimbRecipe,
    "thermal": ThermalRecipe,
    "merge": MergeRecipe,
}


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
    kinds += [Profiles] * (function.__name__ == "differentiable")
    own = [kind for kind in kinds if kind.__module__.startswith("gomosjax")]
    return [kind for kind in own if kind.__name__ not in _INTERNAL_RESULTS]


def entries(module: ModuleType) -> Iterator[tuple[str, str, Any]]:
    """The name, the call and the object of all that is public in a module."""
    own = [getattr(module, name) for name in module.__all__]
    named = dict(zip(module.__all__, own, strict=True))
    for thing in own:
        if callable(thing) and not inspect.isclass(thing):
            named |= {f"{k.__name__} (a result)": k for k in _results(thing) if k not in own}
    for name, thing in named.items():
        if not inspect.ismodule(thing):
            yield name, _call(thing), thing
            for method in METHODS.get(thing.__name__, ()):
                member = inspect.getattr_static(thing, method)
                member = member if isinstance(member, property) else getattr(thing, method)
                yield f"{thing.__name__}.{method}", _call(member), member


def _keys(settings: type, name: str) -> Iterator[str]:
    own, tables = [], []
    for key, kind in get_type_hints(settings).items():
        kinds = [kind, *get_args(kind), *(k for each in get_args(kind) for k in get_args(each))]
        if table := next(filter(dataclasses.is_dataclass, kinds), None):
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
    return lines + [line for name, recipe in _RECIPES.items() for line in _keys(recipe, name)]


if __name__ == "__main__":
    print(*surface(), sep="\n")
