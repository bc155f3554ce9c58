"""The barrier parameter μ, lowered whenever its problem is nearly solved."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.acceptance import Decision
from jaxnlp.solvers.interior_point.state import State
from jaxnlp.solvers.interior_point.trial import Trial

MU_DECREASE = 0.2
SOLVED = 10.0  # times μ: the error at which a barrier problem counts as solved
DECREMENT = 0.1  # times μ: or the fall in φ that a step promises
LINGER = 10  # or the number of steps spent on it, if the residual θ is below the next
LINGER_RESIDUAL = 1e-2
STRAINED = 30.0  # the scaled multiplier beyond which the constraints give
GIVE = 1e-2  # times μ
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
    return jnp.where(needed & ~trial.restoring & has_barrier, GIVE * mu / trial.unit, 0)


def next_mu(trial: Trial, state: State, decision: Decision, least: Array) -> Array:
    """The superlinear rule μ ← min(0.2 μ, μ^1.5), in scaled units."""
    mu, search = trial.mu, state.search
    near = jnp.maximum(state.merit.residual, trial.merit.residual) * trial.unit <= SOLVED * mu
    flat = (jnp.abs(search.slope) <= DECREMENT * mu) & (trial.off_centre(mu) <= mu)
    lingering = (state.setbacks.lingering >= LINGER) & (trial.merit.residual <= LINGER_RESIDUAL)
    forced = decision.negligible | (decision.moved & ~trial.restoring & ((near & flat) | lingering))
    for _ in range(ROUNDS):
        scaled = mu / trial.unit
        lower = jnp.maximum(least, mu * jnp.minimum(MU_DECREASE, jnp.sqrt(scaled)))
        solved = forced | (decision.moved & (trial.error(mu) <= SOLVED * scaled))
        mu, forced = jnp.where(solved, jnp.minimum(lower, mu), mu), False
    return mu
