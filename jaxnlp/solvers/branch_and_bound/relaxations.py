"""What the local solver is given for a task: the tightest bounds known, a start, and a budget."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.trees import select
from jaxnlp.solvers.branch_and_bound.convexity import scattered
from jaxnlp.solvers.branch_and_bound.effort import Effort
from jaxnlp.solvers.branch_and_bound.pool import Node
from jaxnlp.solvers.branch_and_bound.tasks import NEARLY_WHOLE, Task, is_leaf
from jaxnlp.solvers.common.counting import LARGEST_COUNT
from jaxnlp.solvers.common.integers import integer_mask, within
from jaxnlp.solvers.common.linear_rows import Box, LinearRows


class Relaxation(NamedTuple):
    """A continuous problem to be solved.

    Attributes:
        box: the integers' bounds, and those implied for the other variables.
        start: where the local solver starts.
        multipliers: for a warm start; NaN for a cold one.
        patience: the evaluations after which it counts as failed.
        empty: it is known to hold nothing of use, and so ends at once.
    """

    box: Box
    start: Array
    multipliers: Multipliers
    patience: Array
    empty: Array

    def problem(self, whole: FlatProblem) -> FlatProblem:
        """A continuous variable with no room left is fixed, which gives the rest an interior.

        Not so in a leaf, whose multipliers must be those of the problem as the user stated it.
        """
        if whole.integer is None:
            return whole
        lower, upper = self.box
        taken = ((lower == upper) & ~is_leaf(whole, self.box)) | whole.integer
        return within(whole, *select(taken, (lower, upper), (whole.lower, whole.upper)))


def relax(
    problem: FlatProblem,
    rows: LinearRows,
    task: Task,
    ceiling: Array,
    priced: Array,
    effort: Effort,
) -> Relaxation:
    """The task's relaxation, without points that cannot have a value below `ceiling`.

    `priced` says that the multipliers bound the objective, as they do in a convex problem.
    """
    node = task.node
    box = select(priced, _within_reach(problem, node, ceiling), node.box)
    box, empty = rows.tighten(problem, box, ceiling)
    box = select(empty, node.box, box)

    repeated = task.in_tree & (node.solves > 0)
    afresh = repeated | (task.in_tree & (node.failures > 1))
    start = jnp.where(afresh, scattered(problem, box, node.x, effort.nodes), node.x)
    multipliers = Multipliers(*(jnp.where(afresh, jnp.nan, part) for part in node.multipliers))
    # Branching gets round a slow relaxation, but nothing stands in for the root's or a leaf's.
    vital = task.in_tree & is_leaf(problem, box) & ~(repeated & jnp.isfinite(node.value))
    vital |= (node.depth == 0) & (node.solves == 0)
    patience = jnp.where(vital, LARGEST_COUNT, effort.patience(node.failures))
    return Relaxation(box, start, multipliers, patience, empty)


def _within_reach(problem: FlatProblem, node: Node, ceiling: Array) -> Box:
    """The box, less the values of integers that their multipliers price above `ceiling`."""
    room = ceiling - node.value
    known = integer_mask(problem) & (room > 0) & (node.value == node.bound)
    reach = lambda z: jnp.where(known & (z > 0), room / z + NEARLY_WHOLE, jnp.inf)
    return Box(
        jnp.maximum(node.box.lower, jnp.ceil(node.x - reach(node.multipliers.upper))),
        jnp.minimum(node.box.upper, jnp.floor(node.x + reach(node.multipliers.lower))),
    )
