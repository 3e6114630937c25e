"""The command line."""

from gomosjax.cli.commands import app


def main() -> None:
    app(prog_name="gomosjax")
