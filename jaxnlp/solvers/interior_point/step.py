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
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.kinks.steering import steering_of
from jaxnlp.solvers.interior_point import start, termination
from jaxnlp.solvers.interior_point.active_set import active_set
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial
from jaxnlp.solvers.interior_point.barrier_update import MU_DECREASE, Step
from jaxnlp.solvers.interior_point.direction import Direction, Kind, search_direction
from jaxnlp.solvers.interior_point.inertia_correction import LEAST_DELTA_W, InertiaCorrection
from jaxnlp.solvers.interior_point.line_search import THETA_MAX, THETA_MIN, Merit
from jaxnlp.solvers.interior_point.state import Phase, Report, State
from jaxnlp.solvers.interior_point.trial import examine, relaxed, trial_point
from jaxnlp.solvers.interior_point.watchdog import HEAVY_DAMPING, descends, penalty_of

ESCAPE_REACH = 0.1  # the step off a saddle, in lengths: clear of it, and still within the model
INCONSISTENT = 0.9  # a step that leaves this share of θ cannot meet the linearised constraints
MOST_SHORT_STEPS = 8  # about as many as IPOPT lets pass before its watchdog starts


def step(problem: FlatProblem, state: State, values: Any, quadratic: Array) -> State:
    """The state after one pass, given the values at the point that it requested."""
    barrier, search, watchdog = Barrier(problem), state.search, state.watchdog
    phase, restoring = state.phase, state.restoration.active
    measuring, searching, final = (phase == p for p in (Phase.MEASURE, Phase.TRIAL, Phase.FINAL))

    # accept or reject the trial point.
    reached = trial_point(barrier, state)
    trial, memory = examine(barrier, state, reached, values)
    kinks = steering_of(barrier, state, trial)
    trial, penalty = kinks.pulled(trial), state.restoration.penalty(trial.scaling)
    decision = search.judge(state.point, trial, Merit.of(barrier, trial), penalty)
    # A quadratic programme's model is exact.
    passes = kinks.judged(trial, decision).passes | (quadratic & state.barrier.free)
    if watchdog is not None:
        passes = jnp.where(watchdog.strict & ~restoring, descends(search, trial, decision), passes)
    accepted = decision.finite & ((searching & passes) | (phase <= Phase.ESCAPE))
    moved = accepted & (phase >= Phase.ESCAPE)

    # check it for convergence.
    assessment, is_kkt, duals = kinks.check(trial)
    least_violation = termination.is_least_violation(barrier, trial, state.restoration.theta)
    stationary = accepted & ~measuring & (is_kkt | (least_violation & ~assessment.feasible))

    # update the barrier parameter, and the scaling.
    allowed, tiny = jnp.where(search.backtracks == 0, search.alpha, 1), moved & decision.tiny
    taken = Step(moved, tiny, allowed, -search.alpha * search.slope, -search.slope)
    least_mu = kinks.least(state.barrier.least(barrier, trial, is_kkt))
    update, progressed = state.barrier.after(barrier, trial, taken, least_mu, restoring)
    used = state.inertia.after_search(search.backtracks, search.size(trial.scaling.lengths))
    used = select(moved, used, state.inertia)
    if watchdog is not None:
        update = update._replace(relaxation=update.relaxation * ~watchdog.spent)
        used = used._replace(damping=jnp.where(watchdog.spent, HEAVY_DAMPING, used.damping))
        sizes = penalty_of(trial), trial.scaling.objective, update.error < state.barrier.error / 2
        watched = watchdog.after(trial.linear.objective, trial.theta, *sizes)
        watchdog = select(moved & ~restoring, watched, watchdog)
    scaling = trial.scaling.towards(
        trial.scaling.measured(trial.linear, trial.scale, trial.reference)
    )
    scaling = select(moved & ~restoring, scaling, trial.scaling)
    relaxation = jnp.where(accepted, update.relaxation, state.barrier.relaxation * ~restoring)
    trial = relaxed(barrier, trial._replace(mu=update.mu, scaling=scaling), relaxation)

    # compute the search direction.
    at_saddle, correct = state.termination.at_saddle, searching & ~accepted & decision.correctable
    ending = final | (stationary & is_kkt & ~at_saddle)
    active = active_set(barrier, trial, state.point, state.point.duals + search.step.duals, final)
    kind = Kind(correct, measuring, at_saddle, ending, *active, quadratic=quadratic)
    if (free := update.may_be_free(barrier, trial, quadratic)) is not None:
        free &= used.slight & ~(
            restoring | correct | measuring | at_saddle | ending | kinks.rounded
        )
        kind = kind._replace(least_mu=free * least_mu)
    direction = search_direction(barrier, kinks.aimed(trial), state.restoration, used, kind)
    if free is not None:
        free &= direction.correct_inertia
        update = update._replace(mu=jnp.where(free, direction.mu, update.mu), free=free)
    trial, new_problem = trial._replace(mu=update.mu), update.mu != state.barrier.mu
    # The first Hessian of a restoration has no multipliers, and so none of the rows' curvature.
    unshifted = used.slight & ~(restoring & (phase == Phase.RESET))
    tested = (phase == Phase.REFACTOR) & (used.delta_w >= 0.99 * LEAST_DELTA_W)
    found = state.termination.second_order(stationary, direction.correct_inertia, unshifted, tested)
    ended, minimum, undecided = found
    final_steps = state.final_steps.after(final)
    rough = ending & final_steps.go_on(problem, trial, assessment.optimal, direction)

    # set out from the new iterate, or else go on with the search.
    true = kinks.true(trial).linear
    violation = jnp.sqrt(jnp.sum(scales.violations(problem, true) ** 2))
    report = state.report._replace(value=true.objective, violation=violation, assessment=assessment)
    left = search._replace(filter=select(moved, decision.filter, search.filter))
    arrived = state._replace(
        point=trial.point._replace(duals=duals),
        scaling=scaling,
        barrier=update,
        search=left.along(barrier, trial, direction, moved).afresh(new_problem),
        inertia=used,
        termination=ended._replace(stalls=ended.stalls + (tiny & ~progressed)),
        watchdog=watchdog,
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
    trusted = state.barrier.trusted & ~state.barrier.free
    rejected = state.barrier._replace(free=jnp.asarray(False), trusted=trusted)
    after = select(accepted, arrived, state._replace(search=retried, barrier=rejected))
    reference, lowest = trial.reference.lowered(problem, true, moved & assessment.feasible)
    first = state.start._replace(x=jnp.where(lowest, trial.point.x, state.start.x))
    after = after._replace(
        final_steps=final_steps, push=0 * state.push, reference=reference, start=first
    )

    # restore feasibility, or start afresh in some other way.
    stuck = (~accepted & retried.is_exhausted(scaling.lengths)) | after.inertia.failed
    # The last trial of a failed search is near, and may be all that shows the curvature.
    after = after._replace(memory=select(stuck & decision.finite, memory, after.memory))
    after = _recover(barrier, after, trial, moved, stuck, accepted & inconsistent, least_mu)

    # A barrier can lift the iterates out of the valley in which a feasible one lay.
    worse = minimum & is_kkt & ~assessment.optimal
    go_back = worse & ~state.start.returned
    finished = (final | minimum) & (worse | ~rough) & ~go_back
    if after.watchdog is not None:
        finished |= after.watchdog.spent & after.report.assessment.feasible
    # A violation that rounding can explain says nothing of the constraints.
    violated = after.search.merit.theta > trial.theta_noise
    error = jnp.where(after.restoration.active, after.barrier.error, jnp.inf)
    status = after.termination.status(after.report.assessment, finished, violated, error)
    falling = moved & (trial.linear.objective < search.merit.objective) & ~assessment.optimal
    unbounded = falling & termination.is_unbounded(barrier, trial, direction)
    report = report._replace(status=jnp.where(unbounded, Status.UNBOUNDED, status))
    after = _begin(barrier, state, after, trial, direction, report, decision.finite, go_back)
    after = kinks.after(after, trial, direction, accepted)
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)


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


def _recover(
    barrier: Barrier,
    state: State,
    trial: Trial,
    moved: Array,
    stuck: Array,
    inconsistent: Array,
    least_mu: Array,
) -> State:
    """Begin or end restoration. At a feasible point, a failed search is tried with damping."""
    search, restoration, mu = state.search, state.restoration, state.barrier.mu
    theta, feasible = search.merit.theta, state.report.assessment.feasible
    infeasible = theta > trial.theta_noise + jnp.where(feasible, THETA_MIN, 0)
    # Multipliers whose rounding hides the objective would never come down by themselves. Away
    # from the constraints, they are also the sign that these cannot be met nearby.
    runaway = moved & ~restoration.active & (barrier.eps * trial.largest_multiplier > 1)
    hindered = stuck | (search.short_steps >= MOST_SHORT_STEPS) | inconsistent | runaway
    enter = ~restoration.active & infeasible & hindered
    leave = moved & restoration.is_done(theta, feasible)
    switch, stall = enter | leave, stuck & ~enter

    lowered = jnp.maximum(jnp.minimum(least_mu, mu), MU_DECREASE * mu)
    stayed = restoration, jnp.where(stall, lowered, mu)
    following, mu = select(switch, restoration.switched(theta, mu, state.scaling), stayed)
    inertia = InertiaCorrection.first(0 * mu)._replace(damping=enter * LEAST_DELTA_W)
    # A lower θ_max keeps the iteration from returning to where it got stuck.
    most = search.filter.theta_max
    lower = jnp.maximum(jnp.clip(0.9 * restoration.theta, most / 10, most), 2 * theta)
    search = search.with_lengths(True, 0, 0).afresh(True, jnp.where(leave, lower, most))
    stalls = state.termination.stalls + 2 * (stall | runaway)
    afresh = state._replace(
        phase=jnp.where(switch | runaway, Phase.RESET, Phase.REFACTOR),
        # Gaps that have closed would block the first steps.
        push=(enter | runaway) * start.PUSH * jnp.minimum(mu / state.scaling.objective, 1),
        barrier=state.barrier._replace(mu=mu, free=jnp.asarray(False)),
        search=search._replace(short_steps=0 * search.short_steps),
        inertia=select(stall, state.inertia.after_failure(), inertia),
        restoration=following,
        termination=state.termination._replace(at_saddle=jnp.asarray(False), stalls=stalls),
    )
    return select(switch | stall | runaway, afresh, state)


def _begin(
    barrier: Barrier,
    state: State,
    after: State,
    trial: Trial,
    fit: Direction,
    report: Report,
    finite: Array,
    go_back: Array,
) -> State:
    """Move the measured start off its bounds, or `go_back` to it; and give the pass its status."""
    measuring, lengths = state.phase == Phase.MEASURE, trial.scaling.lengths
    kept = select(go_back, after.start.again(), after.start), 0 * trial.point.duals
    first, duals = select(measuring, state.start.fitted(barrier, trial, fit), kept)
    pushed = measuring & jnp.any(barrier.clear(first.x, first.push * lengths) != first.x)
    # A start whose values are finite but whose slopes are not, as of a norm at zero, is nudged.
    defined, broken = (
        jnp.isfinite(report.value + report.violation),
        state.starting & ~finite & ~pushed,
    )
    nudged = broken & defined & (state.search.alpha == 0)
    nudged |= measuring & ~pushed & start.is_blind(barrier, trial, report.assessment.optimal)
    again = (measuring & ~broken) | nudged | go_back

    search = after.search.first(after.point)
    dx = jnp.where(nudged, start.nudge(lengths), first.x - after.point.x)
    restarted = after._replace(
        point=after.point._replace(duals=duals),
        phase=jnp.int32(Phase.START),
        push=first.push,
        scaling=trial.scaling,
        search=search._replace(step=search.step._replace(x=dx)).with_lengths(
            nudged | go_back, 1, 0
        ),
        inertia=InertiaCorrection.first(0 * first.push),
        restoration=state.restoration._replace(theta=0 * first.push),
        termination=state.termination,
        # A secant from a stationary point would lead straight back to it.
        memory=select(nudged, state.memory, after.memory),
    )
    theta_max = THETA_MAX * jnp.maximum(trial.theta, 1)
    after = after._replace(search=after.search.afresh(state.starting, theta_max))
    after = select(again, restarted, after)

    revisited = (state.phase == Phase.REFACTOR) | (state.phase == Phase.RESET)
    status = jnp.where(~finite & revisited, Status.STALLED, report.status)
    status = jnp.where(again, RUNNING, jnp.where(broken, Status.NOT_FINITE, status))
    # The start's own value is told even where the barrier is not defined.
    report = select((measuring & defined) | (broken & ~nudged), report, after.report)
    # A start that needs no moving is evaluated twice, but is one point.
    unmoved = (state.phase == Phase.START) & jnp.all(trial.point.x == state.point.x)
    evaluations = state.report.evaluations + ~(revisited | unmoved)
    return after._replace(
        start=first, report=report._replace(status=status, evaluations=evaluations)
    )
