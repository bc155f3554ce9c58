"""The covariance of the parameters of a least-squares fit."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core import kkt, scales
from jaxnlp.core.first_order import value_and_jacobian
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.inputs import NO_ARGS, Static, check_problem, check_solution, read_statement
from jaxnlp.core.least_squares import SumOfSquares, total_loss
from jaxnlp.core.models import restated, split_model
from jaxnlp.core.one_mode import ONE_MODE_PRIMITIVES
from jaxnlp.core.problem import Problem
from jaxnlp.core.program import Program
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.trees import Layout
from jaxnlp.linalg.dense import finite_part
from jaxnlp.runtime.compiling import Compiled, is_small
from jaxnlp.runtime.plain import traced_now
from jaxnlp.sensitivity import active_set
from jaxnlp.solvers.interior_point import InteriorPoint

# Only its algebra is used, which gives a dense Jacobian and needs one mode of differentiation.
_FIRST_ORDER = InteriorPoint(hessian="lbfgs", sparse=False)
LEAST_ULPS = 20  # in a singular value that counts, of a matrix whose columns have unit length


def covariance(
    problem: Problem, solution: Solution, args: Any = NO_ARGS, *, absolute_sigma: bool = False
) -> Array:
    """The covariance of a least-squares fit, as SciPy's `curve_fit` gives it: s² (JᵀJ)⁻¹.

    The standard errors are the roots of its diagonal. It composes with `jit` and `vmap`.

    Args:
        problem: one made by `Problem.least_squares`.
        solution: its solution.
        args: those of the solve.
        absolute_sigma: the residuals are divided by their true standard deviations, so that s² is
            1. By default s² is their sum of squares over the degrees of freedom.

    Returns:
        A square matrix, in the order of `ravel_pytree(solution.x)`. Active constraints hold, so a
        parameter on its bound has zeros. One that the data do not determine has infinities.
        After a failed solve, all is NaN.
    """
    check_problem(problem)
    check_solution(solution)
    if not isinstance(problem.objective, SumOfSquares) or problem.maximize:
        raise ValueError(
            "`covariance` needs the residuals. State `problem` with "
            "jaxnlp.Problem.least_squares(residuals)."
        )
    if np.ndim(solution.status):
        raise ValueError(
            "`solution` is a batch. Map over its members: "
            "jax.vmap(lambda solution, args: jaxnlp.covariance(problem, solution, args))."
        )
    x, frame = split_model(solution.x)
    if frame is not None:
        problem, args = restated(problem, x), (args, frame)
    statement = read_statement(problem, x)
    return _covariance(
        (statement, args),
        (x, solution.multipliers, solution.success, absolute_sigma),
        small=is_small(Layout.of(x).size, args),
        trace=lambda: traced_now(statement, x, args),
    )


@Compiled
def _covariance(model: Any, rest: Any) -> Array:
    (statement, args), (x, multipliers, success, absolute_sigma) = model, rest
    program = Program(statement._replace(integer=Static(None)), _FIRST_ORDER, x, args)
    problem, x, multipliers = program.task(program.parameters, x, multipliers)
    assert problem.squares is not None and multipliers is not None
    loss = problem.squares.loss
    if statement.integer.value is not None:
        problem = replace(problem, integer=np.array(statement.integer.value))

    residuals, jacobian = _residuals(problem, x)
    jacobian = jnp.where(_is_on_plateau(problem, x, residuals, jacobian), 0, jacobian)
    # SciPy weighs each residual by the curvature of its loss, and an outlier by nothing.
    total = lambda residuals: total_loss(loss, residuals)
    forces, weights = jax.jvp(jax.grad(total), (residuals,), (jnp.ones_like(residuals),))
    slopes = jacobian * jnp.sqrt(jnp.maximum(weights, jnp.finfo(x.dtype).eps))[:, None]

    units, pinned, held = _active(problem, x, multipliers, _norms(slopes))
    scaled = lambda matrix: jnp.where(pinned, 0, matrix * units)
    root, unknown, rank = _inverse(scaled(slopes), *_tangent_space(held, pinned))
    # In a nearly exact fit, most of the residuals are the solver's error, which one step removes.
    modes = scaled(jacobian) @ root
    least = jnp.fmin(total(residuals), total(residuals - modes @ (forces @ modes)))
    freedom = residuals.size - rank
    variance = jnp.where(absolute_sigma, 1, 2 * least / freedom.astype(x.dtype))
    unknown |= jnp.logical_not(absolute_sigma) & (freedom <= 0)
    root *= jnp.sqrt(variance) * units[:, None]
    matrix = jnp.where(unknown[:, None] | unknown, jnp.inf, root @ root.T)
    return jnp.where(success, jnp.where(pinned[:, None] | pinned, 0, matrix), jnp.nan)


def _residuals(problem: FlatProblem, x: Array) -> tuple[Array, Array]:
    assert problem.squares is not None
    both_modes = ONE_MODE_PRIMITIVES.isdisjoint(problem.primitives)
    return value_and_jacobian(problem.squares.residuals, x, both_modes)


def _norms(matrix: Array) -> Array:
    """Those of the columns, whose squares may be out of range."""
    largest = jnp.max(jnp.abs(matrix), axis=0, initial=0)
    return largest * jnp.linalg.norm(matrix / jnp.where(largest > 0, largest, 1), axis=0)


def _is_on_plateau(problem: FlatProblem, x: Array, residuals: Array, slopes: Array) -> Array:
    """Which columns do not last over a move too short to show above the residuals' rounding.

    Their size cannot tell, since a parameter in small units has a small column too.
    """
    x, residuals, slopes = lax.stop_gradient((x, residuals, slopes))
    norms, ulps = _norms(slopes), scales.rounding(x.dtype)
    noise = ulps * _norms((jnp.abs(residuals) + finite_part(jnp.abs(slopes)) @ jnp.abs(x))[:, None])
    unseen = finite_part(noise / norms)
    doubted = unseen > ulps**0.5 * jnp.abs(x)
    outward = jnp.where(doubted, jnp.where(x < 0, -unseen, unseen), 0)
    moved = lax.stop_gradient(_residuals(problem, problem.clip(x + outward))[1])
    return doubted & ~(_norms(moved - slopes) <= norms / 2)


def _active(
    problem: FlatProblem, x: Array, given: Multipliers, norms: Array
) -> tuple[Array, Array, Array]:
    """A unit for each variable; those that are held; and the active rows' gradients, in units."""
    limited = problem.has_lower or problem.has_upper or problem.integer is not None
    if not (limited or problem.num_eq or problem.num_ineq):
        units = lax.stop_gradient(jnp.where(norms > 0, finite_part(1 / norms), 1))
        return units, jnp.zeros(x.size, bool), jnp.zeros((0, x.size), x.dtype)
    linear = problem.algebra.linearize(problem.functions, x)
    inputs = lax.stop_gradient((linear, kkt.with_bound_forces(problem, linear, given), norms**2))
    working, _, metric = active_set.estimate(problem, *inputs)
    rows, pinned = working[: -x.size], working[-x.size :]
    # A variable that enters no residual takes its unit from those that share its rows.
    units = jnp.where(norms > 0, finite_part(1 / norms), metric.lengths / metric.objective**0.5)
    units = lax.stop_gradient(jnp.where(pinned, 0, units))
    return units, pinned, linear.jacobian.masked(rows, ~pinned).entries * units


def _tangent_space(held: Array, pinned: Array) -> tuple[Array, Array]:
    """An orthonormal basis, and which of its columns the active constraints forbid."""
    if not held.size:
        return jnp.eye(pinned.size, dtype=held.dtype), pinned
    norms = _norms(held.T)[:, None]
    normals = jnp.vstack([held / jnp.where(norms > 0, norms, 1), jnp.diag(pinned)])
    _, sizes, basis = jnp.linalg.svd(normals, full_matrices=False)
    # Rows that depend on each other at the solution do so only to a tolerance at the answer.
    return basis.T, sizes > jnp.finfo(held.dtype).eps ** 0.6


def _inverse(slopes: Array, basis: Array, forbidden: Array) -> tuple[Array, Array, Array]:
    """A root of the pseudo-inverse of JᵀJ on the tangent space; what is undetermined; the rank."""
    tangents = jnp.where(forbidden, 0, basis)
    # The forbidden directions get singular values of 1, so that none passes for undetermined.
    stacked = jnp.vstack([slopes @ tangents, jnp.diag(forbidden)])
    _, sizes, rotation = jnp.linalg.svd(stacked, full_matrices=False)
    ulps = max(slopes.size**0.5, LEAST_ULPS)
    least = ulps * jnp.finfo(slopes.dtype).eps * jnp.maximum(sizes[0], 1)
    seen, directions = sizes > least, tangents @ rotation.T
    root = jnp.where(seen, directions / jnp.where(seen, sizes, 1), 0)
    # A variable is undetermined if the directions that are not seen would dominate its variance.
    hidden = jnp.sum(jnp.where(seen, 0, directions / least) ** 2, axis=1)
    unknown = hidden > 1 + jnp.sum(root**2, axis=1)
    return root, unknown, jnp.sum(seen) - jnp.sum(forbidden)
