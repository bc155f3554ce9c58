"""The filter line search of Wächter and Biegler (2006), one trial to a pass."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.trees import select
from jaxnlp.lanes import stored
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.barrier import Variables
from jaxnlp.solvers.interior_point.filter import MARGIN, Filter
from jaxnlp.solvers.interior_point.state import Phase, Search, State
from jaxnlp.solvers.interior_point.trial import Trial

ARMIJO = 1e-4
NEARLY_FEASIBLE = 1e-4  # below this residual, a descent step must lower the objective
CEILING = 1e4  # times the first residual: the largest that is ever accepted
SOARING = 1e5  # no gain in feasibility is worth multiplying φ by this in one step
STRAYING = 10  # a step that multiplies θ by more must gain as much in φ as it loses in θ
SHORTEST = 1e-4  # the length at which a search is given up
MOST_CORRECTIONS = 2
WILD = 100  # times what the model foresaw
BLIND = 100  # times the rounding of φ
STRIDE = 1e-2  # the share of φ whose gain makes up for a stall
CREEPING = 1e-4  # a restoration that gains this share of θ² a step would never end


class Decision(NamedTuple):
    """What the line search makes of a trial.

    Attributes:
        accepted: the trial becomes the current point, which it may already be.
        moved: it is accepted and new, so that it counts as an iteration.
        negligible: the step promised less than rounding lets one see, or than restoration needs.
        blind: it promised so little that φ hardly guided the search.
        strode: it clearly lowered the objective, at feasible points.
        wild: the trial is so bad that the model says nothing of it.
        correct: it is rejected, and a second-order correction may save it.
    """

    accepted: Array
    moved: Array
    negligible: Array
    blind: Array
    strode: Array
    wild: Array
    correct: Array
    filter: Filter


def decide(trial: Trial, state: State) -> Decision:
    """Accept a trial that lowers the residual θ or the barrier objective φ enough."""
    search, unit, eps = state.search, trial.unit, trial.barrier.eps
    old, new = trial.barrier_objective(state.merit), trial.barrier_objective(trial.merit)
    old_theta, theta, theta_noise = state.merit.residual, trial.merit.residual, trial.residual_noise
    slopes = jnp.where(trial.restoring, trial.pull, trial.gradient)
    size = jnp.abs(old) + jnp.sum(jnp.abs(trial.point.x * slopes))
    size += jnp.abs(trial.point.row_multipliers) @ trial.row_sizes
    noise = 10 * eps * size
    promised = -search.length * search.slope

    descends = new <= old - ARMIJO * promised + noise
    must_descend = (old_theta <= NEARLY_FEASIBLE + theta_noise) & (
        promised > unit * jnp.maximum(old_theta - theta_noise, 0)
    )
    entry = ((1 - MARGIN) * old_theta, old - MARGIN * unit * old_theta)
    improves = (theta - theta_noise <= entry[0]) | (new <= entry[1] + noise)
    soars = new - old > SOARING * (jnp.abs(old) + 10 * unit)
    strays = (theta - theta_noise > STRAYING * (old_theta + 1)) & (old - new < unit * theta)
    admitted = state.filter.admits(theta - theta_noise, new - noise) & ~soars & ~strays
    passes = admitted & jnp.where(must_descend, descends, improves)
    # Close to a solution, the error of the optimality conditions sees progress that φ cannot.
    converging = (
        (trial.error(trial.mu) <= state.error / 2)
        & (new <= old + eps**0.5 * (size + unit))
        & (theta <= jnp.maximum(old_theta, NEARLY_FEASIBLE))
    )
    searching = search.phase == Phase.TRIAL
    passes = jnp.where(trial.restoring, descends, passes) | converging
    accepted = stored(trial.finite & (passes | ~searching))
    moved = accepted & (searching | (search.phase == Phase.ESCAPE))

    record = moved & ~trial.restoring & ~(must_descend & descends)
    filter = select(record, state.filter.including(*entry, jnp.maximum(theta, 1e-2)), state.filter)
    filter = select(trial.first, Filter.empty(CEILING * jnp.maximum(theta, 1)), filter)

    astray = ~trial.finite | (theta > WILD * (old_theta + 1))
    wild = astray | soars | ((theta > old_theta) & (new - old > WILD * jnp.abs(promised)))
    helped = jnp.where(
        search.corrections == 0, search.backtracks == 0, theta < search.uncorrected / 4
    )
    correct = ~accepted & ~astray & ~trial.restoring & (theta > old_theta + theta_noise)
    correct &= helped & (search.corrections < MOST_CORRECTIONS)
    was_feasible = old_theta <= theta_noise + trial.problem.tol
    blind = moved & was_feasible & (jnp.abs(promised) <= BLIND * noise)
    strode = moved & was_feasible & ~blind & (new < old - STRIDE * (jnp.abs(old) + STRIDE * unit))
    negligible = blind & (jnp.abs(promised) <= noise) & (search.length > 0.5)
    negligible |= (
        moved & trial.restoring & (promised <= CREEPING * trial.squared_residual(state.merit))
    )
    return Decision(accepted, moved, negligible, blind, strode, wild, correct, filter)


def bent(search: Search, trial: Trial, correction: Variables, length: Array) -> Search:
    """The search, with its arc bent to end `length` along a correction from the trial."""
    bend_x, bend_slack = search.bend
    scale = length / search.length**2
    reset = (trial.point.slack - trial.reached_slack) / search.length**2
    return search._replace(
        bend=(bend_x + scale * correction.x, bend_slack + scale * correction.slack + reset),
        corrections=search.corrections + 1,
        uncorrected=trial.merit.residual,
    )


def shortened(search: Search, trial: Trial, wild: Array) -> Search:
    """The search after a rejection. A correction that did not lower θ is dropped."""
    harmful = (search.corrections > 0) & ~(trial.merit.residual < search.uncorrected)
    return search._replace(
        bend=tuple(jnp.where(harmful, 0, part) for part in search.bend),
        length=jnp.where(wild, search.length / 4, search.length / 2),
        backtracks=search.backtracks + 1 + wild,
        corrections=jnp.zeros_like(search.corrections),
    )


def is_exhausted(search: Search, lengths: Array) -> Array:
    """Whether the search has shrunk to nothing, both as a share of the step and in itself."""
    distance = search.length * max_norm(search.step.x / lengths)
    return (jnp.maximum(search.length, distance) < SHORTEST) & (search.backtracks > 3)
