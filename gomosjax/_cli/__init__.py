"""The command line."""

import atexit
import gc

from gomosjax._cli import commands, simulating, validation  # noqa: F401 (they add the commands)
from gomosjax._cli.options import app


def main() -> None:
    # Searching all that JAX has made for cycles would add a second to the exit.
    atexit.register(gc.freeze)
    app(prog_name="gomosjax")
