"""One pass of Algorithm A of Wächter and Biegler (2006), put together from the parts.

Their loops are flattened: a line-search trial, a second-order correction and a retry of the
factorisation are each a pass, so that no member of a batch waits on another's inner loop. The
start, the step and the success check all share the pass's one evaluation and one factorisation.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core import scales
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.kinks.steering import steering_of
from jaxnlp.solvers.interior_point import restarts, termination
from jaxnlp.solvers.interior_point.active_set import active_set
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial
from jaxnlp.solvers.interior_point.barrier_update import Step
from jaxnlp.solvers.interior_point.direction import Direction, Kind, search_direction
from jaxnlp.solvers.interior_point.inertia_correction import LEAST_DELTA_W
from jaxnlp.solvers.interior_point.line_search import Merit
from jaxnlp.solvers.interior_point.state import Phase, State
from jaxnlp.solvers.interior_point.trial import examine, relaxed, trial_point
from jaxnlp.solvers.interior_point.watchdog import HEAVY_DAMPING, descends, penalty_of

ESCAPE_REACH = 0.1  # the step off a saddle, in lengths: clear of it, and still within the model
INCONSISTENT = 0.9  # a step that leaves this share of θ cannot meet the linearised constraints


def step(problem: FlatProblem, state: State, values: Any, quadratic: Array) -> State:
    """The state after one pass, given the values at the point that it requested."""
    barrier, search, restoring = Barrier(problem), state.search, state.restoration.active
    measuring, searching, final = (
        state.phase == phase for phase in (Phase.MEASURE, Phase.TRIAL, Phase.FINAL)
    )

    # accept or reject the trial point. A quadratic programme's model is exact.
    reached = trial_point(barrier, state)
    trial, memory = examine(barrier, state, reached, values)
    kinks = steering_of(barrier, state, trial)
    trial, penalty = kinks.pulled(trial), state.restoration.penalty(trial.scaling)
    decision = search.judge(state.point, trial, Merit.of(barrier, trial), penalty)
    passes = kinks.judged(trial, decision).passes | (quadratic & state.barrier.free)
    if state.watchdog is not None:
        strict = state.watchdog.strict & ~restoring
        passes = jnp.where(strict, descends(search, trial, decision), passes)
    accepted = decision.finite & ((searching & passes) | (state.phase <= Phase.ESCAPE))
    moved = accepted & (state.phase >= Phase.ESCAPE)

    # check it for convergence.
    assessment, is_kkt, duals = kinks.check(trial)
    least_violation = termination.is_least_violation(barrier, trial, state.restoration.theta)
    stationary = accepted & ~measuring & (is_kkt | (least_violation & ~assessment.feasible))
    true = kinks.true(trial).linear
    violation = jnp.sqrt(jnp.sum(scales.violations(problem, true) ** 2))
    report = state.report._replace(value=true.objective, violation=violation, assessment=assessment)

    # update the barrier parameter, and the scaling.
    least_mu = kinks.least(state.barrier.least(barrier, trial, is_kkt))
    arrived, idle = _updated(barrier, state, trial, moved, moved & decision.tiny, least_mu)
    relaxation = select(accepted, arrived.barrier.relaxation, state.barrier.relaxation * ~restoring)
    trial = trial._replace(mu=arrived.barrier.mu, scaling=arrived.scaling)
    trial = relaxed(barrier, trial, relaxation)

    # compute the search direction.
    at_saddle, correct = state.termination.at_saddle, searching & ~accepted & decision.correctable
    ending = final | (stationary & is_kkt & ~at_saddle)
    active = active_set(barrier, trial, state.point, state.point.duals + search.step.duals, final)
    kind = Kind(correct, measuring, at_saddle, ending, *active, quadratic=quadratic)
    aimed, least_free = kinks.aimed(trial), least_mu * ~kinks.rounded
    arrived, direction = _directed(barrier, arrived, aimed, kind, least_free)
    trial = trial._replace(mu=arrived.barrier.mu)
    ended, minimum, undecided = _second_order(arrived, stationary, direction)
    final_steps = state.final_steps.after(final)
    rough = ending & final_steps.go_on(problem, trial, assessment.optimal, direction)

    # set out from the new iterate, or else go on with the search.
    reference, lowest = trial.reference.lowered(problem, true, moved & assessment.feasible)
    left = search._replace(filter=select(moved, decision.filter, search.filter))
    arrived = arrived._replace(
        point=trial.point._replace(duals=duals),
        search=left.along(barrier, trial, direction, moved).afresh(trial.mu != state.barrier.mu),
        termination=ended._replace(stalls=jnp.where(lowest, 0, ended.stalls + idle)),
        memory=memory,
        report=report._replace(iterations=report.iterations + (moved | final)),
    )
    escape = at_saddle & direction.correct_inertia
    arrived, inconsistent = _set_out(problem, arrived, direction, escape, minimum, undecided)
    retried = search.retried(barrier, trial, reached.slack, correct, direction)
    # The current point stays the barrier's until the final steps have ended well.
    onward = jax.tree.map(lambda a, b, c: a + b - c, trial.point, direction.step, state.point)
    retried = select(final, search._replace(step=onward), retried)
    accepted = jnp.where(final, assessment.optimal & ~rough, accepted)
    stayed = state._replace(search=retried, barrier=state.barrier.after_rejection())
    first = state.start._replace(x=jnp.where(lowest, trial.point.x, state.start.x))
    after = select(accepted, arrived, stayed)._replace(
        final_steps=final_steps, push=0 * state.push, reference=reference, start=first
    )

    # restore feasibility, or start afresh in some other way.
    stuck = (~accepted & retried.is_exhausted(trial.scaling.lengths)) | after.inertia.failed
    # The last trial of a failed search is near, and may be all that shows the curvature.
    after = after._replace(memory=select(stuck & decision.finite, memory, after.memory))
    after = restarts.recover(barrier, after, trial, moved, stuck, accepted & inconsistent, least_mu)
    # A barrier can lift the iterates out of the valley in which a feasible one lay.
    worse = minimum & is_kkt & ~assessment.optimal
    doubtful = minimum & is_kkt & termination.rests_on_flat_row(barrier, trial)
    go_back = (worse | doubtful) & ~state.start.returned
    first = after.start._replace(x=jnp.where(doubtful & ~worse, trial.point.x, after.start.x))
    after = after._replace(start=first)
    status = _status(after, trial, (final | minimum) & (worse | ~rough) & ~go_back)
    # Multipliers that have run away stall the steps, even beside a solution.
    go_back |= (status == Status.STALLED) & after.barrier.strained & ~state.start.returned
    falling = moved & (trial.linear.objective < search.merit.objective) & ~assessment.optimal
    unbounded = falling & termination.is_unbounded(barrier, trial, direction)
    report = report._replace(status=jnp.where(unbounded, Status.UNBOUNDED, status))
    after = restarts.begin(
        barrier, state, after, trial, direction, report, decision.finite, go_back
    )
    after = kinks.after(after, trial, direction, accepted)
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)


def _updated(
    barrier: Barrier, state: State, trial: Trial, moved: Array, tiny: Array, least_mu: Array
) -> tuple[State, Array]:
    """With the μ, the shifts and the scaling for a step from the trial; and if it led nowhere."""
    search, watchdog, restoring = state.search, state.watchdog, state.restoration.active
    allowed = jnp.where(search.backtracks == 0, search.alpha, 1)
    taken = Step(moved, tiny, allowed, -search.alpha * search.slope, -search.slope)
    update, progressed = state.barrier.after(barrier, trial, taken, least_mu, restoring)
    shifts = state.inertia.after_search(search.backtracks, search.size(trial.scaling.lengths))
    shifts = select(moved, shifts, state.inertia)
    if watchdog is not None:
        update = update._replace(relaxation=update.relaxation * ~watchdog.spent)
        shifts = shifts._replace(damping=jnp.where(watchdog.spent, HEAVY_DAMPING, shifts.damping))
        sizes = penalty_of(trial), trial.scaling.objective, update.error < state.barrier.error / 2
        watched = watchdog.after(trial.linear.objective, trial.theta, *sizes)
        watchdog = select(moved & ~restoring, watched, watchdog)
    wanted = trial.scaling.measured(trial.linear, trial.scale, trial.reference)
    scaling = select(moved & ~restoring, trial.scaling.towards(wanted), trial.scaling)
    following = state._replace(scaling=scaling, barrier=update, inertia=shifts, watchdog=watchdog)
    return following, tiny & ~progressed


def _directed(
    barrier: Barrier, state: State, trial: Trial, kind: Kind, least_mu: Array
) -> tuple[State, Direction]:
    """The direction. A plain Newton step may choose its own μ, if `least_mu` is positive."""
    free = state.barrier.may_be_free(barrier, trial, kind.quadratic)
    if free is None:
        return state, search_direction(barrier, trial, state.restoration, state.inertia, kind)
    special = kind.correction | kind.fit | kind.escape | kind.final | state.restoration.active
    free &= state.inertia.slight & ~special & (least_mu > 0)
    lowest = state.barrier.least_free(trial, least_mu, kind.quadratic)
    free &= lowest <= jnp.maximum(trial.mu, least_mu)
    kind = kind._replace(least_mu=jnp.where(free, lowest, 0))
    direction = search_direction(barrier, trial, state.restoration, state.inertia, kind)
    free &= direction.correct_inertia
    update = state.barrier._replace(mu=jnp.where(free, direction.mu, trial.mu), free=free)
    return state._replace(barrier=update), direction


def _second_order(
    state: State, stationary: Array, direction: Direction
) -> tuple[termination.Termination, Array, Array]:
    """What the factorisation tells of a stationary point."""
    # The first Hessian of a restoration has no multipliers, and so none of the rows' curvature.
    unshifted = state.inertia.slight & ~(state.restoration.active & (state.phase == Phase.RESET))
    tested = (state.phase == Phase.REFACTOR) & (state.inertia.delta_w >= 0.99 * LEAST_DELTA_W)
    return state.termination.second_order(stationary, direction.correct_inertia, unshifted, tested)


def _status(state: State, trial: Trial, finished: Array) -> Array:
    if state.watchdog is not None:
        finished |= state.watchdog.spent & state.report.assessment.feasible
    # A violation that rounding can explain says nothing of the constraints.
    violated = state.search.merit.theta > trial.theta_noise
    error = jnp.where(state.restoration.active, state.barrier.error, jnp.inf)
    return state.termination.status(state.report.assessment, finished, violated, error)


def _set_out(
    problem: FlatProblem,
    state: State,
    direction: Direction,
    escape: Array,
    minimum: Array,
    undecided: Array,
) -> tuple[State, Array]:
    """Take the direction, or ask for another factorisation. Also say if the rows conflict."""
    good, used, search = direction.correct_inertia, state.inertia, state.search
    ordinary = good & ~state.restoration.active & ~escape & ~minimum & ~undecided
    blocked = (direction.infeasibility > INCONSISTENT) & (search.merit.theta > problem.tol)
    blocked &= ordinary
    refactor = ~good | undecided | (blocked & ~used.tightest)

    inertia = used.after_factor(good, direction.dominant, direction.curvature)
    delta_w = jnp.where(escape | (good & refactor), used.delta_w, inertia.delta_w)
    inertia = inertia._replace(delta_w=delta_w)
    inertia = select(ordinary, inertia.after_step(direction.infeasibility), inertia)
    inertia = select(undecided, inertia.for_curvature_test(), inertia)

    clear = jnp.fmin(search.alpha / 2, ESCAPE_REACH / direction.size)
    search = search.with_lengths(escape, clear, 0).afresh(escape).with_lengths(minimum, 1, 1)
    phase = jnp.where(escape, Phase.ESCAPE, jnp.where(minimum, Phase.FINAL, Phase.TRIAL))
    phase, search = jnp.where(refactor, Phase.REFACTOR, phase), search.with_lengths(refactor, 0, 0)
    return state._replace(phase=phase, search=search, inertia=inertia), blocked & used.tightest
