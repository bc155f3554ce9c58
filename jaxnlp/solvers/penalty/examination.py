"""What a penalty method can tell about the constrained problem from one point."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core import kkt
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.solution import Multipliers
from jaxnlp.linalg.dense import DenseMatrix, magnitudes, max_norm
from jaxnlp.linalg.least_squares import sign_constrained_least_squares
from jaxnlp.solvers.common.axis_slopes import axis_slopes
from jaxnlp.solvers.minimizers.direct_search import lengths
from jaxnlp.solvers.penalty.matrix_free import fit_by_products


class Examined(NamedTuple):
    """A point with its multipliers, and whether it solves the problem."""

    x: Array
    values: Values
    slope: Array  # the size of the objective's gradient
    multipliers: Multipliers
    assessment: kkt.Assessment
    solved: Array

    @classmethod
    def unknown(cls, problem: FlatProblem, x: Array, multipliers: Multipliers) -> "Examined":
        """A point that is yet to be examined."""
        nan, no = jnp.full((), jnp.nan, problem.dtype), jnp.asarray(False)
        return cls(
            x, problem.evaluate(x), nan, multipliers, kkt.Assessment.blank(problem.dtype), no
        )


def linearize(problem: FlatProblem, x: Array, by_differences: bool) -> Linearization:
    """The first derivatives; by second-order differences, they cost `difference_points`."""
    if not by_differences:
        return problem.algebra.linearize(problem.functions, x)
    steps = np.array([1, 2], problem.dtype) * float(jnp.finfo(problem.dtype).eps) ** (1 / 3)
    both = jax.vmap(lambda step: axis_slopes(problem, x, step))(steps)
    gradient, rows = (2 * slopes[0] - slopes[1] for slopes in both)
    return Linearization(x, *problem.functions(x), gradient, DenseMatrix(rows.T))


def values_of(problem: FlatProblem, point: Linearization) -> Values:
    """The functions at a point, without their derivatives."""
    return Values(point.objective, *jnp.split(point.constraints, [problem.num_eq]))


def difference_points(problem: FlatProblem) -> int:
    """The further points that `linearize` evaluates by differences."""
    return 2 * problem.size


def examine(
    problem: FlatProblem,
    x: Array,
    estimate: Array,
    start: kkt.Reference,
    by_differences: bool,
) -> Examined:
    """Fit multipliers near the estimate, then run the shared check and the primal-dual gap test."""
    point = linearize(problem, x, by_differences)
    values = values_of(problem, point)
    y = _fit_multipliers(problem, point, estimate)
    multipliers = Multipliers(*jnp.split(y, [problem.num_eq]))
    slope = max_norm(jnp.where(problem.lower < problem.upper, point.gradient, 0))
    steepest = jnp.max(start.scale.slopes)
    least = jnp.where(steepest > 0, jnp.minimum(steepest, 1), 1)
    gap = jnp.sum(jnp.abs(y * point.constraints))
    closed = gap <= problem.tol * jnp.maximum(jnp.maximum(jnp.abs(point.objective), slope), least)
    if by_differences:
        # Values place x only to the square root of their own accuracy.
        loose = dataclasses.replace(problem, tol=jnp.sqrt(problem.tol).astype(problem.dtype))
        multipliers = kkt.complete_multipliers(problem, point, multipliers)
        assessment = kkt.check(loose, point, multipliers, start)
        closed &= values.violation <= problem.tol
    else:
        assessment, _, multipliers = kkt.assess(problem, x, multipliers, start)
    return Examined(x, values, slope, multipliers, assessment, assessment.optimal & closed)


def is_blocked(problem: FlatProblem, point: Linearization, pull: Array) -> Array:
    """Whether the rows, weighted by `pull`, add up to one that is missed and cannot be mended.

    By Farkas's lemma the linearised constraints then have no solution anywhere near.
    """
    x, pull = point.x, pull / max_norm(pull)
    ascent = point.jacobian.transpose_dot(pull)
    room = jnp.minimum(jnp.where(ascent > 0, problem.upper - x, x - problem.lower), lengths(x))
    reach = jnp.sum(jnp.where(room > 0, jnp.abs(ascent) * room, 0))
    shortfall = -pull @ point.constraints
    flat = float(jnp.finfo(problem.dtype).eps) ** (1 / 3)
    return (shortfall > 0) & (reach <= flat * shortfall)


def is_nearly_feasible(problem: FlatProblem, point: Linearization, values: Values) -> Array:
    """Whether each violation is negligible beside the terms of its row: a test for a huge x."""
    terms = magnitudes(point.jacobian).dot(jnp.abs(point.x))
    slack = float(jnp.finfo(problem.dtype).eps) ** 0.5 * terms
    return jnp.all(values.violations <= problem.tol + slack)


def _fit_multipliers(problem: FlatProblem, point: Linearization, estimate: Array) -> Array:
    """Correct the estimate by least squares over the rows that are nearly active.

    The estimate is a small constraint value times a large weight, so it carries far more rounding
    error than x does.
    """
    x, jacobian, near = point.x, point.jacobian, problem.tol**0.5
    is_eq = np.arange(estimate.size) < problem.num_eq
    estimate = jnp.where(jnp.isfinite(estimate) & (is_eq | (estimate > 0)), estimate, 0)
    slope = point.gradient - jacobian.transpose_dot(estimate)
    margin = float(jnp.finfo(problem.dtype).eps) ** 0.5 * lengths(x)
    held = (x - problem.lower <= margin) & (slope > 0) | (problem.upper - x <= margin) & (slope < 0)
    free = ~held & (problem.lower < problem.upper)
    gradient, jacobian = jnp.where(free, point.gradient, 0), jacobian.masked(None, free)

    norms = point.jacobian.row_norms()
    active = (point.constraints <= near * norms) | is_eq
    # A row that clearly bears weight may be corrected either way; the others start from zero.
    bearing = (estimate * norms > near * max_norm(point.gradient)) | is_eq
    if problem.algebra.matrix_free:
        imbalance = gradient - jacobian.transpose_dot(estimate)
        y = estimate + fit_by_products(jacobian.masked(active & bearing, None), imbalance, norms)
        return jnp.where(is_eq, y, jnp.maximum(y, 0))
    base = jnp.where(active & ~bearing, 0, estimate)
    imbalance = gradient - jacobian.transpose_dot(base)
    y = base + sign_constrained_least_squares(jacobian.entries.T, imbalance, ~bearing, active)
    return jnp.where(is_eq, y, jnp.maximum(y, 0))
