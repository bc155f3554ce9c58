"""How many lanes to use, and how to map a function over them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxnlp._jax.lanes import lane_map
from jaxnlp.batch.members import pad_rows
from jaxnlp.core.program import Program

# The most lanes, and the most numbers in their matrices. A CPU wants them in its cache, and an
# accelerator wants enough to fill it.
CPU_LIMITS = (128, 2**17)
ACCELERATOR_LIMITS = (2**14, 2**26)
# Sparse algebra reads an index for each number. Lanes share that, which is worth leaving the cache.
SPARSE_LIMITS = (8, 2**21)
# The most numbers in the cotangents of the parameters, of which each lane holds a copy.
COTANGENT_LIMIT = 2**24


class Schedule(NamedTuple):
    """The number of lanes, and a `vmap` over the last axis."""

    lanes: int
    map: Callable[[Callable[..., Any]], Callable[..., Any]]

    @classmethod
    def choose(cls, program: Program, count: int, lanes: int | None) -> "Schedule":
        if lanes is None:
            most, numbers = CPU_LIMITS if jax.default_backend() == "cpu" else ACCELERATOR_LIMITS
            fitting = max(1, min(most, numbers // program.footprint))
            if not program.algebra.dense:
                most, numbers = SPARSE_LIMITS
                fitting = max(fitting, min(most, numbers // program.footprint))
            lanes = 1 << (fitting.bit_length() - 1)
        dense_size = program.variables.size if program.algebra.dense else 0
        mapping = lane_map(program.primitives, dense_size)
        return cls(min(int(lanes), count), mapping)

    def for_derivatives(self, parameters: Any) -> "Schedule":
        """With fewer lanes, if a member's parameters are many."""
        size = sum(np.size(leaf) for leaf in jax.tree.leaves(parameters))
        return self._replace(lanes=max(1, min(self.lanes, COTANGENT_LIMIT // max(size, 1))))

    def in_chunks(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Map a function over leading axes, holding only one chunk of lanes at a time."""

        # Reverse mode would otherwise keep every member's factorisation.
        @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
        def chunk(rows: Any) -> Any:
            return lanes_first(self.map(function)(*lanes_last(rows)))

        def mapped(*rows: Any) -> Any:
            count = len(jax.tree.leaves(rows)[0])
            chunks = -(-count // self.lanes)
            folded = jax.tree.map(
                lambda a: a.reshape(chunks, self.lanes, *a.shape[1:]),
                pad_rows(rows, chunks * self.lanes),
            )
            unfold = lambda a: a.reshape(chunks * self.lanes, *a.shape[2:])[:count]
            return jax.tree.map(unfold, lax.map(chunk, folded))

        return mapped


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)
