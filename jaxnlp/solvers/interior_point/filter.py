"""The filter of Wächter and Biegler (2006), at a fixed size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

ENTRIES = 4  # older entries seldom decide anything, and θ_max covers for them


class Filter(NamedTuple):
    """Pairs (θ, φ) that a trial must not be worse than in both; their (21) and (22).

    Each φ is measured from the current point, so that a constant in f rounds none away. An entry
    that drops off the end lowers `theta_max`, so that forgetting it cannot make the iteration
    cycle for ever.
    """

    thetas: Array
    phis: Array
    theta_max: Array

    @classmethod
    def empty(cls, theta_max: Array) -> "Filter":
        nothing = jnp.full(ENTRIES, jnp.inf, theta_max.dtype)
        return cls(nothing, nothing, theta_max)

    def accepts(self, theta: Array, phi: Array) -> Array:
        return jnp.all((theta <= self.thetas) | (phi <= self.phis)) & (theta <= self.theta_max)

    def augmented(self, theta: Array, phi: Array, keep: Array) -> "Filter":
        """With a new entry; `keep` is a violation that must stay under `theta_max`."""
        halfway = jnp.sqrt(self.theta_max * jnp.maximum(self.thetas[-1], keep))
        return Filter(
            jnp.concatenate([theta[None], self.thetas[:-1]]),
            jnp.concatenate([phi[None], self.phis[:-1]]),
            jnp.minimum(self.theta_max, jnp.maximum(halfway, self.theta_max / 2)),
        )

    def lowered(self, change: Array) -> "Filter":
        """As seen from a point whose φ differs by so much."""
        return self._replace(phis=self.phis - change)
