"""The loop of a batch: each lane takes the next member as soon as its own ends."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp._jax.fusion import fused
from jaxnlp._jax.packing import Packing
from jaxnlp.batch.schedule import Schedule, lanes_last
from jaxnlp.core import loop
from jaxnlp.core.program import Program, Task
from jaxnlp.core.solution import History
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import select
from jaxnlp.monitor import Monitor, Watched

# Where a start or a verdict costs as much as a step, wait until this share of the lanes needs one.
REFILL_SHARE = 0.25
# Packed values compile in a fifth less time, and on a CPU run in a fifth more. This many members
# are taken as a sign that the time to run is what matters.
MANY = 256

Own = dict[int, Array]


class _Lanes(NamedTuple):
    """The loop's state. A lane whose member is past the end of the batch is idle.

    Attributes:
        fresh: the lanes whose members have yet to start.
    """

    member: Array
    own: Own
    fresh: Array
    state: Any
    taken: Array
    tables: dict[str, Array]


# From the lanes, to their new state, which of them have ended, and their results.
Turn = Callable[[_Lanes], tuple[Any, Array, Any]]


def run_lanes(
    program: Program,
    solver: Solver,
    monitor: Monitor,
    task_of: Callable[[Own], Task],
    rows: Own,
    schedule: Schedule,
    report: Callable[[Array, Array], None] | None,
) -> tuple[loop.Outcome, History | None]:
    """Solve every member. `report` is told which lanes have ended, and their members."""
    count = len(next(iter(rows.values())))

    def begin(own: Own) -> Watched:
        return monitor.start(program, solver, task_of(own))

    def advance(own: Own, watched: Watched) -> Watched:
        return monitor.advance(program, solver, task_of(own), watched)

    @jax.jit  # Traced once, for its shapes and for its values.
    def conclude(own: Own, watched: Watched) -> tuple[loop.Outcome, History | None]:
        problem, x0, _ = task_of(own)
        outcome = loop.verdict(solver, problem, x0, watched.run.progress, monitor.keep_last)
        return outcome, watched.history

    def fetch(member: Array) -> Own:
        return lanes_last(jax.tree.map(lambda a: a.at[member].get(mode="clip"), rows))

    one = jax.tree.map(lambda a: a[0], rows)
    begin = jax.jit(begin)
    blank = _zeros(jax.eval_shape(begin, one))
    ledger = _Ledger(jax.eval_shape(conclude, one, blank))
    real = None if count > MANY and jax.default_backend() == "cpu" else program.dtype
    packing = Packing(blank, real)

    def one_pass(own: Own, fresh: Array, packed: Any) -> tuple[Any, Array, Any]:
        watched = advance(own, select(fresh, begin(own), packing.unpack(packed)))
        return packing.pack(watched), ~watched.run.running, ledger.row(conclude(own, watched))

    def every_pass(lanes: _Lanes) -> tuple[Any, Array, Any]:
        return schedule.map(fused(one_pass, real))(lanes.own, lanes.fresh, lanes.state)

    def in_rounds(lanes: _Lanes) -> tuple[Any, Array, Any]:
        """Step until it is time to refill."""
        busy, enough = lanes.member < count, math.ceil(REFILL_SHARE * schedule.lanes)

        def too_few_ended(watched: Watched) -> Array:
            running = watched.run.running
            waiting = (jnp.sum(busy & ~running) >= enough) & (lanes.taken < count)
            return jnp.any(busy & running) & ~waiting

        def unless_ended(own: Own, old: Watched) -> Watched:
            return select(old.run.running, advance(own, old), old)

        step = lambda old: schedule.map(fused(unless_ended, real))(lanes.own, old)
        watched = select(lanes.fresh, schedule.map(begin)(lanes.own), lanes.state)
        watched = lax.while_loop(too_few_ended, step, watched)
        results = schedule.map(lambda *lane: ledger.row(conclude(*lane)))(lanes.own, watched)
        return watched, ~watched.run.running, results

    lazy = solver.traits().lazy_start and not monitor.active
    turn: Turn = every_pass if lazy else in_rounds

    def refill(lanes: _Lanes) -> _Lanes:
        state, ended, results = turn(lanes)
        if report is not None:
            report(ended, lanes.member)
        tables = ledger.write(lanes.tables, jnp.where(ended, lanes.member, count), results)
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        member = jnp.where(ended, jnp.minimum(lanes.taken + rank - 1, count), lanes.member)
        taken = jnp.minimum(lanes.taken + rank[-1], count)
        return _Lanes(member, select(ended, fetch(member), lanes.own), ended, state, taken, tables)

    member = jnp.arange(schedule.lanes, dtype=jnp.int32)
    state = _zeros(jax.eval_shape(packing.pack, blank) if lazy else blank, schedule.lanes)
    first = _Lanes(member, fetch(member), member >= 0, state, member[-1] + 1, ledger.blank(count))
    return ledger.read(lax.while_loop(lambda s: jnp.any(s.member < count), refill, first).tables)


def _zeros(like: Any, *lanes: int) -> Any:
    return jax.tree.map(lambda leaf: jnp.zeros((*leaf.shape, *lanes), leaf.dtype), like)


class _Ledger:
    """Results as one table for each dtype, so that recording a member is one write to each."""

    def __init__(self, one: Any) -> None:
        self.leaves, self.treedef = jax.tree.flatten(one)
        self.widths: dict[str, int] = {}
        self.columns = []
        for leaf in self.leaves:
            start = self.widths.get(leaf.dtype.name, 0)
            self.widths[leaf.dtype.name] = start + leaf.size
            self.columns.append(slice(start, self.widths[leaf.dtype.name]))

    def blank(self, count: int) -> dict[str, Array]:
        return {
            name: jnp.zeros((count, width), np.dtype(name)) for name, width in self.widths.items()
        }

    def row(self, results: Any) -> dict[str, Array]:
        """One member's results, as its row of each table."""
        flat = [leaf.ravel() for leaf in jax.tree.leaves(results) if leaf.size]
        return {
            name: jnp.concatenate([part for part in flat if part.dtype.name == name])
            for name in self.widths
        }

    def write(self, tables: dict[str, Array], member: Array, rows: Any) -> dict[str, Array]:
        """Record each lane's row as its member's; a member past the end is dropped."""
        return {
            name: table.at[member].set(rows[name].T, mode="drop") for name, table in tables.items()
        }

    def read(self, tables: dict[str, Array]) -> Any:
        parts = []
        for leaf, columns in zip(self.leaves, self.columns, strict=True):
            table = tables[leaf.dtype.name]
            parts.append(table[:, columns].reshape(len(table), *leaf.shape))
        return self.treedef.unflatten(parts)
