"""The derivative of a batch, a chunk of lanes at a time."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxnlp._jax.mapping import Function, Grid, Over
from jaxnlp.batch.members import Members
from jaxnlp.batch.schedule import Schedule, lanes_first, lanes_last
from jaxnlp.core.program import Program

# The most numbers in the cotangents of the parameters, of which each lane holds a copy.
COTANGENT_LIMIT = 2**24


def in_chunks(program: Program, lanes: int | None = None) -> Over:
    """Memory then follows the lanes, and the sums for what members share are taken on the way."""
    return functools.partial(_over, program, lanes)


def _over(
    program: Program, lanes: int | None, function: Function, grid: Grid, inputs: Sequence[Any]
) -> list[Array]:
    members, count = Members.on(grid, list(inputs)), grid.count
    schedule = Schedule.choose(program.for_backend(), count, lanes)
    schedule = schedule.within(COTANGENT_LIMIT // max(members.size, 1))
    chunks = -(-count // schedule.lanes)

    # Reverse mode through these operations would otherwise keep every member's factorisation.
    @functools.partial(jax.checkpoint, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    def chunk(own: Any) -> list[Array]:
        return lanes_first(
            schedule.map(lambda own: function(*members.member(own)))(lanes_last(own))
        )

    if chunks == 1:
        pairs = zip(chunk(members.every()), grid.outputs, strict=True)
        return [grid.gathered(span, rows) for rows, span in pairs]

    summed = {k: span for k, span in enumerate(grid.outputs) if not all(span)}
    index = jnp.arange(chunks * schedule.lanes, dtype=jnp.int32).reshape(chunks, -1)
    shapes = jax.eval_shape(chunk, members.take(index[0]))

    def add(totals: dict[int, Array], member: Array) -> tuple[dict[int, Array], dict[int, Array]]:
        results = dict(enumerate(chunk(members.take(member))))
        added = {k: _added(grid, summed[k], totals[k], member, results.pop(k)) for k in summed}
        return added, results

    def blank(k: int) -> Array:
        return jnp.zeros((math.prod(grid.shape(summed[k])), *shapes[k].shape[1:]), shapes[k].dtype)

    totals, stacked = lax.scan(add, {k: blank(k) for k in summed}, index)
    rows = totals | {k: a.reshape(index.size, *a.shape[2:])[:count] for k, a in stacked.items()}
    spans = enumerate(grid.outputs)
    return [rows[k].reshape((*grid.shape(span), *rows[k].shape[1:])) for k, span in spans]


def _added(grid: Grid, span: Any, total: Array, member: Array, rows: Array) -> Array:
    """The lanes past the last member repeat it, and add nothing."""
    real = jnp.expand_dims(member < grid.count, range(1, rows.ndim))
    rows = jnp.where(real, rows, 0)
    return total.at[grid.row(span, member)].add(rows) if any(span) else total + rows.sum(0)
