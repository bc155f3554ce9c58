"""The filter line search of Wächter and Biegler (2006), their step A-5, one trial to a pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core import kkt, scales
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import finite_part, max_norm, over
from jaxnlp.solvers.interior_point.barrier import Barrier, Point, Trial
from jaxnlp.solvers.interior_point.direction import Direction
from jaxnlp.solvers.interior_point.filter import Filter

ARMIJO = 1e-4  # their η_φ
GAMMA = 1e-5  # their γ_θ and γ_φ: the margin by which a trial must improve on a filter entry
THETA_MIN = 1e-4  # below this violation, a descent step must lower φ
THETA_MAX = 1e4  # times the first violation: the largest that is ever accepted
LONGEST = 1e2  # step, in lengths: no model reaches farther
SHORT = 1e-2  # an α that has hardly used its direction; a search is given up at the square
MOST_CORRECTIONS = 2  # their p_max is 4, but here each costs a factorisation


class Merit(NamedTuple):
    """What is compared: f and its gradient, the barrier's terms over μ, and the violation θ."""

    objective: Array
    gradient: Array
    barrier: Array
    theta: Array

    @classmethod
    def of(cls, barrier: Barrier, trial: Trial) -> "Merit":
        terms = jnp.sum(barrier.damping(trial) * trial.gaps - jnp.log(trial.gaps))
        return cls(trial.linear.objective, finite_part(trial.gradient), terms, trial.theta)


class Decision(NamedTuple):
    """What the line search makes of a trial.

    Attributes:
        passes: it lowers θ or the barrier objective φ enough.
        rise: of φ, less its rounding error.
        tiny: the step promised less than the values of φ could show, or than restoration needs.
        correctable: a second-order correction may save it.
        filter: that for the next search, should the trial be taken.
    """

    finite: Array
    passes: Array
    rise: Array
    tiny: Array
    correctable: Array
    filter: Filter


class LineSearch(NamedTuple):
    """The search along the arc point + α · step + α² · correction.

    Attributes:
        merit: of the current point.
        correction: the second-order corrections, of x and of the slacks.
        alpha_dual: the step length for the duals of the slacks and bounds.
        slope: of φ along the step.
        corrections: how many went into `correction` at this α.
        theta_uncorrected: θ before the last of them.
        short_steps: in a row; a very short one counts as several.
    """

    merit: Merit
    filter: Filter
    step: Point
    correction: tuple[Array, Array]
    alpha: Array
    alpha_dual: Array
    slope: Array
    backtracks: Array
    corrections: Array
    theta_uncorrected: Array
    short_steps: Array

    @classmethod
    def first(cls, point: Point) -> "LineSearch":
        still, zero = jax.tree.map(jnp.zeros_like, point), jnp.zeros((), point.x.dtype)
        merit, none = Merit(zero, still.x, zero, zero), jnp.zeros((), jnp.int32)
        arc = still, (still.x, still.slack), zero, zero, zero
        return cls(merit, Filter.empty(zero), *arc, none, none, zero, none)

    def reach(self, barrier: Barrier, point: Point) -> Point:
        """Their (14). A step that is not taken may be rubbish."""
        alpha, step = self.alpha, self.step
        x, slack = (
            here + jnp.where(alpha > 0, alpha * (first + alpha * second), 0)
            for here, first, second in zip(point, step, self.correction, strict=False)
        )
        lengths = jnp.where(barrier.is_eq, alpha, self.alpha_dual)
        duals = point.duals + jnp.where(lengths > 0, lengths * step.duals, 0)
        duals = jnp.where(barrier.present, jnp.maximum(duals, 0), barrier.is_eq * duals)
        return Point(x, slack, duals)

    def judge(self, point: Point, trial: Trial, merit: Merit, penalty: Array) -> Decision:
        """Compare a trial with the current point. In restoration, `penalty` θ² / 2 is for f."""
        old, unit, ulps = self.merit, trial.scaling.objective, scales.rounding(point.x.dtype)
        theta, theta_noise, restoring = merit.theta, trial.theta_noise, penalty > 0
        # The lesser of the two points' roundings, lest a trial that is huge excuse itself.
        least = lambda a, b: jnp.minimum(jnp.abs(a), jnp.abs(b))
        coarseness = jnp.abs(point.x) @ least(old.gradient, merit.gradient)
        noise = 3 * least(point.y, trial.point.y) @ trial.row_noise
        noise += 3 * ulps * (coarseness + jnp.abs(trial.mu * old.barrier) + penalty * old.theta**2)
        # A change that is lost in f's rounding is told by its slopes (Hager and Zhang, 2005).
        lost = kkt.NOISE * ulps * (jnp.abs(old.objective) + coarseness + unit) * ~restoring
        change = merit.objective - old.objective
        by_slopes = (old.gradient + merit.gradient) @ (trial.point.x - point.x) / 2
        change = jnp.where(jnp.abs(change - by_slopes) <= lost, by_slopes, change)
        change = jnp.where(restoring, penalty * (theta**2 - old.theta**2) / 2, change)
        change += trial.mu * (merit.barrier - old.barrier)

        rise, promised = change - noise, -self.alpha * self.slope
        armijo = rise <= -ARMIJO * jnp.maximum(promised, 0)  # (20)
        excess = old.theta - theta_noise
        switching = (excess <= 0) | ((excess <= THETA_MIN) & (promised > unit * excess))  # (19)
        entry = (1 - GAMMA) * old.theta, -GAMMA * unit * old.theta
        sufficient = (theta - theta_noise <= entry[0]) | (rise <= entry[1])  # (18)
        passes = self.filter.accepts(theta - theta_noise, rise)
        passes = jnp.where(restoring, armijo, passes & jnp.where(switching, armijo, sufficient))

        filter = self.filter.augmented(*entry, jnp.maximum(theta, THETA_MIN**0.5))
        filter = select(restoring | (switching & armijo), self.filter, filter).lowered(change)
        finite = jnp.isfinite(
            merit.objective + theta + merit.barrier + jnp.sum(trial.dual_residual)
        )
        helped = jnp.where(
            self.corrections == 0, self.backtracks == 0, theta < self.theta_uncorrected / 4
        )
        correctable = finite & ~restoring & (theta > old.theta + theta_noise) & helped
        correctable &= self.corrections < MOST_CORRECTIONS
        tiny = (excess <= ulps**0.5) & (jnp.abs(promised) <= noise + lost)
        tiny &= old.objective - merit.objective <= ulps * jnp.abs(old.objective) + ulps * unit
        tiny &= (self.alpha > 0.5) | (self.backtracks > 0)  # One that a boundary cut says nothing.
        tiny |= restoring & (promised <= SHORT**2 * penalty * old.theta**2 / 2)
        return Decision(finite, finite & passes, rise, tiny, correctable, filter)

    def along(
        self, barrier: Barrier, trial: Trial, direction: Direction, moved: Array
    ) -> "LineSearch":
        """A new search from the trial, which begins at the fraction to the boundary."""
        alpha, alpha_dual = _longest_steps(barrier, trial, direction)
        short = (self.alpha < SHORT) * (self.short_steps + jnp.where(self.alpha < SHORT**2, 4, 1))
        return LineSearch.first(trial.point)._replace(
            merit=Merit.of(barrier, trial),
            filter=self.filter,
            step=direction.step,
            alpha=jnp.fmin(alpha, LONGEST / direction.size),
            alpha_dual=alpha_dual,
            slope=direction.slope,
            short_steps=jnp.where(moved, short, self.short_steps),
        )

    def retried(
        self, barrier: Barrier, trial: Trial, slack: Array, correctable: Array, back: Direction
    ) -> "LineSearch":
        """After a rejection: corrected by the step `back` to the constraints, or shortened.

        `slack` is what the arc reached. A correction that did not lower θ is dropped.
        """
        correct, alpha = correctable & back.correct_inertia, _longest_steps(barrier, trial, back)[0]
        harmful = (self.corrections > 0) & ~(trial.theta < self.theta_uncorrected)
        more = (alpha * back.step.x, alpha * back.step.slack + trial.point.slack - slack)
        correction = tuple(
            jnp.where(correct, old + over(new, self.alpha**2), jnp.where(harmful, 0, old))
            for old, new in zip(self.correction, more, strict=True)
        )
        halvings = jnp.where(correct, 0, 1 + (self.backtracks > 2)).astype(jnp.int32)
        return self._replace(
            correction=correction,
            alpha=self.alpha / (1 << halvings).astype(self.alpha.dtype),
            backtracks=self.backtracks + halvings,
            corrections=jnp.where(correct, self.corrections + 1, 0),
            theta_uncorrected=trial.theta,
        )

    def with_lengths(
        self, due: Array | bool, alpha: Array | float, dual: Array | float
    ) -> "LineSearch":
        """With these step lengths, where that is due."""
        pairs = (alpha, self.alpha), (dual, self.alpha_dual)
        alpha, dual = (jnp.where(due, *pair) for pair in pairs)
        return self._replace(alpha=alpha, alpha_dual=dual)

    def afresh(self, due: Array | bool, theta_max: Array | None = None) -> "LineSearch":
        """With an empty filter where that is due, as for a new barrier problem."""
        empty = Filter.empty(self.filter.theta_max if theta_max is None else theta_max)
        return self._replace(filter=select(jnp.asarray(due), empty, self.filter))

    def size(self, lengths: Array) -> Array:
        """The step's largest entry, in lengths."""
        return max_norm(over(self.step.x, lengths))

    def is_exhausted(self, lengths: Array) -> Array:
        """Whether it has shrunk to nothing, both as a share of the step and in itself."""
        return (self.alpha * jnp.maximum(self.size(lengths), 1) < SHORT**2) & (self.backtracks > 3)


def _longest_steps(barrier: Barrier, trial: Trial, direction: Direction) -> tuple[Array, Array]:
    """The primal and dual α of the fraction to the boundary, their (15)."""
    tau = barrier.fraction_to_boundary(trial.mu / trial.scaling.objective)
    primal, dual = (tau / jnp.maximum(r, tau) for r in (direction.primal_rate, direction.dual_rate))
    return jnp.ones_like(primal) if barrier.projects else primal, dual
