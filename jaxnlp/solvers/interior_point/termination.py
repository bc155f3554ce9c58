"""What kind of point a trial is: a minimum, a saddle, a least violation, or far down a ray."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt, scales
from jaxnlp.core.loop import UNBOUNDED_VALUE
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.linalg.dense import max_norm, over
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial
from jaxnlp.solvers.interior_point.direction import Direction

MOST_ESCAPES = 3  # a point that the iterates keep returning to is a minimum of higher order
MOST_STALLS = 12  # six failed searches, each with another damping, or twelve tiny steps
LEAST_VIOLATION = 100  # times the tolerance: the error at which the violation is stationary
NEARLY_LEAST = 1e-3  # the error at which a restoration that gets no further has found as much
SWAMPED = 0.8  # as a power of 1 / eps: the growth at which rounding swamps the other variables


class Termination(NamedTuple):
    """What has been learnt on the way.

    Attributes:
        at_saddle: the point is stationary, and its inertia is wrong.
        escapes: the saddles left.
        stalls: the steps and searches that led nowhere, since the objective last fell clearly.
    """

    at_saddle: Array
    escapes: Array
    stalls: Array

    @classmethod
    def first(cls) -> "Termination":
        return cls(jnp.asarray(False), jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))

    def check(
        self, barrier: Barrier, trial: Trial, *more: Array
    ) -> tuple[kkt.Assessment, Array, Array]:
        """The shared success check, whether it is a KKT point, and the duals that were checked."""
        linear, point = trial.linear, trial.point
        slope = linear.gradient - linear.jacobian.transpose_dot(point.y)
        stalled = self.stalls > 0
        # Steps cannot mend the dual of a gap that has closed too far.
        duals = barrier.taking_up(slope, trial, stalled * barrier.problem.tol * trial.scale.lengths)
        sizes = trial.reference, trial.scale, trial.curvature
        multipliers = barrier.multipliers(duals)
        return *kkt.conditions(barrier.problem, linear, multipliers, *sizes, stalled, *more), duals

    def second_order(
        self, stationary: Array, correct_inertia: Array, unshifted: Array, tested: Array
    ) -> tuple["Termination", Array, Array]:
        """Whether it is a minimum, by the factorisation; and whether that must be done again.

        The matrix was `unshifted` if it had next to no δw, and `tested` if it had the least.
        """
        stationary &= ~self.at_saddle
        minimum = stationary & ((correct_inertia & unshifted) | (self.escapes >= MOST_ESCAPES))
        saddle = stationary & ~minimum & ~correct_inertia & tested
        escape = self.at_saddle & correct_inertia
        at_saddle = (self.at_saddle | saddle) & ~escape
        following = self._replace(at_saddle=at_saddle, escapes=self.escapes + escape)
        return following, minimum, stationary & ~minimum & ~saddle

    def status(
        self, assessment: kkt.Assessment, finished: Array, violated: Array, error: Array
    ) -> Array:
        """The status to stop with, or `RUNNING`. `error` is that of any restoration."""
        infeasible = violated & ~assessment.feasible & (finished | (error < NEARLY_LEAST))
        result = jnp.where(infeasible, Status.INFEASIBLE, Status.STALLED)
        result = jnp.where(assessment.optimal, Status.CONVERGED, result)
        return jnp.where(finished | (self.stalls >= MOST_STALLS), result, RUNNING)


def is_least_violation(barrier: Barrier, trial: Trial, first_theta: Array) -> Array:
    """Whether it is a KKT point of a restoration that began at this violation."""
    slope = max_norm(trial.dual_residual * trial.scaling.lengths)
    error = jnp.max(barrier.products(trial), initial=slope)
    remaining = jnp.minimum(trial.theta / first_theta, 1)
    least = error <= LEAST_VIOLATION * barrier.problem.tol * remaining * trial.scaling.objective
    return least & (first_theta > 0)


def rests_on_flat_row(barrier: Barrier, trial: Trial) -> Array:
    """Whether a violated inequality that has lost its slope bears a force, which proves nothing."""
    root_tol, (unit, rows, *_), slopes = barrier.problem.tol**0.5, trial.scaling, trial.scale.rows
    flat = barrier.is_ineq & (trial.linear.constraints < 0) & (slopes < root_tol * rows)
    return jnp.any(flat & (trial.point.y * slopes > root_tol * unit))


def is_unbounded(barrier: Barrier, trial: Trial, direction: Direction) -> Array:
    """Whether a falling objective has come down a feasible ray that no boundary ends."""
    linear, eps, dx, horizon = trial.linear, barrier.eps, direction.step.x, -UNBOUNDED_VALUE
    # Far out, a constraint can only hold relative to the size of its terms.
    room = barrier.problem.tol * trial.row_noise / scales.rounding(dx.dtype)
    feasible = jnp.all(scales.violations(barrier.problem, linear) <= room)

    # What counts here is how much coarser x has become than it was.
    first = jnp.maximum(jnp.abs(trial.reference.x), 1)
    growth, reach = max_norm(over(linear.x, first)), max_norm(over(dx, first))
    descends = direction.correct_inertia & (direction.slope < 0)
    to_boundary = reach / jnp.maximum(direction.primal_rate, barrier.tiny)
    # Curvature that is lost in the rounding of the Hessian's entries stops the steps from growing.
    terms = jnp.abs(dx) @ trial.curvature.sizes.dot(jnp.abs(dx))
    flat = jnp.abs(dx @ trial.hessian.dot(dx)) < scales.rounding(dx.dtype) * terms
    far = (growth > eps**-SWAMPED) & (reach > growth / eps**0.5)
    far |= flat & (growth > eps ** (-SWAMPED / 2))
    ray = descends & far & (to_boundary > jnp.where(flat, growth / eps**0.5, horizon))
    depth = horizon * jnp.maximum(trial.reference.scale.slopes @ first, 1)
    beyond = (growth > horizon) | (linear.objective < -depth)
    return feasible & (linear.objective < 0) & (ray | beyond)
