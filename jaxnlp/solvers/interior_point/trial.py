"""The point that a pass evaluates, and what its values show."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import scales
from jaxnlp.core.hessians import Request
from jaxnlp.core.scales import Curvature, Reference
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part, over
from jaxnlp.solvers.interior_point.barrier import Barrier, Point, Trial
from jaxnlp.solvers.interior_point.state import Phase, State

SLACK_RESET = 0.5  # a slack takes its inequality's value if that is at least this share of it
DUAL_SPREAD = 1e10  # κ_Σ of Wächter and Biegler's (2006) (16): how far gap · dual may stray from μ
KEPT_LENGTH = 1e-4  # as a share of the first: rows keep their scale, so lengths must not vanish


def trial_point(barrier: Barrier, state: State) -> Point:
    """The point that the search asks for, inside its bounds."""
    point, scaling, mu = state.point, state.scaling, state.barrier.mu
    x, slack, duals = state.search.reach(barrier, point)
    if barrier.projects:
        projected = barrier.project(point.x, x, mu / scaling.objective)
        x = jnp.where((state.phase == Phase.TRIAL) | (state.phase == Phase.ESCAPE), projected, x)
    x = barrier.clear(x, state.push * scaling.lengths)
    slack = jnp.where(barrier.is_ineq, jnp.maximum(slack, state.push * scaling.rows), 0)
    duals = jnp.where(state.phase == Phase.RESET, 0, duals)
    return Point(jnp.where(state.phase == Phase.MEASURE, point.x, x), slack, duals)


def request(state: State, point: Point) -> Request:
    """What is wanted of the functions at a trial point."""
    weight = (~state.restoration.active).astype(point.x.dtype)
    return Request(point.x, weight, point.y, state.scaling.lengths, state.memory)


def examine(barrier: Barrier, state: State, point: Point, values: Any) -> tuple[Trial, Any]:
    """The trial, and the Hessian model's memory should it be accepted. A start sets the scaling."""
    problem, starting, measuring = barrier.problem, state.starting, state.phase == Phase.MEASURE
    linear, hessian, memory = problem.algebra.hessian.update(problem, request(state, point), values)
    # Infinite curvature, as of x^1.5 at a bound, is left to the barrier and the line search.
    hessian = hessian.with_entries(finite_part(hessian.entries))
    if len(barrier.signs) == 2:
        hessian = hessian.masked(barrier.free, barrier.free)

    curvature, travelled = Curvature.of(hessian, point.x), jnp.abs(point.x - state.reference.x)
    # A variable that only its rows feel has no other length than their residuals, which vanish.
    first = state.reference.scale
    travelled = jnp.maximum(travelled, (first.slopes == 0) * KEPT_LENGTH * first.lengths)
    travelled = jnp.where(starting, 0, jnp.maximum(state.scaling.travelled, travelled))
    scale = scales.scale_at(problem, linear, travelled, curvature)
    # The scale is measured again once the start is off its bounds, where slopes may be infinite.
    reference = select(starting, Reference.at(problem, linear, scale), state.reference)
    reference = reference._replace(
        ceiling=jnp.where(measuring, reference.ceiling, state.reference.ceiling)
    )
    scaling = state.scaling._replace(lengths=scale.lengths, travelled=travelled)
    scaling = select(starting, scaling.measured(linear, scale, reference), scaling)

    constraints, final, start = linear.constraints, state.phase == Phase.FINAL, state.start
    mu = jnp.where(starting, start.mu(problem.tol) * scaling.objective, state.barrier.mu)
    slack = jnp.where(starting, start.slacks(barrier, constraints, scaling, measuring), point.slack)
    slack = jnp.where(constraints > SLACK_RESET * slack, constraints, slack)
    slack = jnp.where(final, jnp.maximum(constraints, barrier.tiny), slack)
    point = point._replace(slack=jnp.where(barrier.is_ineq, slack, 0))
    point = state.restoration.completed(barrier, point, constraints, scaling, mu)
    gaps = barrier.gaps(point)
    central, spread = over(mu, gaps), jnp.where(state.phase == Phase.RESET, 1, 1 / DUAL_SPREAD)
    least = jnp.where(starting, start.least_duals(barrier, scaling, central), spread * central)
    clipped = jnp.clip(point.duals, least, DUAL_SPREAD * central)
    duals = jnp.where(barrier.present & ~measuring & ~final, clipped, point.duals)
    point = point._replace(duals=duals)

    restoring = state.restoration.active
    gradient = jnp.where(restoring | ~barrier.free, 0, linear.gradient)
    dual_residual = gradient - linear.jacobian.transpose_dot(point.y) - barrier.force(duals)
    slopes = gradient, jnp.where(barrier.free, dual_residual, 0)
    rows = constraints, scales.row_rounding(linear, scale, reference.scale)
    trial = Trial(
        point, gaps, mu, linear, hessian, curvature, scale, reference, scaling, *slopes, *rows
    )
    return relaxed(barrier, trial, jnp.where(restoring, 0, state.barrier.relaxation)), memory


def relaxed(barrier: Barrier, trial: Trial, relaxation: Array) -> Trial:
    """With the residuals that the rows have beyond this scaled relaxation."""
    # A row that has lost its slope would otherwise give way by a great distance.
    rows = jnp.minimum(trial.scaling.rows, trial.scale.rows)
    room = jnp.where(relaxation > 0, relaxation * rows + trial.row_noise / 2, 0)
    residual = trial.linear.constraints - trial.point.slack
    # A row that holds, and that no free variable can change, needs no interior.
    holds = scales.violations(barrier.problem, trial.linear) <= trial.row_noise
    constant = holds & (trial.scale.rows == 0)
    return trial._replace(
        residual=jnp.where(constant, 0, residual - jnp.clip(residual, -room, room))
    )
