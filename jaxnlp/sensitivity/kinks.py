"""Where a KKT point has only one-sided derivatives, or lies on a kink of the functions."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core.program import Parameters, Program
from jaxnlp.linalg.dense import joined, max_norm
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity.newton import KKTPoint
from jaxnlp.sensitivity.scales import Tolerances, probe

KINK = 0.1  # the share by which a gradient may miss its linear prediction


@staged
def weights(point: KKTPoint) -> Array:
    """Five sums of the KKT conditions, by whose changes `has_no_side` judges a change of p.

    Let it move the multiplier or the gap of each weakly active constraint by v. The tangent is a
    one-sided derivative if at most one v is not zero, and then the moments m = Σ v (1, t, t²), for
    random t, have m₀ m₂ = m₁². Adding the parting of dependent inequalities to m₁ breaks that too.
    The last two sums are random, and show how large the whole change is.
    """
    system, metric, rows = point.system, point.system.metric, point.y.size
    working, signs = joined(system.rows, ~system.free), joined(jnp.ones_like(point.y), point.side)
    sizes = joined(metric.row_sizes, metric.lengths)
    units, t = joined(metric.objective / metric.lengths, sizes), probe(sizes, 1)

    def moment(shares: Array) -> Array:
        # By symmetry, opening the constraints by these shares shows how their multipliers move.
        opened = jnp.where(point.weak & working, signs * shares * sizes, 0)
        pulled = jnp.where(point.weak & ~working, signs * shares * metric.objective / sizes, 0)
        force = system.jacobian.transpose_dot(pulled[:rows]) + pulled[rows:]
        step = system.solve(-force, opened[:rows], opened[rows:], rough=None)
        return joined(step.dx, pulled - joined(step.dy, step.dz)) / metric.objective

    moments = jax.vmap(moment)(jnp.stack([jnp.ones_like(t), t, t * t]))
    moments /= jnp.maximum(max_norm(moments * units), 1)
    parting = jnp.pad(signs * point.dependence, (point.x.size, 0))
    random = [probe(units, draw) / units for draw in range(2)]
    return jnp.stack([moments[0], moments[1] + parting, moments[2], *random])


def has_no_side(sums: Array) -> Array:
    """Whether the tangent is neither of the one-sided derivatives."""
    m = sums[:3] / (jnp.abs(sums[3]) + jnp.abs(sums[4]))
    limit = Tolerances.of(sums).coarse / 10 * jnp.sum(jnp.abs(m), axis=0)
    return jnp.abs(m[0] * m[2] - m[1] ** 2) > limit


@staged
def is_smooth(program: Program, parameters: Parameters, point: KKTPoint, answer: Array) -> Array:
    """Whether the point is established, and no kink lies about it: a solver's own test allows one.

    On both sides, and beyond the answer, the gradient must change as the Hessian predicts.
    """
    problem, x, system = program.bind(parameters), point.x, point.system
    tolerances, lengths = Tolerances.of(x), system.metric.lengths
    # Far enough for the gradient's change to show above the rounding of x and of f's terms.
    terms = jnp.abs(x) + jnp.sqrt(jnp.abs(problem.objective(x)) / system.metric.curvature)
    least = tolerances.coarse * lengths + tolerances.noise * terms
    signs = jnp.where(answer == x, probe(x), jnp.sign(answer - x))
    room = jnp.where(system.free, jnp.minimum(x - problem.lower, problem.upper - x) / 2, 0)
    move = jnp.clip(2 * (answer - x) + signs * least, -room, room)

    def slope(side: Array) -> Array:
        (objective, _), pullback = jax.vjp(problem.functions, x + side * move)
        return pullback((jnp.ones_like(objective), -point.y))[0] - side * system.hessian.dot(move)

    slopes = jax.vmap(slope)(jnp.arange(-1, 2, dtype=x.dtype))
    miss = max_norm(jnp.where(system.free, slopes - slopes[1], 0) / system.units[: x.size])
    return point.established & (miss <= KINK * (max_norm(move / lengths) + tolerances.coarse))
