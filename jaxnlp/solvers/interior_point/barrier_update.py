"""The barrier parameter μ: step A-3 of Wächter and Biegler (2006), and when to raise it.

Where the model is good, as in a quadratic programme or near any solution, each step chooses its own
μ for as long as that pays: the free mode of Nocedal, Wächter and Waltz (2009).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core import scales
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.interior_point.barrier import Barrier, Trial

MU_DECREASE = 0.2  # their κ_μ
SOLVED = 10.0  # their κ_ε, times μ: the error at which a barrier problem counts as solved
MOST_ITERATIONS = 10  # spent on it, if θ is below the next; or in free steps that gain nothing
NEARLY_FEASIBLE = 1e-2
LARGE_MULTIPLIER = 100.0  # their s_max: beyond it, errors are measured relative to the multipliers
STRAINED = 1e4  # the scaled multiplier beyond which rows that nearly hold are relaxed
RELAXATION = 1e-2  # times μ, shared out, since along a chain of rows the residuals add up
MOST_CUT_STEPS = 3  # fewer happen by chance as the active set is found
BLOCKED = 1e-2  # an α so small shows a barrier that is too thin by about that factor
FREE_MU = 3e-2  # the scaled μ below which a nonlinear problem's model is taken to be good
MANY_GAPS = 100  # with fewer, quasi-Newton steps soon open again those that closed too early
CENTRED = 0.05  # the share of the duality gap that such a step may promise, for μ to be halved


class Errors(NamedTuple):
    """The parts of the optimality error E_μ, their (5): scaled, and beyond their rounding."""

    dual: Array
    primal: Array
    least_product: Array
    largest_product: Array
    dual_scale: Array

    @classmethod
    def of(cls, barrier: Barrier, trial: Trial, restoring: Array) -> "Errors":
        (unit, rows, lengths, _), (x, _, duals) = trial.scaling, trial.point
        total = jnp.sum(jnp.abs(duals) * barrier.each(rows, lengths))
        mean = total / (barrier.count + barrier.problem.num_eq)
        dual_scale, ulps = jnp.maximum(unit, mean / LARGE_MULTIPLIER), scales.rounding(x.dtype)
        slopes = jnp.maximum(jnp.abs(trial.dual_residual) - ulps * trial.curvature.times_x, 0)
        noise = barrier.each(trial.row_noise, ulps * jnp.abs(x))
        most, least = (duals * (trial.gaps + sign * noise) for sign in (1, -1))
        return cls(
            max_norm(slopes * lengths) / dual_scale,
            jnp.where(restoring, 0, jnp.maximum(trial.theta - trial.theta_noise, 0)),
            jnp.min(jnp.where(barrier.present, most, jnp.inf), initial=jnp.inf),
            jnp.max(jnp.where(barrier.present, least, 0), initial=0),
            dual_scale,
        )

    def total(self, mu: Array) -> Array:
        centrality = jnp.maximum(self.largest_product - mu, mu - self.least_product)
        return jnp.maximum(jnp.maximum(self.dual, self.primal), centrality / self.dual_scale)


class Step(NamedTuple):
    """The step that led to a point, if it `moved` at all.

    Attributes:
        tiny: it promised less than the values of φ could show.
        allowed: the α that the boundary allowed, or 1 if the search went on to shorten it.
        gain: what it promised of φ; and `whole_gain` at α = 1.
    """

    moved: Array
    tiny: Array
    allowed: Array
    gain: Array
    whole_gain: Array


class BarrierUpdate(NamedTuple):
    """μ, and how the solve of its barrier problem is going.

    Attributes:
        relaxation: the scaled residual that a constraint may keep.
        error: the least E_μ so far at this μ.
        cut_steps: in a row, that a boundary cut short far from the central path.
        fallen: μ has been lowered, so that the start's was no mistake.
        free: the current step chose this μ.
        trusted: no such step has failed.
    """

    mu: Array
    relaxation: Array
    error: Array
    iterations: Array
    cut_steps: Array
    fallen: Array
    free: Array
    trusted: Array

    @classmethod
    def first(cls, zero: Array) -> "BarrierUpdate":
        none, no = jnp.zeros((), jnp.int32), jnp.asarray(False)
        return cls(zero + 1, zero, zero + jnp.inf, none, none, no, no, ~no)

    @property
    def strained(self) -> Array:
        """Multipliers have grown so large that the rows are relaxed."""
        return self.relaxation > 0

    def may_be_free(self, barrier: Barrier, trial: Trial, quadratic: Array | bool) -> Array | None:
        """Whether the next step may choose its μ; None if no step of this problem ever could."""
        problem = barrier.problem
        if barrier.present.size == problem.num_eq or problem.algebra.hessian.quasi_newton:
            return None
        good = quadratic | ((self.mu < FREE_MU * trial.scaling.objective) & ~self.strained)
        return None if barrier.projects else self.trusted & good & jnp.any(barrier.present)

    def least_free(self, trial: Trial, least: Array, quadratic: Array | bool) -> Array:
        """A μ that outran the errors would close gaps before it is known which are to close."""
        unit, _, lengths, _ = trial.scaling
        error = jnp.maximum(max_norm(trial.dual_residual * lengths) / unit, trial.theta)
        return jnp.where(quadratic, least, jnp.maximum(least, error**2 * unit / SOLVED**2))

    def after_rejection(self) -> "BarrierUpdate":
        """A free step that the line search refuses is the last."""
        return self._replace(free=jnp.asarray(False), trusted=self.trusted & ~self.free)

    def least(self, barrier: Barrier, trial: Trial, passing: Array) -> Array:
        """A μ at which the success check should pass with room to spare, as it is `passing`."""
        # An inequality that uses its relaxation is missed by that much, times its multiplier.
        missed = jnp.maximum(self.strained * RELAXATION * trial.largest_multiplier, 1)
        least = barrier.problem.tol * trial.scaling.objective / (10 * missed)
        # If the check fails even there, a small term of the objective needs a smaller μ still.
        deeper = jnp.maximum(trial.mu / 100, least * barrier.eps**0.5)
        return jnp.where((trial.mu < 2 * least) & ~passing, deeper, least)

    def after(
        self, barrier: Barrier, trial: Trial, step: Step, least: Array, restoring: Array
    ) -> tuple["BarrierUpdate", Array]:
        """At a point that is accepted. Also whether it made progress."""
        errors, unit = Errors.of(barrier, trial, restoring), trial.scaling.objective
        mu = self._lowered(barrier, trial, step, errors, least, restoring)

        # Near the central path, f is within Σ gap · dual of its minimum. Steps that gain far more,
        # or can hardly begin, are far from it: so thin a barrier has them crawl along the boundary.
        gain = step.gain / barrier.count
        blocked = (step.allowed < BLOCKED) & ~restoring & ~self.fallen & (errors.total(mu) > 1)
        far = blocked | (gain > MOST_CUT_STEPS * trial.mu)
        cut = jnp.where(step.moved, (step.allowed < 0.5) * (self.cut_steps + far), self.cut_steps)
        thicker = jnp.maximum(gain, blocked * jnp.minimum(trial.mu / BLOCKED, SOLVED * unit))
        mu = jnp.where(step.moved & (cut >= MOST_CUT_STEPS), jnp.maximum(thicker, trial.mu), mu)
        free, mean = self.free & step.moved, jnp.sum(barrier.products(trial)) / barrier.count
        mu = jnp.where(free, jnp.maximum(mean, least), mu)

        # Constraints that leave the barrier no interior drive the multipliers to infinity. A
        # residual that falls only as fast as μ keeps them bounded (Haeser, Hinder and Ye, 2021).
        strained = (trial.largest_multiplier > STRAINED) & (trial.theta < NEARLY_FEASIBLE**2)
        needed = self.strained | strained
        share = jnp.where(jnp.any(barrier.present), jnp.minimum(mu / unit, 1), least / unit)

        error = errors.total(mu * ~free)
        falls = error < 0.9 * self.error
        new = jnp.where(free, falls, mu != trial.mu)
        iterations = jnp.where(new, 0, self.iterations + step.moved)
        following = BarrierUpdate(
            mu,
            jnp.where(needed & ~restoring, RELAXATION * share / max(barrier.rows, 1), 0),
            jnp.where(new | ~step.moved, error, jnp.minimum(self.error, error)),
            iterations,
            jnp.where(new | free, 0, cut),
            self.fallen | (~free & (mu < trial.mu)),
            self.free,
            self.trusted & ~(free & (iterations >= MOST_ITERATIONS)),
        )
        return following, (jnp.abs(mu - trial.mu) > trial.mu / 2) | falls

    def _lowered(
        self,
        barrier: Barrier,
        trial: Trial,
        step: Step,
        errors: Errors,
        least: Array,
        restoring: Array,
    ) -> Array:
        """Their superlinear rule (7), as often as it applies."""
        mu, unit, feasible = trial.mu, trial.scaling.objective, trial.theta <= NEARLY_FEASIBLE
        # A slope does not grow with the problem's extent, as μ and the residuals do.
        balanced = step.moved & (errors.dual <= 1)
        slow = (self.iterations >= MOST_ITERATIONS) & (self.cut_steps == 0) & feasible & ~restoring
        forced = step.tiny | (balanced & slow)
        for _ in range(2):
            lower = jnp.maximum(least, mu * jnp.minimum(MU_DECREASE, jnp.sqrt(mu / unit)))
            solved = forced | (balanced & (errors.total(mu) <= SOLVED * mu / unit))
            mu, forced = jnp.where(solved, jnp.minimum(lower, mu), mu), False
        if not (barrier.problem.algebra.hessian.quasi_newton and barrier.present.size > MANY_GAPS):
            return mu
        # Quasi-Newton steps cannot follow so fast a fall. Gaps then close before their time, and
        # among many there is always one to cut the step short.
        centred = step.moved & feasible & (step.whole_gain <= CENTRED * barrier.count * trial.mu)
        halved = jnp.minimum(jnp.maximum(trial.mu / 2, least), trial.mu)
        gentle = jnp.where(centred | step.tiny, halved, trial.mu)
        return jnp.where((barrier.count > MANY_GAPS) & ~restoring, gentle, mu)
