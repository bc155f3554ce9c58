"""Keeping compiled programs between runs, as files in the folder `JAXNLP_CACHE_DIR`.

Loading a program runs it, so a file is read only if it is the user's own and nobody else can write
to it. Whatever goes wrong here only means that the program is compiled again.
"""

import contextlib
import hashlib
import os
import tempfile
import zlib
from pathlib import Path

import platformdirs

MOST_BYTES = 2**29  # in the folder; the entries that were used longest ago go first
LARGEST_SHARE = 1 / 8  # of that, for one entry
SUFFIX = ".jaxnlp"


def folder() -> Path | None:
    """Where programs are kept, or None if they are not."""
    given = os.environ.get("JAXNLP_CACHE_DIR")
    if given is None:
        given = platformdirs.user_cache_dir("jaxnlp", appauthor=False)
    return Path(os.path.expanduser(given)) if given else None


def read(key: bytes) -> bytes | None:
    """What was written under this key, if it is there and whole."""
    if (place := folder()) is None:
        return None
    path = place / (key.hex() + SUFFIX)
    try:
        with path.open("rb") as file:
            if not _is_private(os.fstat(file.fileno())):
                return None
            seal, packed = file.read(hashlib.sha256().digest_size), file.read()
    except OSError:
        return None
    if seal != _seal(key, packed):
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return zlib.decompress(packed)


def write(key: bytes, content: bytes) -> None:
    """Keep the content. Another process sees all of the file or none of it."""
    if (place := folder()) is None or len(content) > LARGEST_SHARE * MOST_BYTES:
        return
    packed = zlib.compress(content, 1)
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        # With the suffix, so that what a killed process leaves is in time removed.
        handle, partial = tempfile.mkstemp(SUFFIX, "partial-", place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_seal(key, packed) + packed)
            os.replace(partial, place / (key.hex() + SUFFIX))
        finally:
            Path(partial).unlink(missing_ok=True)
        _trim(place)


def _seal(key: bytes, packed: bytes) -> bytes:
    """It covers the key too, so that a file under another's name is not taken for it."""
    return hashlib.sha256(key + packed).digest()


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "getuid"):  # Windows keeps a user's cache folder private itself.
        return True
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _trim(place: Path) -> None:
    files = []
    for entry in os.scandir(place):
        if entry.name.endswith(SUFFIX):
            with contextlib.suppress(OSError):  # Another process may have removed it.
                status = entry.stat()
                files.append((status.st_mtime, status.st_size, entry.path))
    total = 0
    for _, size, path in sorted(files, reverse=True):
        total += size
        if total > MOST_BYTES:
            with contextlib.suppress(OSError):
                os.unlink(path)
