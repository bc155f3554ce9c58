"""The last correction of a derivative-free run, on to its active constraints.

Values alone place the minimiser of L only to the square root of their rounding error, and the
multipliers take that error times t. One step on difference quotients removes most of both.
"""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.core.scales import ROUNDING_ULPS
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.trees import select
from jaxnlp.solvers.common.axis_slopes import axis_slopes, bound_multipliers, difference_step
from jaxnlp.solvers.penalty.generalized_lagrangian.surface import Surface

RANK_SLACK = 30  # times the error of a difference quotient: rows closer than this are dependent
DOUBT = 30  # times the error that rounding gives a multiplier: a larger change betrays a kink


def correct(
    problem: FlatProblem, surface: Surface, x: Array, values: Values, objective_size: Array
) -> tuple[Array, Values, Multipliers]:
    """The corrected point, its values and its multipliers, from n + 2 evaluations.

    Across a kink the quotients mean nothing, so each change is kept only if it proves itself.
    """
    eps, step = float(jnp.finfo(problem.dtype).eps), difference_step(problem)
    gradient, slopes = axis_slopes(problem, x, step)
    v, u = values.constraints, surface.slope(values.constraints)
    active = surface.is_eq | (v <= 0) | (u > surface.u / 2) & (surface.t * v < surface.u)
    free = (problem.lower < x) & (x < problem.upper)
    rows = jnp.where(active[:, None] & free[None, :], slopes.T, 0)
    norms = jnp.linalg.norm(rows, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    inverse = jnp.linalg.pinv(rows / norms[:, None], rtol=RANK_SLACK * step) / norms[None, :]

    # Aim just inside an inequality, so that rounding leaves it satisfied.
    margin = jnp.where(surface.is_eq, 0, ROUNDING_ULPS * eps * (jnp.abs(rows) @ jnp.abs(x)))
    moved = problem.clip(x + inverse @ (margin - v))
    moved = jnp.where(jnp.isfinite(moved), moved, x)
    there = problem.evaluate(moved)
    rise = there.objective - values.objective
    helps = (there.violation <= values.violation) & jnp.isfinite(rise)
    helps &= (rise <= problem.tol * objective_size) & ((values.violation > 0) | (rise < 0))

    change = jnp.where(free, gradient - slopes @ u, 0) @ inverse
    doubt = DOUBT * jnp.sqrt(eps * objective_size * surface.t)
    u = jnp.where(jnp.all(jnp.abs(change) <= doubt), u + change, u)
    u = jnp.where(surface.is_eq, u, jnp.maximum(u, 0))
    lower, upper = bound_multipliers(problem, x, gradient - slopes @ u)
    x, values = select(helps, (moved, there), (x, values))
    return x, values, Multipliers(u[: problem.num_eq], u[problem.num_eq :], lower, upper)
