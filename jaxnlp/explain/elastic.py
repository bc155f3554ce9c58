"""The point of least total violation, and the multipliers which prove that it is the least.

The rows are made elastic, and the sum of their slacks is minimised by linear programmes in a trust
region (Fletcher and Sainz de la Maza, 1989). At a vertex only rows that take part in a conflict
have a multiplier, which is how Chinneck (2008) isolates one.
"""

import time
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from jaxnlp.explain import matrices
from jaxnlp.explain.model import Answer, Linear

MOST_STEPS = 100
SETTLED = 1e-5  # the share of the violation that one more step may promise to remove
FAR = 1e4  # lengths: over more, a slope that is mere rounding could seem to mend a row
NEGLIGIBLE = 1e-6  # in scaled units: ten times the tolerance of the linear programmes


class Certificate(NamedTuple):
    """The solution of one linear programme, in the user's units.

    Attributes:
        step: in x.
        misses: the violation of each row that the step cannot mend, or only at another's cost.
        multipliers: the rows'. They are zero for rows that are merely present.
        forces: Jᵀ times these where a bound bears it, and zero elsewhere.
        total: the sum of the scaled violations.
    """

    step: np.ndarray
    misses: np.ndarray
    multipliers: np.ndarray
    forces: np.ndarray
    total: float


class Elastic:
    """Some of the rows, scaled once so that the answer depends little on anyone's units."""

    def __init__(self, answer: Answer, at: Linear, rows: np.ndarray, deadline: float) -> None:
        self._answer, self._rows, self._deadline = answer, rows, deadline
        self._is_eq = answer.model.is_eq[rows]
        jacobian, missed = matrices.finite(at.jacobian[rows]), self._violations(at.constraints)
        # With the violations as one more column, a length is the move that would mend a row.
        columns = matrices.equilibrated(sparse.hstack([jacobian, missed[:, None]]))[1]
        # A gradient that nearly vanishes would give a vast one.
        self._lengths = np.minimum(columns[:-1] / columns[-1], max(np.abs(at.x).max(), 1))
        sizes = matrices.largest(jacobian @ sparse.diags_array(self._lengths), 1)
        self._sizes = np.maximum(sizes, missed)
        self._sizes[self._sizes == 0] = 1
        allowed = answer.judgement.errors.allowed_rows[rows]
        self._negligible = np.fmax(allowed, NEGLIGIBLE * self._sizes)

    def minimise(self, at: Linear) -> tuple[Linear, Certificate | None]:
        """The last point, and its certificate. There is none if the search did not end."""
        radius, total = np.inf, self._total(at.constraints)
        for _ in range(MOST_STEPS):
            # A slight cost keeps variables that do not matter where they are.
            if (found := self._programme(at, radius, NEGLIGIBLE)) is None:
                break
            promised = total - found.total
            if promised <= SETTLED * total + NEGLIGIBLE:
                return self._certified(at, radius, total)
            reached = self._total(self._answer.values(at.x + found.step)[1])
            length, gained = np.max(np.abs(found.step) / self._lengths), total - reached
            if gained > promised / 10:
                at, total = self._answer.linear(at.x + found.step), reached
                radius = max(radius, 2 * length) if gained > promised * 3 / 4 else length / 2
            else:
                radius = min(length / 4, 1)
        return at, None

    def _certified(
        self, at: Linear, radius: float, total: float
    ) -> tuple[Linear, Certificate | None]:
        """At a vertex, if the rows are straight enough to go there.

        Many points may have the least violation. A vertex leaves each conflict's to a single row.
        """
        if (vertex := self._programme(at, min(radius, FAR), 0)) is None:
            return at, None
        reached = self._total(self._answer.values(at.x + vertex.step)[1])
        if reached <= (1 + SETTLED) * total + NEGLIGIBLE:
            at = self._answer.linear(at.x + vertex.step)
        return at, self._programme(at, min(radius, 1), 0)

    def _violations(self, values: np.ndarray) -> np.ndarray:
        return self._answer.model.violations(values)[self._rows]

    def _total(self, values: np.ndarray) -> float:
        return float(np.sum(self._violations(values) / self._sizes))

    def _programme(self, at: Linear, radius: float, cost: float) -> Certificate | None:
        """Its unknowns are the step up, the step down, and each row's slacks."""
        is_eq, sizes = self._is_eq, self._sizes
        jacobian = matrices.scaled(
            matrices.finite(at.jacobian[self._rows]), 1 / sizes, self._lengths
        )
        used = np.unique(jacobian.indices)
        jacobian, values, lengths = (
            jacobian[:, used],
            at.constraints[self._rows] / sizes,
            self._lengths[used],
        )
        above, below = (
            np.maximum(room[used], 0) / lengths
            for room in (self._answer.upper - at.x, at.x - self._answer.lower)
        )
        slacks = sparse.csr_array(sparse.eye_array(len(values)))
        matrix: Any = sparse.hstack([jacobian, -jacobian, slacks, -slacks[:, is_eq]], format="csr")
        moves, rest = 2 * len(used), matrix.shape[1] - 2 * len(used)
        limits = np.r_[np.minimum(np.r_[above, below], radius), np.full(rest, np.inf)]
        # A row that is further than this from its limit is beyond the range of the solver.
        values = np.where(is_eq, values, np.minimum(values, 1e15))
        result: Any = linprog(
            np.r_[np.full(moves, cost), np.ones(rest)],
            *(-matrix[~is_eq], values[~is_eq], matrix[is_eq], -values[is_eq]),
            bounds=np.c_[np.zeros_like(limits), limits],
            method="highs-ds",
            options={"time_limit": max(self._deadline - time.monotonic(), 0.0)},
        )
        if not result.success:
            return None
        step = result.x[: len(used)] - result.x[len(used) : moves]
        after = values + jacobian @ step
        misses = np.where(is_eq, np.abs(after), np.maximum(-after, 0))
        missed = misses * sizes > self._negligible

        y = np.r_[result.eqlin.marginals, -result.ineqlin.marginals]
        forces = jacobian.T @ y
        borne = np.where(forces > 0, above, below) < radius
        # What the trust region bears is the certificate's error, and so is any force as small.
        error = np.clip(3 * np.max(np.abs(forces[~borne]), initial=0), NEGLIGIBLE / 100, 0.03)
        y = np.where(missed | (np.abs(y) > error), y, 0)
        forces = jacobian.T @ y
        forces = np.where(borne & (np.abs(forces) > error), forces, 0)

        violations = self._violations(at.constraints)
        missed = missed.any() & (y != 0) & (violations > self._negligible)
        rows, columns = at.jacobian.shape
        return Certificate(
            _placed(step * lengths, used, columns),
            _placed(np.where(missed, violations, 0), self._rows, rows),
            _placed(y / sizes, self._rows, rows),
            _placed(forces / lengths, used, columns),
            float(misses.sum()),
        )


def _placed(values: np.ndarray, places: np.ndarray, size: int) -> np.ndarray:
    whole = np.zeros(size)
    whole[places] = values
    return whole
