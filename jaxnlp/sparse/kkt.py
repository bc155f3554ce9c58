"""The general sparse KKT solver: H + diag(primal) + Jᵀ diag(dual)⁻¹ J, by Cholesky's method.

The condensed matrix needs no pivoting in any order, and its factorisation fails just when the
inertia is wrong. The quasi-definite form has neither property unless H + diag(primal) is itself
positive definite, which a constrained minimum does not promise.

Condensing widens a mesh's stencil, but not its separators: they are two layers of variables, where
the quasi-definite form has a layer of variables and one of multipliers.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.sparsity.facts import Links, NoStructure, check_links, identity, links
from jaxnlp.linalg.cholesky import Factor
from jaxnlp.linalg.dense import joined
from jaxnlp.linalg.kkt import CondensedFactor
from jaxnlp.linalg.scatter import add_at, spread
from jaxnlp.linalg.sparse import Pattern, SparseMatrix
from jaxnlp.sparse.costs import STAGE_TIME, UPDATE_TIME
from jaxnlp.sparse.elimination import EliminationTree, elimination_tree
from jaxnlp.sparse.front_layout import FrontLayout
from jaxnlp.sparse.indexing import pairs_within, starts_of
from jaxnlp.sparse.ordering import nested_dissection
from jaxnlp.sparse.scalar_layout import ScalarLayout, scalar_time
from jaxnlp.sparse.stages import schedule_fronts
from jaxnlp.sparse.stretching import Stretching, find_long_rows

FACTOR_LIMIT = 500_000_000  # numbers in the factor and its fronts: 4 GB in float64
# Fronts gain nothing in a batch, where a scalar factorisation takes a quarter of the time a member.
SCALAR_FAVOUR = 1.5
MOST_UPDATES = 4_000_000  # in a scalar factorisation, which lists each in 16 bytes


class FactorTooLarge(NoStructure):
    """The sparse factor would not fit in memory."""

    def __init__(self, numbers: int) -> None:
        super().__init__(
            f"the sparse factor of its Newton matrix needs at least {numbers:,} numbers "
            f"({8e-9 * numbers:.1f} GB in float64), above the limit of {FACTOR_LIMIT:,}"
        )


class Layout(Protocol):
    """Where a symmetric matrix is put in a vector, the workspace, to be factorised.

    Attributes:
        name: of the factorisation.
        workspace: the length of that vector.
        footprint: how many numbers it and the factor hold.
        time: the estimate for a factorisation and two solves.
    """

    name: str
    workspace: int
    footprint: int
    time: float

    def entries(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The place of the entry of each pair of variables."""
        ...

    def padding(self) -> np.ndarray:
        """The places that must hold ones."""
        ...

    def factor(self, workspace: Array) -> Factor: ...


class SparseKKT:
    """The `KKTSolver` for matrices of the given patterns. The Hessian's is symmetric."""

    def __init__(self, hessian: Pattern, jacobian: Pattern) -> None:
        self._stored = len(hessian.rows) + len(jacobian.rows)
        self._stretching = None
        if (long := find_long_rows(structure := _structure(jacobian))).any():
            order = nested_dissection(_condensed_graph(hessian, structure[~long]))
            self._stretching = Stretching(jacobian, long, order)
            jacobian = self._stretching.pattern
        graph = _condensed_graph(hessian, _structure(jacobian))
        tree = elimination_tree(graph, nested_dissection(graph))
        self.layout = choose_layout(graph, tree)
        self.name = f"sparse ({self.layout.name}, {tree.entries:,} entries in the factor)"

        self._rows, self._links = jacobian.rows, jacobian.shape[1] - hessian.shape[0]
        by_row = np.argsort(jacobian.rows, kind="stable")
        left, right = (by_row[at] for at in pairs_within(jacobian.rows[by_row]))
        (lower,) = np.nonzero(hessian.rows >= hessian.columns)
        every, place, padding = (
            np.arange(hessian.shape[0]),
            self.layout.entries,
            self.layout.padding(),
        )
        self._places = np.concatenate(
            [
                place(jacobian.columns[left], jacobian.columns[right]),
                place(hessian.rows[lower], hessian.columns[lower]),
                place(every, every),
                padding,
            ]
        ).astype(np.int32)
        # Every term is a product, of one of (W J, H, primal, 1) and one of (J, 1).
        starts = starts_of(np.array([len(jacobian.rows), len(hessian.rows), len(every)]))
        ones = np.full(len(padding), starts[3])
        self._left = np.concatenate([left, starts[1] + lower, starts[2] + every, ones])
        self._right = np.pad(right, (0, len(self._left) - len(right)), constant_values=starts[1])
        self.time = self.layout.time + UPDATE_TIME * len(self._places)

    def factor(
        self, hessian: SparseMatrix, jacobian: SparseMatrix, primal: Array, dual: Array
    ) -> CondensedFactor:
        entries, weights = jacobian.entries, 1 / dual
        if self._stretching is not None:
            curvature = jnp.abs(hessian.diagonal()) + primal
            entries, shares = self._stretching.stretch(entries, dual, curvature)
            weights = 1 / shares
        one = jnp.ones(1, primal.dtype)
        left = joined(entries * spread(weights, self._rows), hessian.entries, primal, one)
        terms = spread(left, self._left) * spread(joined(entries, one), self._right)
        workspace = add_at(jnp.zeros(self.layout.workspace, primal.dtype), self._places, terms)
        factor = self.layout.factor(workspace)
        if self._links:
            factor = _WithoutLinks(factor, jnp.zeros(self._links, primal.dtype))
        return CondensedFactor(factor, jacobian, 1 / dual)

    def footprint(self, size: int, rows: int) -> int:
        return self._stored + self.layout.footprint


class _WithoutLinks(NamedTuple):
    """The factor of a stretched matrix, seen as one of the original."""

    stretched: Factor
    no_force: Array

    @property
    def positive(self) -> Array:
        return self.stretched.positive

    def solve(self, rhs: Array) -> Array:
        return self.stretched.solve(joined(rhs, self.no_force))[: rhs.size]


def choose_layout(graph: Links, tree: EliminationTree) -> Layout:
    """Entry by entry if that is not much slower, counting compilation; otherwise by fronts."""
    if tree.entries > FACTOR_LIMIT:
        raise FactorTooLarge(tree.entries)
    listable = np.sum(tree.reach * (tree.reach + 1) // 2) <= MOST_UPDATES
    scalar = scalar_time(tree) / SCALAR_FAVOUR if listable else np.inf
    if scalar <= STAGE_TIME:
        return ScalarLayout(graph, tree)
    schedule = schedule_fronts(tree.supernodes())
    fronts = FrontLayout(graph, schedule)
    if scalar <= fronts.time + STAGE_TIME * len(schedule.shapes):
        return ScalarLayout(graph, tree)
    if fronts.footprint > FACTOR_LIMIT:
        raise FactorTooLarge(fronts.footprint)
    return fronts


def _structure(pattern: Pattern) -> Links:
    return links(pattern.rows, pattern.columns, pattern.shape)


def _condensed_graph(hessian: Pattern, jacobian: Links) -> Links:
    """The pattern of H + I + JᵀJ, with H padded to the columns of J."""
    lengths, size = np.diff(jacobian.indptr).astype(np.int64), jacobian.shape[1]
    check_links(lengths @ (lengths + 1) // 2)
    curved = links(hessian.rows, hessian.columns, (size, size))
    return (curved + jacobian.T @ jacobian + identity(size)).tocsr()
