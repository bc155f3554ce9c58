"""Sparse matrices whose pattern is fixed when tracing."""

from dataclasses import dataclass, field
from functools import cached_property
from hashlib import sha256

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.backends import backend
from jaxnlp.linalg.scatter import add_at, max_at, spread, take

LONGEST_SUM = 256  # a scatter adds terms one by one, so its rounding grows with their number
SHORT_SUM = 16  # up to so many terms, an accelerator gathers them instead, within another kernel


class _Sums:
    """Adds terms by their targets. Long sums are taken in two rounds."""

    def __init__(self, targets: np.ndarray, size: int) -> None:
        self._rounds = [(targets, size)]
        counts = np.bincount(targets)
        self._longest = counts.max(initial=0)
        if self._longest > LONGEST_SUM:
            parts = -(-counts // LONGEST_SUM)
            order, part = np.argsort(targets, kind="stable"), np.empty_like(targets)
            part[order] = np.arange(len(targets)) % parts[targets[order]]
            first = (np.cumsum(parts) - parts)[targets] + part
            self._rounds = [(first, parts.sum()), (np.repeat(np.arange(len(parts)), parts), size)]

    @cached_property
    def _table(self) -> np.ndarray:
        """Each target's terms in a column, padded with one past the last (the ELLPACK form)."""
        ((targets, size),) = self._rounds
        order = np.argsort(targets, kind="stable")
        table = np.full((self._longest, size), len(targets))
        ranks = np.arange(len(order)) - np.searchsorted(targets[order], targets[order])
        table[ranks, targets[order]] = order
        return table

    def __call__(self, terms: Array) -> Array:
        if 0 < self._longest <= SHORT_SUM and not backend().is_cpu:
            return jnp.sum(take(jnp.pad(terms, (0, 1)), self._table), axis=0)
        for targets, size in self._rounds:
            terms = add_at(jnp.zeros(size, terms.dtype), targets, terms)
        return terms


@dataclass(frozen=True, eq=False)
class Pattern:
    """The row and the column of each stored entry."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray

    def __eq__(self, other: object) -> bool:
        """By content, since a program that was compiled for one model serves others."""
        return isinstance(other, Pattern) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @cached_property
    def _content(self) -> tuple[tuple[int, int], bytes]:
        return self.shape, sha256(np.array([self.rows, self.columns], np.int64).tobytes()).digest()

    @cached_property
    def by_row(self) -> _Sums:
        return _Sums(self.rows, self.shape[0])

    @cached_property
    def by_column(self) -> _Sums:
        return _Sums(self.columns, self.shape[1])

    @cached_property
    def diagonal(self) -> np.ndarray:
        """The entry on each row's diagonal, or one past the last if it has none."""
        places = np.full(self.shape[0], len(self.rows))
        (entries,) = np.nonzero(self.rows == self.columns)
        places[self.rows[entries]] = entries
        return places


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """A `Matrix` that stores a vector of the entries in its pattern."""

    entries: Array
    pattern: Pattern = field(metadata={"static": True})

    def with_entries(self, entries: Array) -> "SparseMatrix":
        return SparseMatrix(entries, self.pattern)

    def dot(self, vector: Array) -> Array:
        return self.pattern.by_row(self.entries * spread(vector, self.pattern.columns))

    def transpose_dot(self, vector: Array) -> Array:
        return self.pattern.by_column(self.entries * spread(vector, self.pattern.rows))

    def row_norms(self) -> Array:
        zeros = jnp.zeros(self.pattern.shape[0], self.entries.dtype)
        return max_at(zeros, self.pattern.rows, jnp.abs(self.entries))

    def diagonal(self) -> Array:
        return take(jnp.pad(self.entries, (0, 1)), self.pattern.diagonal)

    def masked(self, rows: Array | None, columns: Array | None) -> "SparseMatrix":
        entries = self.entries
        for keep, indices in ((rows, self.pattern.rows), (columns, self.pattern.columns)):
            if keep is not None:
                entries = jnp.where(spread(keep, indices), entries, 0)
        return self.with_entries(entries)
