"""Results that are slow to make, kept on disk. Losing or damaging one only costs time."""

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path

from gomosjax._base.errors import InputError
from gomosjax._files.atomic import replacing

_DIGEST_BYTES = 32


def user_folder() -> Path | None:
    """Our folder in the user's cache, unless the home is missing or read-only."""
    with suppress(OSError, RuntimeError):
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "gomosjax"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            return folder
    return None


def remembered(folder: Path, identity: bytes, suffix: str, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, read from the folder if this code has made it there before."""
    path = folder / f"gomosjax-{hashlib.sha256(_code_digest() + identity).hexdigest()}{suffix}"
    with suppress(OSError):
        stored = path.read_bytes()
        digest, content = stored[:_DIGEST_BYTES], stored[_DIGEST_BYTES:]
        if hashlib.sha256(content).digest() == digest:
            return content
    content = make()
    with suppress(InputError), replacing(path) as draft:
        draft.write_bytes(hashlib.sha256(content).digest() + content)
    return content


@cache
def _code_digest() -> bytes:
    """Of all our code and data, so that an edit or an upgrade is never served a stale result."""
    digest = hashlib.sha256(repr([version(n) for n in ("jax", "jaxlib", "equinox")]).encode())
    package = Path(__file__).parents[1]
    for path in sorted([*package.rglob("*.py"), *package.glob("_data/*.npz")]):
        digest.update(os.fsencode(path.relative_to(package)) + path.read_bytes())
    return digest.digest()
