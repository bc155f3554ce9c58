"""The passes that take no step: the start, a return to a lower point, and restoration's ends."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.solvers.interior_point import start
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial
from jaxnlp.solvers.interior_point.barrier_update import MU_DECREASE
from jaxnlp.solvers.interior_point.direction import Direction
from jaxnlp.solvers.interior_point.inertia_correction import LEAST_DELTA_W, InertiaCorrection
from jaxnlp.solvers.interior_point.line_search import THETA_MAX, THETA_MIN
from jaxnlp.solvers.interior_point.state import Phase, Report, State

MOST_SHORT_STEPS = 8  # about as many as IPOPT lets pass before its watchdog starts


def recover(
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


def begin(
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
        barrier=after.barrier._replace(trusted=after.barrier.trusted & ~go_back),
        termination=state.termination._replace(stalls=jnp.minimum(state.termination.stalls, 1)),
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
