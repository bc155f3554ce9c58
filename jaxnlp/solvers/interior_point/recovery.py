"""What is done when the line search gets nowhere: restore feasibility, or damp and try again."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.trees import select
from jaxnlp.lanes import stored
from jaxnlp.solvers.interior_point.acceptance import NEARLY_FEASIBLE
from jaxnlp.solvers.interior_point.centring import MU_DECREASE
from jaxnlp.solvers.interior_point.filter import Filter
from jaxnlp.solvers.interior_point.regularisation import FLAT, Regularisation
from jaxnlp.solvers.interior_point.start import FIRST_MU
from jaxnlp.solvers.interior_point.state import Restoration, State
from jaxnlp.solvers.interior_point.trial import Trial

RESTORED = 0.5  # the share of its first residual at which restoration ends
RELAPSED = 6  # after this many stalls it goes on to feasibility, since half of the way did not last
RESTORATION_MU = 1e-2  # times that residual
MOST_SHORT_STEPS = 8
INFLATED = 1e3  # a scaled multiplier beyond this may itself be why the inertia is wrong
MOST_INFLATED = 5  # then the multipliers are reset
OUTGROWN = 1e4
HEAVY = 1e6  # a search that fails with this much damping is tried again with none


def recover(
    trial: Trial, state: State, moved: Array, stuck: Array, inconsistent: Array, least_mu: Array
) -> State:
    """The next state, with restoration begun or ended, or a failed search begun afresh."""
    assert state.iterate.assessment is not None
    theta, feasible = state.merit.residual, state.iterate.assessment.feasible
    astray = (theta > trial.residual_noise) & (
        ~feasible | (theta > NEARLY_FEASIBLE + trial.residual_noise)
    )
    crawling = state.setbacks.short_steps >= MOST_SHORT_STEPS
    # Multipliers whose rounding hides the objective would never come down by themselves. Away
    # from the constraints, they are also the sign that these cannot be met nearby.
    runaway = moved & ~trial.restoring & (trial.barrier.eps * trial.largest_multiplier > trial.unit)
    hindered = stuck | crawling | inconsistent | runaway
    enter = stored(~trial.restoring & astray & hindered & (theta > 0))
    halved = theta <= RESTORED * state.restoration.entry
    leave = trial.restoring & moved & (feasible | (halved & (state.setbacks.stalls < RELAPSED)))
    switch, stall = enter | leave, stuck & ~enter
    deflate = (state.setbacks.inflated >= MOST_INFLATED) & ~trial.restoring & ~stall
    deflate |= runaway
    # An objective that was scaled up for a flat start begins again once it has come to life.
    unit = jnp.minimum(trial.unit_here, 1)
    outgrown = moved & ~trial.restoring & ~enter & (unit > OUTGROWN * trial.unit)
    deflate = stored(deflate | outgrown)

    lowered = jnp.maximum(jnp.minimum(least_mu, state.mu), MU_DECREASE * state.mu)
    mu = jnp.where(leave, state.restoration.mu, jnp.where(stall, lowered, state.mu))
    mu = jnp.where(enter, RESTORATION_MU * trial.unit * jnp.minimum(theta, 1), mu)
    mu = jnp.where(outgrown, FIRST_MU * unit, mu)
    room = jnp.where(runaway, mu / (INFLATED * trial.unit), 0)
    point = state.point._replace(
        x=trial.barrier.clear_of_bounds(state.point.x, room),
        slack=jnp.maximum(state.point.slack, room / trial.scales.rows[trial.problem.num_eq :]),
    )
    centred = point._replace(
        y=jnp.zeros_like(point.y), duals=trial.barrier.central_duals(point, mu)
    )
    old = state.regularisation
    heavier = jnp.maximum(10 * old.damping, 100 * old.curvature)
    damping = jnp.where(enter, FLAT, jnp.where(stall & (old.damping < HEAVY), heavier, 0))
    # A lower ceiling keeps the iteration from returning to where it got stuck.
    ceiling = state.filter.ceiling
    lower = jnp.minimum(ceiling, jnp.maximum(0.9 * state.restoration.entry, ceiling / 10))
    setbacks = state.setbacks
    afresh = state._replace(
        point=select(switch | deflate, centred, state.point),
        mu=mu,
        scales=state.scales._replace(unit=jnp.where(outgrown, unit, state.scales.unit)),
        search=state.search.staying(),
        unfitted=leave | deflate,
        filter=Filter.empty(jnp.where(leave, jnp.maximum(lower, 2 * theta), ceiling)),
        regularisation=Regularisation.none(jnp.zeros_like(mu))._replace(damping=damping),
        restoration=select(
            switch, Restoration(jnp.where(enter, theta, 0), state.mu), state.restoration
        ),
        setbacks=setbacks._replace(
            short_steps=jnp.where(switch | stall, 0, setbacks.short_steps),
            inflated=jnp.zeros_like(setbacks.inflated),
            stalls=setbacks.stalls + 2 * (stall | runaway).astype(jnp.int32),
            at_saddle=jnp.asarray(False),
        ),
    )
    return select(stored(switch | stall | deflate), afresh, state)
