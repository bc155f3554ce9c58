"""The start, cold or warm by one rule: the barrier is as thick as the start is far from a solution.

The first pass fits multipliers to the user's point, by least squares, and so measures that.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import scales
from jaxnlp.linalg.dense import finite_part, max_norm
from jaxnlp.solvers.interior_point.barrier import Barrier, Point, Trial
from jaxnlp.solvers.interior_point.direction import Direction
from jaxnlp.solvers.interior_point.scaling import OBJECTIVE_SLOPE, ROW_SLOPE, Scaling

FIRST_MU = 0.1  # Wächter and Biegler's (2006) μ₀, for a cold start
PUSH = 1e-2  # their κ₁: how far inside its bounds that is moved, as a share of the lengths
SLACK_PUSH = 30.0  # times as far for a slack, whose row need not hold yet
PLAUSIBLE = 1e3  # their λ_max, for each row: a larger fit is dropped
COLD = 0.3  # the relative error in the KKT conditions from which a start is cold
NUDGE = 1e-3  # the step off a start whose slope is no guide, as a share of the lengths


class Start(NamedTuple):
    """The user's point.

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
        sizes = barrier.each(scaling.rows, scaling.lengths)
        scaled = duals * sizes / scaling.objective
        plausible = fit.correct_inertia & (max_norm(scaled) <= PLAUSIBLE * (barrier.rows + 1))
        wrong_sign = jnp.max(jnp.where(barrier.present, -scaled, 0), initial=0)
        missed = max_norm(scales.violations(barrier.problem, trial.linear) / scaling.rows)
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

    def centred(
        self, barrier: Barrier, point: Point, values: Array, scaling: Scaling, measuring: Array
    ) -> tuple[Point, Array]:
        """The point with its first slacks and duals, for rows with these values; and the first μ.

        That goes with the square of the distance, which is about what one Newton step leaves. A
        cold start has duals as large as the gradient.
        """
        mu = jnp.maximum(FIRST_MU * self.distance**2, barrier.problem.tol / 10)
        push = jnp.where(measuring, 0, SLACK_PUSH * self.push)
        least = scaling.rows * jnp.maximum(push, barrier.eps)
        point = point._replace(slack=jnp.where(barrier.is_ineq, jnp.maximum(values, least), 0))
        ones = scaling.objective / barrier.each(scaling.rows, scaling.lengths)
        central = mu * scaling.objective / barrier.gaps(point)
        least = jnp.minimum(central, ones * jnp.maximum(self.distance, jnp.sqrt(mu)))
        least = jnp.where(self.distance < 1, least, OBJECTIVE_SLOPE * ones)
        duals = jnp.where(
            barrier.present & ~measuring, jnp.maximum(point.duals, least), point.duals
        )
        return point._replace(duals=duals), mu * scaling.objective


def is_blind(barrier: Barrier, trial: Trial, optimal: Array) -> Array:
    """Whether the objective or a violation is stationary, and the Hessian cannot tell of a peak."""
    if barrier.problem.algebra.hessian.exact:
        return jnp.asarray(False)
    violated = scales.violations(barrier.problem, trial.linear) > 0
    return optimal | jnp.any(violated & (trial.scale.rows == 0))


def nudge(lengths: Array) -> Array:
    """A short step with no symmetry."""
    return NUDGE * lengths * scales.probe_vector(lengths.size, lengths.dtype)
