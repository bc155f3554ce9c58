"""The active set, and the final Newton steps on it.

A barrier leaves a weakly active constraint at a distance of √μ. From a point that has passed the
check, Newton's method is run with μ = 0 and the active constraints as equalities. Its end is taken
only if it passes the check too.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import scales
from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import finite_part, over
from jaxnlp.solvers.interior_point.barrier import Barrier, Point, Trial
from jaxnlp.solvers.interior_point.direction import Direction
from jaxnlp.solvers.interior_point.inertia_correction import LEAST_DELTA_W

MOST_STEPS = 6  # a degenerate active set takes a few to settle; a large problem is given half
STRONG = 100  # Σ over the curvature is about 1 for a weakly active constraint, and else μ or 1 / μ


def active_set(
    barrier: Barrier, trial: Trial, last: Point, reached: Array, stepping: Array
) -> tuple[Array, Array]:
    """The gaps to hold at zero, and Σ = dual / gap at the `last` point of the barrier problem.

    At first these are the strongly active ones, whose Σ far outweighs the curvature across them:
    the solution is the same without the others. Once `stepping`, the set follows the signs of the
    duals that were `reached`, as in the primal-dual active-set method.
    """
    gaps, duals, jacobian = trial.gaps, trial.point.duals, trial.linear.jacobian
    own, (unit, _, lengths, _) = jnp.abs(trial.hessian.diagonal()), trial.scaling
    own = jnp.where(own > 0, own, LEAST_DELTA_W * over(over(unit, lengths), lengths))
    across = jacobian.with_entries(finite_part(jacobian.entries) ** 2).dot(barrier.free / own)
    curvature = barrier.each(finite_part(1 / across), own)
    strong = (duals >= STRONG * curvature * gaps) & (curvature > 0)

    # A constraint that the step ran into takes up the slope or the violation that is left.
    pressed = barrier.gap_steps(trial.dual_residual, -trial.linear.constraints) > 0
    noise = scales.rounding(gaps.dtype) * (jnp.abs(trial.point.x) + lengths)
    touching = gaps <= barrier.each(trial.row_noise, noise)
    # The trial's duals are cut off at zero, which leaves a slope that must not bring one back.
    held = (duals > 0) | (touching & pressed & (reached >= 0))

    active = barrier.present & jnp.where(stepping, held, strong)
    sigma = jnp.where(stepping, last.duals / barrier.gaps(last), over(duals, gaps))
    # One that has changed sides must not keep the Σ of the side that it left.
    changed = stepping & (curvature > 0) & (active != (sigma > curvature))
    return active, jnp.where(changed, curvature, sigma)


class FinalSteps(NamedTuple):
    """How many have been taken."""

    taken: Array

    @classmethod
    def first(cls) -> "FinalSteps":
        return cls(jnp.zeros((), jnp.int32))

    def after(self, stepping: Array) -> "FinalSteps":
        return FinalSteps(stepping * (self.taken + 1))

    def go_on(
        self, problem: FlatProblem, trial: Trial, optimal: Array, direction: Direction
    ) -> Array:
        """Whether another is worth its pass."""
        eps = float(jnp.finfo(problem.dtype).eps)
        negligible = problem.tol * trial.scaling.lengths + eps * jnp.abs(trial.point.x)
        wanted = jnp.any(jnp.abs(direction.step.x) > negligible) | ~optimal
        most = MOST_STEPS if problem.algebra.dense else MOST_STEPS // 2
        return wanted & direction.correct_inertia & (self.taken < most)
