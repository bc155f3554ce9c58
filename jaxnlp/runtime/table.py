"""The one cache of calls: what makes two calls alike, and how long their programs are kept."""

import dataclasses
import enum
import itertools
import weakref
from collections.abc import Hashable, Iterable
from types import FunctionType, MethodType
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxnlp._jax.fingerprint import Fingerprint
from jaxnlp._jax.tracing import JAX_PACKAGES, register_backend_cache
from jaxnlp.core.trees import is_numeric

Value = TypeVar("Value")

LIGHT = 2**16  # bytes of constants: a program with no more may outlive the function that it is of
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, enum.Enum, np.dtype, np.number)
_LIBRARIES = (*JAX_PACKAGES, "numpy", "builtins", "equinox", "flax", "optax", "jaxnlp")


class Kind(NamedTuple):
    """What a compiled program depends on. It refers to the user's objects only by their ids.

    Attributes:
        shapes: the structure of the inputs, and the types of their numbers.
        others: what stands for each leaf that is no number.
        owners: the objects whose ids those are. An entry lasts only as long as they do.
        place: an entry replaces any other of the same place, unless that is None.
    """

    shapes: Hashable
    others: Hashable
    owners: tuple[Any, ...]
    place: Hashable = None

    @classmethod
    def of(cls, tree: Any, *settings: Hashable, by_value: bool = False) -> tuple["Kind", list[Any]]:
        """The kind of a pytree, and its numbers. With `by_value`, they too are part of the kind."""
        leaves, treedef = jax.tree.flatten(tree)
        types, others, owners, numbers = [], [], [], []
        for leaf in leaves:
            if is_numeric(leaf):
                numbers.append(leaf)
                if not by_value:
                    types.append(jax.typeof(leaf))
                    continue
            types.append(None)
            others.append(_stand_in(leaf, owners))
        return cls((treedef, *types, *settings), tuple(others), tuple(owners)), numbers

    def joined(self, other: "Kind") -> "Kind":
        pair = (self.shapes, other.shapes), (self.others, other.others)
        return Kind(*pair, self.owners + other.owners, self.place and (self.place, other[:2]))

    def by_content(self, fingerprint: Fingerprint) -> "Kind":
        """For functions that may have changed since: keyed by what they compute now."""
        shapes = (self.shapes, fingerprint)
        if fingerprint.complete and fingerprint.size <= LIGHT:
            return Kind(shapes, (), ())
        return Kind(shapes, () if fingerprint.complete else self.others, self.owners, self[:2])


class Keyed:
    """A leaf that states its own kind."""

    kind: Kind


def _stand_in(leaf: Any, owners: list[Any]) -> Hashable:
    if isinstance(leaf, np.ndarray) and is_numeric(leaf):  # It may be changed in place.
        return leaf.dtype, leaf.shape, leaf.tobytes()
    if isinstance(leaf, Keyed):
        owners += leaf.kind.owners
        return leaf.kind[:2]
    if not isinstance(leaf, FunctionType) and _is_settled(leaf):
        return type(leaf), leaf
    # Each mention of a method makes a new object.
    parts = (leaf.__self__, leaf.__func__) if isinstance(leaf, MethodType) else (leaf,)
    owners += parts
    return tuple(map(id, parts))


def may_change(tree: Any) -> bool:
    """Whether a pytree holds anything that can change while its kind stays the same."""
    leaves, treedef = jax.tree.flatten(tree)
    return not (_is_settled(treedef) and all(is_numeric(a) or _is_settled(a) for a in leaves))


def _is_settled(value: Any) -> bool:
    """Whether it is immutable through and through."""
    if isinstance(value, (*_ATOMS, Keyed)):
        return True
    if isinstance(value, tuple | frozenset):
        return all(map(_is_settled, value))
    if isinstance(value, PyTreeDef):
        node, data = value.node_data() or (None, None)
        if isinstance(data, list | dict) and _is_librarys(node):  # It is made anew each time.
            data = tuple(data.items() if isinstance(data, dict) else data)
        return _is_settled(data) and all(map(_is_settled, value.children()))
    kind = type(value)
    if getattr(getattr(kind, "__dataclass_params__", None), "frozen", False):
        fields = dataclasses.fields(value)
        settled = all(f.compare and _is_settled(getattr(value, f.name, None)) for f in fields)
        return settled and isinstance(value, Hashable)
    if not isinstance(value, Hashable) or isinstance(value, MethodType):
        return False
    if callable(value):  # The user's own classes and functions may read anything.
        return hasattr(value, "__name__") and _is_librarys(value)
    return kind.__module__.startswith("equinox.") and kind.__name__ == "_Missing"


def _is_librarys(code: Any) -> bool:
    module = str(getattr(code, "__module__", "")).partition(".")[0]
    return module in _LIBRARIES and "<locals>" not in getattr(code, "__qualname__", "")


@dataclasses.dataclass
class _Entry:
    value: Any
    ties: list[Any]
    place: Hashable
    used: int


class Table(Generic[Value]):
    """The values for the last few kinds. `jax.clear_caches` empties it.

    It takes no lock, since the garbage collector may remove an entry at any moment.
    """

    def __init__(self, size: int) -> None:
        self._entries: dict[Hashable, _Entry] = {}
        self._size, self._clock = size, itertools.count()
        register_backend_cache(self, "jaxnlp")

    def get(self, kind: Kind) -> Value | None:
        if (entry := self._entries.get(kind[:2])) is None:
            return None
        entry.used = next(self._clock)
        return entry.value

    def add(self, kind: Kind, value: Value) -> Value:
        key, entries = kind[:2], self._entries
        by_age = sorted(entries.copy().items(), key=lambda item: -item[1].used)
        for rank, (other, entry) in enumerate(by_age, 1):
            if rank >= self._size or (kind.place is not None and entry.place == kind.place):
                entries.pop(other, None)
        entries[key] = _Entry(value, self._ties(key, kind.owners), kind.place, next(self._clock))
        return value

    def _ties(self, key: Hashable, owners: Iterable[Any]) -> list[Any]:
        ties = []
        for owner in owners:
            try:
                ties.append(weakref.ref(owner, lambda _: self._entries.pop(key, None)))
            except TypeError:  # It is held instead, so that nothing else can take its id.
                ties.append(owner)
        return ties

    def cache_clear(self) -> None:
        self._entries.clear()

    def cache_info(self) -> None:
        """JAX asks each cache that it clears for this, and for its keys."""

    def cache_keys(self) -> list[Hashable]:
        return list(self._entries)
