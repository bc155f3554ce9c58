"""LDLᵀ factorisation of a sparse matrix entry by entry, for factors with short columns.

Every multiplication is listed beforehand, and a step of the loop does a fixed number of them that
do not depend on each other. There is no library call and little padding, so it compiles quickly
and vectorises across the members of a batch.
"""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp._jax.backends import backend
from jaxnlp.linalg.scatter import add_at, take


@dataclass(frozen=True, eq=False)
class Updates:
    """The static program of a factorisation. Tables are indexed by step and by slot.

    The workspace holds the diagonal, then the entries below it, then a zero, which padding
    reads.

    Attributes:
        size: the order of the matrix.
        elimination: the places (t, a, b, d) of each update w[t] -= w[a] w[b] / w[d].
        entries: the place of each entry of L that the substitutions use.
        ends: its row and its column.
    """

    size: int
    elimination: np.ndarray
    entries: np.ndarray
    ends: np.ndarray


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ScalarFactor:
    """D, and -L in the layout of `updates.entries`."""

    pivots: Array
    multipliers: Array
    updates: Updates = field(metadata={"static": True})

    @property
    def positive(self) -> Array:
        return jnp.all(self.pivots > 0)

    def solve(self, rhs: Array) -> Array:
        return self._solve(rhs, backend().unroll)

    @partial(jax.jit, static_argnums=2)  # Traced once, however many right-hand sides there are.
    def _solve(self, rhs: Array, unroll: int) -> Array:
        def substitute(vector: Array, backward: bool) -> Array:
            def step(vector: Array, inputs: tuple[Array, Array]) -> tuple[Array, None]:
                (row, column), multipliers = inputs
                target, source = (column, row) if backward else (row, column)
                return add_at(vector, target, multipliers * take(vector, source)), None

            inputs: Any = self.updates.ends, self.multipliers
            return lax.scan(step, vector, inputs, reverse=backward, unroll=unroll)[0]

        halfway = substitute(rhs, backward=False)
        return substitute(halfway / self.pivots, backward=True)


def scalar_ldl(updates: Updates, workspace: Array) -> ScalarFactor:
    """Factorise without pivoting."""

    def step(workspace: Array, places: Array) -> tuple[Array, None]:
        # A CPU fuses three gathers with their product. An accelerator would start three kernels.
        apart = [take(workspace, at) for at in places[1:]]
        left, right, pivot = apart if backend().is_cpu else take(workspace, places[1:])
        return add_at(workspace, places[0], -left / pivot * right), None

    places: Any = updates.elimination
    workspace, _ = lax.scan(step, workspace, places, unroll=backend().unroll)
    multipliers = -take(workspace, updates.entries) / take(workspace, updates.ends[:, 1])
    return ScalarFactor(workspace[: updates.size], multipliers, updates)
