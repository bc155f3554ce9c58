"""The filter of Wächter and Biegler (2006), at a fixed size."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

ENTRIES = 4
MARGIN = 1e-5  # the fraction of the residual by which a trial must improve on an entry


class Filter(NamedTuple):
    """Pairs (residual θ, barrier objective φ) that a trial must not be worse than in both.

    An entry that drops off the end lowers `ceiling`, the largest residual allowed, so that
    forgetting it cannot make the iteration cycle for ever.
    """

    residuals: Array
    objectives: Array
    ceiling: Array

    @classmethod
    def empty(cls, ceiling: Array) -> "Filter":
        nothing = jnp.full(ENTRIES, jnp.inf, ceiling.dtype)
        return cls(nothing, nothing, ceiling)

    def admits(self, residual: Array, objective: Array) -> Array:
        better = (residual <= self.residuals) | (objective <= self.objectives)
        return jnp.all(better) & (residual <= self.ceiling)

    def including(self, residual: Array, objective: Array, keep: Array) -> "Filter":
        """With a new entry; `keep` is a residual that must stay under the ceiling."""
        dropped = jnp.maximum(self.residuals[-1], keep)
        halfway = jnp.sqrt(self.ceiling * dropped)
        return Filter(
            jnp.concatenate([residual[None], self.residuals[:-1]]),
            jnp.concatenate([objective[None], self.objectives[:-1]]),
            jnp.minimum(self.ceiling, jnp.maximum(halfway, self.ceiling / 2)),
        )
