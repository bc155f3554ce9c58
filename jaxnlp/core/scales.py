"""The one scaling: how far each variable has to move, and what that does to each function.

A length is a distance that the problem shows, so that it follows a variable's units and not its
origin. The sizes of x and f tell how finely they can be represented, and only limit a length.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import Diagonal, Matrix, finite_part, magnitudes, max_norm

ROUNDING_ULPS = 4  # the error that a short sum of products collects
CURVATURE_SHARE = 0.01  # its weight in the objective's scale, which lengths enter squared


class Curvature(NamedTuple):
    """|H| for the Lagrangian's Hessian H, or a diagonal that stands in for it; and |H| |x|."""

    sizes: Matrix | Diagonal
    times_x: Array

    @classmethod
    def of(cls, hessian: Matrix, x: Array) -> "Curvature":
        sizes = magnitudes(hessian)
        return cls(sizes, sizes.dot(jnp.abs(x)))


class Scale(NamedTuple):
    """A length for each variable; and over those, the objective's slopes and the rows' changes."""

    lengths: Array
    slopes: Array
    rows: Array

    @property
    def objective(self) -> Array:
        """The most that one variable changes it."""
        return max_norm(self.slopes * self.lengths)


class Reference(NamedTuple):
    """The start and its scale. No answer lies above `ceiling`, which feasible points set."""

    x: Array
    scale: Scale
    ceiling: Array

    @classmethod
    def blank(cls, problem: FlatProblem) -> "Reference":
        """A stand-in for a state that has evaluated nothing."""
        zeros = jnp.zeros(problem.size, problem.dtype)
        rows = jnp.zeros(problem.num_eq + problem.num_ineq, problem.dtype)
        return cls(zeros, Scale(zeros, zeros, rows), jnp.full((), jnp.inf, problem.dtype))

    @classmethod
    def at(
        cls, problem: FlatProblem, start: Linearization, scale: Scale | None = None
    ) -> "Reference":
        scale = scale_at(problem, start, jnp.zeros_like(start.x)) if scale is None else scale
        feasible = jnp.all(violations(problem, start) <= row_rounding(start, scale))
        ceiling = jnp.where(feasible & jnp.isfinite(start.objective), start.objective, jnp.inf)
        return cls(start.x, scale, ceiling)

    def lowered(
        self, problem: FlatProblem, point: Linearization, feasible: Array
    ) -> tuple["Reference", Array]:
        """With the ceiling that an iterate sets, and if it does: by more than any noise in f."""
        margin = problem.tol**0.5 * self.scale.objective
        ceiling = point.objective + margin
        lowest = feasible & (ceiling + margin < self.ceiling)
        return self._replace(ceiling=jnp.where(lowest, ceiling, self.ceiling)), lowest


def scale_at(
    problem: FlatProblem, point: Linearization, travelled: Array, curvature: Curvature | None = None
) -> Scale:
    """The scale at a point, to which each variable has `travelled` so far from the start."""
    x, info, width = point.x, jnp.finfo(problem.dtype), problem.upper - problem.lower
    slopes, jacobian = jnp.where(width > 0, finite_part(jnp.abs(point.gradient)), 0), _slopes(point)
    sizes = Diagonal(jnp.zeros_like(x)) if curvature is None else curvature.sizes
    inverse, diagonal = jacobian.with_entries(_inverse(jacobian.entries)), sizes.diagonal()
    entered = jacobian.with_entries(jnp.sign(jacobian.entries))

    def across(changes: Array, counted: Array) -> Array:
        """How far each variable alone must move to change its rows by so much, on average."""
        return finite_part(inverse.transpose_dot(changes) / entered.transpose_dot(counted))

    # A length that is too short only makes the check stricter, and grows as x moves.
    longest = jnp.minimum(jnp.maximum(jnp.abs(x), 1), width)
    # A variable's own: the way that it has come, Newton's step, or the way to its violated rows.
    missed = finite_part(violations(problem, point))
    own = jnp.maximum(slopes * _inverse(diagonal), across(missed, jnp.ones_like(missed)))
    own = jnp.minimum(jnp.maximum(own, travelled), longest)

    # That can vanish by accident. So it is raised until it changes the objective as much as any.
    forces = slopes + sizes.dot(own)
    share = _inverse(max_norm(forces * own))
    rates = forces * share + jnp.sqrt(diagonal * share)
    boxed = jnp.where(rates > 0, 0, jnp.minimum(finite_part(width), 1) / 10)
    lengths = jnp.clip(_inverse(rates), jnp.maximum(own, boxed), longest)

    # Without curvature only the constraints can stop it, so that it takes their length.
    spans = finite_part(jnp.abs(point.constraints)) + jacobian.dot(lengths)
    by_rows = across(spans, jnp.sign(spans))
    # Where nothing shows a length, there is only the move that would use up the objective.
    guess = 1 / jnp.maximum(finite_part(slopes / jnp.abs(point.objective)), 1)
    by_rows = jnp.where((by_rows > 0) | (rates > 0), by_rows, guess)
    lengths = jnp.clip(jnp.where(rates * diagonal > 0, 0, by_rows), lengths, longest)

    # A length must be many roundings long, and its inverse square must not overflow.
    least = float(info.eps) ** 0.5 * jnp.abs(x) + float(info.tiny) ** 0.25
    lengths = jnp.minimum(jnp.maximum(lengths, least), width)
    slopes = jnp.maximum(slopes, CURVATURE_SHARE * sizes.dot(lengths))
    return Scale(jnp.where(width > 0, lengths, 1), slopes, jacobian.dot(lengths))


def rounding(dtype: np.dtype) -> float:
    """The relative error to expect of a function's value."""
    return ROUNDING_ULPS * float(jnp.finfo(dtype).eps)


def row_rounding(point: Linearization, *scales: Scale) -> Array:
    """Each row's rounding error. Its terms that do not vanish with x are as large as its scale."""
    constant = functools.reduce(jnp.minimum, (scale.rows for scale in scales))
    return rounding(point.x.dtype) * (row_sizes(point, jnp.abs(point.x)) + constant)


def row_sizes(point: Linearization, lengths: Array) -> Array:
    """|J| lengths: how much each constraint changes. A slope that is not finite says nothing."""
    return _slopes(point).dot(lengths)


def row_terms(point: Linearization, y: Array) -> Array:
    """|J|ᵀ |y|: the size of the rows' terms in each component of the Lagrangian's gradient."""
    return _slopes(point).transpose_dot(jnp.abs(y))


def violations(problem: FlatProblem, point: Linearization) -> Array:
    """By how much each constraint is missed."""
    is_eq = np.arange(point.constraints.size) < problem.num_eq
    return jnp.where(is_eq, jnp.abs(point.constraints), jnp.maximum(-point.constraints, 0))


def probe_vector(size: int, dtype: np.dtype) -> np.ndarray:
    """A fixed vector with no symmetry, its entries between 0.5 and 1 in magnitude."""
    generator = np.random.default_rng(size)
    return (generator.uniform(0.5, 1, size) * generator.choice([-1, 1], size)).astype(dtype)


def probe_curvature(problem: FlatProblem, x: Array, y: Array, lengths: Array) -> Curvature:
    """Estimate the Hessian's size from differences of gradients, all within the bounds."""

    def lagrangian(x: Array) -> Array:
        objective, constraints = problem.functions(x)
        return objective - y @ constraints

    ulps, probe = rounding(x.dtype), probe_vector(x.size, x.dtype)
    # Two sets of signs, since the terms of a row may cancel in one.
    signs = np.stack([probe, np.where(np.arange(x.size) % 2, -probe, probe)])
    # Each move is as many roundings of x long as it is short beside the lengths.
    coarseness = jnp.maximum(max_norm(x / lengths), 1)
    steps = jnp.sqrt(ulps * jnp.stack([1 / coarseness, coarseness])).repeat(2)[:, None]
    moves = steps * jnp.concatenate([signs * x, signs * lengths])
    moves = jnp.where(problem.clip(x + moves) == x + moves, moves, -moves)
    gradients = jax.vmap(jax.grad(lagrangian))(problem.clip(x + jnp.pad(moves, ((1, 0), (0, 0)))))
    sizes = finite_part(jnp.abs(gradients[1:] - gradients[0])) / steps
    return Curvature(Diagonal(jnp.max(sizes[2:], axis=0) / lengths), jnp.max(sizes[:2], axis=0))


def _inverse(values: Array) -> Array:
    """1 / values, where a zero says nothing and gives zero."""
    return finite_part(1 / values)


def _slopes(point: Linearization) -> Matrix:
    sizes = magnitudes(point.jacobian)
    return sizes.with_entries(finite_part(sizes.entries))
