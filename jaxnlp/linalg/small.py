"""LDLᵀ for a few variables, without LAPACK.

A call of LAPACK costs more than the work on so small a matrix, and keeps XLA from making the
solver's loop one CPU kernel. This is a loop of one elementwise update, which also suits the lanes
of a batch.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.backends import backend
from jaxnlp.linalg.dense import over


class SmallFactor(NamedTuple):
    """L⁻¹ and D, so that a solve is two products."""

    inverse: Array
    pivots: Array

    @property
    def positive(self) -> Array:
        return jnp.all(self.pivots > 0)

    def solve(self, rhs: Array) -> Array:
        return over(self.inverse @ rhs, self.pivots) @ self.inverse


def small_ldl(matrix: Array) -> SmallFactor:
    """Eliminate without pivoting, leaving L⁻¹ in place of the entries that become zero."""
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(work: Array, k: Array) -> tuple[Array, None]:
        row = lax.dynamic_index_in_dim(work, k, keepdims=False, allow_negative_indices=False)
        pivot = lax.dynamic_index_in_dim(row, k, keepdims=False, allow_negative_indices=False)
        below, own = (index > k)[:, None], index == k
        updated = jnp.where(own, 0, work) - (row / pivot)[:, None] * jnp.where(own, 1, row)
        return jnp.where(below, updated, work), None

    work = lax.scan(eliminate, matrix, index, unroll=backend().unroll)[0]
    diagonal = index[:, None] == index
    pivots = jnp.sum(jnp.where(diagonal, work, 0), axis=0)
    return SmallFactor(jnp.where(index[:, None] > index, work, diagonal), pivots)
