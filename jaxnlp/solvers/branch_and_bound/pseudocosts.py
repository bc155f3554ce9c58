"""Which variable to branch on: pseudo-costs, started by strong branching.

Side 0 of a branching is down, and side 1 is up.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem

LEAST_COST = 1e-3  # of the mean, so that a side that costs nothing does not hide the other


class Pseudocosts(NamedTuple):
    """Tables with a row for each side and a column for each variable.

    Attributes:
        started: the branchings begun.
        measured: those that gave a rise of the bound.
        rises: the sum of those rises, each for a unit's change of the variable.
        infeasible: those that gave no bound, since nothing was feasible.
    """

    started: Array
    measured: Array
    rises: Array
    infeasible: Array

    @classmethod
    def none(cls, problem: FlatProblem) -> "Pseudocosts":
        return cls(*jnp.zeros((4, 2, problem.size), problem.dtype))

    def starting(self, branch: Array) -> "Pseudocosts":
        """`branch` is the mask of one side of one variable, or of none."""
        return self._replace(started=self.started + branch)

    def learning(self, branch: Array, rise: Array) -> "Pseudocosts":
        """A rise of inf stands for an infeasible child, and NaN for one that told nothing."""
        measured = branch & jnp.isfinite(rise)
        return self._replace(
            measured=self.measured + measured,
            rises=self.rises + jnp.where(measured, jnp.maximum(rise, 0), 0),
            infeasible=self.infeasible + (branch & (rise == jnp.inf)),
        )

    def scores(self, distances: Array) -> Array:
        """The product of the rises to be expected on the two sides, in units of the mean."""
        costs = self.rises / jnp.maximum(self.measured, 1)
        mean = jnp.sum(costs) / jnp.maximum(jnp.sum(self.measured > 0), 1)
        costs = jnp.where((self.measured > 0) & (mean > 0), costs / mean, 1)
        rises = (costs + LEAST_COST) * distances
        rises += self.infeasible / jnp.maximum(self.measured + self.infeasible, 1)
        return rises[0] * rises[1]
