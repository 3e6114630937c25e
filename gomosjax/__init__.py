"""Differentiable retrieval of ozone and other profiles from satellite spectra.

Each command of the command line calls the function of its name. Names load on first use, so that
`--help` answers without importing JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from gomosjax.errors import InputError, InputWarning, RetrievalWarning

if TYPE_CHECKING:
    from gomosjax import limb, lines, nadir, occultation, oe, thermal, validation
    from gomosjax.demonstration import demo
    from gomosjax.io.cross_section_files import read_cross_section
    from gomosjax.io.files import read, write
    from gomosjax.optics.cross_sections import CrossSection
    from gomosjax.pipeline.collect import convert, screen
    from gomosjax.pipeline.driver import retrieve
    from gomosjax.pipeline.evidence.averaging import grid
    from gomosjax.pipeline.evidence.comparing import compare
    from gomosjax.pipeline.evidence.merging import merge
    from gomosjax.plotting.figures import plot
    from gomosjax.presets import recipes
    from gomosjax.records.screening import screening_report
    from gomosjax.simulation.occultation.simulator import simulate

_MODULES = {
    "demonstration": ("demo",),
    "io.cross_section_files": ("read_cross_section",),
    "io.files": ("read", "write"),
    "optics.cross_sections": ("CrossSection",),
    "pipeline.collect": ("convert", "screen"),
    "pipeline.driver": ("retrieve",),
    "pipeline.evidence.averaging": ("grid",),
    "pipeline.evidence.comparing": ("compare",),
    "pipeline.evidence.merging": ("merge",),
    "plotting.figures": ("plot",),
    "presets": ("recipes",),
    "records.screening": ("screening_report",),
    "simulation.occultation.simulator": ("simulate",),
}

__all__ = [
    "CrossSection", "InputError", "InputWarning", "RetrievalWarning", "compare", "convert", "demo",
    "grid", "limb", "lines", "merge", "nadir", "occultation", "oe", "plot", "read",
    "read_cross_section", "recipes", "retrieve", "screen", "screening_report", "simulate",
    "thermal", "validation", "write",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("gomosjax")
    if name in ("limb", "lines", "nadir", "occultation", "oe", "thermal", "validation"):
        return import_module(f"gomosjax.{name}")
    for module, names in _MODULES.items():
        if name in names:
            return getattr(import_module(f"gomosjax.{module}"), name)
    raise AttributeError(f"module 'gomosjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
