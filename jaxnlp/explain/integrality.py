"""Rows that real numbers can satisfy, and whole numbers cannot.

The rows are linearised at a point of the relaxation. Then a deletion filter (Guieu and Chinneck,
1999) drops every one without which the rest still have no solution in integers.
"""

import time
from typing import Any

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from jaxnlp.explain import matrices
from jaxnlp.explain.model import Answer, Linear
from jaxnlp.explain.report import MOST_SHOWN, Section

MOST_NODES = 2000  # of one search: a row whose case takes more is kept
_INFEASIBLE = 2  # SciPy's status


def integer_conflict(answer: Answer, at: Linear, deadline: float) -> list[Section]:
    """The rows, and their integer variables. Nothing, if the linearised rows show no conflict."""
    model, jacobian = answer.model, matrices.finite(at.jacobian)
    targets = jacobian @ at.x - at.constraints

    def search(rows: np.ndarray, elastic: int = -1) -> Any:
        """For the least violation of one of the rows, while the others hold."""
        give = (rows == elastic)[:, None] * np.array([1.0, -1.0])
        limits: Any = targets[rows], np.where(model.is_eq[rows], targets[rows], np.inf)
        return milp(
            np.r_[np.zeros(model.size), 1, 1],
            constraints=LinearConstraint(sparse.hstack([jacobian[rows], give]), *limits),
            integrality=np.r_[model.integer, 0, 0],
            bounds=Bounds(np.r_[answer.lower, 0, 0], np.r_[answer.upper, np.inf, np.inf]),
            options={"node_limit": MOST_NODES, "time_limit": max(deadline - time.monotonic(), 0.0)},
        )

    kept = np.arange(model.rows)
    if search(kept).status != _INFEASIBLE:
        return []
    blocks = [kept]
    while blocks and time.monotonic() < deadline:
        block = blocks.pop()
        rest = np.setdiff1d(kept, block)
        if len(rest) and search(rest).status == _INFEASIBLE:
            kept = rest
        elif len(block) > 1:
            blocks += np.array_split(block, 2)

    misses = np.full(model.rows, np.nan)
    for row in kept[:MOST_SHOWN]:
        if (found := search(kept, row)).x is not None:
            misses[row] = found.fun
    entered = matrices.largest(jacobian[kept], 0) > 0
    span = lambda j: (
        f"from {answer.lower[j - model.rows]:.6g} to {answer.upper[j - model.rows]:.6g}"
    )
    return [
        Section.ranked("conflict", model.names, np.isin(np.arange(model.rows), kept), misses),
        Section.ranked(
            "integer", model.names, model.of_variables(entered & model.integer), None, span
        ),
    ]
