"""What the method learns at a point: an element of Merrill's map M (Section 2b)."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import ROUNDING_ULPS
from jaxnlp.linalg.dense import finite_part
from jaxnlp.solvers.common.nudge import nudge

OBJECTIVE = -1  # the `row` of a feasible point
START_TRIALS = 3


class Sample(NamedTuple):
    """f and a generalised gradient at a feasible y; otherwise those of the largest violation h."""

    y: Array
    value: Array
    gradient: Array
    row: Array  # the inequality that is h
    violation: Array

    @property
    def feasible(self) -> Array:
        return self.row == OBJECTIVE

    @property
    def finite(self) -> Array:
        return jnp.isfinite(self.value + self.violation + jnp.linalg.norm(self.gradient))

    @property
    def noise(self) -> Array:
        """The rounding error of `value`."""
        terms = jnp.abs(self.value) + jnp.sum(jnp.abs(self.gradient * self.y), axis=-1)
        return ulps(self.y) * terms


def ulps(like: Array) -> float:
    """The relative rounding error of a short calculation."""
    return ROUNDING_ULPS * float(jnp.finfo(like.dtype).eps)


def sample_at(problem: FlatProblem, y: Array) -> Sample:
    """Evaluate the constraints, and the objective only if they hold."""
    values = problem.evaluate(y)
    of_objective = jax.value_and_grad(problem.objective)
    if problem.num_ineq:
        row = jnp.where(jnp.all(values.ineq >= 0), OBJECTIVE, jnp.argmin(values.ineq))
        of_violation = jax.value_and_grad(lambda y: -problem.evaluate(y).ineq[row])
        value, gradient = lax.cond(row == OBJECTIVE, of_objective, of_violation, y)
    else:
        row, (value, gradient) = OBJECTIVE, of_objective(y)
    gradient = jnp.where(problem.lower == problem.upper, 0, gradient)
    return Sample(y, value, gradient, jnp.asarray(row, jnp.int32), values.violation)


def first_sample(problem: FlatProblem, x0: Array) -> tuple[Sample, Array]:
    """The sample at the start, and the evaluations that it took.

    The paper assumes g₀ ≠ 0, and autodiff gives NaN at some kinks: such a start is moved a little.
    """
    fraction = float(jnp.finfo(x0.dtype).eps) ** 0.5

    def unusable(carry: tuple[Sample, Array]) -> Array:
        sample, trials = carry
        flat = jnp.all(sample.gradient == 0)
        return (trials < START_TRIALS) & jnp.isfinite(sample.value) & (flat | ~sample.finite)

    def attempt(carry: tuple[Sample, Array]) -> tuple[Sample, Array]:
        trials = carry[1]
        moved = nudge(problem, x0, jnp.where(trials == 1, fraction, -fraction))
        return sample_at(problem, jnp.where(trials == 0, x0, moved)), trials + 1

    zero = jnp.zeros((), x0.dtype)
    blank = Sample(x0, zero, jnp.zeros_like(x0), jnp.int32(OBJECTIVE), zero)
    return lax.while_loop(unusable, attempt, (blank, jnp.int32(0)))


def region(problem: FlatProblem, centre: Sample) -> FlatProblem:
    """The problem, with its bounds drawn in by a rounding error during the first phase.

    That phase is blind to the objective, which may be undefined on a bound, as x log x is.
    """
    if not problem.num_ineq:
        return problem
    eps = float(jnp.finfo(problem.dtype).eps)
    margin = lambda bound: eps * (jnp.abs(finite_part(bound)) + eps**0.5)
    lower, upper = problem.lower + margin(problem.lower), problem.upper - margin(problem.upper)
    kept = centre.feasible | (lower >= upper)
    lower, upper = jnp.where(kept, problem.lower, lower), jnp.where(kept, problem.upper, upper)
    return dataclasses.replace(problem, lower=lower, upper=upper)
