"""What is added to the Newton matrix, and how it follows the factorisations and line searches."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

FLAT = 1e-4  # negative curvature that this shift cures is taken for none
FIRST_GUESS = 0.03  # times the shift that is sure to be enough
GROWTH = 8.0  # this and the next are Wächter and Biegler's
DECAY = 3.0
KEPT = 0.1  # the share of a shift that the next step starts with, which saves failed passes
DAMPING_STEP = 10.0
BACKTRACKS = 2  # a search that takes this many raises the damping
UNMET = (1e-4, 0.1)  # the blur is loosened below this range, and tightened above it
TIGHTENING = 30.0
TIGHTEST = 0.85  # as a power of the rounding unit


class Regularisation(NamedTuple):
    """The primal shifts, and the dual one.

    Attributes:
        shift: the one that corrects the inertia.
        last_shift: the last that did so, or 0.
        damping: shortens the steps after a long line search, as a trust region would.
        curvature: the damping that would halve the current step.
        blur: the relative dual regularisation that lets the system condense.
    """

    shift: Array
    last_shift: Array
    damping: Array
    curvature: Array
    blur: Array

    @classmethod
    def none(cls, zero: Array) -> "Regularisation":
        return cls(zero, zero, zero, zero, zero + float(jnp.finfo(zero.dtype).eps) ** 0.5)

    def after_search(self, backtracks: Array, wandering: Array) -> "Regularisation":
        """Damp the next step to about the length that this one ended with."""
        shortening = jnp.minimum(2.0 ** (backtracks - 1).astype(self.damping.dtype), 1e3)
        raised = jnp.maximum(2 * self.damping, shortening * self.curvature)
        eased = jnp.where(backtracks == 0, self.damping / DAMPING_STEP, self.damping)
        damping = jnp.where(backtracks >= BACKTRACKS, raised, eased)
        heavy = DAMPING_STEP**2 * jnp.maximum(raised, self.curvature)
        return self._replace(damping=jnp.where(wandering, heavy, damping))

    def after_factor(self, positive: Array, enough: Array) -> "Regularisation":
        """The shift to try next. `enough` is one that makes the Hessian diagonally dominant."""
        guess = jnp.where(
            self.last_shift > 0, self.last_shift / DECAY, jnp.maximum(FIRST_GUESS * enough, FLAT)
        )
        # Dominance is not always enough, since the condensed matrix is rounded.
        grown = jnp.maximum(GROWTH * self.shift, jnp.sqrt(self.shift * FIRST_GUESS * enough))
        raised = jnp.where(self.shift > 0, grown, jnp.minimum(guess, jnp.maximum(2 * enough, FLAT)))
        worked = positive & (self.shift > 0)
        return self._replace(
            shift=jnp.where(positive, KEPT * self.shift, raised),
            last_shift=jnp.where(worked, jnp.maximum(self.shift, 1e-30), self.last_shift),
        )

    @property
    def tightest(self) -> Array:
        return self.blur <= 1.01 * float(jnp.finfo(self.blur.dtype).eps) ** TIGHTEST

    def after_solve(self, unmet: Array) -> "Regularisation":
        """`unmet` is the share of the residual θ that the step leaves, to first order."""
        eps = float(jnp.finfo(self.blur.dtype).eps)
        change = jnp.where(unmet > UNMET[1], 1 / TIGHTENING, jnp.where(unmet < UNMET[0], 3.0, 1.0))
        return self._replace(blur=jnp.clip(self.blur * change, eps**TIGHTEST, eps**0.5))
