"""Integer assignments: which have had a local solve, and which neighbours still await one."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.linalg.dense import joined
from jaxnlp.solvers.common.integers import rounded
from jaxnlp.solvers.global_search.genetic_search.genes import Genes
from jaxnlp.solvers.minimizers.grid_search import neighbour_moves, neighbour_offset

SLOT_BITS = 14  # an assignment pushed out of the table is at worst solved again


class Ledger(NamedTuple):
    """What is known of the assignments.

    Attributes:
        table: the fingerprints of those solved, each in the slot of its leading bits.
        pending: the mask of the leader's 2k² grid neighbours that are still to be solved.
    """

    table: Array
    pending: Array

    @classmethod
    def empty(cls, genes: Genes) -> "Ledger":
        neighbours = 2 * int(genes.integer.sum()) ** 2
        return cls(jnp.zeros(2**SLOT_BITS, jnp.uint32), jnp.zeros(neighbours, bool))

    def knows(self, prints: Array) -> Array:
        return self.table[_slots(prints)] == prints

    def including(self, prints: Array) -> "Ledger":
        # Unlike `set`, `max` does not depend on the order in which a device writes.
        slots = _slots(prints)
        return self._replace(table=self.table.at[slots].set(0).at[slots].max(prints))

    def around(self, genes: Genes, leader: Array, moved: Array) -> "Ledger":
        """Strike off the neighbours that are known, after listing them anew if the leader moved."""
        index = jnp.arange(self.pending.size, dtype=jnp.int32)
        z, lower, upper = (
            v[genes.integer] for v in (leader, genes.problem.lower, genes.problem.upper)
        )
        within = jnp.ones_like(self.pending)
        for axis, sign in neighbour_moves(z.size, index):
            within &= ((sign <= 0) | (z[axis] < upper[axis])) & (
                (sign >= 0) | (z[axis] > lower[axis])
            )
        prints = fingerprints(genes, leader) + neighbour_offset(_weights(z.size), index)
        return self._replace(pending=jnp.where(moved, within, self.pending) & ~self.knows(prints))

    def next_neighbours(
        self, genes: Genes, leader: Array, count: int
    ) -> tuple["Ledger", Array, Array]:
        """Take `count` neighbours off the list, single steps first. Also says which are real."""
        size = int(genes.integer.sum())
        _, (_, second) = neighbour_moves(size, jnp.arange(self.pending.size, dtype=jnp.int32))
        singles, pairs = self.pending & (second == 0), self.pending & (second != 0)
        places = jnp.cumsum(joined(singles, pairs), dtype=jnp.int32)
        turns = jnp.arange(count, dtype=jnp.int32)
        index = jnp.searchsorted(places, turns + 1).astype(jnp.int32) % self.pending.size
        real = turns < places[-1]

        points = jnp.broadcast_to(leader, (count, leader.size))
        columns = jnp.asarray(np.flatnonzero(genes.integer), jnp.int32)
        for axis, sign in neighbour_moves(size, index):
            points = points.at[turns, columns[axis]].add(sign.astype(leader.dtype))
        taken = jnp.where(real, index, self.pending.size)
        pending = self.pending.at[taken].set(False, mode="drop")
        return self._replace(pending=pending), rounded(genes.problem, points), real

    def novel(self, prints: Array, eligible: Array) -> Array:
        """The eligible ones that are unknown, and the first of their kind."""
        earlier = np.tri(prints.size, k=-1, dtype=bool) & eligible[None, :]
        repeated = jnp.any(earlier & (prints[:, None] == prints[None, :]), axis=1)
        return eligible & ~repeated & ~self.knows(prints)


def fingerprints(genes: Genes, x: Array) -> Array:
    """A hash of the integer variables. It is linear, so a neighbour's costs one addition."""
    z = jnp.fmod(x[..., genes.integer], 2.0**31).astype(jnp.int32).astype(jnp.uint32)
    weights = jnp.broadcast_to(_weights(z.shape[-1]), z.shape)
    # The constant keeps the origin's fingerprint apart from an empty slot.
    return jnp.sum(z * weights, axis=-1, dtype=jnp.uint32) + 1


def _weights(size: int) -> Array:
    return jnp.asarray(np.random.default_rng(0).integers(2**32, size=size, dtype=np.uint32) | 1)


def _slots(prints: Array) -> Array:
    return (prints >> (32 - SLOT_BITS)).astype(jnp.int32)
