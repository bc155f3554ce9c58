"""The scaling in force: the shared scale of the start, which then follows the iterates.

Everything stays in the user's units, and the scaling enters as weights.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import Reference, Scale
from jaxnlp.linalg.dense import finite_part, max_norm

# Wächter and Biegler's (2006) constants suit functions whose slopes are a little above one.
OBJECTIVE_SLOPE = 10.0
ROW_SLOPE = 3.0


class Scaling(NamedTuple):
    """The scaled problem has f / `objective`, c / `rows` and x / `lengths`.

    Attributes:
        travelled: the farthest that each variable has been from the start.
    """

    objective: Array
    rows: Array
    lengths: Array
    travelled: Array

    @classmethod
    def none(cls, problem: FlatProblem) -> "Scaling":
        ones = lambda *shape: jnp.ones(shape, problem.dtype)
        rows = problem.num_eq + problem.num_ineq
        return cls(ones(), ones(rows), ones(problem.size), 0 * ones(problem.size))

    def measured(self, linear: Linearization, scale: Scale, start: Reference) -> "Scaling":
        """What a point's scale asks for. A function that is constant there keeps its weight."""
        # The curvature holds the multipliers, which may have run away.
        steepest = jnp.maximum(start.scale.slopes, jnp.abs(linear.gradient))
        objective = max_norm(jnp.fmin(scale.slopes, steepest) * scale.lengths) / OBJECTIVE_SLOPE
        rows = jnp.maximum(scale.rows, finite_part(jnp.abs(linear.constraints))) / ROW_SLOPE
        tiny = float(jnp.finfo(rows.dtype).tiny)
        return self._replace(
            objective=jnp.where(objective > tiny**0.8, objective, self.objective),
            rows=jnp.where(rows > tiny**0.4, rows, self.rows),
        )

    def towards(self, wanted: "Scaling") -> "Scaling":
        """After a step, with no slope changed by more than it was meant to be.

        A row keeps the largest scale seen, as in Moré (1978), so that the filter's entries hold.
        """
        least, most = self.objective / OBJECTIVE_SLOPE, self.objective * OBJECTIVE_SLOPE
        return self._replace(
            objective=jnp.clip(wanted.objective, least, most),
            rows=jnp.clip(wanted.rows, self.rows, ROW_SLOPE * self.rows),
        )
