"""The barrier parameter μ, lowered when its problem is nearly solved and raised if cramped."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.acceptance import Decision
from jaxnlp.solvers.interior_point.start import FIRST_MU
from jaxnlp.solvers.interior_point.state import Search, State
from jaxnlp.solvers.interior_point.trial import Trial

MU_DECREASE = 0.2
SOLVED = 10.0  # times μ: the error at which a barrier problem counts as solved
DECREMENT = 0.1  # times μ: or the fall in φ that a step promises
LINGER = 10  # or the number of steps spent on it, if the residual θ is below the next
LINGER_RESIDUAL = 1e-2
STRAINED = 30.0  # the scaled multiplier beyond which the constraints give
GIVE = 1e-2  # times μ
CUT_SHORT = 0.5  # a step is cramped if a boundary leaves it less than this length,
FAR_GAIN = 30.0  # and it still gains this many times the barrier's duality gap
MOST_CRAMPED = 3
ROUNDS = 3  # how many times one pass may lower μ


def least_mu(trial: Trial, state: State) -> Array:
    """A μ at which complementarity passes the success check with room to spare."""
    passing = kkt.gap_tolerance(trial.problem, trial.linear, trial.reference, trial.curvature)
    # An inequality that uses its give is missed by that much, times its multiplier.
    pressure = max_norm(
        trial.point.duals[0] / jnp.maximum(trial.scales.rows[trial.problem.num_eq :], 1)
    )
    passing /= jnp.where(state.give > 0, jnp.maximum(GIVE * pressure / trial.unit, 1), 1)
    return jnp.minimum(passing, trial.problem.tol * trial.unit) / 10


def next_give(trial: Trial, state: State, mu: Array) -> Array:
    """The residual that the constraints may keep: none, until the multipliers grow large.

    Constraints that force a variable on to its bound leave the barrier no interior, and drive the
    multipliers to infinity. A residual that falls only as fast as μ keeps them bounded (Haeser,
    Hinder and Ye, 2021).
    """
    needed = (state.give > 0) | (trial.largest_multiplier > STRAINED * trial.unit)
    has_barrier = trial.problem.num_ineq > 0 or bool(trial.barrier.sides)
    give = GIVE * (jnp.minimum(mu / trial.unit, 1) if has_barrier else trial.problem.tol / 10)
    return jnp.where(needed & ~trial.restoring, give, 0)


def _gain_per_gap(trial: Trial, search: Search) -> Array:
    return -search.length * search.slope / trial.barrier.pairs


def cramped_steps(trial: Trial, state: State, decision: Decision) -> Array:
    """How many steps in a row have shown that μ is far too small for the distance left to go.

    Near the central path the objective is within Σ gap · dual of its minimum. Steps that gain much
    more than that are far from the path, and with so thin a barrier they crawl along the boundary.
    """
    search, count = state.search, state.setbacks.cramped
    cut = (search.length < CUT_SHORT) & (search.backtracks == 0)
    cramped = cut & (_gain_per_gap(trial, search) > FAR_GAIN * trial.mu)
    return jnp.where(decision.moved, jnp.where(cramped, count + 1, count * cut), count)


def next_mu(trial: Trial, state: State, decision: Decision, least: Array, cramped: Array) -> Array:
    """The superlinear rule μ ← min(0.2 μ, μ^1.5), in scaled units; or a μ to match the gains."""
    mu, search = trial.mu, state.search
    near = jnp.maximum(state.merit.residual, trial.merit.residual) * trial.unit <= SOLVED * mu
    flat = (jnp.abs(search.slope) <= DECREMENT * mu) & (trial.off_centre(mu) <= mu)
    lingering = (state.setbacks.lingering >= LINGER) & (trial.merit.residual <= LINGER_RESIDUAL)
    forced = decision.negligible | (decision.moved & ~trial.restoring & ((near & flat) | lingering))
    # A slope does not grow with the problem's extent, as μ and the residuals do.
    balanced = decision.moved & (trial.dual_error <= SOLVED * FIRST_MU)
    for _ in range(ROUNDS):
        scaled = mu / trial.unit
        lower = jnp.maximum(least, mu * jnp.minimum(MU_DECREASE, jnp.sqrt(scaled)))
        solved = forced | (balanced & (trial.error(mu) <= SOLVED * scaled))
        mu, forced = jnp.where(solved, jnp.minimum(lower, mu), mu), False
    widen = decision.moved & (cramped >= MOST_CRAMPED)
    return jnp.where(widen, jnp.maximum(_gain_per_gap(trial, search), trial.mu), mu)
