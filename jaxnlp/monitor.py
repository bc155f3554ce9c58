"""Watching a solve: its history, a printed table, and a callback. All absent when off."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from types import BuiltinMethodType, MethodType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core import loop
from jaxnlp.core.program import Program, Task
from jaxnlp.core.solution import History, Residuals
from jaxnlp.core.solver import Solver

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

    def __call__(self, snapshot: Snapshot) -> None:
        self.function(snapshot)


class Watched(NamedTuple):
    """A run, with the history so far and the last iteration that was shown."""

    run: loop.Run
    history: History | None
    shown: Array | None


@jax.tree_util.register_static
@dataclass(frozen=True)
class Monitor:
    """Wraps the driver's `start` and `advance` with whatever the user asked to see."""

    history: bool = False
    verbose: bool = False
    callback: Callable[[Snapshot], Any] | None = None

    def __post_init__(self) -> None:
        if self.callback is not None and not isinstance(self.callback, Callback):
            object.__setattr__(self, "callback", Callback(self.callback))

    @property
    def active(self) -> bool:
        return self.history or self.verbose or self.callback is not None

    def start(self, program: Program, solver: Solver, task: Task) -> Watched:
        problem, x0, _ = task
        run = loop.start(solver, problem, solver.init(*task))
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
        advanced = watched._replace(run=loop.advance(solver, task.problem, watched.run))
        if not self.active:
            return advanced
        # Under vmap a finished member still passes through here, and must stay silent.
        return self._record(program, solver, task, advanced, watched.run.running)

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
        if self.verbose or self.callback is not None:
            snapshot = Snapshot(iteration, *program.user_history(row))
            jax.debug.callback(self._show, live & (iteration > watched.shown), snapshot)
        return Watched(watched.run, history, iteration)

    def _show(self, is_new: Array, snapshot: Snapshot) -> None:
        if not is_new:
            return
        # JAX operations inside a host callback are slow, and can deadlock.
        snapshot = jax.tree.map(np.array, snapshot)
        if self.verbose:
            if snapshot.iteration == 0:
                print(_HEADER)
            stationarity, feasibility, complementarity = map(float, snapshot.residuals)
            print(
                f"{int(snapshot.iteration):4d} {float(snapshot.value):15.8e} "
                f"{stationarity:13.2e} {feasibility:12.2e} {complementarity:16.2e}"
            )
        if self.callback is not None:
            self.callback(snapshot)
