"""A Griffe extension that makes mkdocstrings show the public surface, and nothing else.

`list_surface.py` says what is public. Each name, and each type of result, is made known under its
public package, so that the pages need not say in which internal module it is defined.
"""

import inspect
import runpy
import sys
from pathlib import Path

import griffe

# Griffe reads this clone, so the same code must be imported, whatever else is installed.
sys.path.insert(0, str(Path(__file__).parents[1]))
SURFACE = runpy.run_path(str(Path(__file__).with_name("list_surface.py")))


def _constructor(kind: type) -> griffe.Function:
    """Griffe reads source code, where named tuples and Equinox modules have no `__init__`."""
    parameters = [
        griffe.Parameter(
            p.name,
            kind=griffe.ParameterKind[p.kind.name.lower()],
            default=None if p.default is p.empty else repr(p.default),
        )
        for p in inspect.signature(kind).parameters.values()
    ]
    own = griffe.Parameter("self", kind=griffe.ParameterKind.positional_or_keyword)
    return griffe.Function("__init__", parameters=griffe.Parameters(own, *parameters))


def _keep_public(described: griffe.Class, kind: type, has_constructor: bool) -> None:
    methods = SURFACE["METHODS"].get(kind.__name__, ())
    fields = () if kind.__name__ in SURFACE["OPAQUE"] else getattr(kind, "_fields", ())
    codes = getattr(kind, "__members__", {})
    for name, member in list(described.members.items()):
        if name in codes:
            about = member.docstring.value if member.docstring else ""
            member.docstring = griffe.Docstring(f"Code {codes[name].value}. {about}", parent=member)
        elif name not in (*methods, *fields, *["__init__"] * has_constructor):
            described.del_member(name)
    if has_constructor and "__init__" not in described.members:
        described.set_member("__init__", _constructor(kind))


class PublicSurface(griffe.Extension):
    def on_package(self, *, pkg: griffe.Module, **_: object) -> None:
        for module in SURFACE["modules"]():
            package = pkg.modules_collection[module.__name__]
            for entry, call, thing in SURFACE["entries"](module):
                name = entry.removesuffix(" (a result)")
                if "." in name:  # a method, which comes with its class
                    continue
                described = pkg.modules_collection[f"{thing.__module__}.{thing.__name__}"]
                if inspect.isclass(thing):
                    _keep_public(described, thing, has_constructor=bool(call))
                package.members[name] = griffe.Alias(name, described, parent=package)
