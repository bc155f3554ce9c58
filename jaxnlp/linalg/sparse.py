"""Sparse matrices whose pattern is fixed when tracing."""

from dataclasses import dataclass, field
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.linalg.index_sums import IndexSums, take


@dataclass(frozen=True, eq=False)
class Pattern:
    """The row and the column of each stored entry."""

    shape: tuple[int, int]
    rows: np.ndarray
    columns: np.ndarray

    @cached_property
    def by_row(self) -> IndexSums:
        return IndexSums(self.shape[0], self.rows, np.arange(len(self.rows)))

    @cached_property
    def product(self) -> IndexSums:
        return IndexSums(self.shape[0], self.rows, np.arange(len(self.rows)), self.columns)

    @cached_property
    def transposed_product(self) -> IndexSums:
        return IndexSums(self.shape[1], self.columns, np.arange(len(self.rows)), self.rows)

    @cached_property
    def diagonal(self) -> IndexSums:
        (entries,) = np.nonzero(self.rows == self.columns)
        return IndexSums(self.shape[0], self.rows[entries], entries)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseMatrix:
    """A `Matrix` that stores a vector of the entries in its pattern."""

    entries: Array
    pattern: Pattern = field(metadata={"static": True})

    def with_entries(self, entries: Array) -> "SparseMatrix":
        return SparseMatrix(entries, self.pattern)

    def dot(self, vector: Array) -> Array:
        return self.pattern.product(self.entries, vector)

    def transpose_dot(self, vector: Array) -> Array:
        return self.pattern.transposed_product(self.entries, vector)

    def row_norms(self) -> Array:
        return self.pattern.by_row.largest(jnp.abs(self.entries))

    def diagonal(self) -> Array:
        return self.pattern.diagonal(self.entries)

    def masked(self, rows: Array | None, columns: Array | None) -> "SparseMatrix":
        entries = self.entries
        for keep, indices in ((rows, self.pattern.rows), (columns, self.pattern.columns)):
            if keep is not None:
                entries = jnp.where(take(keep, indices), entries, 0)
        return self.with_entries(entries)
