"""From a node to the next thing to solve: its rounding, a trial branching, or a child."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.trees import select
from jaxnlp.solvers.branch_and_bound.pool import UNBRANCHED, Node
from jaxnlp.solvers.branch_and_bound.pseudocosts import Pseudocosts
from jaxnlp.solvers.common.integers import integer_mask
from jaxnlp.solvers.common.linear_rows import Box

# Nearer than this to an integer, rounding is tried at once and branching is the last resort.
# No point is accepted by it.
NEARLY_WHOLE = 1e-3


class Task(NamedTuple):
    """A box to be solved, and why.

    Attributes:
        node: the box, with the solution and the bound of its parent or of its own earlier solves.
        in_tree: it answers for its box. A rounding or a trial branching does not.
        rounding: it is a rounding.
        branch: the mask of the side and the variable whose pseudo-cost it measures, if any.
        distance: by how much that variable has to move.
    """

    node: Node
    in_tree: Array
    rounding: Array
    branch: Array
    distance: Array


def is_leaf(problem: FlatProblem, box: Box) -> Array:
    """Whether all the integers are fixed."""
    return ~jnp.any(_unfixed(problem, box))


def fractional(problem: FlatProblem, x: Array) -> Array:
    return (jnp.abs(x - jnp.round(x)) > NEARLY_WHOLE) & integer_mask(problem)


def next_task(
    problem: FlatProblem, node: Node, costs: Pseudocosts, trials: Array
) -> tuple[Task, Node]:
    """The node's next task, which may be a trial if `trials`; and what is then left of the node."""
    box, x = node.box, jnp.clip(node.x, *node.box)
    # Both children are smaller than the box even if x is whole, as after a failed relaxation.
    below = jnp.clip(jnp.floor(x), box.lower, box.upper - 1)
    distances = jnp.stack([x - below, below + 1 - x])
    candidates = _unfixed(problem, box) & fractional(problem, x)
    scores = jnp.where(candidates, costs.scores(distances), jnp.min(distances, axis=0) - 1)
    scores = jnp.where(_unfixed(problem, box), scores, -jnp.inf)
    untried = candidates & (costs.started == 0) & trials & jnp.isfinite(node.value)
    variable, up, trial = _choose(node, distances, scores, untried)

    branching = ~node.unrounded & ~node.unsolved
    chosen = branching & (jnp.arange(x.size, dtype=jnp.int32) == variable)
    branch = jnp.stack([chosen & ~up, chosen & up])
    child = Box(jnp.where(branch[1], below + 1, box.lower), jnp.where(branch[0], below, box.upper))
    child = select(node.unrounded & integer_mask(problem), Box(jnp.round(x), jnp.round(x)), child)
    solves = jnp.where(branching, 0, node.solves)

    in_tree = ~node.unrounded & ~(branching & trial)
    task = Task(
        node._replace(box=child, depth=node.depth + branching, solves=solves),
        in_tree,
        node.unrounded,
        branch & candidates,
        jnp.sum(jnp.where(branch, distances, 0)),
    )
    last = in_tree & (node.unsolved | (node.variable != UNBRANCHED))
    return task, node._replace(
        bound=jnp.where(last, jnp.inf, node.bound),
        unrounded=jnp.zeros_like(last),
        variable=jnp.where(in_tree, variable, node.variable),
    )


def _choose(
    node: Node, distances: Array, scores: Array, untried: Array
) -> tuple[Array, Array, Array]:
    """The variable, whether to go up, and whether it is only a trial, to start a pseudo-cost."""
    first = node.variable == UNBRANCHED
    trial = first & jnp.any(untried)
    most_fractional = jnp.where(jnp.any(untried, axis=0), jnp.min(distances, axis=0), -jnp.inf)
    best = jnp.argmax(jnp.where(trial, most_fractional, scores))
    variable = jnp.where(first, best.astype(jnp.int32), node.variable)
    # A dive takes the nearer side.
    up = jnp.where(trial, untried[1, variable], (distances[0, variable] >= 0.5) == first)
    return variable, up, trial


def _unfixed(problem: FlatProblem, box: Box) -> Array:
    return (box.lower < box.upper) & integer_mask(problem)
