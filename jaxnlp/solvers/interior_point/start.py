"""The start, cold or warm by one rule: the barrier is as thick as the start is far from a solution.

The first pass fits multipliers to the user's point, by least squares, and so measures that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import scales
from jaxnlp.linalg.dense import finite_part, max_norm, over
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial
from jaxnlp.solvers.interior_point.direction import Direction
from jaxnlp.solvers.interior_point.scaling import OBJECTIVE_SLOPE, ROW_SLOPE, Scaling

FIRST_MU = 0.1  # Wächter and Biegler's (2006) μ₀, for a cold start
PUSH = 1e-2  # their κ₁: how far inside its bounds that is moved, as a share of the lengths
SLACK_PUSH = 30.0  # times as far for a slack, whose row need not hold yet
PLAUSIBLE = 1e3  # their λ_max, for each row: a larger fit is dropped
COLD = 0.3  # the relative error in the KKT conditions from which a start is cold
NUDGE = 1e-3  # the step off a start whose slope is no guide, as a share of the lengths


class Start(NamedTuple):
    """The user's point, or a feasible iterate that is clearly lower.

    Attributes:
        distance: from 0 at a solution, to 1 for a cold start.
        returned: the solve has gone back to it.
    """

    x: Array
    distance: Array
    returned: Array

    @classmethod
    def first(cls, x0: Array) -> "Start":
        return cls(x0, jnp.ones((), x0.dtype), jnp.asarray(False))

    @property
    def push(self) -> Array:
        return PUSH * self.distance * jnp.where(self.returned, PUSH, 1)

    def fitted(self, barrier: Barrier, trial: Trial, fit: Direction) -> tuple["Start", Array]:
        """With the distance that the fit of the multipliers shows; and the duals to start with."""
        scaling, duals = trial.scaling, trial.point.duals + fit.step.duals
        scaled = over(duals * barrier.each(scaling.rows, scaling.lengths), scaling.objective)
        plausible = fit.correct_inertia & (max_norm(scaled) <= PLAUSIBLE * (barrier.rows + 1))
        wrong_sign = jnp.max(jnp.where(barrier.present, -scaled, 0), initial=0)
        missed = max_norm(over(scales.violations(barrier.problem, trial.linear), scaling.rows))
        # A sum, since a fit can spread the force over many constraints that are all slack.
        gap = jnp.sum(jnp.where(barrier.present, jnp.abs(duals) * trial.gaps, 0))
        error = jnp.maximum(jnp.maximum(fit.size, wrong_sign) / OBJECTIVE_SLOPE, missed / ROW_SLOPE)
        error = jnp.maximum(error, finite_part(gap / (trial.scale.slopes @ scaling.lengths)))
        distance = jnp.where(plausible, jnp.fmin(error / COLD, 1), 1)
        kept = plausible & ((distance < 1) | barrier.is_eq)
        return self._replace(distance=distance), jnp.where(kept, duals, 0)

    def again(self) -> "Start":
        """To begin once more, with too thin a barrier to lift the iterates out of its valley."""
        return Start(self.x, jnp.full_like(self.distance, PUSH), jnp.asarray(True))

    def mu(self, tol: float | Array) -> Array:
        """The first μ, scaled: the square of the distance is about what one Newton step leaves."""
        return jnp.maximum(FIRST_MU * self.distance**2, tol / 10)

    def slacks(self, barrier: Barrier, values: Array, scaling: Scaling, measuring: Array) -> Array:
        """The first ones, for rows with these values."""
        push = jnp.maximum(jnp.where(measuring, 0, SLACK_PUSH * self.push), barrier.eps)
        return jnp.maximum(values, push * scaling.rows)

    def least_duals(self, barrier: Barrier, scaling: Scaling, central: Array) -> Array:
        """A warm start's are near the central path, and a cold one's as large as the gradient."""
        ones, near = barrier.unit_duals(scaling), jnp.sqrt(self.mu(barrier.problem.tol))
        warm = jnp.minimum(central, ones * jnp.maximum(self.distance, near))
        return jnp.where(self.distance < 1, warm, OBJECTIVE_SLOPE * ones)


def is_blind(barrier: Barrier, trial: Trial, optimal: Array) -> Array:
    """Whether the objective or a violation is stationary, and the Hessian cannot tell of a peak."""
    if barrier.problem.algebra.hessian.exact:
        return jnp.asarray(False)
    violated = scales.violations(barrier.problem, trial.linear) > 0
    return optimal | jnp.any(violated & (trial.scale.rows == 0))


def nudge(lengths: Array) -> Array:
    """A short step with no symmetry."""
    return NUDGE * lengths * scales.probe_vector(lengths.size, lengths.dtype)
