"""One step of the search: settle a relaxation that has ended, start another, and let all run."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Solver
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.solvers.branch_and_bound.convexity import seems_convex
from jaxnlp.solvers.branch_and_bound.effort import Effort
from jaxnlp.solvers.branch_and_bound.incumbent import Incumbent
from jaxnlp.solvers.branch_and_bound.lanes import Lanes, LaneSolver
from jaxnlp.solvers.branch_and_bound.pool import Node, Pool
from jaxnlp.solvers.branch_and_bound.pseudocosts import Pseudocosts
from jaxnlp.solvers.branch_and_bound.relaxations import Relaxation, relax
from jaxnlp.solvers.branch_and_bound.results import is_defined, shows_ray, solved_node, value_of
from jaxnlp.solvers.branch_and_bound.tasks import fractional, is_leaf, next_task
from jaxnlp.solvers.common.integers import integer_mask
from jaxnlp.solvers.common.linear_rows import Box, LinearRows

MOST_FAILURES = 10  # in a row down a path. It is then given up, and its bound stays in the result.


class State(NamedTuple):
    """The search.

    Attributes:
        convex: no sign has been found that the relaxation is not.
        defined: the functions have been finite somewhere.
        unbounded: the objective has been seen to fall without limit, at whole integers.
    """

    rows: LinearRows
    pool: Pool
    lanes: Lanes
    costs: Pseudocosts
    incumbent: Incumbent
    effort: Effort
    convex: Array
    defined: Array
    unbounded: Array


@dataclass(frozen=True, eq=False)
class Search:
    """The rules of the search, for one problem. The tree is kept one node at a time."""

    problem: FlatProblem
    local: Solver
    gap: float

    def begin(self, x0: Array, multipliers: Multipliers | None, lanes: int, slots: int) -> State:
        problem, integer = self.problem, jnp.asarray(integer_mask(self.problem))
        rows, costs = LinearRows.of(problem), Pseudocosts.none(problem)
        spacings, bounds = rows.spacings(problem), Box(problem.lower, problem.upper)
        box = select(integer, Box(jnp.ceil(bounds.lower), jnp.floor(bounds.upper)), bounds)
        empty = jnp.any(box.lower > box.upper) | rows.indivisible(problem, spacings)
        lost = ~jnp.all(jnp.isfinite(x0))

        cold = Multipliers(*(jnp.full_like(zeros, jnp.nan) for zeros in problem.zero_multipliers()))
        root = Node.root(box, x0, multipliers or cold)
        root = root._replace(
            bound=jnp.where(empty | lost, jnp.inf, root.bound), unrounded=~is_leaf(problem, box)
        )
        example = Relaxation(bounds, x0, cold, jnp.int32(0), empty)
        task, _ = next_task(problem, root, costs, empty)
        return State(
            rows=rows,
            pool=Pool.of(root, slots),
            lanes=LaneSolver(problem, self.local, example).idle(task, lanes),
            costs=costs,
            incumbent=Incumbent.none(problem, x0, spacings[0]),
            effort=Effort.none(),
            convex=seems_convex(problem, x0),
            defined=empty,
            unbounded=jnp.asarray(False),
        )

    def step(self, state: State, passes: int) -> State:
        example = jax.tree.map(lambda leaf: leaf[..., 0], state.lanes.relaxations)
        solver = LaneSolver(self.problem, self.local, example)
        state, started = self._start(solver, self._settle(solver, state))
        # A pass costs as much with idle lanes, so first they are all filled.
        allowed = jnp.where(started & ~jnp.all(state.lanes.busy), 0, jnp.int32(passes))
        lanes = solver.advance(state.lanes, state.incumbent.ceiling(self.problem), allowed)
        return state._replace(lanes=lanes)

    def conclusion(self, state: State) -> tuple[Array, Array]:
        """The status, and the least value that any point not yet ruled out could have."""
        lanes, incumbent = state.lanes, state.incumbent
        cutoff = incumbent.cutoff(self.problem, self.gap)
        in_hand = jnp.where(lanes.busy & lanes.tasks.in_tree, lanes.tasks.node.bound, jnp.inf)
        waiting = jnp.minimum(jnp.min(state.pool.nodes.bound), jnp.min(in_hand))
        bound = jnp.minimum(waiting, state.pool.floor)

        closed = bound >= cutoff
        status = jnp.where(closed & ~incumbent.found, Status.INFEASIBLE, Status.STALLED)
        status = jnp.where(closed & incumbent.checked, Status.CONVERGED, status)
        status = jnp.where(state.defined, status, Status.NOT_FINITE)
        going = (waiting < cutoff) | (jnp.any(lanes.busy) & ~incumbent.found)
        status = jnp.where(state.unbounded, Status.UNBOUNDED, jnp.where(going, RUNNING, status))

        beaten = incumbent.found & (bound >= incumbent.ceiling(self.problem))
        bound = jnp.where(beaten, incumbent.outcome.value, bound)
        return status, jnp.where(state.unbounded | (status == Status.NOT_FINITE), -jnp.inf, bound)

    def _start(self, solver: LaneSolver, state: State) -> tuple[State, Array]:
        """Give an idle lane its next task, if there is one of each; and say whether there was."""
        problem, lanes, incumbent = self.problem, state.lanes, state.incumbent
        cutoff, ceiling = incumbent.cutoff(problem, self.gap), incumbent.ceiling(problem)
        slot, node = state.pool.choose(cutoff)
        due = (node.bound < cutoff) & ~jnp.all(lanes.busy)
        # Trials get the lanes that the children do not need, until the tree has cost more than
        # all of them would.
        trials = (jnp.sum(~lanes.busy) > 2) | (state.effort.nodes > 2 * integer_mask(problem).sum())
        task, rest = next_task(problem, node, state.costs, trials)
        # The multipliers of a solver with its own test are no more than estimates.
        priced = state.convex & (not self.local.traits().own_test)
        relaxation = relax(problem, state.rows, task, ceiling, priced, state.effort)
        return state._replace(
            pool=state.pool.leaving(slot, select(due, rest, node)),
            lanes=solver.start(lanes, due & _first(~lanes.busy), task, relaxation),
            costs=state.costs.starting(task.branch & due),
        ), due

    def _settle(self, solver: LaneSolver, state: State) -> State:
        """Take in the result of one lane that has ended, if any has."""
        problem, lanes = self.problem, state.lanes
        ended = _first(lanes.busy & ~lanes.running)
        result, due = solver.result(lanes, jnp.argmax(ended)), jnp.any(ended)
        task, relaxation, outcome, _ = result
        ran, leaf = due & ~relaxation.empty, is_leaf(problem, relaxation.box)
        incumbent = state.incumbent.including(problem, outcome, ran, leaf)
        cutoff = incumbent.cutoff(problem, self.gap)

        node = solved_node(problem, result, state.convex, cutoff)
        promising = ~jnp.any(fractional(problem, node.x)) | (node.bound == -jnp.inf)
        node = node._replace(
            bound=jnp.where(due & task.in_tree, node.bound, jnp.inf),
            unrounded=~node.unsolved & (promising | state.effort.affords_rounding),
        )
        kept = (node.bound < cutoff) & (node.failures < MOST_FAILURES) & (node.unsolved | ~leaf)

        value = value_of(result)
        solved = ~result.cut_short & ~jnp.isnan(value)
        rise = (jnp.minimum(value, cutoff) - task.node.value) / task.distance
        effort = state.effort.including(ran * outcome.stats.evaluations, solved, task.rounding)
        return state._replace(
            pool=state.pool.adding(node, kept),
            lanes=lanes._replace(busy=lanes.busy & ~ended),
            costs=state.costs.learning(task.branch & due, rise),
            incumbent=incumbent,
            effort=select(due, effort, state.effort),
            defined=state.defined | (due & is_defined(result)),
            unbounded=state.unbounded | (ran & leaf & shows_ray(result)),
        )


def _first(mask: Array) -> Array:
    """The mask of the first true entry alone."""
    return mask & (jnp.arange(mask.size) == jnp.argmax(mask))
