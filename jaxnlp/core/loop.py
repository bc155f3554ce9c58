"""The one driver: the loop, the budget, the best point and the verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp._jax import fusion
from jaxnlp.core import kkt
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers, Residuals, Stats
from jaxnlp.core.solver import Solver
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm

UNBOUNDED_VALUE = -1e20
MOST_ITERATIONS = 2**31 - 2  # and passes: the counts are 32-bit


class Point(NamedTuple):
    """An iterate, with what is known of it."""

    x: Array
    value: Array
    violation: Array
    multipliers: Multipliers | None
    stationarity: Array | None
    assessment: kkt.Assessment | None


class Progress(NamedTuple):
    """All that the verdict needs of a run."""

    last: Point
    best: Point
    status: Array
    stats: Stats
    bound: Array | None = None

    @property
    def point(self) -> Point:
        """The point that the status speaks of, or after a failure the best one."""
        keep = (self.status == Status.CONVERGED) | (self.status == Status.UNBOUNDED)
        return select(keep, self.last, self.best)


class Run(NamedTuple):
    """The state of the loop. `reference` is None unless the driver checks every iterate."""

    state: Any
    progress: Progress
    passes: Array
    reference: kkt.Reference | None

    @property
    def running(self) -> Array:
        return self.progress.status == RUNNING

    def ended(self, due: Any, status: Any) -> "Run":
        """With this status, where that is due."""
        code = jnp.where(due, status, self.progress.status).astype(jnp.int32)
        return self._replace(progress=self.progress._replace(status=code))


class Outcome(NamedTuple):
    """A `Solution` of the flat problem."""

    x: Array
    value: Array
    status: Array
    multipliers: Multipliers
    residuals: Residuals
    stats: Stats
    bound: Array | None = None
    kinks: Array | None = None


def solve_flat(
    solver: Solver, problem: FlatProblem, x0: Array, multipliers: Multipliers | None = None
) -> Outcome:
    """Run a solver to its end and judge the result."""
    x0 = problem.clip(x0)
    run = finish(solver, problem, start(solver, problem, solver.init(problem, x0, multipliers)))
    return verdict(solver, problem, x0, run.progress)


def start(solver: Solver, problem: FlatProblem, state: Any) -> Run:
    """Begin a run from a state that `solver.init` made."""
    iterate = solver.report(problem, state)
    checked_here = iterate.status is None
    reference = kkt.reference_at(problem, iterate.x) if checked_here else None
    passes = jnp.zeros((), jnp.int32)
    progress = _observe(solver, problem, state, passes, reference)
    if solver.traits().lazy_start:
        progress = progress._replace(status=jnp.full_like(progress.status, RUNNING))
    return Run(state, progress, passes, reference)


def advance(solver: Solver, problem: FlatProblem, run: Run) -> Run:
    """One call of `solver.step`."""
    return arrive(solver, problem, run, solver.step(problem, run.state))


def arrive(solver: Solver, problem: FlatProblem, run: Run, state: Any) -> Run:
    """The run after the pass that led to this state."""
    passes = run.passes + 1
    progress = _observe(solver, problem, state, passes, run.reference)
    point, best = progress.last, run.progress.best
    best = select(_is_no_worse(problem, point, best), point, best)
    return Run(state, progress._replace(best=best), passes, run.reference)


def finish(solver: Solver, problem: FlatProblem, run: Run) -> Run:
    """Advance until the run stops. Its status is still a claim: see `verdict`."""
    step = lambda run: advance(solver, problem, run)
    return fusion.while_loop(lambda run: run.running, step, run, problem.dtype)


def verdict(
    solver: Solver, problem: FlatProblem, x0: Array, progress: Progress, keep_last: Any = False
) -> Outcome:
    """Grant or refuse success, and choose the point: after a failure the best, or `keep_last`."""
    status, last, best = progress.status, progress.last, progress.best
    judge = judge_of(solver, problem, x0)
    if last.assessment is None:
        # One trace of the check serves both points.
        both = jax.vmap(judge)(jax.tree.map(lambda *pair: jnp.stack(pair), last, best))
        last, best = (jax.tree.map(lambda pair, i=i: pair[i], both) for i in range(2))
    else:
        last, best = judge(last), judge(best)
    assert last.assessment is not None and best.assessment is not None

    # A solver may leave a feasible point for a local minimum of the violation.
    refuted = (status == Status.INFEASIBLE) & best.assessment.feasible
    status = jnp.where(refuted & (best.violation <= problem.tol), Status.STALLED, status)
    claimed = status == Status.CONVERGED
    if solver.traits().own_test:
        last_passes, best_passes = claimed & last.assessment.optimal, jnp.asarray(False)
    else:
        # A solver that gave up at a point which passes has still solved the problem.
        open_to_success = claimed | (status == Status.STALLED) | (status == Status.MAX_ITERATIONS)
        open_to_success |= status == Status.TIME_LIMIT
        passes = lambda point: open_to_success & point.passes(status == Status.STALLED)
        last_passes, best_passes = passes(last.assessment), passes(best.assessment)
    unfinished = keep_last & ~best_passes & (status != Status.NOT_FINITE)
    point = select(last_passes | unfinished | (status == Status.UNBOUNDED), last, best)
    assert point.assessment is not None and point.multipliers is not None

    status = jnp.where(claimed, Status.STALLED, status)
    status = jnp.where(last_passes | best_passes, Status.CONVERGED, status)
    status = jnp.where(jnp.any(problem.lower > problem.upper), Status.INFEASIBLE, status)
    residuals = point.assessment.residuals
    crossing = jnp.max(jnp.maximum(problem.lower - problem.upper, 0))
    residuals = residuals._replace(feasibility=jnp.fmax(crossing, residuals.feasibility))
    answer = (point.x, point.value, status.astype(jnp.int32), point.multipliers, residuals)
    return Outcome(*answer, progress.stats, progress.bound, point.assessment.kinks)


def judge_of(solver: Solver, problem: FlatProblem, x0: Array) -> Callable[[Point], Point]:
    """The function that gives a point its assessment and its full multipliers."""

    def judge(point: Point) -> Point:
        if point.assessment is not None:
            return point._replace(multipliers=_or_zeros(problem, point.multipliers))
        if solver.traits().own_test:
            return _judge_by_value(problem, point)
        start = kkt.reference_at(problem, x0)
        assessment, linear, multipliers = kkt.assess(problem, point.x, point.multipliers, start)
        return point._replace(
            value=linear.objective, multipliers=multipliers, assessment=assessment
        )

    return judge


def _judge_by_value(problem: FlatProblem, point: Point) -> Point:
    """The part of the check that needs no derivative; stationarity is the solver's word."""
    values = problem.evaluate(point.x)
    multipliers = _or_zeros(problem, point.multipliers)
    violation = max_norm(values.violations)
    unknown = jnp.full_like(violation, jnp.nan)
    residuals = Residuals(
        unknown if point.stationarity is None else point.stationarity,
        violation,
        max_norm(multipliers.ineq * values.ineq),
    )
    feasible = (violation <= problem.tol) & jnp.all(problem.clip(point.x) == point.x)
    finite = jnp.isfinite(values.objective) & jnp.all(jnp.isfinite(point.x))
    assessment = kkt.Assessment(residuals, feasible, feasible & finite)
    return point._replace(value=values.objective, multipliers=multipliers, assessment=assessment)


def _or_zeros(problem: FlatProblem, multipliers: Multipliers | None) -> Multipliers:
    pairs = zip(multipliers or Multipliers(), problem.zero_multipliers(), strict=True)
    return Multipliers(*(zero if given is None else given for given, zero in pairs))


def _observe(
    solver: Solver, problem: FlatProblem, state: Any, passes: Array, reference: kkt.Reference | None
) -> Progress:
    """The solver's report, completed, and the status after the stopping rules that all share."""
    iterate = solver.report(problem, state)
    value, violation, status = iterate.value, iterate.violation, iterate.status
    if value is None or violation is None:
        values = problem.evaluate(iterate.x)
        value, violation = values.objective, values.violation
    multipliers, assessment = iterate.multipliers, iterate.assessment
    if status is None:
        assert reference is not None
        assessment, _, multipliers = kkt.assess(problem, iterate.x, multipliers, reference)
        status = jnp.where(assessment.optimal, Status.CONVERGED, RUNNING)
    stats = Stats(
        jnp.asarray(passes if iterate.iterations is None else iterate.iterations, jnp.int32),
        jnp.asarray(passes + 1 if iterate.evaluations is None else iterate.evaluations, jnp.int32),
    )

    most = solver.max_iterations  # The driver may have put a traced value there.
    most = most if isinstance(most, Array) else min(most, MOST_ITERATIONS)
    spent = (stats.iterations >= most) | (passes // solver.traits().passes_per_iteration > most)
    spent |= passes > MOST_ITERATIONS
    status = jnp.where((status == RUNNING) & spent, Status.MAX_ITERATIONS, status)
    unbounded = (value <= UNBOUNDED_VALUE) & (violation <= problem.tol)
    unbounded &= (status != Status.CONVERGED) & (stats.iterations > 0) & (not solver._detects_rays)
    broken = jnp.isnan(value + violation) | (jnp.isinf(value) & (violation <= 0))
    status = jnp.where(unbounded, Status.UNBOUNDED, jnp.where(broken, Status.NOT_FINITE, status))
    point = Point(iterate.x, value, violation, multipliers, iterate.stationarity, assessment)
    bound = None if iterate.bound is None else jnp.asarray(iterate.bound, problem.dtype)
    return Progress(point, point, jnp.asarray(status, jnp.int32), stats, bound)


def _is_no_worse(problem: FlatProblem, point: Point, best: Point) -> Array:
    """Feasible beats infeasible; then the lower objective, or the lower violation, wins."""
    miss, best_miss = (jnp.maximum(p.violation, problem.tol) for p in (point, best))
    return (miss < best_miss) | ((miss == best_miss) & (point.value <= best.value))
