"""What kind of point a trial is: a minimum, a saddle, a least violation, or far down a slope."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.loop import UNBOUNDED_VALUE
from jaxnlp.core.solver import Iterate
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.lanes import stored
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.acceptance import Decision
from jaxnlp.solvers.interior_point.regularisation import FLAT, Regularisation
from jaxnlp.solvers.interior_point.state import Phase, State
from jaxnlp.solvers.interior_point.trial import Trial

MOST_ESCAPES = 3
MOST_STALLS = 12
NEARLY_OUT = 0.65  # as a power of the horizon
LEAST_VIOLATION = 100  # times the tolerance: the error at which the violation is stationary


class Findings(NamedTuple):
    """The second-order test of a stationary point, for which the factorisation is the evidence.

    Attributes:
        minimum: the inertia is right with next to no shift.
        saddle: it is not.
        undecided: the factorisation had another shift, so that it must be done again.
    """

    minimum: Array
    saddle: Array
    undecided: Array


def describe(trial: Trial, state: State, moved: Array) -> Iterate:
    """The trial as the driver is told of it, with the shared check's result."""
    point, linear, last = trial.point, trial.evaluated, state.iterate
    assert last.iterations is not None
    slope = linear.gradient - linear.jacobian.transpose_dot(point.row_multipliers)
    multipliers = trial.barrier.multipliers(point, slope)
    checked = kkt.check(trial.problem, linear, multipliers, trial.reference, trial.curvature)
    return last._replace(
        x=point.x,
        multipliers=multipliers,
        value=linear.objective,
        violation=trial.values.violation,
        iterations=last.iterations + moved,
        assessment=checked._replace(optimal=stored(checked.optimal)),
    )


def examine(
    trial: Trial, state: State, assessment: kkt.Assessment, used: Regularisation, positive: Array
) -> Findings:
    """Tell a minimum, of the objective or in restoration of the violation, from a saddle."""
    error = jnp.maximum(max_norm(trial.imbalance * trial.lengths), trial.off_centre(0 * trial.mu))
    remaining = jnp.minimum(trial.merit.residual / state.restoration.entry, 1)
    least_violation = error <= LEAST_VIOLATION * trial.problem.tol * trial.unit * remaining
    least_violation &= trial.restoring & ~assessment.feasible
    stationary = stored((assessment.optimal | least_violation) & ~state.setbacks.at_saddle)

    plain = (jnp.maximum(used.shift, used.damping) <= 1.01 * FLAT) & ~trial.stale
    minimum = stationary & ((positive & plain) | (state.setbacks.escapes >= MOST_ESCAPES))
    tested = (state.search.phase == Phase.REFRESH) & (used.shift >= 0.99 * FLAT) & ~trial.stale
    saddle = stationary & ~minimum & ~positive & tested
    return Findings(stored(minimum), saddle, stored(stationary & ~minimum & ~saddle))


def status(
    trial: Trial, state: State, decision: Decision, minimum: Array, clearance: Array, after: State
) -> Array:
    """The status to stop with, or `RUNNING`. No boundary ends the next step within `clearance`."""
    assert after.iterate.assessment is not None
    assessment, objective = after.iterate.assessment, trial.linear.objective
    # Far out, a constraint can only hold relative to the size of its terms.
    feasible = jnp.all(trial.values.violations <= trial.problem.tol * (1 + trial.row_sizes))
    horizon = -UNBOUNDED_VALUE if trial.problem.dtype == jnp.float64 else 1e10
    # Short of the horizon, rounding already swamps the small variables, so the step has to tell.
    extent = jnp.max(trial.lengths)
    beyond = (extent > horizon) | ((extent > horizon**NEARLY_OUT) & (clearance > horizon))
    # A positive objective, such as a sum of squares, may go far out and still have a floor.
    far = (beyond & (objective < 0)) | (objective < UNBOUNDED_VALUE)
    falling = decision.moved & (objective < state.merit.objective) & ~assessment.optimal

    # A violation that rounding can explain says nothing of the constraints.
    violated = jnp.where(
        after.merit.residual > trial.residual_noise, Status.INFEASIBLE, Status.STALLED
    )
    near_least_violation = trial.restoring & ~assessment.feasible & (state.error < 1e-3)
    given_up = jnp.where(near_least_violation, violated, Status.STALLED)
    result = jnp.where(after.setbacks.stalls >= MOST_STALLS, given_up, RUNNING)
    result = jnp.where(feasible & far & falling, Status.UNBOUNDED, result)
    found = jnp.where(assessment.optimal, Status.CONVERGED, violated)
    return jnp.where(minimum, found, result)
