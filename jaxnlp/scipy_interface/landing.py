"""SciPy's active-set methods end on their active limits, and callers compare x with the bounds."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from jaxnlp.core import kkt, scales
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solver import Iterate
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part
from jaxnlp.solvers import interior_point
from jaxnlp.solvers.common.branching import when
from jaxnlp.solvers.interior_point.state import State

NEAR = 10  # tolerances: the final Newton steps leave an active limit no farther than this
MOST_PRODUCTS = 20  # the move is of the order of `tol`, so that a few digits of it are enough


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(interior_point.InteriorPoint):
    """The default solver, then a projection on the near limits, kept if it passes the check."""

    def step(self, problem: FlatProblem, state: State) -> State:
        return self._finish(problem, super().step(problem, state))

    def _finish(self, problem: FlatProblem, state: State) -> State:
        """A loop on the host calls this itself, after the pass that converged."""
        if not (problem.has_lower or problem.has_upper or problem.num_ineq):
            return state
        land = lambda state: _landed(problem, state, self.report(problem, state))
        return when(state.report.status == Status.CONVERGED, land, state)


def _landed(problem: FlatProblem, state: State, solution: Iterate) -> State:
    assert solution.multipliers is not None
    x = _projected(problem, solution.x, state.scaling.lengths)
    point = problem.algebra.linearize(problem.functions, x)
    assessment = kkt.check(problem, point, solution.multipliers, state.reference)
    counted = state.report._replace(evaluations=state.report.evaluations + jnp.any(x != solution.x))
    report = counted._replace(
        value=point.objective,
        violation=jnp.linalg.norm(scales.violations(problem, point)),
        assessment=assessment._replace(optimal_if_stalled=None),
    )
    landed = state._replace(point=state.point._replace(x=x), report=report)
    return select(assessment.optimal, landed, state._replace(report=counted))


def _projected(problem: FlatProblem, x: Array, lengths: Array) -> Array:
    """On the near bounds exactly, and by a least-norm move of the rest on the active rows."""
    near = NEAR * problem.tol
    below, above = x - problem.lower <= near * lengths, problem.upper - x <= near * lengths
    snapped = jnp.where(below, problem.lower, jnp.where(above, problem.upper, x))
    if not problem.num_eq + problem.num_ineq:
        return snapped
    point = problem.algebra.linearize(problem.functions, x)
    rows, sizes = point.jacobian, scales.row_sizes(point, lengths)
    active = (np.arange(sizes.size) < problem.num_eq) | (point.constraints <= near * sizes)
    weights = finite_part(jnp.where(active, 1 / sizes, 0))
    move = lambda y: jnp.where(below | above, 0, lengths**2 * rows.transpose_dot(weights * y))
    missed = weights * finite_part(point.constraints + rows.dot(snapped - x))
    y, _ = cg(lambda y: weights * rows.dot(move(y)), -missed, maxiter=MOST_PRODUCTS)
    step = finite_part(move(y))
    # Rows that cannot all hold give a long step, and the bounds alone must do.
    return problem.clip(snapped + jnp.all(jnp.abs(step) <= NEAR * near * lengths) * step)
