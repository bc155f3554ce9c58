"""What the outcome of a relaxation makes of its node."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.status import Status
from jaxnlp.core.trees import select
from jaxnlp.solvers.branch_and_bound.lanes import Result
from jaxnlp.solvers.branch_and_bound.pool import UNBRANCHED, Node
from jaxnlp.solvers.branch_and_bound.tasks import is_leaf
from jaxnlp.solvers.common.integers import integer_mask

TRIES = 3  # for a failed leaf, which cannot be branched on, and for a root that seems infeasible
ROOT_STARTS = 8  # if the problem is not convex; half as many at each level below


def value_of(result: Result) -> Array:
    """The relaxation's least value: inf if it is infeasible, and NaN if the solve failed."""
    status, value = result.outcome.status, result.outcome.value
    known = (status == Status.CONVERGED) | (status == Status.UNBOUNDED)
    value = jnp.where(status == Status.INFEASIBLE, jnp.inf, jnp.where(known, value, jnp.nan))
    return jnp.where(result.cut_short, result.early_bound, value)


def solved_node(problem: FlatProblem, result: Result, convex: Array, cutoff: Array) -> Node:
    """The node with the best of its solves. Until one is believed, it keeps its parent's bound."""
    node = _with_solve(problem, result)
    leaf, ray = is_leaf(problem, node.box), result.outcome.status == Status.UNBOUNDED
    # A local solver can miss the best part of a nonconvex node, or all of its feasible part.
    starts = jnp.where(convex, 1, ROOT_STARTS >> jnp.minimum(node.depth, ROOT_STARTS))
    wanted = jnp.maximum(starts, jnp.where(~convex & (node.value >= cutoff), 2, 1))
    vital = (jnp.isnan(node.value) & leaf) | ((node.depth == 0) & ~jnp.isfinite(node.value))
    wanted = jnp.where(vital, jnp.maximum(wanted, TRIES), wanted)
    certain = ray | result.relaxation.empty | (leaf & integer_mask(problem).all())
    again = (node.solves < wanted) & ~certain

    # Where starts disagree, the best of a few bounds nothing. Near the root, branching is cheap.
    doubted = node.disputed & (starts > 1) & ~(again | certain | leaf)
    value = jnp.where(doubted, jnp.nan, node.value)
    failed = jnp.isnan(value)
    return node._replace(
        value=value,
        bound=jnp.where(ray, -jnp.inf, jnp.where(again | failed, node.bound, value)),
        failures=jnp.where(failed, node.failures + ~again, 0),
        unsolved=again,
        variable=jnp.full_like(node.variable, UNBRANCHED),
    )


def _with_solve(problem: FlatProblem, result: Result) -> Node:
    """The task's node, with this solve's solution if that is its first or its best."""
    task, relaxation, outcome, _ = result
    old, value = task.node, value_of(result)
    converged, first = outcome.status == Status.CONVERGED, old.solves == 0
    new = old._replace(
        x=jnp.where(jnp.isfinite(outcome.x), outcome.x, relaxation.start),
        multipliers=Multipliers(*(jnp.where(converged, z, jnp.nan) for z in outcome.multipliers)),
        value=value,
    )
    apart = jnp.abs(value - old.value) > problem.tol**0.5 * jnp.minimum(abs(value), abs(old.value))
    return select(first | jnp.isnan(old.value) | (value < old.value), new, old)._replace(
        box=relaxation.box, solves=old.solves + 1, disputed=~first & (old.disputed | apart)
    )


def is_defined(result: Result) -> Array:
    """Whether it had finite values, or the whole problem was found infeasible without any."""
    task, relaxation, outcome, _ = result
    finite = jnp.isfinite(outcome.value + outcome.residuals.feasibility)
    return jnp.where(relaxation.empty, task.in_tree & (task.node.depth == 0), finite)


def shows_ray(result: Result) -> Array:
    """Whether a solve with fixed integers is unbounded, or as far down as its unbounded parent."""
    parent, outcome = result.task.node, result.outcome
    as_far = (parent.bound == -jnp.inf) & ~parent.unsolved & (parent.value < 0)
    as_far &= (outcome.status == Status.CONVERGED) & (outcome.value <= parent.value / 2)
    return as_far | (outcome.status == Status.UNBOUNDED)
