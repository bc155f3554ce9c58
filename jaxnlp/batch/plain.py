"""A plain call of `solve_batch`, whose loop the host runs."""

from contextlib import closing
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.tracing import is_traced, untransformed
from jaxnlp.batch.alternating import Alternating
from jaxnlp.batch.cores import Cores, cores_for
from jaxnlp.batch.ledger import Ledger
from jaxnlp.batch.members import Members, Settings
from jaxnlp.batch.progress import ProgressBar
from jaxnlp.batch.refill import Lanes, Refilling, attached, task_of
from jaxnlp.batch.schedule import Schedule
from jaxnlp.core.inputs import Static
from jaxnlp.core.loop import Outcome
from jaxnlp.core.program import Parameters, Program, Task
from jaxnlp.core.solution import History, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.core.trees import select
from jaxnlp.monitor import Monitor
from jaxnlp.runtime.plain import Plain, limited, presented, values_of
from jaxnlp.runtime.stages import Repeated, consuming, staged
from jaxnlp.sensitivity import runs_on_host

DERIVATIVE_SECONDS = 0.05  # what the host is taken to add to the derivative of a batch

# A larger batch is fused at once. On small problems that runs three times as fast.
MOST_MEMBERS = 4096


def on_host(
    call: Plain,
    solver: Solver,
    settings: Settings,
    inputs: tuple[list[Any], Any, Any],
    axes: tuple[int | None, ...],
    smoothing: Any,
    time_limit: float | None,
) -> Solution:
    """`inputs` holds the numbers of `args`, the starts and the multipliers, along these axes."""
    program, count, captured = call.program, settings.size, call.values.captured
    monitor = Monitor(history=settings.history, keep_last=settings.keep_last)
    pace = call.kept.pace(monitor, Static((count, settings.lanes, axes)))
    repeated = pace.fuses
    # Batches of nearly one size then share the method's programs.
    schedule = Schedule.choose(program, 1 << (count - 1).bit_length(), settings.lanes)
    if call.split and not (monitor.history or pace.fuses or count > MOST_MEMBERS):
        begin = lambda members: Alternating(call, members, schedule, monitor.keep_last)
    else:
        # The rows of a history are counted when it is compiled.
        method = (values_of(solver), None) if monitor.history else call[1:3]
        begin = partial(_Slicing, program, *method, monitor, Static(settings.lanes), captured)
        pace = call.kept.pace(monitor, Static((count, settings.lanes, axes, "fused")))
    with untransformed():
        members = Members.of(values_of(inputs), axes)
        with closing(Cores(begin, members, cores_for(program, count, schedule.lanes))) as cores:
            bar = ProgressBar(count) if settings.progress else None
            show = None if bar is None else lambda: bar.show(cores.done)
            ending, begun = pace.run(cores, time_limit, show, every_pass=False), cores.begun
            if ending != RUNNING:
                cores.advance(1, stop=True)
        if bar is not None:
            bar.close(cores.done)
        outcome, history = cores.results()
        if not begun.all():
            outcome, history = _not_begun(program, captured, members, begun, outcome, history)
    if call.differentiated or any(map(is_traced, inputs[0])):
        static = Static((solver.traits().own_test, settings.lanes, axes))
        apart = runs_on_host(program, call.parameters, (members.shared, captured), count)
        attach = _attached.function if apart and not (repeated or pace.fuses) else _attached
        pace.lost += DERIVATIVE_SECONDS
        outcome = attach(program, static, inputs, call.parameters.captured, outcome, smoothing)
    return presented(program.shapes, outcome, history)


@staged
def _attached(
    program: Program, static: Static, inputs: Any, captured: Any, outcome: Outcome, smoothing: Any
) -> Outcome:
    own_test, lanes, axes = static.value
    return attached(
        program, own_test, Members.of(inputs, axes), captured, outcome, smoothing, lanes
    )


@staged
def _not_begun(
    program: Program, captured: Any, members: Members, begun: Array, *results: Any
) -> tuple[Outcome, History | None]:
    """The members that the time limit left waiting have their starts, and nothing else."""

    def member(begun: Array, own: Any, *found: Any) -> Any:
        blank = lambda leaf: jnp.full_like(leaf, jnp.nan if leaf.dtype.kind == "f" else 0)
        outcome, history = jax.tree.map(blank, found)
        outcome = outcome._replace(
            x=task_of(program, captured, members, own).x0,
            status=outcome.status + Status.TIME_LIMIT,
            multipliers=jax.tree.map(jnp.zeros_like, outcome.multipliers),
        )
        return select(begun, found, (outcome, history))

    return jax.vmap(member)(begun, members.rows, *results)


class _Slicing:
    """A `Share` for any solver: the fused loop, which returns to the host after some passes."""

    overhead = 2e-4

    def __init__(self, *fixed: Any) -> None:
        self._lanes, self._slice = _first(*fixed), Repeated(_slice, *fixed)
        self.done = self.taken = 0

    @property
    def compile_seconds(self) -> float:
        return self._slice.compile_seconds

    def advance(self, passes: int, stop: bool = False) -> tuple[bool, int]:
        self._lanes, signal = self._slice(np.int32(passes), np.bool_(stop), self._lanes)
        made, self.taken, busy = np.asarray(signal).tolist()
        self.done = self.taken - busy
        return busy > 0, made

    def results(self) -> tuple[Outcome, History | None]:
        return _read(self._lanes.ledger, self._lanes.tables)


def _refilling(
    program: Program,
    solver: Solver,
    most: Any,
    monitor: Monitor,
    lanes: Static,
    captured: Any,
    members: Members,
) -> Refilling:
    def given(member: Any) -> tuple[Solver, Task]:
        return limited(solver, most), program.task(Parameters(member[0], captured), *member[1:])

    return Refilling(program, solver.traits(), monitor, members, given, lanes.value)


@staged
def _first(*fixed: Any) -> Lanes:
    return _refilling(*fixed).first()


@consuming
def _slice(*inputs: Any) -> tuple[Lanes, Array]:
    *fixed, passes, stop, lanes = inputs
    refilling = _refilling(*fixed)
    lanes = refilling.run(lanes._replace(passes=jnp.int32(0)), most=passes, stop=stop)
    busy = jnp.sum(lanes.member < refilling.count, dtype=jnp.int32)
    return lanes, jnp.stack([lanes.passes, lanes.taken, busy])


@staged
def _read(ledger: Ledger, tables: dict[str, Array]) -> Any:
    return ledger.read(tables)
