"""What the search has cost, from which its budgets follow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.solvers.common.counting import LARGEST_COUNT, add_counts

ROUNDING_SHARE = 0.1  # of the evaluations, for roundings that have no special promise
NODE_COST = 10  # about the evaluations that take as long as keeping the tree does for a node
PATIENCE, LEAST_PATIENCE = 5, 100  # times the mean evaluations of a relaxation; and in evaluations


class Effort(NamedTuple):
    """Counts.

    Attributes:
        nodes: the tasks settled.
        solves: those that the local solver ran to their end.
        evaluations: what all of them took.
        rounding: what the roundings took, in evaluations.
    """

    nodes: Array
    solves: Array
    evaluations: Array
    rounding: Array

    @classmethod
    def none(cls) -> "Effort":
        return cls(jnp.int32(0), jnp.int32(0), jnp.int32(1), jnp.int32(0))

    def including(self, evaluations: Array, finished: Array, rounding: Array) -> "Effort":
        """After one more task."""
        return Effort(
            self.nodes + 1,
            self.solves + finished,
            add_counts(self.evaluations, evaluations),
            add_counts(self.rounding, rounding * (evaluations + NODE_COST)),
        )

    @property
    def affords_rounding(self) -> Array:
        return self.rounding < self.evaluations // round(1 / ROUNDING_SHARE)

    @property
    def patience(self) -> Array:
        """The evaluations that a relaxation may take. Until one has ended there is no limit."""
        mean = jnp.minimum(
            self.evaluations // jnp.maximum(self.solves, 1), LARGEST_COUNT // PATIENCE
        )
        return jnp.where(
            self.solves > 1, jnp.maximum(PATIENCE * mean, LEAST_PATIENCE), LARGEST_COUNT
        )
