"""Text files as people save them."""

import codecs
from pathlib import Path

from gomosjax._base.errors import InputError


def read_text(path: Path, most_bytes: int) -> str:
    """The text with plain line ends, from UTF-8, UTF-16, UTF-32 or the Windows Western encoding."""
    try:
        with path.open("rb") as file:
            content = file.read(most_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(content) > most_bytes:
        raise InputError(f"{path}: larger than the limit of {most_bytes / 1e6:g} MB")
    text = _decode(content)
    if "\0" in text:
        raise InputError(f"{path}: not a text file")
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return _plain(text)


def text_start(path: Path) -> str:
    """Enough of a file to tell its format by."""
    with path.open("rb") as file:
        return _plain(_decode(file.read(100_000), errors="ignore"))


def _plain(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n").replace("\x1a", "").replace("\xa0", " ")


def _decode(content: bytes, errors: str = "strict") -> str:
    start = content[:64]
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif len(start) > 1 and not any(start[1::2]):
        encoding = "utf-16-le"
    elif len(start) > 1 and not any(start[::2]):
        encoding = "utf-16-be"
    else:
        encoding = "utf-8-sig"
    try:
        return content.decode(encoding, errors)
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
