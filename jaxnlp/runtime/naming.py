"""Names for the method's programs, which are the same in every process."""

import enum
import functools
import hashlib
from collections.abc import Iterator
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np
from jax.tree_util import PyTreeDef

_SIMPLE = (type(None), bool, int, float, str, slice, range, np.dtype, np.generic)


def _source() -> bytes | None:
    """A digest of this package's code; None if it was installed without its source."""
    root, digest = Path(__file__).parents[1], hashlib.sha256()
    try:
        paths = sorted(root.rglob("*.py"))
        for path in paths:
            digest.update(path.relative_to(root).as_posix().encode() + path.read_bytes())
    except OSError:
        return None
    return digest.digest() if paths else None


# Read on import: a file that is edited later is not the code that runs.
SOURCE = _source()


class _Foreign(Exception):
    """The user's code, which a name cannot stand for."""


def name_of(value: Any) -> bytes | None:
    """A digest of data and of this package's own objects; None if it holds anything else."""
    digest = hashlib.sha256()
    try:
        for part in _parts(value):
            digest.update(len(part).to_bytes(8) + part)
    except _Foreign:
        return None
    return digest.digest()


def _parts(value: Any) -> Iterator[bytes]:
    kind = type(value)
    if isinstance(value, bytes):
        yield value
    elif isinstance(value, _SIMPLE):
        yield repr(value).encode()
    elif isinstance(value, np.ndarray):
        yield from (f"{value.dtype}{value.shape}".encode(), value.tobytes())
    elif isinstance(value, tuple | list):
        yield _qualified(kind) + b"%d" % len(value)
        for entry in value:
            yield from _parts(entry)
    elif isinstance(value, dict):
        yield from _parts(list(value.items()))
    elif isinstance(value, PyTreeDef):
        yield from _parts((value.node_data(), value.children()))
    elif isinstance(value, enum.Enum):
        yield _qualified(kind) + value.name.encode()
    elif isinstance(value, type):
        yield _qualified(value)
    elif isinstance(value, FunctionType):
        yield _qualified(value) + b"%d" % value.__code__.co_firstlineno
        yield from _parts([value.__defaults__, *(c.cell_contents for c in value.__closure__ or ())])
    else:
        yield _qualified(kind)
        if not hasattr(value, "__dict__"):
            raise _Foreign
        derived = lambda name: isinstance(getattr(kind, name, None), functools.cached_property)
        yield from _parts(sorted(item for item in vars(value).items() if not derived(item[0])))


def _qualified(code: Any) -> bytes:
    if str(code.__module__).partition(".")[0] not in ("jaxnlp", "builtins"):
        raise _Foreign
    return f"{code.__module__}.{code.__qualname__}".encode()
