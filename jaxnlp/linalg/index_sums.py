"""Sums of products over fixed index lists: every sparse operation is one.

They are laid out as padded tables of gathers, which vectorise across a batch where scatters do not.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.lanes import stored

PADDING = 2  # a table holds at most this many slots for each term
UNROLLED = 8  # the longest sum that is spelled out
MOSTLY_EMPTY = 8  # with fewer than one result in so many filled, a scatter needs less memory

_ELEMENTS = lax.GatherDimensionNumbers((), (0,), (0,))


def take(vector: Array, indices: np.ndarray) -> Array:
    """`vector[indices]` for indices in range, without index arithmetic for XLA to fold."""
    if indices.size == 0:
        return jnp.zeros(indices.shape, vector.dtype)
    starts = np.asarray(indices, np.int32)[..., None]
    return lax.gather(vector, starts, _ELEMENTS, (1,), mode="promise_in_bounds")


class _Table(NamedTuple):
    """Sums of like length, one to a column: an index for each factor, and the slots in use."""

    indices: tuple[np.ndarray, ...]
    used: np.ndarray

    def combine(self, factors: tuple[Array, ...], pairwise: Callable, whole: Callable) -> Array:
        def terms(slots: int | slice) -> Array:
            pairs = zip(factors, self.indices, strict=True)
            product = reduce(jnp.multiply, (take(vector, at[slots]) for vector, at in pairs))
            used = self.used[slots]
            return product if used.all() else lax.select(used, product, jnp.zeros_like(product))

        if len(self.used) > UNROLLED:
            return whole(terms(slice(None)), axis=0)
        return reduce(pairwise, map(terms, range(len(self.used))))


class IndexSums:
    """The map from vectors a, b, ... to `result[i] = Σ a[j] b[k] ...`, over terms (i, j, k, ...).

    Args:
        size: the length of the result. An entry with no term is zero.
        targets: the i of each term.
        sources: the j of each term, then the k, and so on.
    """

    def __init__(self, size: int, targets: np.ndarray, *sources: np.ndarray) -> None:
        self._size = size
        order = np.argsort(targets, kind="stable")
        filled, starts, counts = np.unique(targets[order], return_index=True, return_counts=True)

        def table(starts: np.ndarray, counts: np.ndarray) -> _Table:
            slots = np.arange(counts.max())[:, None]
            used = slots < counts
            terms = order[starts + slots * used]
            return _Table(tuple(source[terms].astype(np.int32) for source in sources), used)

        self._tables: list[_Table] = []
        self._filled: np.ndarray | None = None
        self._spread: IndexSums | None = None
        if len(targets) == 0:
            return
        longest = counts.max()
        if longest * size <= (MOSTLY_EMPTY if longest == 1 else PADDING) * len(targets):
            every = np.zeros((2, size), int)
            every[:, filled] = starts, counts
            self._tables.append(table(*every))
            return
        rest = by_length = np.argsort(-counts, kind="stable")
        while len(rest):
            slots = counts[rest[0]] * np.arange(1, len(rest) + 1)
            fitting = np.count_nonzero(slots <= PADDING * np.cumsum(counts[rest]))
            group, rest = rest[:fitting], rest[fitting:]
            self._tables.append(table(starts[group], counts[group]))
        if size <= MOSTLY_EMPTY * len(filled):
            self._spread = IndexSums(size, filled[by_length], np.arange(len(filled)))
        else:
            self._filled = filled[by_length].astype(np.int32)

    def __call__(self, *factors: Array) -> Array:
        return self._combine(factors, jnp.add, jnp.sum)

    def largest(self, *factors: Array) -> Array:
        """The largest term instead of the sum, for terms that are not negative."""
        return self._combine(factors, jnp.maximum, jnp.max)

    def _combine(self, factors: tuple[Array, ...], pairwise: Callable, whole: Callable) -> Array:
        if not self._tables:
            return jnp.zeros(self._size, factors[0].dtype)
        parts = [stored(table.combine(factors, pairwise, whole)) for table in self._tables]
        sums = jnp.concatenate(parts)
        if self._filled is not None:
            places = jnp.zeros(self._size, sums.dtype).at[self._filled]
            return places.set(
                sums, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False
            )
        return sums if self._spread is None else self._spread(sums)
