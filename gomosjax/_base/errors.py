"""What a user's mistake raises."""


class InputError(ValueError):
    """A file or setting that cannot be used. The message names it and gives the cause."""


class InputWarning(UserWarning):
    """An input was skipped; the others were processed."""


class RetrievalWarning(UserWarning):
    """There are results, but a reason to doubt them. The message says what to do about it."""


class OtherProductError(InputError):
    """A sound netCDF file that holds something else than what was asked for."""


class NothingUsableError(InputError):
    """Every input was tried, and none gave a result."""


class UnknownFormatError(InputError):
    """A file of no format that we read."""


def printable(name: str) -> str:
    """A name or a message that is safe to store and to show: one line of valid Unicode."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)
