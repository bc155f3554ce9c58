"""Several arrays as one, so that one kernel computes them all.

XLA's CPU backend compiles a kernel for each array that is kept, at a fixed cost that outweighs a
small kernel's work. It does fuse a concatenation with all that leads up to it.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxnlp._jax.backends import backend

SHORT = 64  # entries: arrays up to this size go end to end, and longer ones only with their like
LONG = 4096  # entries: beyond this, running a kernel costs more than compiling it


def is_plain(aval: Any) -> bool:
    """Whether it is an array of real numbers that lies on one device."""
    dtype = getattr(aval, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "bif" and not any(aval.sharding.spec)


def kind_of(aval: Any, real: np.dtype | None) -> Hashable | None:
    """What arrays must have in common to share a pack; None for one that stays alone.

    Booleans and counts are packed in the dtype `real`. If that is None, nothing is packed.
    """
    if real is None or not is_plain(aval) or aval.ndim > 1 or not 0 < aval.size <= LONG:
        return None
    exact = aval.dtype == bool or (aval.dtype == np.int32 and real == np.float64)
    return (real if exact else aval.dtype, aval.shape if aval.size > SHORT else None)


def pack(parts: Sequence[Any], kind: Any) -> Array:
    """Arrays of one kind, as one."""
    dtype, shape = kind
    parts = [lax.convert_element_type(part, dtype) for part in parts]
    if shape is None:
        return lax.concatenate([p if p.ndim else lax.broadcast(p, (1,)) for p in parts], 0)
    return lax.concatenate([lax.broadcast(part, (1,)) for part in parts], 0)


def unpack(packed: Array, avals: Sequence[Any]) -> list[Array]:
    """The inverse of `pack`."""
    parts, start = [], 0
    for aval in avals:
        stop = start + (aval.size if packed.ndim == 1 else 1)
        part = lax.slice_in_dim(packed, start, stop)
        part = part if part.ndim == aval.ndim else lax.squeeze(part, [0])
        parts.append(lax.convert_element_type(part, aval.dtype))
        start = stop
    return parts


class Packing:
    """How a loop's state, a pytree like `tree`, is carried as a few packs."""

    def __init__(self, tree: Any, real: np.dtype | None) -> None:
        leaves, self._treedef = jax.tree.flatten(tree)
        self._avals = [jax.typeof(leaf) for leaf in leaves]
        kinds = defaultdict(list)
        for index, aval in enumerate(self._avals):
            kinds[kind_of(aval, real)].append(index)
        self._alone, most = kinds.pop(None, []), backend().pack_parts
        self._packs = [
            (kind, indices[first : first + most])
            for kind, indices in kinds.items()
            for first in range(0, len(indices), most)
        ]

    def pack(self, tree: Any) -> tuple[list[Any], list[Array]]:
        leaves = self._treedef.flatten_up_to(tree)
        packs = [pack([leaves[i] for i in indices], kind) for kind, indices in self._packs]
        return [leaves[i] for i in self._alone], packs

    def unpack(self, packed: tuple[list[Any], list[Array]]) -> Any:
        leaves = dict(zip(self._alone, packed[0], strict=True))
        for (_, indices), array in zip(self._packs, packed[1], strict=True):
            leaves.update(
                zip(indices, unpack(array, [self._avals[i] for i in indices]), strict=True)
            )
        return self._treedef.unflatten(leaves[i] for i in range(len(leaves)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Packed:
    """A pytree as a few arrays, since a program that is called from the host pays for each."""

    arrays: Any
    treedef: Any = field(metadata={"static": True})
    types: tuple[Any, ...] = field(metadata={"static": True})
    real: np.dtype | None = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any, real: np.dtype | None) -> "Packed":
        weak = lambda leaf: jax.typeof(leaf).weak_type
        strong = lambda a: lax.convert_element_type(a, jax.typeof(a).dtype) if weak(a) else a
        leaves, treedef = jax.tree.flatten(jax.tree.map(strong, tree))
        types = tuple((jax.typeof(leaf).shape, jax.typeof(leaf).dtype) for leaf in leaves)
        return cls(Packing(leaves, real).pack(leaves), treedef, types, real)

    def unpack(self) -> Any:
        like = [jax.ShapeDtypeStruct(*each) for each in self.types]
        return self.treedef.unflatten(Packing(like, self.real).unpack(self.arrays))
