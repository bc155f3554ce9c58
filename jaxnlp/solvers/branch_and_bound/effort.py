"""What the search has cost, from which its budgets follow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.solvers.common.counting import LARGEST_COUNT, add_counts

ROUNDING_SHARE = 0.1  # of the evaluations, for roundings that have no special promise
NODE_COST = 10  # about the evaluations that take as long as keeping the tree does for a node
PATIENCE = 5  # times the usual evaluations of a relaxation
LEAST_PATIENCE = 100  # evaluations, and as many more for each failure on the way to the node


class Effort(NamedTuple):
    """Counts.

    Attributes:
        nodes: the tasks settled.
        evaluations: what they took.
        rounding: what the roundings among them took, in evaluations.
        solves: the relaxations that the local solver brought to a verdict.
        usual: the mean of their evaluations.
    """

    nodes: Array
    evaluations: Array
    rounding: Array
    solves: Array
    usual: Array

    @classmethod
    def none(cls) -> "Effort":
        return cls(jnp.int32(0), jnp.int32(1), jnp.int32(0), jnp.int32(0), jnp.float32(0))

    def including(self, evaluations: Array, solved: Array, rounding: Array) -> "Effort":
        """After one more task."""
        solves = self.solves + solved
        return Effort(
            self.nodes + 1,
            add_counts(self.evaluations, evaluations),
            add_counts(self.rounding, rounding * (evaluations + NODE_COST)),
            solves,
            self.usual + jnp.where(solved, (evaluations - self.usual) / solves, 0),
        )

    @property
    def affords_rounding(self) -> Array:
        return self.rounding < self.evaluations // round(1 / ROUNDING_SHARE)

    def patience(self, failures: Array) -> Array:
        """The evaluations that a relaxation may take."""
        usual = jnp.minimum(PATIENCE * self.usual, LARGEST_COUNT).astype(jnp.int32)
        return jnp.maximum(usual, LEAST_PATIENCE * (1 + failures))
