"""The members of a tar archive, plain or gzipped, one at a time and in memory.

Nothing is unpacked. A member's path only lends its last part to messages, and links are not
followed. `tarfile` parses the headers, but its own loop gives up at a damaged one.
"""

import gzip
import re
import tarfile
import zlib
from collections.abc import Iterator
from io import BufferedIOBase
from pathlib import Path
from typing import NamedTuple

from gomosjax._base.errors import InputError, printable

MOST_MEMBER_BYTES = 100_000_000
MOST_UNPACKED_BYTES = 8_000_000_000
MOST_MEMBERS = 10_000
ARCHIVE_NAME = re.compile(r".*\.(tgz|tar|tar\.gz)", re.IGNORECASE | re.DOTALL)
GZIP_MAGIC, N1_MAGIC = b"\x1f\x8b", b'PRODUCT="'
_TAR_MAGIC = slice(257, 262)
_MOST_NAME_BYTES = 100_000
_MOST_FILLER_BYTES = MOST_MEMBER_BYTES + 1_000_000  # between two sound headers
_STREAM_ERRORS = (EOFError, OSError, zlib.error)


class ChecksumError(InputError):
    """All of an archive was read, but some of it is not what was packed."""


class Member(NamedTuple):
    name: str
    content: bytes


def unzipped(file: BufferedIOBase) -> BufferedIOBase:
    zipped = file.read(2) == GZIP_MAGIC
    file.seek(0)
    return gzip.GzipFile(fileobj=file) if zipped else file


def is_archive(path: Path) -> bool:
    """By its content or, in case its first header is damaged, by its name."""
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            start = unzipped(file).read(tarfile.BLOCKSIZE)
    except (*_STREAM_ERRORS, ValueError):
        return False
    is_named = bool(ARCHIVE_NAME.fullmatch(path.name)) and len(start) == tarfile.BLOCKSIZE
    return start[_TAR_MAGIC] == b"ustar" or (is_named and not start.startswith(N1_MAGIC))


def _next_header(stream: BufferedIOBase) -> tuple[tarfile.TarInfo | None, bool, int]:
    """The next sound one, whether damage came before it, and how many bytes did."""
    damaged, passed = False, 0
    while block := stream.read(tarfile.BLOCKSIZE):
        if block.strip(b"\0"):
            try:
                header = tarfile.TarInfo.frombuf(block, "utf-8", "replace")
                if header.size >= 0:
                    return header, damaged, passed
            except tarfile.HeaderError:
                pass
            damaged = True
        if (passed := passed + len(block)) > _MOST_FILLER_BYTES:
            raise InputError(f"no member starts in {_MOST_FILLER_BYTES / 1e6:.0f} MB of it")
    return None, damaged, passed


def _long_name(header: tarfile.TarInfo, content: bytes) -> str:
    text = content.decode("utf-8", "replace")
    if header.type == tarfile.GNUTYPE_LONGNAME:
        return text.rstrip("\0")
    return found[1] if (found := re.search(r"^\d+ path=(.*)$", text, re.MULTILINE)) else ""


def _walk(stream: BufferedIOBase) -> Iterator[Member | InputError]:
    long_name = ""
    for _ in range(MOST_MEMBERS + 1):
        header, damaged, passed = _next_header(stream)
        if damaged:
            yield InputError("a member is lost, for its header is damaged")
        if header is None:
            if not passed:
                yield InputError("truncated: the archive lacks its end, and may lack members")
            return
        name = printable(re.split(r"[/\\]", long_name or header.name)[-1][:200]) or "unnamed"
        end = stream.tell() + header.size + -header.size % tarfile.BLOCKSIZE
        if end > MOST_UNPACKED_BYTES:
            raise InputError(f"it unpacks to over {MOST_UNPACKED_BYTES / 1e9:g} GB, the limit")
        long_name = ""
        if header.type in (tarfile.GNUTYPE_LONGNAME, tarfile.XHDTYPE):
            long_name = _long_name(header, stream.read(min(header.size, _MOST_NAME_BYTES)))
        elif header.islnk() or header.issym() or header.type == tarfile.GNUTYPE_SPARSE:
            yield InputError(f"{name} is a link or a sparse file, and is not read")
        elif header.isfile() and header.size > MOST_MEMBER_BYTES:
            limit = f"the limit is {MOST_MEMBER_BYTES / 1e6:g} MB"
            yield InputError(f"{name} has {header.size / 1e6:.0f} MB; {limit}")
        elif header.isfile():
            content = stream.read(header.size)
            if len(content) < header.size:
                raise InputError(f"truncated: the archive ends inside {name}")
            yield Member(name, content)
        stream.seek(end)
    raise InputError(f"it has over {MOST_MEMBERS} members, which is the limit")


def members(path: Path) -> Iterator[Member | InputError]:
    """Each file in turn. Damage comes as an error in its place, and what can be read goes on."""
    try:
        with path.open("rb") as file:
            yield from _walk(unzipped(file))
    except InputError as error:
        yield error
    except EOFError:
        yield InputError("truncated: the gzip stream ends early, and the last members are lost")
    except (OSError, zlib.error) as error:
        if str(error).startswith(("CRC check failed", "Incorrect length")):
            yield ChecksumError("its gzip checksum fails, so any member may hold wrong values")
        else:
            yield InputError(f"damaged, and the later members are lost: {error}")
