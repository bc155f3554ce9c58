"""The loop of a batch: each lane takes the next member as soon as its own ends."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.batch.schedule import Schedule, lanes_last
from jaxnlp.core import loop
from jaxnlp.core.program import Program, Task
from jaxnlp.core.solution import History
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import select
from jaxnlp.lanes import stored
from jaxnlp.monitor import Monitor, Watched

# Where a start or a verdict costs as much as a step, wait until this share of the lanes needs one.
REFILL_SHARE = 0.25

Own = dict[int, Array]


class _Lanes(NamedTuple):
    """The loop's state. A lane whose member is past the end of the batch is idle."""

    member: Array
    own: Own
    watched: Watched
    taken: Array
    tables: dict[str, Array]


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

    @jax.jit  # Traced once, for the first members and for the later ones.
    @schedule.map
    def begin(own: Own) -> Watched:
        return monitor.start(program, solver, task_of(own))

    @schedule.map
    def advance(own: Own, watched: Watched) -> Watched:
        return monitor.advance(program, solver, task_of(own), watched)

    @jax.jit
    @schedule.map
    def conclude(own: Own, watched: Watched) -> tuple[loop.Outcome, History | None]:
        task = task_of(own)
        return loop.verdict(solver, task.problem, task.x0, watched.run.progress), watched.history

    def fetch(member: Array) -> Own:
        return lanes_last(jax.tree.map(lambda a: a.at[member].get(mode="clip"), rows))

    def work(lanes: _Lanes) -> Watched:
        """Step until it is time to refill."""
        if solver.traits().lazy_start and not monitor.active:
            return advance(lanes.own, lanes.watched)
        busy = lanes.member < count
        enough = math.ceil(REFILL_SHARE * schedule.lanes)

        def too_few_ended(watched: Watched) -> Array:
            running = watched.run.running
            waiting = (jnp.sum(busy & ~running) >= enough) & (lanes.taken < count)
            return jnp.any(busy & running) & ~waiting

        step = lambda old: select(old.run.running, advance(lanes.own, old), old)
        return lax.while_loop(too_few_ended, step, lanes.watched)

    def refill(lanes: _Lanes) -> _Lanes:
        watched = work(lanes)
        ended = stored(~watched.run.running)
        if report is not None:
            report(ended, lanes.member)
        tables = ledger.write(
            lanes.tables, jnp.where(ended, lanes.member, count), conclude(lanes.own, watched)
        )
        rank = jnp.cumsum(ended, dtype=jnp.int32)
        member = jnp.where(ended, jnp.minimum(lanes.taken + rank - 1, count), lanes.member)
        own = select(ended, fetch(member), lanes.own)
        taken = jnp.minimum(lanes.taken + rank[-1], count)
        return _Lanes(member, own, select(ended, begin(own), watched), taken, tables)

    member = jnp.arange(schedule.lanes, dtype=jnp.int32)
    own = fetch(member)
    watched = begin(own)
    ledger = _Ledger(jax.eval_shape(conclude, own, watched))
    first = _Lanes(member, own, watched, member[-1] + 1, ledger.blank(count))
    return ledger.read(lax.while_loop(lambda s: jnp.any(s.member < count), refill, first).tables)


class _Ledger:
    """Results as one table for each dtype, so that recording a member is one write to each."""

    def __init__(self, laned: Any) -> None:
        self.leaves, self.treedef = jax.tree.flatten(laned)
        self.widths: dict[str, int] = {}
        self.columns = []
        for leaf in self.leaves:
            start = self.widths.get(leaf.dtype.name, 0)
            self.widths[leaf.dtype.name] = start + math.prod(leaf.shape[:-1])
            self.columns.append(slice(start, self.widths[leaf.dtype.name]))

    def blank(self, count: int) -> dict[str, Array]:
        return {
            name: jnp.zeros((count, width), np.dtype(name)) for name, width in self.widths.items()
        }

    def write(self, tables: dict[str, Array], member: Array, laned: Any) -> dict[str, Array]:
        """Record each lane's results in its member's row; a member past the end is dropped."""
        flat = [leaf.reshape(-1, member.size) for leaf in jax.tree.leaves(laned) if leaf.size]
        gathered = lambda name: jnp.concatenate([part for part in flat if part.dtype.name == name])
        return {
            name: table.at[member].set(gathered(name).T, mode="drop")
            for name, table in tables.items()
        }

    def read(self, tables: dict[str, Array]) -> Any:
        parts = []
        for leaf, columns in zip(self.leaves, self.columns, strict=True):
            table = tables[leaf.dtype.name]
            parts.append(table[:, columns].reshape(len(table), *leaf.shape[:-1]))
        return self.treedef.unflatten(parts)
