"""Watching a solve: its history, a table, a callback, and early stops. All absent when off."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from types import BuiltinMethodType, MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core import loop
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.program import Program, Task
from jaxnlp.core.solution import History, Residuals, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.status import RUNNING, Status

# Statuses that only `minimize` can end with. The first is SciPy's code.
STOPPED, TARGET_REACHED = 99, 98

_HEADER = "iter       objective  stationarity  feasibility  complementarity"


class Snapshot(NamedTuple):
    """What a callback is told of one iterate, in NumPy and in the user's shapes and sense."""

    iteration: Array
    x: Any
    value: Array
    residuals: Residuals


class Callback:
    """The user's function, which keys the compilation by its identity.

    By equality, two recorders that are both still empty would share one compiled solve, and the
    first would get the second's iterates.
    """

    status: int = Status.MAX_ITERATIONS  # of a solve that it stops

    def __init__(self, function: Callable[..., Any]) -> None:
        if not callable(function):
            raise TypeError(f"`callback` must be a function of the iterate, not {function!r}.")
        self.function = function
        # Each mention of `seen.append` makes a new object, which compares by its owner's identity.
        is_method = isinstance(function, MethodType | BuiltinMethodType)
        self._key: Hashable = (type(self), function if is_method else id(function))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Callback) and other._key == self._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __call__(self, snapshot: Snapshot) -> bool:
        """Whether the solve is to stop."""
        try:
            self.function(snapshot)
        except StopIteration:
            return True
        return False


class Watched(NamedTuple):
    """A run, with the history so far and the last iteration that was shown."""

    run: loop.Run
    history: History | None
    shown: Array | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Monitor:
    """Wraps the driver's `start` and `advance` with whatever the user asked to see.

    Attributes:
        max_evaluations: stop after the pass that spends this many.
        target: stop at a feasible point whose value is no higher.
        keep_last: an unfinished solve returns its last iterate, and not its best.
        read_state: of the solver's last state; the result is then the solution and what it returns.
    """

    history: bool = False
    verbose: bool = False
    callback: Callable[[Snapshot], Any] | None = None
    max_evaluations: int | None = None
    target: float | None = None
    keep_last: bool = False
    read_state: Callable[[Any], Any] | None = None

    def __post_init__(self) -> None:
        if self.callback is not None and not isinstance(self.callback, Callback):
            object.__setattr__(self, "callback", Callback(self.callback))

    @property
    def active(self) -> bool:
        return self.history or self.speaks

    @property
    def speaks(self) -> bool:
        """Whether it needs the host."""
        return self.verbose or self.callback is not None

    def quiet(self) -> "Monitor":
        """The part that needs no host."""
        return replace(self, verbose=False, callback=None)

    def start(self, program: Program, solver: Solver, task: Task) -> Watched:
        problem, x0, _ = task
        run = loop.start(solver, problem, solver.init(*task))
        if not solver.traits().lazy_start:
            run = self.limited(problem, run)
        if not self.active:
            return Watched(run, None, None)
        history = None
        if self.history:
            blank = jnp.full(solver.max_iterations + 1, jnp.nan, x0.dtype)
            path = jnp.full((blank.size, x0.size), jnp.nan, x0.dtype)
            history = History(path, blank, Residuals(blank, blank, blank))
        watched = Watched(run, history, jnp.full((), -1, jnp.int32))
        if solver.traits().lazy_start:
            return watched
        return self._record(program, solver, task, watched, jnp.asarray(True))

    def advance(self, program: Program, solver: Solver, task: Task, watched: Watched) -> Watched:
        run = self.limited(task.problem, loop.advance(solver, task.problem, watched.run))
        advanced = watched._replace(run=run)
        if not self.active:
            return advanced
        # Under vmap a finished member still passes through here, and must stay silent.
        return self._record(program, solver, task, advanced, watched.run.running)

    def result(self, solution: Solution, watched: Watched) -> Any:
        if self.callback is not None:  # This effect keeps a solve whose result goes unused.
            jax.debug.callback(_ignore, solution.status)
        return (solution, self.read_state(watched.run.state)) if self.read_state else solution

    def limited(self, problem: FlatProblem, run: loop.Run) -> loop.Run:
        """The run, ended if it has reached the target or spent its evaluations."""
        if self.target is not None:
            point = run.progress.last
            reached = (point.value <= self.target) & (point.violation <= problem.tol)
            run = run.ended(run.running & reached, TARGET_REACHED)
        if self.max_evaluations is not None:
            spent = run.progress.stats.evaluations >= self.max_evaluations
            run = run.ended(run.running & spent, Status.MAX_ITERATIONS)
        return run

    def _record(
        self, program: Program, solver: Solver, task: Task, watched: Watched, live: Array
    ) -> Watched:
        run, history, before = watched
        assert before is not None
        iteration, row = run.progress.stats.iterations, row_of(solver, task, run.progress)
        if history is not None:
            history = jax.tree.map(lambda rows, new: rows.at[iteration].set(new), history, row)
        if self.speaks:
            show = partial(self.show, _header(program, solver))
            shown = live & (iteration > before), Snapshot(iteration, *program.shapes.history(row))
            if self.callback is None:
                jax.debug.callback(lambda *shown: _ignore(show(*shown)), *shown)
            else:
                # The one kind of callback with a result that a batched loop may hold. The loop's
                # condition reads that result, so that it runs once a pass, in order.
                answer = jax.ShapeDtypeStruct((), jnp.int32)
                ending = jax.pure_callback(show, answer, *shown, vmap_method="sequential")
                run = ended_by_caller(run, ending)
        return Watched(run, history, iteration)

    def show(self, header: str, is_new: Any, snapshot: Snapshot) -> np.int32:
        """On the host. Returns the status to stop with, or `RUNNING`."""
        if not is_new:
            return np.int32(RUNNING)
        # JAX operations inside a host callback are slow, and can deadlock.
        snapshot = jax.tree.map(np.array, snapshot)
        if self.verbose:
            if snapshot.iteration == 0:
                print(header)
            stationarity, feasibility, complementarity = map(float, snapshot.residuals)
            print(
                f"{int(snapshot.iteration):4d} {float(snapshot.value):15.8e} "
                f"{stationarity:13.2e} {feasibility:12.2e} {complementarity:16.2e}"
            )
        callback: Any = self.callback
        return np.int32(callback.status if callback and callback(snapshot) else RUNNING)


class Watcher:
    """A monitor's part in a loop on the host, where it compiles nothing.

    Attributes:
        records: the history is kept here, and not by the program.
    """

    def __init__(self, monitor: Monitor, program: Program, solver: Solver, records: bool) -> None:
        self.records, self.active = records, records or monitor.speaks
        self._show = partial(monitor.show, _header(program, solver))
        self._shapes, self._length = program.shapes, solver.max_iterations + 1
        self._rows: dict[int, History] = {}
        self._shown = -1

    def see(self, iteration: Any, row: History) -> int:
        """Returns the status to stop with, or `RUNNING`."""
        iteration, row = int(iteration), jax.tree.map(np.array, row)
        if self.records:
            self._rows[iteration] = row
        is_new, self._shown = iteration > self._shown, iteration
        snapshot = Snapshot(np.int32(iteration), *self._shapes.history(row))  # pyright: ignore
        return int(self._show(is_new, snapshot))

    def history(self) -> History:
        def column(*entries: np.ndarray) -> np.ndarray:
            length = max(self._length, self._shown + 1)
            rows = np.full((length, *entries[0].shape), np.nan, entries[0].dtype)
            rows[list(self._rows)] = entries
            return rows[: self._length]

        return jax.device_put(self._shapes.history(jax.tree.map(column, *self._rows.values())))


def row_of(solver: Solver, task: Task, progress: loop.Progress) -> History:
    """The last iterate, as a row of the history."""
    point = loop.judge_of(solver, task.problem, task.x0)(progress.last)
    assert point.assessment is not None
    return History(point.x, point.value, point.assessment.residuals)


def ended_by_caller(run: loop.Run, ending: Array) -> loop.Run:
    """With this status, unless it has its own. SciPy reports a callback's stop even then."""
    return run.ended(run.running | (ending == STOPPED), ending)


def _header(program: Program, solver: Solver) -> str:
    header, algebra = _HEADER, program.algebra
    if type(solver).algebra is not Solver.algebra:  # It made a choice.
        header += f"\n# linear algebra: {getattr(algebra.kkt, 'name', '')}"
        if not algebra.matrix_free or not algebra.hessian.exact:
            header += f"; Hessian: {algebra.hessian.name}"
    return header


def _ignore(_: Any) -> None:
    pass
