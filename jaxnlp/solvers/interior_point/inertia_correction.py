"""Inertia correction, after Algorithm IC of Wächter and Biegler (2006), and the other shifts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

LEAST_DELTA_W = 1e-4  # their first δw; negative curvature that it cures is taken for none
MOST_DELTA_W = 1e15  # their δw_max, for a scaled problem
FIRST_GUESS = 0.1  # times the δw that makes the Hessian diagonally dominant, which is too much
GROWTH = 8.0  # their κw+
DECAY = 3.0  # their 1 / κw-
MARQUARDT = 10.0  # his (1963) factor, by which the damping fades from one step to the next
DELTA_C = (0.85, 0.5)  # its range, as powers of eps: from a factor that is mostly noise, to √eps
TIGHTENING = 30.0  # three cuts take δc through most of that


class InertiaCorrection(NamedTuple):
    """What is added to the KKT matrix.

    Attributes:
        delta_w: the inertia correction.
        last_delta_w: the last that was enough, or 0.
        damping: Levenberg and Marquardt's term, which shortens steps as a trust region would.
        curvature: the damping that would halve the current step.
        delta_c: the dual regularisation, relative to the diagonal of J W⁻¹ Jᵀ.
    """

    delta_w: Array
    last_delta_w: Array
    damping: Array
    curvature: Array
    delta_c: Array

    @classmethod
    def first(cls, zero: Array) -> "InertiaCorrection":
        return cls(zero, zero, zero, zero, zero + _eps(zero) ** DELTA_C[1])

    @property
    def slight(self) -> Array:
        """Whether the Hessian is as good as unchanged."""
        return jnp.maximum(self.delta_w, self.damping) <= 1.01 * LEAST_DELTA_W

    @property
    def tightest(self) -> Array:
        return self.delta_c <= 1.01 * _eps(self.delta_c) ** DELTA_C[0]

    @property
    def failed(self) -> Array:
        return ~(self.delta_w <= MOST_DELTA_W)

    def after_search(self, backtracks: Array, step_size: Array) -> "InertiaCorrection":
        """Damp the next step to about the length that this one ended with.

        A search that backtracked along a short step only met rounding.
        """
        backtracks *= step_size > _eps(step_size) ** 0.25
        shortening = (1 << jnp.minimum(backtracks, 11)).astype(step_size.dtype) / 2
        raised = jnp.maximum(2 * self.damping, shortening * self.curvature)
        eased = jnp.where(backtracks == 0, self.damping / MARQUARDT, self.damping)
        return self._replace(damping=jnp.where(backtracks > 1, raised, eased))

    def after_factor(
        self, correct_inertia: Array, dominant: Array, curvature: Array
    ) -> "InertiaCorrection":
        """With the δw to try next. `dominant` is one that makes the Hessian diagonally dominant."""
        used, last, guess = self.delta_w, self.last_delta_w, FIRST_GUESS * dominant
        first = jnp.where(last > 0, last / DECAY, jnp.maximum(guess, LEAST_DELTA_W))
        first = jnp.minimum(first, jnp.maximum(2 * dominant, LEAST_DELTA_W))
        # Dominance is not always enough, since the condensed matrix is rounded.
        leap = jnp.maximum(GROWTH * used, jnp.sqrt(used * guess))
        raised = jnp.where(used < 0.99 * last, jnp.minimum(GROWTH * used, last), leap)
        raised = jnp.where(used > 0, raised, first)
        # One that had to be raised is near what the next step needs. Then it fades ever faster.
        fading = 2 * jnp.fmin(jnp.fmax(last / used, 1), GROWTH**2)
        worked, curvature = correct_inertia & (used > 0), jnp.clip(curvature, self.damping, 1e20)
        return self._replace(
            delta_w=jnp.where(correct_inertia, used / fading, raised),
            last_delta_w=jnp.where(worked, jnp.maximum(used, 1e-30), last),
            curvature=jnp.where(correct_inertia, curvature, self.curvature),
        )

    def after_step(self, infeasibility: Array) -> "InertiaCorrection":
        """With the δc for a step that left this share of θ in the linearised constraints."""
        change = jnp.where(infeasibility < 1e-4, DECAY, 1)
        change = jnp.where(infeasibility > 0.1, 1 / TIGHTENING, change)
        limits = (_eps(self.delta_c) ** power for power in DELTA_C)
        return self._replace(delta_c=jnp.clip(self.delta_c * change, *limits))

    def after_failure(self) -> "InertiaCorrection":
        """Afresh, and damped enough to shorten the step that failed."""
        damping = MARQUARDT * jnp.maximum(self.damping, MARQUARDT * self.curvature)
        return self.first(jnp.zeros_like(damping))._replace(damping=damping)

    def for_curvature_test(self) -> "InertiaCorrection":
        zero = jnp.zeros_like(self.damping)
        return self._replace(delta_w=zero + LEAST_DELTA_W, damping=zero)


def _eps(like: Array) -> float:
    return float(jnp.finfo(like.dtype).eps)
