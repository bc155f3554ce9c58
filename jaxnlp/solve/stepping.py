"""A solve that the host runs: pass by pass if its method is split, or else slice by slice."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.fusion import fused
from jaxnlp._jax.packing import Packed
from jaxnlp.batch.traced import passes_of
from jaxnlp.core import loop
from jaxnlp.core.flat import Outline
from jaxnlp.core.program import Parameters, Program, Task
from jaxnlp.core.solution import History, Residuals
from jaxnlp.core.status import RUNNING, Status
from jaxnlp.linalg.dense import joined
from jaxnlp.monitor import Monitor, Watched, ended_by_caller, row_of
from jaxnlp.runtime.plain import Plain, limited
from jaxnlp.runtime.stages import Repeated, consuming, staged


class Alternating:
    """Reverse communication: the model evaluates what the method requests, in turn."""

    overhead = 2e-4

    def __init__(self, call: Plain, monitor: Monitor, x0: Any, multipliers: Any) -> None:
        quiet = dataclasses.replace(monitor.quiet(), history=False, keep_last=False)
        self._task = _task(call.program, call.values, x0, multipliers)
        self._solver, self._keep_last = call.solver, np.bool_(monitor.keep_last)
        self._run, self._request = _begin(call.solver, self._task)
        self._evaluate = Repeated(_evaluate, call.program, call.solver, call.values)
        self._advance = Repeated(_advance, call.solver, quiet, call.max_iterations, self._task[0])
        problem, self._finish = self._task.problem, None
        if hasattr(call.solver, "_finish") and (
            problem.has_lower or problem.has_upper or problem.num_ineq
        ):
            self._finish = Repeated(_finish, call.program, call.solver, call.values)

    @property
    def compile_seconds(self) -> float:
        return self._evaluate.compile_seconds + self._advance.compile_seconds

    def advance(self, passes: int) -> tuple[bool, int]:
        values = self._evaluate(self._request)
        self._run, self._request, signal, self._row = self._advance(self._run, values)
        status, self._iteration = np.asarray(signal).tolist()
        if status == Status.CONVERGED and self._finish is not None:
            self._run, self._row = self._finish(self._run)
        return status == RUNNING, 1

    def row(self) -> tuple[int, History]:
        """The iteration, and its row of the history."""
        value, *residuals = (row := np.asarray(self._row))[:4]
        return self._iteration, History(row[4:], value, Residuals(*residuals))

    def end(self, status: int) -> tuple[loop.Outcome, History | None, Any]:
        """The outcome, and what else was recorded. A status other than `RUNNING` cuts it short."""
        ending = np.int32(status)
        return _conclude(self._solver, self._task, self._run, ending, self._keep_last), None, None


@staged
def _task(program: Program, parameters: Parameters, x0: Any, multipliers: Any) -> Task:
    task = program.task(parameters, x0, multipliers)
    return task._replace(problem=task.problem.outline())


@staged
def _begin(solver: Any, task: Task) -> tuple[Packed, Any]:
    run = loop.start(solver, task.problem, solver.init(*task))
    return Packed.of(run, task.problem.dtype), solver._request(task.problem, run.state)


@staged
def _evaluate(program: Program, solver: Any, parameters: Parameters, request: Any) -> Any:
    return solver._evaluate(program.for_solver(parameters), request)


@staged
def _advance(
    solver: Any, monitor: Monitor, max_iterations: Array, problem: Outline, run: Packed, values: Any
) -> tuple[Packed, Any, Array, Array]:
    solver = limited(solver, max_iterations)

    def advance(packed: Packed, values: Any) -> tuple[Packed, Any, Array, Array]:
        run = packed.unpack()
        run = loop.arrive(solver, problem, run, solver._advance(problem, run.state, values))
        run = monitor.limited(problem, run)
        signal = jnp.stack([run.progress.status, run.progress.stats.iterations])
        request = solver._request(problem, run.state)
        return Packed.of(run, problem.dtype), request, signal, _last_row(run)

    return fused(advance, problem.dtype)(run, values)


def _last_row(run: loop.Run) -> Array:
    point: Any = run.progress.last
    return joined(jnp.stack([point.value, *point.assessment.residuals]), point.x)


@staged
def _finish(program: Program, solver: Any, parameters: Parameters, packed: Packed) -> Any:
    problem, run = program.for_solver(parameters), packed.unpack()
    run = loop.arrive(solver, problem, run, solver._finish(problem, run.state))
    return Packed.of(run, problem.dtype), _last_row(run)


@staged
def _conclude(solver: Any, task: Task, run: Packed, ending: Array, keep_last: Array) -> Any:
    progress = ended_by_caller(run.unpack(), ending).progress
    return loop.verdict(solver, task.problem, task.x0, progress, keep_last)


class Slicing:
    """For any solver: its own fused loop, which returns to the host after some passes."""

    overhead = 2e-4

    def __init__(self, call: Plain, monitor: Monitor, x0: Any, multipliers: Any) -> None:
        quiet = dataclasses.replace(monitor.quiet(), keep_last=False)
        self._fixed = (call.program, call.solver, quiet, (call.values, x0, multipliers))
        self._keep_last = np.bool_(monitor.keep_last)
        self._watched, self._passes = _start(*self._fixed), 0
        self._slice, self._row = Repeated(_slice, *self._fixed), Repeated(_row, *self._fixed)

    @property
    def compile_seconds(self) -> float:
        return self._slice.compile_seconds

    def advance(self, passes: int) -> tuple[bool, int]:
        before = self._passes
        until = np.int32(min(before + passes, loop.MOST_ITERATIONS + 1))
        self._watched, signal = self._slice(until, self._watched)
        status, self._passes = np.asarray(signal).tolist()
        return status == RUNNING, self._passes - before

    def row(self) -> tuple[int, History]:
        return self._row(self._watched)

    def end(self, status: int) -> tuple[loop.Outcome, History | None, Any]:
        return _end(*self._fixed, self._watched, np.int32(status), self._keep_last)


@staged
def _start(program: Program, solver: Any, monitor: Monitor, inputs: Any) -> Packed:
    return Packed.of(monitor.start(program, solver, program.task(*inputs)), program.dtype)


@consuming
def _slice(
    program: Program, solver: Any, monitor: Monitor, inputs: Any, until: Array, packed: Packed
) -> tuple[Packed, Array]:
    watched = passes_of(program, solver, monitor, program.task(*inputs), packed.unpack(), until)
    signal = jnp.stack([watched.run.progress.status, watched.run.passes])
    return Packed.of(watched, program.dtype), signal


@staged
def _row(program: Program, solver: Any, monitor: Monitor, inputs: Any, packed: Packed) -> Any:
    progress = packed.unpack().run.progress
    return progress.stats.iterations, row_of(solver, program.task(*inputs), progress)


@staged
def _end(
    program: Program,
    solver: Any,
    monitor: Monitor,
    inputs: Any,
    packed: Packed,
    ending: Array,
    keep_last: Array,
) -> tuple[loop.Outcome, History | None, Any]:
    watched: Watched = packed.unpack()
    progress = ended_by_caller(watched.run, ending).progress
    outcome = loop.verdict(solver, *program.task(*inputs)[:2], progress, keep_last)
    return outcome, watched.history, monitor.read_state and monitor.read_state(watched.run.state)
