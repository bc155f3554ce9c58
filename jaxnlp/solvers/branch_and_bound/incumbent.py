"""The best point with whole integers so far, and what a node must promise to be worth exploring."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.loop import Outcome
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.solvers.common.integers import released, rounded, with_fractions
from jaxnlp.solvers.global_search.base import Standing, first_record, standing_of

SHORT_OF_A_STEP = 0.9  # of the objective's spacing: the rest is left for the relaxations' errors


class Incumbent(NamedTuple):
    """The best of the solves with all integers fixed; until one is feasible, the nearest to it.

    Attributes:
        spacing: a number of which all differences of the objective are multiples, or zero.
        scale: the largest size that the objective has had at a solution, up to 1.
    """

    outcome: Outcome
    standing: Standing
    spacing: Array
    scale: Array

    @classmethod
    def none(cls, problem: FlatProblem, x0: Array, spacing: Array) -> "Incumbent":
        """The rounded start stands in. Since it has not been solved, any other point beats it."""
        start = first_record(problem, rounded(problem, x0)).leader
        start = with_fractions(problem, start)
        worst = jnp.full_like(spacing, jnp.inf)
        return cls(start, Standing(worst, worst), spacing, jnp.zeros_like(spacing))

    def including(
        self, problem: FlatProblem, outcome: Outcome, solved: Array, whole: Array
    ) -> "Incumbent":
        """After a relaxation that may have been `solved` to its end, with `whole` integers."""
        standing = standing_of(problem, outcome)
        leads = solved & whole & standing.beats(self.standing)
        outcome = released(problem, outcome._replace(x=rounded(problem, outcome.x)))
        best = select(leads, (outcome, standing), (self.outcome, self.standing))
        size = jnp.where(solved & (outcome.status == Status.CONVERGED), jnp.abs(outcome.value), 0)
        return Incumbent(*best, self.spacing, jnp.clip(size, self.scale, 1))

    @property
    def found(self) -> Array:
        return self.standing.miss == 0

    @property
    def checked(self) -> Array:
        """Whether its solve converged. If not, its own node must stay open to be solved again."""
        return self.outcome.status == Status.CONVERGED

    @property
    def value(self) -> Array:
        """Inf if there is none."""
        return jnp.where(self.found, self.standing.score, jnp.inf)

    def ceiling(self, problem: FlatProblem) -> Array:
        """No point has a value between this and the incumbent's."""
        value = self.value
        step = jnp.maximum(SHORT_OF_A_STEP * self.spacing - 10 * problem.tol * jnp.abs(value), 0)
        return value - jnp.where(self.checked, step, 0)

    def cutoff(self, problem: FlatProblem, gap: float) -> Array:
        """A node whose bound is no lower need not be explored."""
        value = self.value
        size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        # Near a value of zero no relative gap can be closed: the relaxations' tolerance takes over.
        allowed = jnp.maximum(gap * size, problem.tol * jnp.maximum(size, self.scale))
        return jnp.minimum(value - jnp.where(self.checked, allowed, 0), self.ceiling(problem))
