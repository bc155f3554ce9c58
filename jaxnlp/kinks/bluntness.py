"""How the kinks' bluntness falls, from a cold start's μ to well below the tolerance."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.status import RUNNING, Status
from jaxnlp.kinks.memory import Rounding
from jaxnlp.kinks.model import flattened
from jaxnlp.solvers.interior_point import barrier_update
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial
from jaxnlp.solvers.interior_point.barrier_update import MU_DECREASE, Errors
from jaxnlp.solvers.interior_point.direction import Direction
from jaxnlp.solvers.interior_point.start import FIRST_MU
from jaxnlp.solvers.interior_point.state import Phase, State

PATIENCE = 6  # halvings of a step, or iterations at one width, that show something to be amiss
LEAP = 30.0  # the factor of a bluntness that has proved too small, or too large
MOST_WIDENINGS = 4  # so that it falls in the end
FAR = 10.0  # times the rounding's cost, or its widths: what shows it to be out of proportion


class Change(NamedTuple):
    """Whether the widths are to be set anew; at what bluntness; and the stalls that then count."""

    due: Array
    bluntness: Array
    stalls: Array


def is_finest(barrier: Barrier, bluntness: Array) -> Array:
    return bluntness < 2 * barrier.problem.tol / LEAP


def has_failed(state: State) -> Array:
    return (state.report.status == Status.STALLED) | (state.report.status == Status.INFEASIBLE)


def next_bluntness(
    barrier: Barrier,
    states: tuple[State, State],
    trial: Trial,
    direction: Direction,
    rounding: Rounding,
    sizes: Array,
) -> Change:
    """Given the states on each side of a pass. `sizes` are the widths at a bluntness of one."""
    (before, after), finest = states, barrier.problem.tol / LEAP
    memory, spent, running = after.memory, after.barrier.iterations, after.report.status == RUNNING
    now, at_finest = memory.widths.bluntness, is_finest(barrier, memory.widths.bluntness)
    moved = running & (after.report.iterations > before.report.iterations)
    moved &= (after.phase == Phase.TRIAL) | (after.phase == Phase.REFACTOR)
    moved &= ~after.restoration.active

    # The rounded problem is solved once a step promises less than the rounding costs.
    cost = rounding.cost + trial.mu * jnp.sum(barrier.present)
    own = trial._replace(dual_residual=trial.dual_residual - rounding.pull)
    error = Errors.of(barrier, own, jnp.asarray(False)).total(trial.mu)
    centred = (jnp.abs(direction.slope) <= cost) & (error <= barrier_update.SOLVED * now)
    stalled = after.termination.stalls > before.termination.stalls
    slow = spent >= barrier_update.MOST_ITERATIONS
    slow &= trial.theta <= barrier_update.NEARLY_FEASIBLE
    solved = moved & ((centred & after.inertia.slight) | stalled | slow)
    fall = jnp.where(spent <= 1, jnp.minimum(MU_DECREASE, jnp.sqrt(now)), MU_DECREASE)
    # If the check fails even at the finest, a small term needs a sharper kink still.
    solved &= ~at_finest | (~after.report.assessment.optimal & (spent > 1))
    deeper = jnp.maximum(now / LEAP, finest * barrier.eps**0.5)
    lower = jnp.where(at_finest, deeper, jnp.maximum(fall * now, finest))

    # A row that is met only near a kink may be out of reach while that is rounded.
    restoring = running & after.restoration.active & (after.barrier.mu < trial.mu)
    retry = has_failed(after) & ~at_finest

    # Steps crawl along kinks that are too sharp for the distance still to go.
    crawls = moved & (spent >= PATIENCE) & (-direction.slope > FAR * cost)
    crawls &= (memory.strikes < MOST_WIDENINGS) & (LEAP * now < FIRST_MU)
    outgrown = moved & (now * jnp.sum(sizes) > FAR * jnp.sum(flattened(memory.widths.each)))

    reasons = [crawls, outgrown, retry, restoring, solved]
    following = jnp.select(reasons, [LEAP * now, now, now / LEAP, MU_DECREASE * now, lower], now)
    stalls = jnp.where(solved & at_finest, after.termination.stalls + 1, before.termination.stalls)
    return Change(jnp.any(jnp.stack(reasons)), following, jnp.where(retry, 0, stalls))
