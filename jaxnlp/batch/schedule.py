"""How many lanes to use, and how to map a function over them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxnlp._jax.backends import backend
from jaxnlp._jax.lanes import lane_map
from jaxnlp.core.program import Program

# Sparse algebra reads an index for each number. Lanes share that, which is worth leaving the cache.
SPARSE_LIMITS = (8, 2**21)


class Schedule(NamedTuple):
    """The number of lanes, and a `vmap` over the last axis."""

    lanes: int
    map: Callable[[Callable[..., Any]], Callable[..., Any]]

    @classmethod
    def choose(cls, program: Program, count: int, lanes: int | None) -> "Schedule":
        if lanes is None:
            most, numbers = backend().lanes, backend().lane_numbers
            fitting = max(1, min(most, numbers // program.footprint))
            if not program.algebra.dense:
                most, numbers = SPARSE_LIMITS
                fitting = max(fitting, min(most, numbers // program.footprint))
            lanes = 1 << (fitting.bit_length() - 1)
        dense_size = program.variables.size if program.algebra.dense else 0
        mapping = lane_map(program.primitives, dense_size)
        return cls(min(int(lanes), count), mapping)

    def within(self, most: int) -> "Schedule":
        """With no more lanes than so many."""
        return self._replace(lanes=max(1, min(self.lanes, most)))


def lanes_last(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), tree)


def lanes_first(tree: Any) -> Any:
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), tree)
