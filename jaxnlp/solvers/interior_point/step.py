"""One pass: evaluate a trial, accept or reject it, factorise there, and choose the next.

Line-search trials, corrections and retries of the factorisation are all passes of the one loop,
so that no member of a batch waits on another's inner loop.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.lanes import stored
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point import acceptance, centring, findings
from jaxnlp.solvers.interior_point.acceptance import Decision
from jaxnlp.solvers.interior_point.barrier import Barrier
from jaxnlp.solvers.interior_point.filter import Filter
from jaxnlp.solvers.interior_point.multiplier_fit import fit_multipliers
from jaxnlp.solvers.interior_point.newton import NewtonStep, newton_step
from jaxnlp.solvers.interior_point.recovery import INFLATED, recover
from jaxnlp.solvers.interior_point.regularisation import FLAT, Regularisation
from jaxnlp.solvers.interior_point.state import Phase, Search, Setbacks, State
from jaxnlp.solvers.interior_point.trial import Trial

TO_BOUNDARY = 0.99  # the least share of any gap or dual that a step may use
ESCAPE_REACH = 0.1  # the length of a step off a saddle, relative to the variables
FARTHEST = 1e2  # the longest step of any kind, likewise
NUDGE = 1e-3  # the step off a start that has no finite slope, likewise
TINY_STEP = 1e-4  # a shorter step says nothing of the curvature
SHORT = 1e-2  # a line search that ends below this length is a setback
INCONSISTENT = 0.9  # a step that leaves this share of the residual cannot meet the constraints
HOPELESS_SHIFT = 1e15


def step(problem: FlatProblem, state: State) -> State:
    """The state after one pass."""
    trial = Trial(Barrier(problem), state)
    decision = acceptance.decide(trial, state)
    accepted = decision.accepted
    least_mu = centring.least_mu(trial, state)
    cramped = centring.cramped_steps(trial, state, decision)
    mu = centring.next_mu(trial, state, decision, least_mu, cramped)
    point = select(trial.restoring, trial.settled(trial.point, mu), trial.point)
    used = select(decision.moved, _damped(trial, state, decision), state.regularisation)
    give = jnp.where(accepted, centring.next_give(trial, state, mu), state.give)
    residuals, theta = trial.excess(point, give)
    newton = newton_step(
        trial, point, mu, residuals, theta, used, decision.correct, state.setbacks.at_saddle
    )
    fraction = jnp.clip(1 - mu / trial.unit, TO_BOUNDARY, 1 - 100 * trial.barrier.eps)
    lengths = trial.barrier.longest_steps(point, newton.step, fraction)

    iterate = findings.describe(trial, state, decision.moved)
    assert iterate.assessment is not None and iterate.evaluations is not None
    found = findings.examine(trial, state, iterate.assessment, used, newton.positive)
    arrived = state._replace(
        point=point,
        merit=trial.merit._replace(
            residual=jnp.where(trial.restoring, trial.merit.residual, theta)
        ),
        mu=mu,
        give=give,
        iterate=iterate,
        scales=trial.scales,
        unfitted=state.unfitted & ~decision.moved,
        setbacks=state.setbacks._replace(cramped=cramped),
    )
    arrived, inconsistent = _set_out(trial, arrived, decision, used, newton, lengths, found)
    retried = select(
        decision.correct & newton.positive,
        acceptance.bent(state.search, trial, newton.step, lengths[0]),
        acceptance.shortened(state.search, trial, decision.wild),
    )
    after = select(accepted, arrived, state._replace(search=retried))

    stuck = ~accepted & acceptance.is_exhausted(retried, trial.lengths)
    stuck = stored(stuck | ~(after.regularisation.shift <= HOPELESS_SHIFT))
    after = recover(
        trial, after, decision.moved, stuck, accepted & inconsistent & ~trial.fitting, least_mu
    )
    gone_wrong = jnp.where(accepted, ~newton.positive, decision.wild)
    after = fit_multipliers(trial, state, after, newton, gone_wrong)
    clearance = jnp.where(newton.slope < 0, lengths[0] * max_norm(newton.step.x), 0)
    status = findings.status(trial, state, decision, accepted & found.minimum, clearance, after)

    # A start whose values are finite but whose slopes are not, as of a norm at zero, is nudged.
    nudge = trial.first & ~trial.finite
    again = nudge & trial.values_finite & (iterate.evaluations == 0)
    revisited = (state.search.phase == Phase.REFRESH) | trial.fitting
    status = jnp.where(~trial.finite & revisited, Status.STALLED, status)
    after = select(nudge, _nudged(trial, state), after)
    iterate = after.iterate._replace(
        x=after.point.x,
        status=jnp.where(nudge & ~again, Status.NOT_FINITE, status),
        evaluations=iterate.evaluations + ~revisited,
    )
    after = after._replace(iterate=iterate, reference=trial.reference)
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)


def _damped(trial: Trial, state: State, decision: Decision) -> Regularisation:
    """The regularisation after a search. One that failed on a short step only met rounding."""
    long = max_norm(state.search.step.x / trial.lengths) > trial.barrier.eps**0.25
    wandering = decision.blind & (trial.error(trial.mu) > 2 * state.error)
    return state.regularisation.after_search(state.search.backtracks * long, wandering & long)


def _set_out(
    trial: Trial,
    state: State,
    decision: Decision,
    used: Regularisation,
    newton: NewtonStep,
    lengths: tuple[Array, Array],
    found: findings.Findings,
) -> tuple[State, Array]:
    """Begin a search from an accepted point. Also say if its linearised constraints conflict."""
    step, positive, (length, dual_length) = newton.step, newton.positive, lengths
    escape = state.setbacks.at_saddle & positive
    distance = max_norm(step.x / trial.lengths) + trial.barrier.tiny
    reach = jnp.where(escape, ESCAPE_REACH, FARTHEST) / distance
    search = Search.along(
        jnp.where(escape, Phase.ESCAPE, Phase.TRIAL),
        step,
        jnp.minimum(jnp.where(escape, length / 2, length), reach),
        jnp.where(escape, 0, dual_length),
        newton.slope,
    )

    ordinary = positive & ~trial.restoring & ~escape & ~found.minimum & ~found.undecided
    blocked = ordinary & (newton.unmet > INCONSISTENT) & (trial.merit.residual > trial.problem.tol)
    size = jnp.sum(trial.metric * step.x**2) + TINY_STEP**2 * trial.unit
    curvature = jnp.maximum(jnp.abs(newton.slope) / size, used.damping)
    regularisation = used.after_factor(positive, newton.enough)._replace(
        curvature=jnp.where(positive, jnp.minimum(curvature, 1e20), used.curvature),
        blur=jnp.where(ordinary, used.after_solve(newton.unmet).blur, used.blur),
    )
    refactor = ~positive | found.undecided | (blocked & ~used.tightest)
    keep_shift = escape | (positive & refactor)
    regularisation = regularisation._replace(
        shift=jnp.where(
            found.undecided, FLAT, jnp.where(keep_shift, used.shift, regularisation.shift)
        ),
        damping=jnp.where(found.undecided, 0, used.damping),
    )

    new_problem = state.mu != trial.mu
    error = trial.error(state.mu)
    progressed = new_problem | (error <= 0.9 * state.error)
    counts = state.setbacks
    short = (state.search.length < SHORT) & decision.moved
    shortness = short * jnp.where(state.search.length < SHORT**2, 4, 1)
    inflated = trial.largest_multiplier > INFLATED * trial.unit
    setbacks = Setbacks(
        short_steps=jnp.where(decision.moved & ~short, 0, counts.short_steps + shortness),
        lingering=jnp.where(new_problem, 0, counts.lingering + decision.moved),
        cramped=jnp.where(new_problem, 0, counts.cramped),
        inflated=jnp.where(inflated, counts.inflated + (~refactor & (used.shift > FLAT)), 0),
        stalls=jnp.maximum(counts.stalls - decision.strode, 0)
        + (decision.negligible & ~progressed),
        escapes=counts.escapes + escape,
        at_saddle=(counts.at_saddle | found.saddle) & ~escape,
    )
    state = state._replace(
        error=jnp.where(new_problem | ~decision.moved, error, jnp.minimum(state.error, error)),
        search=select(refactor, search.staying(), search),
        filter=select(new_problem | escape, Filter.empty(decision.filter.ceiling), decision.filter),
        regularisation=regularisation,
        setbacks=setbacks,
    )
    return state, blocked & used.tightest


def _nudged(trial: Trial, state: State) -> State:
    probe = kkt.probe_vector(trial.problem.size, trial.problem.dtype)
    step = state.search.step._replace(x=NUDGE * probe * trial.lengths)
    return state._replace(
        search=state.search._replace(step=step, length=jnp.ones_like(state.mu)),
        iterate=state.iterate._replace(
            value=trial.linear.objective, violation=trial.values.violation
        ),
    )
