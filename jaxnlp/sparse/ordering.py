"""An order of the variables that makes H + JᵀJ a narrow band, but for a few rows and columns."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from jaxnlp.sparse.colouring import longest_first
from jaxnlp.sparse.facts import MOST_LINKS, Links, identity, links

SMOOTHING_ROUNDS = 8  # more seldom narrow a band further


class Ordering(NamedTuple):
    """The shape of the Newton matrix.

    Attributes:
        order: the variables of the band, then those of the border.
        width: the band's half-width.
        border: how many variables are in the border.
        dense_rows: the mask of the constraints that are kept out of the band.
    """

    order: np.ndarray
    width: int
    border: int
    dense_rows: np.ndarray

    @property
    def front(self) -> int:
        """The factor holds about n times this many numbers, and takes n times its square."""
        return self.width + self.border + int(self.dense_rows.sum())


def find_ordering(hessian: Links, jacobian: Links) -> Ordering:
    """Try setting aside more or fewer of the longest rows and columns, and keep the least front.

    The choices are tried in the order of a lower bound on the front, so that most are never tried.
    """
    lengths = np.diff(jacobian.indptr).astype(np.int64)
    least = lambda dense: dense.sum() + lengths[~dense].max(initial=1) - 1
    best = None
    for dense_rows in sorted(longest_first(lengths), key=least):
        if best is not None and least(dense_rows) >= best.front:
            break
        if np.sum(lengths[~dense_rows] ** 2) <= MOST_LINKS:
            short = jacobian[~dense_rows]
            graph = (hessian + short.T @ short + identity(hessian.shape[0])).tocsr()
            best = _best_border(graph, dense_rows, best)
    assert best is not None  # The last choice sets every row aside.
    return best


def _best_border(graph: Links, dense_rows: np.ndarray, best: Ordering | None) -> Ordering | None:
    """The best ordering with these dense rows, if it beats `best`."""

    def least(border: np.ndarray) -> int:
        # A variable's neighbours cannot all be nearer to it than half their number.
        degrees = graph @ (~border).astype(np.int32)
        return dense_rows.sum() + border.sum() + degrees[~border].max() // 2

    borders = [border for border in longest_first(np.diff(graph.indptr)) if not border.all()]
    for border in sorted(borders, key=least):
        if best is not None and least(border) >= best.front:
            break
        order, width = narrow_band(graph[~border][:, ~border])
        order = np.concatenate([np.flatnonzero(~border)[order], np.flatnonzero(border)])
        found = Ordering(order, width, int(border.sum()), dense_rows)
        best = found if best is None or found.front < best.front else best
    return best


def narrow_band(graph: Links) -> tuple[np.ndarray, int]:
    """An order of a symmetric pattern with a full diagonal, and the half-width that it gives."""
    component = csgraph.connected_components(graph, directed=False)[1]
    reverse = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    orders = [np.arange(len(component)), reverse, _from_far_end(graph, reverse, component)]
    order = min(orders, key=lambda order: _width(graph, order))
    orders = [order]
    for _ in range(SMOOTHING_ROUNDS):
        # Move each variable to the middle of its furthest neighbours.
        first, last = _reach(graph, orders[-1])
        orders.append(np.lexsort((_ranks(orders[-1]), first + last, component)))
    order = min(orders, key=lambda order: _width(graph, order))
    return order, _width(graph, order)


def _from_far_end(graph: Links, reverse: np.ndarray, component: np.ndarray) -> np.ndarray:
    """Breadth first, from where Cuthill and McKee's order ended in each component.

    SciPy starts at a variable of least degree. In the middle of a chain, that doubles the width.
    """
    size = len(component)
    ends = reverse[np.unique(component[reverse], return_index=True)[1]]
    root = links(np.zeros_like(ends), ends, (1, size))
    rooted = sparse.vstack([graph, root], format="csr")
    rooted.resize((size + 1, size + 1))
    order = csgraph.breadth_first_order(rooted, size, return_predecessors=False)[1:]
    return order[np.argsort(component[order], kind="stable")]


def _ranks(order: np.ndarray) -> np.ndarray:
    ranks = np.empty(len(order), np.int32)
    ranks[order] = np.arange(len(order))
    return ranks


def _reach(graph: Links, order: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The ranks of each variable's first and last neighbours."""
    neighbours, starts = _ranks(order)[graph.indices], graph.indptr[:-1]
    return np.minimum.reduceat(neighbours, starts), np.maximum.reduceat(neighbours, starts)


def _width(graph: Links, order: np.ndarray) -> int:
    return int(np.max(_ranks(order) - _reach(graph, order)[0]))
