"""The scaling of the variables and the functions, and a point as the method sees it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import max_norm

# Against constraints of slope 1, so that the paper's first weight, 1, keeps Step 1 near them.
OBJECTIVE_SLOPE = 0.1
STALE_RATIO = 30


class Scaled(NamedTuple):
    """A point in scaled units; `lower` and `upper` limit a step from it."""

    x: Array
    lower: Array
    upper: Array
    objective: Array
    constraints: Array
    gradient: Array
    jacobian: Array

    @property
    def size(self) -> Array:
        """The length against which a step is long or short."""
        return jnp.maximum(max_norm(self.x), 1)

    @property
    def row_noise(self) -> Array:
        """The rounding error of each constraint."""
        terms = jnp.abs(self.constraints) + jnp.abs(self.jacobian) @ jnp.abs(self.x)
        return float(jnp.finfo(self.x.dtype).eps) * terms

    @property
    def finite(self) -> Array:
        """Whether the functions and their gradients are all finite."""
        parts = (self.x, self.objective, self.constraints, self.gradient, self.jacobian)
        return jnp.all(jnp.isfinite(jnp.concatenate([part.ravel() for part in parts])))


class Scaling(NamedTuple):
    """The units in which the variables, the objective and each constraint are measured."""

    variables: Array
    objective: Array
    rows: Array

    @classmethod
    def none(cls, point: Linearization) -> "Scaling":
        """The user's own units."""
        return cls(*map(jnp.ones_like, (point.x, point.objective, point.constraints)))

    def is_stale(self, fitting: "Scaling", penalised: Array) -> Array:
        """Whether a penalised constraint is weighed against the objective far out of proportion."""
        ratios = (fitting.rows / self.rows) / (fitting.objective / self.objective)
        return jnp.any(penalised & (jnp.maximum(ratios, 1 / ratios) > STALE_RATIO))

    def apply(self, problem: FlatProblem, point: Linearization) -> Scaled:
        """Scale a point. A fixed variable has no slope, even where the true one is infinite."""
        free = problem.lower < problem.upper
        jacobian = point.jacobian.entries * self.variables / self.rows[:, None]
        return Scaled(
            point.x / self.variables,
            (problem.lower - point.x) / self.variables,
            (problem.upper - point.x) / self.variables,
            point.objective / self.objective,
            point.constraints / self.rows,
            jnp.where(free, point.gradient * self.variables / self.objective, 0),
            jnp.where(free, jacobian, 0),
        )

    def move(self, problem: FlatProblem, x: Array, here: Scaled, step: Array) -> Array:
        """The end of a scaled step, which lies exactly on any bound that the step reaches."""
        inside = problem.clip(x + self.variables * step)
        inside = jnp.where(step >= here.upper, problem.upper, inside)
        return jnp.where(step <= here.lower, problem.lower, inside)


def variable_units(problem: FlatProblem, x: Array) -> Array:
    """The size of each variable, at least 1, or the width of its bounds if that is less."""
    width = problem.upper - problem.lower
    return jnp.where(width > 0, jnp.minimum(width, jnp.maximum(jnp.abs(x), 1)), 1)


def function_units(problem: FlatProblem, point: Linearization, variables: Array) -> Scaling:
    """The units that give each function a standard slope in the scaled variables."""
    here = Scaling.none(point)._replace(variables=variables).apply(problem, point)
    slope = max_norm(here.gradient) / OBJECTIVE_SLOPE
    rows = jnp.max(jnp.abs(here.jacobian), axis=1)
    # A constraint that happens to be flat here must not be magnified without limit.
    rows = jnp.maximum(rows, 0.1 * jnp.abs(here.constraints))
    return Scaling(variables, jnp.where(slope > 0, slope, 1), jnp.where(rows > 0, rows, 1))
