"""The kinks' term in the Hessian, Zᵀ D Z for the Jacobian Z of their arguments, and its algebra.

It grows as the inverse of the width. So it is kept apart from the functions' own curvature, from
which the scale and the rounding errors are read, and only the factorisation sees the sum.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.nonsmooth import Site
from jaxnlp.kinks.families import Response
from jaxnlp.kinks.model import by_group, flattened
from jaxnlp.linalg.dense import DenseMatrix, Matrix, joined, magnitudes
from jaxnlp.linalg.kkt import DenseKKT, KKTFactor
from jaxnlp.linalg.scatter import spread
from jaxnlp.linalg.sparse import Pattern, SparseMatrix
from jaxnlp.sparse.kkt import SparseKKT


class Stiffened(NamedTuple):
    """A `Matrix`: the Hessian with the slopes held, which carries the kinks' term along.

    Attributes:
        stiffness: that term, in the form that the KKT solver gave it.
        spread: a diagonal that stands for it among the magnitudes, as if each kink were rounded
            over a whole length.
        findings: what else the evaluation showed of the kinks.
    """

    smooth: Matrix
    stiffness: Any
    spread: Array
    findings: Any

    @property
    def entries(self) -> Array:
        return self.smooth.entries

    def with_entries(self, entries: Array) -> "Stiffened":
        return self._replace(smooth=self.smooth.with_entries(entries))

    def dot(self, vector: Array) -> Array:
        return self.smooth.dot(vector)

    def transpose_dot(self, vector: Array) -> Array:
        return self.smooth.transpose_dot(vector)

    def row_norms(self) -> Array:
        return self.smooth.row_norms()

    def diagonal(self) -> Array:
        return self.smooth.diagonal()

    def masked(self, rows: Array | None, columns: Array | None) -> "Stiffened":
        smooth, stiffness = (part.masked(rows, columns) for part in self[:2])
        kept = self.spread if columns is None else jnp.where(columns, self.spread, 0)
        return Stiffened(smooth, stiffness, kept, self.findings)

    def magnitudes(self) -> "_WithDiagonal":
        return _WithDiagonal(magnitudes(self.smooth), self.spread)


class _WithDiagonal(NamedTuple):
    matrix: Matrix
    added: Array

    def dot(self, vector: Array) -> Array:
        return self.matrix.dot(vector) + self.added * vector

    def diagonal(self) -> Array:
        return self.matrix.diagonal() + self.added


class DenseKinks(DenseKKT):
    """The term is formed, and added."""

    def __init__(self, groups: Sequence[Site]) -> None:
        self._groups = tuple(groups)

    def stiffness(self, slopes: Matrix, responses: Sequence[Response]) -> DenseMatrix:
        """As a product of a matrix with itself, which rounding cannot make indefinite."""
        roots = []
        for rows, response in zip(by_group(self._groups, slopes.entries), responses, strict=True):
            if rows.shape[1] > 1:
                level = response.level(rows)
                rows -= response.coupling[:, :, None] * level[:, None]
                roots.append(jnp.sqrt(response.own)[:, None] * level)
            roots.append(
                (jnp.sqrt(response.stiffness)[:, :, None] * rows).reshape(-1, rows.shape[2])
            )
        root = joined(*roots)
        return DenseMatrix(root.T @ root)

    def factor(self, hessian: Any, jacobian: Any, primal: Array, dual: Array) -> Any:
        if isinstance(hessian, Stiffened):
            hessian = DenseMatrix(hessian.entries + hessian.stiffness.entries)
        return super().factor(hessian, jacobian, primal, dual)

    def footprint(self, size: int, rows: int) -> int:
        return super().footprint(size, rows + sum(g.number * g.width for g in self._groups))


class _Rows(NamedTuple):
    """Z, and for the rows of kinks of more than one entry, the parts of the `Response`."""

    slopes: Matrix
    stiffness: Array
    coupling: Array
    own: Array

    def masked(self, rows: Array | None, columns: Array | None) -> "_Rows":
        return self._replace(slopes=self.slopes.masked(None, columns))


class SparseKinks:
    """Z stays as rows of the system, and each τ as a variable: a wide maximum fills nothing."""

    def __init__(
        self, groups: Sequence[Site], hessian: Pattern, jacobian: Pattern, slopes: Pattern
    ) -> None:
        (height, size), self._wide = jacobian.shape, [group.width > 1 for group in groups]
        widths = np.concatenate([np.full(group.number, group.width) for group in groups])
        owners = np.repeat(np.cumsum(widths > 1) - 1, widths)
        (coupled,) = np.nonzero(np.repeat(widths > 1, widths))
        whole = size + int(np.sum(widths > 1))
        self._hessian = Pattern((whole, whole), hessian.rows, hessian.columns)
        self._jacobian = Pattern(
            (height + slopes.shape[0], whole),
            np.concatenate([jacobian.rows, height + slopes.rows, height + coupled]),
            np.concatenate([jacobian.columns, slopes.columns, size + owners[coupled]]),
        )
        self._inner = SparseKKT(self._hessian, self._jacobian)
        self.name, self.time = self._inner.name, self._inner.time

    def stiffness(self, slopes: Matrix, responses: Sequence[Response]) -> _Rows:
        wide = [response for response, kept in zip(responses, self._wide, strict=True) if kept]
        none = jnp.zeros(0, slopes.entries.dtype)
        # A τ that nothing depends on is held by a spring of its own.
        own = (jnp.where(jnp.any(r.stiffness > 0, axis=1), r.own, 1) for r in wide)
        coupling = flattened([none, *(response.coupling for response in wide)])
        return _Rows(
            slopes, flattened([r.stiffness for r in responses]), coupling, joined(none, *own)
        )

    def factor(self, hessian: Any, jacobian: Matrix, primal: Array, dual: Array) -> Any:
        (height, width), rows = self._jacobian.shape, self._jacobian.rows[jacobian.entries.size :]
        added, own = jnp.zeros(len(rows), dual.dtype), jnp.ones(width - primal.size, dual.dtype)
        if isinstance(hessian, Stiffened):
            slopes, stiffness, coupling, wanted = hessian.stiffness
            added = spread(jnp.sqrt(stiffness), rows - dual.size) * joined(
                slopes.entries, -coupling
            )
            own = jnp.where(jnp.any(stiffness > 0), wanted, own)
        ones = jnp.ones(height - dual.size, dual.dtype)
        factor = self._inner.factor(
            SparseMatrix(hessian.entries, self._hessian),
            SparseMatrix(joined(jacobian.entries, added), self._jacobian),
            joined(primal, own),
            joined(dual, ones),
        )
        return _Padded(factor, jnp.zeros_like(own), jnp.zeros_like(ones))

    def footprint(self, size: int, rows: int) -> int:
        return self._inner.footprint(*self._jacobian.shape[::-1])


class _Padded(NamedTuple):
    """The factor of the larger system, seen as one of the user's."""

    factor: KKTFactor
    no_force: Array
    no_change: Array

    @property
    def correct_inertia(self) -> Array:
        return self.factor.correct_inertia

    def solve(self, a: Array, b: Array) -> tuple[Array, Array]:
        dx, dy = self.factor.solve(joined(a, self.no_force), joined(b, self.no_change))
        return dx[: a.size], dy[: b.size]
