"""A plain call of `solve`: on the host at first, and fused once it has been repeated for long."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxnlp._jax.tracing import untransformed
from jaxnlp.batch.chunks import in_chunks
from jaxnlp.core.inputs import Static
from jaxnlp.core.loop import Outcome
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solver import Solver
from jaxnlp.core.status import RUNNING
from jaxnlp.monitor import Monitor, Watcher
from jaxnlp.runtime.pacing import Pace
from jaxnlp.runtime.plain import Plain, presented, values_of
from jaxnlp.runtime.stages import clock, staged
from jaxnlp.sensitivity import differentiable, runs_on_host
from jaxnlp.solve.fused import brief
from jaxnlp.solve.stepping import Alternating, Slicing

BRIEF_SECONDS = 0.5  # a fused solve that takes longer gives up, since Ctrl-C cannot reach it
DERIVATIVE_SECONDS = 0.01  # the most that the host is taken to add to a derivative

# From the numbers of a call, to its result; or to None if it must be solved on the host after all.
Shortcut = Callable[[list[Any]], Any]


def on_host(
    call: Plain,
    pace: Pace,
    solver: Solver,
    monitor: Monitor,
    start: tuple[Any, Any],
    smoothing: Any,
    time_limit: float | None,
) -> Any:
    """The result of the solve, with its derivative if one is being taken."""
    program, began = call.program, clock()
    watcher = Watcher(monitor, program, solver, records=call.split and monitor.history)
    with untransformed():
        stepper = (Alternating if call.split else Slicing)(call, monitor, *start)
        watch = (lambda: watcher.see(*stepper.row())) if watcher.active else None
        ending = RUNNING if watch is None or solver.traits().lazy_start else watch()
        if ending == RUNNING:
            ending = pace.run(stepper, time_limit, watch)
        outcome, history, read = stepper.end(ending)
    if call.differentiated:
        own_test = Static(solver.traits().own_test)
        attach = _attached.function if runs_on_host(program, call.parameters) else _attached
        outcome = attach(program, call.parameters, outcome, own_test, smoothing)
        pace.lost += min(clock() - began, DERIVATIVE_SECONDS)
    solution = presented(program.shapes, outcome, history)
    if watcher.records:
        solution = dataclasses.replace(solution, history=watcher.history())
    return (solution, read) if monitor.read_state else solution


@staged
def _attached(
    program: Program, parameters: Parameters, outcome: Outcome, own_test: Static, smoothing: Any
) -> Outcome:
    over = in_chunks(program)
    return differentiable(program, parameters, outcome, own_test.value, smoothing, over)


def fused(
    call: Plain, pace: Pace, solver: Solver, monitor: Monitor, start: tuple[Any, Any], cold: bool
) -> tuple[Shortcut, list[Any]]:
    """The solve as one program, and the numbers of this call."""
    numbers, (in_functions, in_bounds, tol) = call.values
    # The rows of a history are counted when it is compiled.
    solver, most = (values_of(solver), None) if monitor.history else call[1:3]
    fixed = (np.int32(pace.passes(BRIEF_SECONDS)), most, tol, in_bounds)
    changing = (in_functions, solver, start[0], numbers, start[1])
    with untransformed():
        (run, treedef, _), given = brief.executable(call.program, monitor, fixed, changing)
        # Copies, since a device may share the memory of an array that its owner goes on to change.
        keep = lambda tree: [jax.device_put(np.array(leaf)) for leaf in jax.tree.leaves(tree)]
        before, after = keep(fixed), keep(start[1] if cold else None)

    def shortcut(numbers: list[Any]) -> Any:
        result, ended = treedef.unflatten(run(*before, *numbers, *after))
        return result if np.asarray(ended) else None

    return shortcut, given[len(before) : len(given) - len(after)]
