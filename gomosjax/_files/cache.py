"""Results that are slow to make, kept on disk. Losing or damaging one only costs time."""

import hashlib
import os
import platform
import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from gomosjax._base.errors import InputError
from gomosjax._files.atomic import replacing

_DIGEST_BYTES = 32
_MOST_BYTES = 2_000_000_000
"""Of one kind of entry. Beyond it, those that were used longest ago are deleted."""


def user_folder() -> Path | None:
    """Our folder in the user's cache, unless the home is missing or read-only."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gomosjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


def cache_folder() -> Path | None:
    """Where the user has JAX keep its programs, or else our own folder."""
    import jax

    theirs = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    return Path(theirs) if theirs and "://" not in theirs else user_folder()


def programs_folder() -> Path | None:
    """For compiled code. There is none if the user wants none, or if others could write there."""
    import jax

    if not jax.config.jax_enable_compilation_cache or not (parent := cache_folder()):  # type: ignore[attr-defined]
        return None
    with suppress(OSError):
        parent.mkdir(parents=True, exist_ok=True)
        (folder := parent / "programs").mkdir(mode=0o700, exist_ok=True)
        status = folder.stat()
        if not hasattr(os, "getuid") or (
            status.st_uid == os.getuid() and not status.st_mode & 0o22
        ):
            return folder
    return None


@cache
def processor_name() -> str:
    """A digest of what compiled code may rely on. Machines of a cluster often share a home."""
    about = [platform.machine(), platform.processor(), platform.node()]
    with suppress(OSError):
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0]
        about[1:] = (
            re.findall(r"(?m)^(?:model name|flags|Features|CPU part)\s*:(.*)", first) or about
        )
    return hashlib.sha256(repr(about).encode()).hexdigest()[:16]


class Entry(NamedTuple):
    """One result of this code, with a checksum."""

    path: Path

    @classmethod
    def of(cls, folder: Path, identity: bytes, suffix: str) -> "Entry":
        digest = hashlib.sha256(_code_digest() + identity).hexdigest()
        return cls(folder / f"gomosjax-{digest}{suffix}")

    def read(self) -> bytes | None:
        with suppress(OSError):
            stored = self.path.read_bytes()
            digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
            if hashlib.sha256(content).digest() == digest:
                with suppress(OSError):
                    self.path.touch()
                return content
        return None

    def write(self, content: bytes) -> None:
        with suppress(InputError), replacing(self.path) as draft:
            draft.write_bytes(hashlib.sha256(content).digest() + content)
        with suppress(OSError):
            kept = {p: p.stat() for p in self.path.parent.glob(f"gomosjax-*{self.path.suffix}")}
            size = sum(status.st_size for status in kept.values())
            for path in sorted(kept, key=lambda path: kept[path].st_mtime):
                if size > _MOST_BYTES and path != self.path:
                    size -= kept[path].st_size
                    path.unlink()

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Wait for any other process that is making it. Without locks, both simply make it."""
        import filelock

        with ExitStack() as stack:
            with suppress(OSError, NotImplementedError):
                stack.enter_context(filelock.FileLock(self.path.with_suffix(".lock"), timeout=1800))
            yield


def remembered(folder: Path, identity: bytes, suffix: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, read from the folder if this code has made it there before."""
    entry = Entry.of(folder, identity, suffix)
    if (content := entry.read()) is None:
        entry.write(content := make())
    return content


@cache
def _code_digest() -> bytes:
    """Of all our code and data, so that an edit or an upgrade is never served a stale result."""
    digest = hashlib.sha256(
        repr([version(n) for n in ("jax", "jaxlib", "equinox", "numpy")]).encode()
    )
    package = Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.glob("_data/*.npz")]):
        digest.update(os.fsencode(path.relative_to(package)) + path.read_bytes())
    return digest.digest()
