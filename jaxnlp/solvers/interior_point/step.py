"""One pass of Algorithm A of Wächter and Biegler (2006).

Their loops are flattened: a line-search trial, a second-order correction and a retry of the
factorisation are each a pass, so that no member of a batch waits on another's inner loop. The
start, the step and the success check all share the pass's one evaluation and one factorisation.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point import (
    barrier_update,
    iteration,
    line_search,
    polishing,
    restarts,
    termination,
)
from jaxnlp.solvers.interior_point.barrier import Barrier
from jaxnlp.solvers.interior_point.direction import Request, search_direction
from jaxnlp.solvers.interior_point.regularisation import HOPELESS
from jaxnlp.solvers.interior_point.restoration import recover
from jaxnlp.solvers.interior_point.state import Phase, State
from jaxnlp.solvers.interior_point.trial import complete, evaluate, measure, residuals, trial_point
from jaxnlp.solvers.interior_point.watchdog import RIGID


def step(problem: FlatProblem, state: State, values: Any) -> State:
    """The state after one pass."""
    barrier, search = Barrier(problem), state.search

    # evaluate the trial point, and accept or reject it.
    reached = trial_point(barrier, state)
    model = evaluate(barrier, state, reached, values)
    trial = measure(barrier, state, *complete(barrier, state, reached, model), model)
    step_size = max_norm(search.step.x / model.lengths)
    decision = line_search.decide(barrier, state, trial)

    # check it for convergence.
    checked, duals = termination.check(barrier, trial)
    stationary = decision.accepted & termination.is_stationary(barrier, state, trial, checked)

    # update the barrier parameter.
    least_mu = barrier_update.least_mu(barrier, state, trial, checked)
    mu, cut_steps = barrier_update.next_mu(barrier, state, trial, decision, least_mu)
    relaxation = barrier_update.next_relaxation(barrier, state, trial, mu)
    relaxation = jnp.where(decision.accepted, relaxation, state.relaxation)

    # compute the search direction.
    used = state.regularisation
    used = select(decision.moved, used.after_search(search.backtracks, step_size), used)
    if state.watchdog is not None:
        used = used._replace(damping=jnp.where(state.watchdog.spent, RIGID, used.damping))
    polished = search.at(Phase.POLISH)
    polish = polished | (stationary & checked.first_order)
    active_set = polishing.active_set(barrier, state, trial)
    wanted = Request(decision.correct, search.at(Phase.FIT), state.at_saddle, polish, *active_set)
    residual, theta = residuals(barrier, trial.point, model, relaxation)
    direction = search_direction(
        barrier, trial, mu, (residual, theta), state.restoration, used, wanted
    )
    alphas = line_search.longest_steps(barrier, direction, mu / model.scaling.objective)
    found = termination.examine(state, stationary, used, direction.correct_inertia)
    rough = polish & polishing.goes_on(problem, search, checked, direction)

    # set out from the new iterate, or else go on with the search.
    accepted = jnp.where(polished, checked.assessment.optimal & ~rough, decision.accepted)
    report = termination.describe(problem, state, trial, checked)
    arrived = state._replace(
        point=trial.point._replace(duals=duals),
        merit=trial.merit._replace(theta=theta),
        mu=mu,
        relaxation=relaxation,
        filter=decision.filter,
        watchdog=decision.watchdog,
        scaling=model.scaling,
        memory=model.memory,
        counters=state.counters._replace(cut_steps=cut_steps),
        report=report._replace(iterations=report.iterations + (decision.moved | polished)),
    )
    arrived, inconsistent = iteration.set_out(
        problem, arrived, trial, decision, used, direction, alphas, found
    )
    retried = line_search.retry(search, trial, reached.slack, decision, direction, alphas[0])
    retried = select(polished, polishing.onward(state, trial, direction), retried)
    after = select(accepted, arrived, state._replace(search=retried))

    # restore feasibility, or start afresh in some other way.
    stuck = ~accepted & line_search.is_exhausted(retried, step_size)
    stuck |= ~(after.regularisation.delta_w <= HOPELESS)
    inconsistent &= accepted & ~wanted.fit
    after = recover(barrier, after, trial, decision.moved, stuck, inconsistent, least_mu)
    failed = jnp.where(accepted, ~direction.correct_inertia, decision.wild)
    after = restarts.fit_multipliers(barrier, state, after, direction, failed)

    worse = found.minimum & checked.first_order & ~checked.improved
    go_back = worse & ~state.start.returned
    finished = (polished | found.minimum) & (worse | ~rough) & ~go_back
    unbounded = termination.is_unbounded(barrier, state, trial, decision, direction)
    status = termination.status(after, trial, finished, unbounded)
    after = restarts.begin(barrier, state, after, trial, report, go_back, status)
    return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
