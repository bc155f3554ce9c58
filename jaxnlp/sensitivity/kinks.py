"""Tell a smooth KKT point from a kink, for solvers whose own test cannot.

Newton's method on the KKT conditions is run from either side of the answer. Near a smooth
solution both runs settle at once on the same point, which also sharpens x and the multipliers.
At a kink they jump away, oscillate, or disagree.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.kkt import probe_vector
from jaxnlp.linalg.dense import max_norm
from jaxnlp.sensitivity.system import ActiveSet, Expansion, KKTSystem

NEWTON_STEPS = 6
FARTHEST = 0.03  # relative: a KKT point farther from the answer is another one


class Polished(NamedTuple):
    """A KKT point, the multipliers of its rows, and its active set."""

    x: Array
    y: Array
    active: ActiveSet


def polish(problem: FlatProblem, x: Array, y: Array) -> tuple[Polished, Array]:
    """The KKT point beside x, and whether there is a smooth one."""
    eps = float(jnp.finfo(x.dtype).eps)
    lengths = jnp.maximum(jnp.abs(x), 1)
    near, settled = eps**0.25, eps**0.45
    linear = problem.algebra.linearize(problem.functions, x)
    reach = near * linear.jacobian.row_norms() * max_norm(lengths)
    on_lower = x - problem.lower <= jnp.minimum(near * lengths, problem.upper - x)
    on_upper = ~on_lower & (problem.upper - x <= near * lengths)
    active = ActiveSet(_equalities(problem) | (linear.constraints <= reach), on_lower, on_upper)
    nudge = jnp.where(active.free(problem), eps**0.3 * lengths * probe_vector(x.size, x.dtype), 0)

    def run(start: Array) -> tuple[Polished, Array]:
        step = lambda point, _: _newton_step(problem, point)
        point, moves = lax.scan(step, Polished(problem.clip(start), y, active), length=NEWTON_STEPS)
        return point, moves[-1]

    both, last_moves = jax.vmap(run)(jnp.stack([x + nudge, x - nudge]))
    point = jax.tree.map(lambda pair: pair[0], both)
    unsettled = jnp.abs(last_moves) + jnp.abs(both.x - point.x)
    beside = jnp.abs(point.x - x) <= min(10 * near, FARTHEST) * lengths
    return point, jnp.all(beside & (unsettled <= settled * lengths))


def _equalities(problem: FlatProblem) -> Array:
    return jnp.arange(problem.num_eq + problem.num_ineq) < problem.num_eq


def _newton_step(problem: FlatProblem, point: Polished) -> tuple[Polished, Array]:
    """A step of the primal-dual active-set method, and the move that it asked for."""
    active, free = point.active, point.active.free(problem)
    x = active.place(problem, point.x)
    y = jnp.where(active.rows, point.y, 0)
    expansion = Expansion.at(problem, x, y)
    linear = expansion.linear
    jacobian = linear.jacobian.masked(active.rows, None)
    dx, dy = KKTSystem.on(problem, expansion, active).solve(
        jnp.where(free, jacobian.transpose_dot(y) - linear.gradient, 0),
        jnp.where(active.rows, -linear.constraints, 0),
    )
    x, y = x + dx, y + dy
    slope = (
        linear.gradient + expansion.hessian.masked(None, free).dot(dx) - jacobian.transpose_dot(y)
    )
    fixed = problem.lower == problem.upper
    violated = linear.constraints + linear.jacobian.masked(None, free).dot(dx) < 0
    following = ActiveSet(
        _equalities(problem) | jnp.where(active.rows, y >= 0, violated),
        jnp.where(active.lower | fixed, slope >= 0, x < problem.lower),
        jnp.where(active.upper | fixed, slope < 0, x > problem.upper),
    )
    return Polished(problem.clip(x), y, following), x - point.x
