"""The watchdog of Chamberlain, Powell, Lemaréchal and Pedersen (1982), for functions that branch.

At a jump, or a kink that is not rounded, the Newton steps never settle, and a filter lets them
wander for ever. So the exact penalty function φ + ν θ is watched. Once it has failed to fall for a
while, every step must lower it; and once that gains nothing more, the iterate is made feasible and
the solve ends.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.solvers.interior_point.barrier import Trial
from jaxnlp.solvers.interior_point.line_search import Decision, LineSearch

PATIENCE = 8  # iterations without progress: more than a filter needs to get round a bend
MOST_IDLE = 20  # so many more, with steps that only descend, show that none is left to make
PROGRESS = 1e-4  # the share of the objective's scale that counts as progress
PENALTY = 1.5  # times the multipliers' norm, above which the penalty is exact
HEAVY_DAMPING = 1e8  # leaves of a step only its way back to the constraints


class Watchdog(NamedTuple):
    """The objective and θ at the last progress, the iterations since, and if steps must descend."""

    objective: Array
    theta: Array
    idle: Array
    strict: Array

    @classmethod
    def first(cls, problem: FlatProblem) -> "Watchdog | None":
        """None for functions that are smooth by construction."""
        if not problem.algebra.kinked:
            return None
        unknown = jnp.full((), jnp.inf, problem.dtype)
        return cls(unknown, jnp.zeros_like(unknown), jnp.zeros((), jnp.int32), jnp.asarray(False))

    def after(
        self, objective: Array, theta: Array, penalty: Array, unit: Array, converging: Array
    ) -> "Watchdog":
        """After an iteration. One that is `converging` has lowered the optimality error."""
        gain = self.objective - objective + penalty * (self.theta - theta)
        progress = (gain > PROGRESS * unit) | converging
        idle = jnp.where(progress & ~self.spent, 0, self.idle + 1)
        begins = ~self.strict & (idle >= PATIENCE)
        return Watchdog(
            jnp.where(progress | begins, objective, self.objective),
            jnp.where(progress | begins, theta, self.theta),
            jnp.where(begins, 0, idle),
            self.strict | begins,
        )

    @property
    def spent(self) -> Array:
        return self.idle >= MOST_IDLE


def descends(search: LineSearch, trial: Trial, decision: Decision) -> Array:
    """Whether the exact penalty function is no higher at the trial."""
    growth = trial.theta - trial.theta_noise - search.merit.theta
    return decision.rise + penalty_of(trial) * growth <= 0


def penalty_of(trial: Trial) -> Array:
    """ν, for the scaled θ."""
    return PENALTY * jnp.sqrt(jnp.sum((trial.point.y * trial.scaling.rows) ** 2))
