"""Section 6: the order of the ten steps, and the penalty weight of Section 5.

Steps 1, 5 and 6 move x, and are the phases of a state machine. The others take no evaluation, and
happen between two phases.
"""

import enum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import max_norm
from jaxnlp.solvers.accelerated_multiplier.basis import Basis, Estimate, apply_rules, limit
from jaxnlp.solvers.accelerated_multiplier.model import Penalty
from jaxnlp.solvers.accelerated_multiplier.scaling import Scaled

GREATEST_JUMP = 1000  # in the weight, for r_e and r_m: far from a solution both are erratic


class Phase(enum.IntEnum):
    """The step of the paper that is under way."""

    START = 0
    MINIMIZE = 1  # Step 1: minimise J
    EXTRAPOLATE = 5  # Step 5: one Newton-Raphson step
    RESTORE = 6  # Step 6: minimise P


class Cycle(NamedTuple):
    """What stays fixed during a phase.

    Attributes:
        phase: the `Phase`.
        basis: B.
        multipliers: λ, zero outside the basis.
        weight: r.
        product: r P at the end of the last Step 1.
        least_error: the least Kuhn-Tucker error with which a cycle has ended.
        fruitless: the cycles since that error last fell.
        inconsistent: Step 7 has found the constraints inconsistent.
    """

    phase: Array
    basis: Basis
    multipliers: Array
    weight: Array
    product: Array
    least_error: Array
    fruitless: Array
    inconsistent: Array

    @classmethod
    def first(cls, size: int, rows: Array, multipliers: Array, weight: Array) -> "Cycle":
        """The cycle before the first phase, with these `rows` as its basis."""
        basis, never = Basis(rows, jnp.zeros(size, bool)), jnp.full_like(weight, jnp.inf)
        phase, fruitless = jnp.int32(Phase.START), jnp.int32(0)
        return cls(phase, basis, multipliers, weight, never, never, fruitless, jnp.asarray(False))

    @property
    def penalty(self) -> Penalty:
        """The function that this phase reduces: J in Step 1, and P otherwise."""
        whole = self.phase == Phase.MINIMIZE
        return Penalty(
            whole.astype(self.weight.dtype),
            jnp.where(whole, self.multipliers, 0),
            jnp.where(whole, self.weight, jnp.ones_like(self.multipliers)),
            self.basis.rows,
        )


class Rules(NamedTuple):
    """The constants of a cycle: which rows are equalities, δ₁, κ, and the solve's tolerance."""

    is_eq: np.ndarray
    magnitude_tol: float
    growth: float
    tol: float | Array


def next_phase(
    rules: Rules, cycle: Cycle, here: Scaled, order: Array, estimate: Estimate, diverged: Array
) -> Cycle:
    """Steps 2 to 4 after Step 1, and Steps 7, 9 and 10 after Step 5 or 6."""
    starting, minimized = cycle.phase == Phase.START, cycle.phase == Phase.MINIMIZE
    misses = cycle.penalty.misses(here.constraints)
    missed = ~is_negligible(here, misses, rules.tol)

    # Step 2. A point that ran away gets the same treatment: is it feasible out there?
    product = cycle.weight * (misses @ misses)
    suspect = minimized & ((missed & (product >= cycle.product)) | diverged)

    # Steps 3 and 7. A heavy weight pins even a needless constraint, so Rule 2 tightens with it.
    stay = jnp.minimum(rules.tol / jnp.maximum(cycle.weight, 1), rules.magnitude_tol)
    wanted = apply_rules(here, rules.is_eq, cycle.basis, estimate, rules.magnitude_tol, stay)
    # If P could not be made zero, the satisfied constraints leave the basis.
    failed = (cycle.phase == Phase.RESTORE) & missed
    violated = (cycle.basis.rows & (here.constraints < 0)) | rules.is_eq
    pruned = Basis(violated, jnp.zeros_like(wanted.held))
    unchanged = jnp.all(pruned.rows == cycle.basis.rows) & ~jnp.any(cycle.basis.held)
    wanted = select(failed | suspect, pruned, select(starting, cycle.basis, wanted))
    basis, full = limit(here, rules.is_eq, order, wanted)
    multipliers = jnp.where(basis.rows, jnp.where(starting, cycle.multipliers, estimate.rows), 0)

    # Step 4.
    phase = jnp.where(minimized, Phase.EXTRAPOLATE, Phase.MINIMIZE)
    phase = jnp.where(suspect | (full & (starting | minimized)), Phase.RESTORE, phase)

    # Steps 9 and 10.
    closing = ~starting & ~minimized
    lagrangian = Penalty(jnp.ones_like(product), multipliers, 0 * multipliers, basis.rows)
    grown = next_weight(rules, cycle, here, lagrangian)
    error = estimate.error + jnp.sum(lagrangian.misses(here.constraints) ** 2)
    improved = closing & (error < cycle.least_error / 2)
    return Cycle(
        phase=phase.astype(jnp.int32),
        basis=basis,
        multipliers=multipliers,
        weight=jnp.where(closing, grown, cycle.weight),
        product=jnp.where(minimized, jnp.where(missed, product, jnp.inf), cycle.product),
        least_error=jnp.where(improved, error, cycle.least_error),
        fruitless=jnp.where(improved, 0, cycle.fruitless + closing),
        inconsistent=failed & unchanged & is_least_violation(here, misses),
    )


def next_weight(rules: Rules, cycle: Cycle, here: Scaled, lagrangian: Penalty) -> Array:
    """(39): the largest of r_e, r_m and r_b."""
    misses = lagrangian.misses(here.constraints)
    penalty_slope = 2 * misses @ here.jacobian
    slope = here.gradient - lagrangian.multipliers @ here.jacobian
    balancing = -(slope @ penalty_slope) / (penalty_slope @ penalty_slope)  # (36)
    balancing = jnp.where(is_negligible(here, misses, rules.tol), 0, balancing)
    convexifying = 10 * max_norm(lagrangian.multipliers) ** 2  # (37)
    # (38). An infinite product marks a Step 1 that ended feasible, or none: its weight was enough.
    increasing = jnp.where(jnp.isinf(cycle.product), cycle.weight, rules.growth * cycle.weight)
    estimated = jnp.minimum(jnp.fmax(balancing, convexifying), GREATEST_JUMP * cycle.weight)
    return jnp.maximum(estimated, increasing)


def is_negligible(here: Scaled, misses: Array, tol: float | Array) -> Array:
    """Whether P is zero, to the tolerance or to rounding."""
    slopes = jnp.max(jnp.abs(here.jacobian), axis=1)
    return jnp.all(jnp.abs(misses) <= tol * jnp.minimum(slopes, 1) + 4 * here.row_noise)


def is_least_violation(here: Scaled, misses: Array) -> Array:
    """Whether ∇P vanishes, as far as the bounds allow, at a P well above its rounding error."""
    slope = misses @ here.jacobian
    blocked = ((here.lower >= 0) & (slope > 0)) | ((here.upper <= 0) & (slope < 0))
    terms = jnp.abs(misses) @ jnp.abs(here.jacobian) + misses @ misses / here.size
    level = max_norm(jnp.where(blocked, 0, slope)) <= 1e-2 * max_norm(terms)
    return level & jnp.any(jnp.abs(misses) > 100 * here.row_noise)
