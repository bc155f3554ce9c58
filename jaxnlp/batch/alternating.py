"""A batch by reverse communication. The method's programs know the lanes, and not the batch.

The host keeps the books: which member each lane holds, and the results. It hands the method a
queue of the next starts, from which the lanes that end take theirs in the same pass.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.fusion import fused
from jaxnlp._jax.packing import Packed
from jaxnlp.batch.ledger import Ledger
from jaxnlp.batch.members import Members
from jaxnlp.batch.refill import task_of
from jaxnlp.batch.schedule import Schedule, lanes_last
from jaxnlp.core import loop
from jaxnlp.core.flat import Outline
from jaxnlp.core.program import Parameters, Program, Task
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.linalg.dense import joined
from jaxnlp.runtime.plain import Plain, limited
from jaxnlp.runtime.stages import Repeated, staged

Mapping = Callable[[Callable[..., Any]], Callable[..., Any]]


class Alternating:
    """A `Share` of a batch, for a solver that is split."""

    overhead = 5e-4

    def __init__(self, call: Plain, members: Members, schedule: Schedule, keep_last: bool) -> None:
        program, captured, lanes = call.program, call.values.captured, schedule.lanes
        problem, starts = _starts(program, captured, members)
        self._count, self._lanes = members.count, lanes
        self._starts = np.pad(np.asarray(starts), ((0, 2 * lanes), (0, 0)), "edge")
        self._member, self.done = np.arange(lanes, dtype=np.int32), 0
        self.taken = min(lanes, self._count)
        self._tables: dict[str, np.ndarray] = {}
        method = (call.solver, schedule.map, problem)
        self._state, self._request = _begin(*method, self._starts[:lanes])
        self._evaluate = Repeated(_evaluate, program, call.solver, schedule.map, captured, members)
        self._advance = Repeated(_advance, *method, call.max_iterations, np.bool_(keep_last))
        self._go_on = jax.device_put(np.bool_(False))

    @property
    def compile_seconds(self) -> float:
        return self._evaluate.compile_seconds + self._advance.compile_seconds

    def advance(self, passes: int, stop: bool = False) -> tuple[bool, int]:
        values = self._evaluate(self._member, self._request)
        queue = self._starts[self.taken :][: self._lanes]
        self._state, self._request, ended, self._ledger, rows = self._advance(
            np.bool_(True) if stop else self._go_on, queue, self._state, values
        )
        (ended,) = np.asarray(ended).nonzero()
        if ended.size:
            # A lane with no member left repeats the last one, and its results go to a spare row.
            members = self._member[ended]
            self._tables = self._tables or self._ledger.blank(self._count + 1, np)
            for name, table in self._tables.items():
                table[np.minimum(members, self._count)] = np.asarray(rows[name])[:, ended].T
            self.done += int(np.count_nonzero(members < self._count))
            self._member = self._member.copy()  # The device may share the old one's memory.
            self._member[ended] = self.taken + np.arange(ended.size)
            self.taken = min(self.taken + ended.size, self._count)
        return self.done < self._count, 1

    def results(self) -> tuple[loop.Outcome, None]:
        return self._ledger.read({name: table[:-1] for name, table in self._tables.items()}), None


@staged
def _starts(program: Program, captured: Any, members: Members) -> tuple[Outline, Array]:
    """The problem, and a row for each member: its start, its multipliers and any own bounds."""

    def row(own: Any) -> Array:
        problem, x0, multipliers = task_of(program, captured, members, own)
        bounds = (problem.lower, problem.upper) if program.computes_bounds else ()
        return joined(x0, *(multipliers or ()), *bounds)

    first = task_of(program, captured, members, jax.tree.map(lambda rows: rows[0], members.rows))
    return first.problem.outline(), jax.vmap(row)(members.rows)


def _task(problem: Outline, row: Array) -> Task:
    """The inverse of a row of `_starts`."""
    size = problem.size
    ends = np.cumsum([size, problem.num_eq, problem.num_ineq, size, size])
    x0, *multipliers, bounds = jnp.split(row, ends)
    if bounds.size:
        problem = dataclasses.replace(problem, lower=bounds[:size], upper=bounds[size:])
    return Task(problem, x0, Multipliers(*multipliers))


def _started(solver: Any, task: Task) -> loop.Run:
    return loop.start(solver, task.problem, solver.init(*task))


@staged
def _begin(solver: Any, over_lanes: Mapping, problem: Outline, queue: Array) -> tuple[Any, Any]:
    def begin(row: Array) -> tuple[Any, Any]:
        run = _started(solver, task := _task(problem, row))
        return (row, Packed.of(run, problem.dtype)), solver._request(task.problem, run.state)

    return over_lanes(begin)(queue.T)


@staged
def _evaluate(
    program: Program,
    solver: Any,
    over_lanes: Mapping,
    captured: Any,
    members: Members,
    member: Array,
    request: Any,
) -> Any:
    def evaluate(own: Any, request: Any) -> Any:
        parameters = Parameters(members.member(own)[0], captured)
        return solver._evaluate(program.for_solver(parameters), request)

    own = jax.tree.map(lambda rows: rows.at[member].get(mode="clip"), members.rows)
    return over_lanes(evaluate)(lanes_last(own), request)


@staged
def _advance(
    solver: Any,
    over_lanes: Mapping,
    problem: Outline,
    max_iterations: Array,
    keep_last: Array,
    stop: Array,
    queue: Array,
    state: Any,
    values: Any,
) -> tuple[Any, Any, Array, Ledger, Any]:
    solver, real = limited(solver, max_iterations), problem.dtype

    def advance(state: Any, values: Any) -> tuple[Packed, Array, Ledger, Any]:
        (own, x0, _), run = _task(problem, state[0]), state[1].unpack()
        run = loop.arrive(solver, own, run, solver._advance(own, run.state, values))
        run = run.ended(stop & run.running, Status.TIME_LIMIT)
        outcome = loop.verdict(solver, own, x0, run.progress, keep_last)
        ledger = Ledger.of(outcome)
        return Packed.of(run, real), run.progress.status != RUNNING, ledger, ledger.row(outcome)

    def refill(row: Array, packed: Packed, ended: Array) -> tuple[Any, Any]:
        task = _task(problem, row)
        packed = select(ended, Packed.of(_started(solver, task), real), packed)
        return (row, packed), solver._request(task.problem, packed.unpack().state)

    packed, ended, ledger, results = over_lanes(fused(advance, real))(state, values)
    next_rows = queue.at[jnp.cumsum(ended, dtype=jnp.int32) - 1].get(mode="clip").T
    rows = jnp.where(ended, next_rows, state[0])
    return *over_lanes(fused(refill, real))(rows, packed, ended), ended, ledger, results
