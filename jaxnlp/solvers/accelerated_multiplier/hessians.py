"""Second derivatives, exact or estimated as in the paper. All are in scaled units."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.linalg.rank_one import rank_one_update
from jaxnlp.solvers.accelerated_multiplier.cycle import Cycle, Phase, is_least_violation
from jaxnlp.solvers.accelerated_multiplier.scaling import Scaled, Scaling
from jaxnlp.solvers.accelerated_multiplier.search import Search

WILD_CHANGE = 1000  # times the size of the gradient


def exact_hessian(
    problem: FlatProblem, scaling: Scaling, x: Array, here: Scaled, cycle: Cycle, search: Search
) -> Array:
    """∇²L in Step 5; otherwise the Hessian of J or P, less the part made of gradients.

    An entry that is not finite counts as zero.
    """
    penalty, restoring = cycle.penalty, cycle.phase == Phase.RESTORE
    # ω of (28) swings with every small error in c, and the model's forecast of it is steadier.
    # ω itself is needed after a refusal, and to tell a minimum of P from a saddle.
    doubted = (search.refusals > 0) & (cycle.phase != Phase.EXTRAPOLATE)
    doubted |= restoring & is_least_violation(here, penalty.misses(here.constraints))
    multipliers = jnp.where(doubted, penalty.shifted(here.constraints), search.forecast)
    weight = jnp.where(restoring, 0, 1 / scaling.objective)
    _, hessian = problem.algebra.expand(problem.functions, x, weight, multipliers / scaling.rows)
    entries = scaling.variables[:, None] * hessian.entries * scaling.variables
    free = problem.lower < problem.upper
    return jnp.where(jnp.isfinite(entries) & free[:, None] & free, entries, 0)


class Secants(NamedTuple):
    """Rank-one estimates of ∇²L and of 2 Σ c ∇²c, the part of ∇²P that gradients do not give.

    Kept apart, they outlive a change of the penalty weight.
    """

    lagrangian: Array
    penalty: Array

    @classmethod
    def first(cls, problem: FlatProblem) -> "Secants":
        """The estimates before any step."""
        identity = jnp.eye(problem.size, dtype=problem.dtype)
        return cls(identity, jnp.zeros_like(identity))

    def hessian(self, cycle: Cycle) -> Array:
        """The estimate of what `exact_hessian` gives."""
        weight = jnp.where(cycle.phase == Phase.MINIMIZE, cycle.weight, 0)
        whole = self.lagrangian + weight * self.penalty
        return jnp.where(cycle.phase == Phase.RESTORE, self.penalty, whole)

    def updated(self, cycle: Cycle, old: Scaled, new: Scaled) -> "Secants":
        """Learn from the gradients at a trial point, accepted or not."""
        penalty = cycle.penalty
        step, turn = new.x - old.x, new.jacobian - old.jacobian
        before, after = penalty.misses(old.constraints), penalty.misses(new.constraints)
        # The second estimate is proportional to the constraints, and must vanish with them.
        shrink = jnp.where(before @ before > 0, after @ before / (before @ before), 0)
        change = new.gradient - old.gradient - cycle.multipliers @ turn
        learnt = Secants(
            rank_one_update(self.lagrangian, step, change),
            rank_one_update(jnp.clip(shrink, -1, 1) * self.penalty, step, 2 * after @ turn),
        )
        # Next to a pole, a trial says nothing about the curvature here.
        usual = max_norm(old.gradient) + max_norm(self.lagrangian @ step)
        usual += max_norm(jnp.abs(cycle.multipliers) @ jnp.abs(old.jacobian))
        return select(new.finite & (max_norm(change) <= WILD_CHANGE * usual), learnt, self)

    def merged(self, weight: Array) -> "Secants":
        """The estimates once the multipliers have become ω of (28)."""
        return Secants(self.lagrangian + weight * self.penalty, jnp.zeros_like(self.penalty))
