"""Summing H + diag + Jᵀ W J straight into the band and border that an ordering gives it."""

from dataclasses import dataclass, field

import jax
import numpy as np
from jax import Array

from jaxnlp.linalg.banded import bordered_cholesky
from jaxnlp.linalg.cholesky import Factor
from jaxnlp.linalg.index_sums import IndexSums, take
from jaxnlp.linalg.sparse import Pattern
from jaxnlp.sparse.ordering import Ordering


class Assembly:
    """The index lists that lead from the entries of H and J to those of the Newton matrix."""

    def __init__(self, hessian: Pattern, jacobian: Pattern, ordering: Ordering) -> None:
        self.order, self.ranks = ordering.order, np.argsort(ordering.order)
        self._ordering, self._jacobian = ordering, jacobian
        size, ranks = len(self.order), self.ranks
        self._inner = size - ordering.border

        dense = ordering.dense_rows[jacobian.rows]
        self._dense_rows = np.flatnonzero(ordering.dense_rows)
        places = np.searchsorted(self._dense_rows, jacobian.rows[dense]) * size
        places += ranks[jacobian.columns[dense]]
        self._rows = IndexSums(len(self._dense_rows) * size, places, np.flatnonzero(dense))

        left, right = _pairs_in_rows(jacobian.rows, np.flatnonzero(~dense))
        (lower,) = np.nonzero(hessian.rows >= hessian.columns)
        every = np.arange(size)
        places = [
            self._place(jacobian.columns[left], jacobian.columns[right]),
            self._place(hessian.rows[lower], hessian.columns[lower]),
            self._place(every, every),
        ]
        filled = np.unique(np.concatenate(places))
        self._gram, self._hessian, self._diagonal = (
            IndexSums(len(filled), np.searchsorted(filled, at), *sources)
            for at, sources in zip(places, ((left, right), (lower,), (every,)), strict=True)
        )
        band_size = self._inner * (ordering.width + 1)
        band, border = np.split(np.arange(len(filled)), [np.searchsorted(filled, band_size)])
        self._band = IndexSums(band_size, filled[band], band)
        self._border = IndexSums(ordering.border * size, filled[border] - band_size, border)

    def factor(self, hessian: Array, jacobian: Array, weights: Array, diagonal: Array) -> Factor:
        """Factorise, given the entries of H and J."""
        size, ordering = len(self.order), self._ordering
        weighted = jacobian * take(weights, self._jacobian.rows)
        entries = self._hessian(hessian) + self._diagonal(diagonal) + self._gram(weighted, jacobian)
        factor = bordered_cholesky(
            self._band(entries).reshape(self._inner, ordering.width + 1),
            self._border(entries).reshape(ordering.border, size),
            self._rows(jacobian).reshape(len(self._dense_rows), size),
            take(weights, self._dense_rows),
        )
        in_order = np.array_equal(self.order, np.arange(size))
        return factor if in_order else ReorderedFactor(factor, self)

    def _place(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Where the entry of two variables lies, in the band followed by the border."""
        first, second, width = self.ranks[first], self.ranks[second], self._ordering.width
        row, column = np.maximum(first, second), np.minimum(first, second)
        in_border = self._inner * (width + 1) + (row - self._inner) * len(self.order) + column
        return np.where(row < self._inner, (row + 1) * width + column, in_border)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReorderedFactor:
    """The factor of a matrix whose variables were put in another order."""

    factor: Factor
    assembly: Assembly = field(metadata={"static": True})

    @property
    def positive(self) -> Array:
        return self.factor.positive

    def solve(self, rhs: Array) -> Array:
        return take(self.factor.solve(take(rhs, self.assembly.order)), self.assembly.ranks)


def _pairs_in_rows(rows: np.ndarray, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each of `entries` with itself and with those before it in its row. `rows` is sorted."""
    firsts = np.searchsorted(rows, rows[entries])
    counts = entries - firsts + 1
    left = np.repeat(entries, counts)
    return left, np.arange(len(left)) - np.repeat(np.cumsum(counts) - counts - firsts, counts)
