"""The application, and the options that several commands have."""

import math
import re
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from gomosjax._base.errors import InputError

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Inputs = Annotated[list[str], Argument(metavar="INPUT...", help="Files, folders or glob patterns.")]
Output = Annotated[Path, Option("--output", "-o", help="The file to write.", readable=False)]
Validity = Annotated[
    str | None,
    Option(
        metavar="RULE",
        help="Which values are usable, of a flag whose meaning is not known: codes like 0,1, a "
        "bound like '>50', bits that must be clear like clear:5, or any.",
    ),
]
Attributes = Annotated[
    list[str] | None,
    Option(metavar="NAME=TEXT", help="A global attribute, such as institution; repeat for more."),
]
_MOST_STEPS = 1000


def attributes(given: list[str] | None) -> dict[str, str]:
    found = [re.fullmatch(r"([A-Za-z]\w{0,60})=(.+)", text, re.ASCII) for text in given or []]
    if not all(match and match[2].isprintable() for match in found):
        raise InputError("an attribute must be written like institution=TEXT")
    return {match[1]: match[2] for match in found if match}


def grid_values(text: str | None, option: str) -> list[float] | None:
    """From a list like 100,50,10 or a range like 10:50:1."""
    if text is None:
        return None
    try:
        if ":" not in text:
            return [float(part) for part in text.split(",")]
        first, last, step = map(float, text.split(":"))
        if not 0 <= (steps := math.floor((last - first) / step + 1e-9)) < _MOST_STEPS:
            raise ValueError
        return [first + step * number for number in range(steps + 1)]
    except (ValueError, ArithmeticError):
        raise InputError(
            f"{option} must be a list like 100,50,10, or up to {_MOST_STEPS} steps like 10:50:1"
        ) from None
