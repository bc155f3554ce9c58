"""The open nodes, in a table of fixed size."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp.core.solution import Multipliers
from jaxnlp.solvers.common.linear_rows import Box

CROWDED = 0.5  # of the pool: from here the search is depth first, which opens few nodes
UNBRANCHED = -1


class Node(NamedTuple):
    """A part of the search space, and what its relaxation gave.

    Attributes:
        box: the integers' bounds, and those that the linear rows imply for the other variables.
        x: the relaxation's solution, where the children start.
        multipliers: the relaxation's, or NaN for none.
        value: the relaxation's, inf if it is infeasible, or NaN if it failed.
        bound: the least value that it can hold.
        depth: the branchings that led to it.
        solves: the starts from which its relaxation has been solved.
        failures: the nodes whose relaxations have failed in a row, down to this one.
        disputed: those starts have led to different values.
        unsolved: it is to be solved as it stands, and not branched on.
        unrounded: its rounding is still to be tried.
        variable: that of its first child. Until there is one, `UNBRANCHED`.
    """

    box: Box
    x: Array
    multipliers: Multipliers
    value: Array
    bound: Array
    depth: Array
    solves: Array
    failures: Array
    disputed: Array
    unsolved: Array
    unrounded: Array
    variable: Array

    @classmethod
    def root(cls, box: Box, x0: Array, multipliers: Multipliers) -> "Node":
        unknown, least = (jnp.full((), value, x0.dtype) for value in (jnp.nan, -jnp.inf))
        none, yes = jnp.int32(0), jnp.asarray(True)
        return cls(
            box,
            x0,
            multipliers,
            unknown,
            least,
            none,
            none,
            none,
            ~yes,
            yes,
            yes,
            none + UNBRANCHED,
        )


class Pool(NamedTuple):
    """A node stays here until both its children have been taken. An empty slot's bound is inf.

    Attributes:
        floor: the least bound of the nodes that were let go unexplored, for whatever reason.
    """

    nodes: Node
    floor: Array

    @classmethod
    def of(cls, root: Node, size: int) -> "Pool":
        nodes = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (size, *leaf.shape)), root)
        bounds = nodes.bound.at[1:].set(jnp.inf)
        return cls(nodes._replace(bound=bounds), jnp.full_like(root.bound, jnp.inf))

    def adding(self, node: Node, kept: Array) -> "Pool":
        """With the node in place of the worst, or of none. If not `kept`, only its bound stays."""
        bounds = self.nodes.bound
        slot = jnp.argmax(bounds)
        floor = jnp.minimum(self.floor, jnp.where(kept, bounds[slot], node.bound))
        slot = jnp.where(kept, slot, bounds.size)
        write = lambda table, leaf: table.at[slot].set(leaf, mode="drop")
        return Pool(jax.tree.map(write, self.nodes, node), floor)

    def choose(self, cutoff: Array) -> tuple[Array, Node]:
        """The slot to work on next, and its node, whose bound is below `cutoff` if any is.

        A dive goes on while it can. The next sets out from the best bound, or from the deepest
        node while there is no incumbent or little room.
        """
        nodes = self.nodes
        alive = nodes.bound < cutoff
        backtrack = (cutoff == jnp.inf) | (jnp.sum(alive) > CROWDED * alive.size)
        rank = jnp.where(backtrack, -nodes.depth.astype(cutoff.dtype), nodes.bound)
        rank = jnp.where(nodes.variable == UNBRANCHED, -jnp.inf, rank)
        slot = jnp.argmin(jnp.where(alive, rank, jnp.inf))
        return slot, jax.tree.map(lambda table: table[slot], nodes)

    def leaving(self, slot: Array, rest: Node) -> "Pool":
        """With what is left of the node in a slot, once a task has been taken from it."""
        names = ("bound", "unrounded", "variable")
        changed = {k: getattr(self.nodes, k).at[slot].set(getattr(rest, k)) for k in names}
        return self._replace(nodes=self.nodes._replace(**changed))
