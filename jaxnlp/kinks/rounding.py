"""What rounded kinks add to the Newton step, and to the success check."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp._jax.nonsmooth import Site
from jaxnlp.core import scales
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.hessians import Request
from jaxnlp.kinks.families import FAMILIES, Response
from jaxnlp.kinks.memory import Rounding, Seen
from jaxnlp.kinks.model import Model, by_group, flattened
from jaxnlp.linalg.dense import Matrix, finite_part, magnitudes

DISTANT = 0.01  # the weight in the scale of a kink that is far away


class _Group(NamedTuple):
    """One group's part.

    Attributes:
        response: times the weights, and zero for a concave kink: that is left to its tangent.
        sums: for each entry of the argument, its weight in the error, the terms and the spread.
        lowering: from a kink's value to that of its tangent with the slopes in force.
    """

    size: Array
    response: Response
    sums: tuple[Array, ...]
    lowering: Array
    cost: Array
    gap: Array


def rounding(
    problem: FlatProblem, model: Model, request: Request, seen: list[Seen], jacobian: Matrix
) -> tuple[list[Array], Rounding, Any, Array]:
    """The kinks' sizes, their `Rounding`, and their stiffness and spread for the Hessian.

    `jacobian` is that of their arguments.
    """
    x, memory = request.x, request.memory
    jacobian = jacobian.with_entries(finite_part(jacobian.entries))
    jacobian = jacobian.masked(None, problem.lower < problem.upper)
    absolute = magnitudes(jacobian)
    over = (by_group(model.groups, absolute.dot(moves)) for moves in (request.lengths, jnp.abs(x)))
    groups = [_group(problem, *own) for own in zip(model.groups, seen, *over, strict=True)]
    sizes, responses, sums, lowerings, costs, gaps = map(list, zip(*groups, strict=True))
    error, terms, spread = (absolute.transpose_dot(flattened(a)) for a in zip(*sums, strict=True))

    held = [each.held for each in seen]
    rows = lambda values: model.of_values(held, x)(values)[1]
    along = jax.linearize(rows, [each.value for each in held])[1]
    found = Rounding(
        *problem.functions(x),
        pull=jacobian.transpose_dot(flattened([response.centring for response in responses])),
        shift=finite_part(along(lowerings)),
        error=error,
        terms=terms,
        cost=jnp.sum(flattened(costs)),
        gap=jnp.sum(flattened(gaps)),
        tightening=jnp.maximum(-finite_part(along(sizes))[problem.num_eq :], 0),
    )
    solver: Any = problem.algebra.kkt
    lengths = jnp.maximum(memory.lengths, request.lengths)
    return sizes, found, solver.stiffness(jacobian, responses), spread / lengths


def _group(problem: FlatProblem, group: Site, seen: Seen, changes: Array, terms: Array) -> _Group:
    """`changes` are those of the argument over the lengths, and `terms` its terms in x."""
    family, kinks, slopes, weight = FAMILIES[group.kind], seen.kinks, seen.held.slopes, seen.weight
    shares, room, gap = family.shares(slopes), family.room(slopes), family.gap(kinks, slopes)
    size = jnp.sum(shares * changes, axis=1)
    noise = scales.rounding(size.dtype) * jnp.sum(
        shares * (terms + jnp.abs(kinks.argument)), axis=1
    )
    convex = jnp.where(seen.held.curvature == 0, jnp.maximum(weight, 0), 0)

    # As with a multiplier, a slope is an error in as far as it leaves a gap.
    seen = seen._replace(size=size)
    excused = noise + jnp.where(weight < 0, 2 * seen.near(problem), 0)
    slack = jnp.minimum(finite_part(jnp.maximum(gap - excused, 0) / size), 1)
    strength = jnp.abs(weight)
    sums = tuple(shares * (strength * by)[:, None] for by in (slack, 1, DISTANT + room))
    lowering = jnp.where(convex > 0, kinks.width * family.excess(slopes) - gap, 0)
    cost = strength * (kinks.excess + room * noise)
    return _Group(size, seen.response(group).times(convex), sums, lowering, cost, convex * gap)
