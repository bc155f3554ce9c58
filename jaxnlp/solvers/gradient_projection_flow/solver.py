"""The flow's main loop: which step to take, whether to keep it, and how long to make the next."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core import kkt
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part, max_norm
from jaxnlp.linalg.projection import project_by_rows, project_directly
from jaxnlp.solvers.common.nudge import nudge
from jaxnlp.solvers.common.options import check_choice, check_integer, check_range
from jaxnlp.solvers.gradient_projection_flow import feasible_start
from jaxnlp.solvers.gradient_projection_flow.manifold import (
    Metric,
    Site,
    chart_at,
    euclidean_metric,
    misses,
    site_at,
    site_of,
    updated_axes,
)
from jaxnlp.solvers.gradient_projection_flow.steps import STAGES, correct, merson_step

PROJECTORS = {"direct": project_directly, "rows": project_by_rows}
FIRST_MOVE, LONGEST_MOVE = 0.1, 2.0  # of the size of x
SAFETY, MOST_GROWTH, MOST_SHRINKAGE = 0.8, 3.0, 0.2  # of the step, from one to the next
REACH = 3  # a constraint within this many steps' travel is near
CORRECTION_SHARE = 0.25  # of a step: a longer correction may land on another sheet of the manifold
VALUE_ULPS = 16
LEAST_ADAPTED_STEP = 1e-4  # in a metric that fits the curvature, the step is about 1
RESTART_STEPS = 10  # Euclidean steps before a dropped metric is adapted afresh
PATIENCE = 60  # passes without progress
METRIC_PATIENCE = 20  # of them, before the blame falls on an adapted metric


class Pace(NamedTuple):
    """The step Δt, and the distance within which a constraint is near."""

    time: Array
    reach: Array


class Record(NamedTuple):
    """The least objective and stationarity on the manifold, and the passes since either fell."""

    objective: Array
    stationarity: Array
    idle: Array


class FlowState(NamedTuple):
    site: Site
    multipliers: Array  # of every row, with either sign
    checked: Multipliers  # as the shared check completed them
    assessment: kkt.Assessment
    reference: kkt.Reference
    seeker: feasible_start.Seeker
    metric: Metric
    pace: Pace
    record: Record
    curvature: Array  # the largest that a step has met, of the objective and the weighted rows
    iterations: Array
    flow_steps: Array
    evaluations: Array


class Trial(NamedTuple):
    """A point that one pass proposes, before the shared check has seen it."""

    site: Site
    multipliers: Array
    acceptable: Array
    seeker: feasible_start.Seeker
    metric: Metric
    curvature: Array
    paces: tuple[Pace, Pace]  # if it is accepted, and if not
    evaluations: Array


@dataclass(frozen=True, kw_only=True)
class GradientProjectionFlow(Solver):
    """Tanabe's method: follow the projected gradient along the constraints, staying feasible.

    After a search for a feasible point, if the start is not one, every iterate is feasible to
    `tol` and the objective never rises by more than rounding. The shared check grants success.

    Args:
        tol: the tolerance; by default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: the most accepted steps.
        projection: "direct" factorises the Jacobian. "rows" iterates over its rows (Theorem 13),
            which needs no factorisation but is slow where constraints are nearly parallel.
        initial_step: the first Δt. By default, one that moves x by a tenth of its size.
        accuracy: the error allowed in a step, over its length; below 0.1. A smaller one keeps
            closer to the exact trajectory.
        adapt_after: the steps along the paper's flow, after which a quasi-Newton metric takes
            away its stiffness. With None it is the paper's flow throughout.
    """

    max_iterations: int = 2000
    projection: Literal["direct", "rows"] = "direct"
    initial_step: float | None = None
    accuracy: float = 0.01
    adapt_after: int | None = 100

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self, "projection", PROJECTORS)
        check_range(self, "initial_step", 0, optional=True)
        check_range(self, "accuracy", 0, 0.1)
        if self.adapt_after is not None:
            check_integer(self, "adapt_after", 1)

    def traits(self) -> Traits:
        return Traits(passes_per_iteration=PATIENCE)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> FlowState:
        point = problem.algebra.linearize(problem.functions, x0)
        site, reference = site_of(problem, point), kkt.Reference.at(problem, point)
        given = multipliers or problem.zero_multipliers()
        checked = kkt.complete_multipliers(problem, point, Multipliers(given.eq, given.ineq))
        assessment = kkt.check(problem, point, checked, reference)
        zero, count = jnp.zeros((), problem.dtype), jnp.int32(0)
        return FlowState(
            site=site,
            multipliers=jnp.zeros_like(site.rows),
            checked=checked,
            assessment=assessment,
            reference=reference,
            seeker=feasible_start.new_seeker(
                jnp.maximum(reference.scale.rows, jnp.abs(point.constraints))
            ),
            metric=euclidean_metric(x0),
            pace=_first_pace(site, self.initial_step),
            record=Record(zero + jnp.inf, zero + jnp.inf, count),
            curvature=zero,
            iterations=count,
            flow_steps=count,
            evaluations=count + 1,
        )

    def step(self, problem: FlatProblem, state: FlowState) -> FlowState:
        flowing = state.assessment.feasible & state.site.finite
        trial = lax.cond(
            flowing, lambda: self._follow(problem, state), lambda: self._seek(problem, state)
        )
        eq, ineq = jnp.split(trial.multipliers[: state.reference.scale.rows.size], [problem.num_eq])
        assessment, _, checked = kkt.assess(
            problem, trial.site.x, Multipliers(eq, ineq), state.reference
        )
        accepted = trial.acceptable & (assessment.feasible | ~flowing)
        moved = state._replace(
            site=trial.site,
            multipliers=trial.multipliers,
            checked=checked,
            assessment=assessment,
            metric=trial.metric,
            curvature=jnp.maximum(state.curvature, trial.curvature),
            iterations=state.iterations + 1,
            flow_steps=state.flow_steps + flowing,
        )
        state = select(accepted, moved, state)._replace(
            seeker=trial.seeker,
            pace=select(accepted, *trial.paces),
            evaluations=state.evaluations + trial.evaluations,
        )
        return self._review_metric(_keep_record(state, flowing, accepted))

    def report(self, problem: FlatProblem, state: FlowState) -> Iterate:
        site = state.site
        feasible, exhausted = state.assessment.feasible, state.seeker.exhausted
        status = jnp.where(state.record.idle > PATIENCE, Status.STALLED, RUNNING)
        undefined = ~site.finite & (exhausted | (status == Status.STALLED))
        status = jnp.where(undefined, Status.NOT_FINITE, status)
        status = jnp.where(exhausted & ~feasible & site.rows_finite, Status.INFEASIBLE, status)
        violation = jnp.linalg.norm(misses(problem, site.rows))
        return Iterate(
            x=site.x,
            multipliers=state.checked,
            value=jnp.where(
                jnp.isfinite(site.objective) | (violation == 0), site.objective, jnp.inf
            ),
            violation=violation,
            status=jnp.where(state.assessment.optimal, Status.CONVERGED, status),
            iterations=state.iterations,
            evaluations=state.evaluations,
            assessment=state.assessment,
        )

    def _follow(self, problem: FlatProblem, state: FlowState) -> Trial:
        """A step along the flow, corrected, and judged by its error and by its objective."""
        site, metric, project = state.site, state.metric, PROJECTORS[self.projection]
        size = _size(site)
        time, reach = state.pace
        chart = chart_at(problem, site, metric, state.multipliers, reach)
        step = merson_step(problem, project, chart, site, time, LONGEST_MOVE * size)

        length = jnp.linalg.norm(step.move)
        error = jnp.where(length == 0, 0, step.error / (self.accuracy * length))
        travel = jnp.linalg.norm(step.site.x - site.x)
        growth = jnp.clip(SAFETY * error**-0.25, MOST_SHRINKAGE, MOST_GROWTH)
        growth = jnp.where(jnp.isnan(error), MOST_SHRINKAGE, growth)
        onward = Pace(step.time * growth, REACH * growth * travel)
        retry = Pace(step.time * jnp.minimum(growth, 0.5), jnp.maximum(reach, travel))

        end = correct(
            problem, project, step.site, metric, state.multipliers, onward.reach, error <= 1
        )
        multipliers = end.field.multipliers
        correction = jnp.linalg.norm(end.site.x - step.site.x)
        slight = jnp.linalg.norm(end.move) <= CORRECTION_SHARE * length
        slight |= correction <= problem.tol**0.5 * size
        lower = _is_no_higher(problem, state, end.site, multipliers)
        acceptable = (error <= 1) & slight & lower & end.site.finite

        move = step.move[: problem.size] + end.move
        change = (end.site.gradient - site.gradient) - multipliers @ (
            end.site.jacobian - site.jacobian
        )
        axes = jnp.where(metric.adapted, updated_axes(metric.axes, move, change), metric.axes)
        metric = Metric(axes, metric.adapted, jnp.sum(end.field.velocity**2))
        evaluations = STAGES + end.evaluations
        curvature = finite_part(jnp.linalg.norm(change) / jnp.linalg.norm(end.site.x - site.x))
        paces = (onward, retry)
        return Trial(
            end.site, multipliers, acceptable, state.seeker, metric, curvature, paces, evaluations
        )

    def _seek(self, problem: FlatProblem, state: FlowState) -> Trial:
        """A step towards a feasible point, or off a start whose derivatives are not finite."""
        site = state.site
        x, is_kick = feasible_start.propose(problem, state.seeker, site)
        aside = nudge(problem, site.x, float(jnp.finfo(problem.dtype).eps) ** 0.5)
        seeking = site.rows_finite & ~(state.assessment.feasible & jnp.isfinite(site.objective))
        trial = site_at(problem, jnp.where(seeking, x, aside))
        seeker, better = feasible_start.judge(problem, state.seeker, site, trial, is_kick & seeking)
        mended = jnp.where(site.rows_finite, trial.finite, trial.rows_finite)
        better = jnp.where(seeking, better & ~seeker.exhausted, mended)
        paces = (_first_pace(trial, self.initial_step), state.pace)
        return Trial(
            trial,
            state.multipliers,
            better,
            seeker,
            state.metric,
            state.curvature,
            paces,
            jnp.int32(1),
        )

    def _review_metric(self, state: FlowState) -> FlowState:
        """Begin to adapt the metric when that is due, and drop one that has gone wrong."""
        if self.adapt_after is None:
            return state
        metric, time = state.metric, state.pace.time
        # It begins as the multiple of the Euclidean metric in which the present step is 1.
        adapted = state._replace(
            metric=Metric(jnp.sqrt(time) * metric.axes, jnp.asarray(True), time * metric.rate),
            pace=state.pace._replace(time=jnp.ones_like(time)),
        )
        dropped = state._replace(
            metric=euclidean_metric(state.site.x),
            pace=_first_pace(state.site, None),
            flow_steps=jnp.int32(self.adapt_after - RESTART_STEPS),
        )
        due = ~metric.adapted & (state.flow_steps >= self.adapt_after)
        failed = (time < LEAST_ADAPTED_STEP) | (state.record.idle == METRIC_PATIENCE)
        return select(due, adapted, select(metric.adapted & failed, dropped, state))


def _first_pace(site: Site, initial_step: float | None) -> Pace:
    size, speed = _size(site), jnp.linalg.norm(site.gradient)
    time = jnp.where(speed > 0, FIRST_MOVE * size / speed, 1)
    time = time if initial_step is None else jnp.full_like(time, initial_step)
    return Pace(time, REACH * jnp.minimum(time * speed, size))


def _size(site: Site) -> Array:
    return jnp.maximum(max_norm(site.x), 1)


def _is_no_higher(problem: FlatProblem, state: FlowState, end: Site, multipliers: Array) -> Array:
    """Whether f has risen by no more than rounding, and what x missed of V(G), can explain."""
    site, ulps = state.site, VALUE_ULPS * float(jnp.finfo(problem.dtype).eps)
    terms = jnp.abs(site.objective) + jnp.abs(site.gradient) @ jnp.abs(site.x)
    terms += jnp.minimum(jnp.max(state.reference.scale.slopes), 1)
    off = jnp.abs(multipliers) @ (jnp.abs(misses(problem, site.rows)) + site.noise)
    noise = ulps * terms + off
    # Terms of second order may cancel, and leave much more error. Then the slopes are believed.
    by_slopes = (site.gradient + end.gradient) @ (end.x - site.x) / 2
    hidden = jnp.where(by_slopes <= noise, ulps * state.curvature * (site.x @ site.x), 0)
    return end.objective - site.objective <= noise + hidden


def _keep_record(state: FlowState, flowing: Array, accepted: Array) -> FlowState:
    record, objective = state.record, state.site.objective
    stationarity = state.assessment.residuals.stationarity
    improved = ~flowing | (objective < record.objective) | (stationarity < record.stationarity)
    record = Record(
        jnp.where(flowing, jnp.minimum(objective, record.objective), jnp.inf),
        jnp.where(flowing, jnp.minimum(stationarity, record.stationarity), jnp.inf),
        jnp.where(accepted & improved, 0, record.idle + 1),
    )
    return state._replace(record=record)
