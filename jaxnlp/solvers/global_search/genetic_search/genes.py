"""The variables as genes: their ranges, and the operators that breed new starts."""

import dataclasses
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.solvers.common.integers import integer_mask, rounded
from jaxnlp.solvers.global_search.sampling import Region

# Child k has CREEPS[k % 7] of its genes moved, on average, besides the ordinary mutations.
CREEPS = np.array([1, 0, 1, 2, 0, 1, 4])
DIFFERENCE_PERIOD = 3  # every third child is bred from a difference instead of by cutting
FINEST_CREEP = 0.01  # of its range, for a continuous gene: a local solve would undo less


@dataclass(frozen=True)
class Genes:
    """A problem whose integer variables have whole bounds, with the mask of those variables."""

    problem: FlatProblem
    integer: np.ndarray
    radius: float

    @classmethod
    def of(cls, problem: FlatProblem, radius: float) -> "Genes":
        integer = integer_mask(problem)
        # Where no integer fits, the bounds still hold: see `possible`.
        lower = jnp.where(integer, problem.clip(jnp.ceil(problem.lower)), problem.lower)
        upper = jnp.where(integer, jnp.maximum(jnp.floor(problem.upper), lower), problem.upper)
        return cls(dataclasses.replace(problem, lower=lower, upper=upper), integer, radius)

    @property
    def possible(self) -> Array:
        """Whether each integer variable has an integer between its bounds."""
        return jnp.all(~self.integer | (self.problem.lower == jnp.floor(self.problem.lower)))

    def region(self, x: Array) -> Region:
        """Where to draw from. It reaches half a step further for integers, so all are as likely."""
        low, high = Region.around(self.problem, x, self.radius)
        half = (self.integer / 2).astype(x.dtype)
        return Region(low - half, high + half)

    def breed(
        self, key: Array, ranked: Array, creeping: np.ndarray, rates: tuple[float, float]
    ) -> Array:
        """A child for each row of `creeping`, the mask of the genes that may take an extra move.

        Args:
            key: the random key.
            ranked: the parents, best first.
            creeping: one row for each child.
            rates: the chance of a crossover, and that of a gene being drawn afresh.
        """
        count, size = creeping.shape
        draws = jax.random.uniform(key, (count, 5 * size + 6), ranked.dtype)
        mutates, redraws, creeps, sides, sizes = jnp.split(draws[:, 6:], 5, axis=1)
        # The better of two members drawn at random has a rank with this distribution.
        ranks = (len(ranked) * (1 - jnp.sqrt(draws[:, :3]))).astype(jnp.int32)
        mother, father, third = ranked[jnp.minimum(ranks, len(ranked) - 1).T]

        children = two_point_crossover(mother, father, draws[:, 3:5])
        # A difference keeps linear equalities, and follows a valley that runs across the axes.
        by_difference = np.arange(count)[:, None] % DIFFERENCE_PERIOD == DIFFERENCE_PERIOD - 1
        children = jnp.where(by_difference, mother + father - third, children)
        children = rounded(self.problem, jnp.where(draws[:, 5:6] < rates[0], children, mother))

        region = self.region(children)
        children = jnp.where(mutates < rates[1], region.at(redraws), children)
        expected = np.resize(CREEPS, count)[:, None]
        chances = creeping * expected / np.maximum(creeping.sum(axis=1, keepdims=True), 2)
        crept = self._creep(children, region, sides < 0.5, sizes)
        return rounded(
            self.problem, jnp.where(creeps < chances.astype(ranked.dtype), crept, children)
        )

    def _creep(self, x: Array, region: Region, down: Array, fractions: Array) -> Array:
        """Move each gene by a step that is as likely to be of any order of size."""
        finest = jnp.where(self.integer, 1, FINEST_CREEP * region.width)
        steps = finest * jnp.fmax(region.width / (2 * finest), 1) ** fractions
        down = (down | (x >= self.problem.upper)) & (x > self.problem.lower)
        return x + jnp.where(down, -steps, steps)


def two_point_crossover(mother: Array, father: Array, cuts: Array) -> Array:
    """The mother's genes, with the father's from one cut round to the other."""
    size = mother.shape[1]
    first = (cuts[:, :1] * size).astype(jnp.int32)
    length = 1 + (cuts[:, 1:] * (size - 1)).astype(jnp.int32)
    return jnp.where((np.arange(size, dtype=np.int32) - first) % size < length, father, mother)
