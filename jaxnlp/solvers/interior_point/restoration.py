"""Feasibility restoration: step A-9 of Wächter and Biegler (2006).

It is the same iteration, with the objective θ² / (2 θ_entry) in place of f.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.linalg.dense import joined, over
from jaxnlp.solvers.interior_point.barrier import Barrier, Point
from jaxnlp.solvers.interior_point.scaling import Scaling

RESTORED = 0.5  # the share of its first violation at which it ends
RESTORATION_MU = 1e-2  # times that violation: the barrier must not outweigh it


class Restoration(NamedTuple):
    """The violation θ at which it began (0 outside it), and the μ to go back to."""

    theta: Array
    mu: Array

    @property
    def active(self) -> Array:
        return self.theta > 0

    def penalty(self, scaling: Scaling) -> Array:
        """The weight of θ² / 2 in its objective, and zero outside it."""
        return jnp.where(self.active, scaling.objective / self.theta, 0)

    def compliance(self, scaling: Scaling) -> Array:
        """The inverse of the weight of each squared residual, and zero outside it."""
        return over(self.theta * scaling.rows**2, scaling.objective)

    def completed(
        self, barrier: Barrier, point: Point, values: Array, scaling: Scaling, mu: Array
    ) -> Point:
        """With the slacks and multipliers that minimise its merit, for rows of these values."""
        compliance = self.compliance(scaling)
        root = jnp.sqrt(values**2 + 4 * mu * compliance)
        # The slack times y is μ, and they are written so that nothing cancels.
        large = (jnp.abs(values) + root) / 2
        small = mu * compliance / large
        best, pull = jnp.where(values > 0, large, small), jnp.where(values > 0, small, large)
        y = jnp.where(barrier.is_ineq, pull, -values) / compliance
        duals = joined(jnp.where(self.active, y, point.y), point.duals[barrier.rows :])
        return Point(point.x, jnp.where(self.active & barrier.is_ineq, best, point.slack), duals)

    def is_done(self, theta: Array, feasible: Array) -> Array:
        return self.active & (feasible | (theta <= RESTORED * self.theta))

    def switched(self, theta: Array, mu: Array, scaling: Scaling) -> tuple["Restoration", Array]:
        """Begun at this violation, or else ended; and the μ to go on with."""
        first_mu = RESTORATION_MU * scaling.objective * jnp.minimum(theta, 1)
        following = Restoration(jnp.where(self.active, 0, theta), mu)
        return following, jnp.where(self.active, self.mu, first_mu)
