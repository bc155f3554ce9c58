"""Watching a solve: its history, a table, a callback, and early stops. All absent when off."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import partial
from types import BuiltinMethodType, MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core import loop
from jaxnlp.core.program import Program, Task
from jaxnlp.core.solution import History, Residuals, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.status import Status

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

    can_stop = False  # whether the solve waits for its answer, and stops if that is True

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
        self.function(snapshot)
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
        return self.history or self.verbose or self.callback is not None

    def start(self, program: Program, solver: Solver, task: Task) -> Watched:
        problem, x0, _ = task
        run = loop.start(solver, problem, solver.init(*task))
        if not solver.traits().lazy_start:
            run = self._limited(task, run)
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
        run = self._limited(task, loop.advance(solver, task.problem, watched.run))
        advanced = watched._replace(run=run)
        if not self.active:
            return advanced
        # Under vmap a finished member still passes through here, and must stay silent.
        return self._record(program, solver, task, advanced, watched.run.running)

    def result(self, solution: Solution, watched: Watched) -> Any:
        return (solution, self.read_state(watched.run.state)) if self.read_state else solution

    def _limited(self, task: Task, run: loop.Run) -> loop.Run:
        if self.target is not None:
            point = run.progress.last
            reached = (point.value <= self.target) & (point.violation <= task.problem.tol)
            run = _ended(run, run.running & reached, TARGET_REACHED)
        if self.max_evaluations is not None:
            spent = run.progress.stats.evaluations >= self.max_evaluations
            run = _ended(run, run.running & spent, Status.MAX_ITERATIONS)
        return run

    def _record(
        self, program: Program, solver: Solver, task: Task, watched: Watched, live: Array
    ) -> Watched:
        progress = watched.run.progress
        iteration = progress.stats.iterations
        point = loop.judge_of(solver, task.problem, task.x0)(progress.last)
        assert point.assessment is not None and watched.shown is not None
        row = History(point.x, point.value, point.assessment.residuals)
        history = watched.history
        if history is not None:
            history = jax.tree.map(lambda rows, new: rows.at[iteration].set(new), history, row)
        run = watched.run
        if self.verbose or self.callback is not None:
            header = _HEADER
            if type(solver).algebra is not Solver.algebra:  # It made a choice.
                header += f"\n# linear algebra: {program.algebra.kkt.name}"
                if not program.algebra.matrix_free or not program.algebra.hessian.exact:
                    header += f"; Hessian: {program.algebra.hessian.name}"
            show, tell = partial(self._show, header), partial(self._tell, header)
            shown = (
                live & (iteration > watched.shown),
                Snapshot(iteration, *program.user_history(row)),
            )
            if getattr(self.callback, "can_stop", False):
                # The one kind of callback with a result that a batched loop may hold. The loop's
                # condition reads that result, so that it runs once a pass, in order.
                answer = jax.ShapeDtypeStruct((), bool)
                stop = jax.pure_callback(show, answer, *shown, vmap_method="sequential")
                run = _ended(run, stop, STOPPED)
            else:
                jax.debug.callback(tell, *shown)
        return Watched(run, history, iteration)

    def _tell(self, header: str, is_new: Array, snapshot: Snapshot) -> None:
        self._show(header, is_new, snapshot)

    def _show(self, header: str, is_new: Array, snapshot: Snapshot) -> np.bool_:
        """On the host. Returns whether the callback asked to stop."""
        if not is_new:
            return np.False_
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
        return np.bool_(self.callback is not None and self.callback(snapshot))


def _ended(run: loop.Run, due: Array, status: int) -> loop.Run:
    code = jnp.where(due, status, run.progress.status).astype(jnp.int32)
    return run._replace(progress=run.progress._replace(status=code))
