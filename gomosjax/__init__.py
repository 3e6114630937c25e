"""Differentiable retrieval of ozone and other profiles from satellite spectra.

Each command of the command line calls the function of its name. Names load on first use, so that
`--help` answers without importing JAX.
"""

from typing import Any

import lazy_loader

# The public names are listed in `__init__.pyi`.
_load, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        from importlib.metadata import version

        return version("gomosjax")
    return _load(name)
