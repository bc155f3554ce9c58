"""Solve one problem."""

import contextlib
import dataclasses
import operator
from collections.abc import Callable
from typing import Any, Literal

import jax
from jax.typing import ArrayLike

from jaxnlp._jax.sharding import placement
from jaxnlp._jax.tracing import is_outermost
from jaxnlp.core.inputs import (
    NO_ARGS,
    Static,
    check_call,
    check_problem,
    keeps_last,
    overridden,
    read_statement,
)
from jaxnlp.core.models import restated, split_model
from jaxnlp.core.problem import Problem
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import Layout
from jaxnlp.monitor import Monitor
from jaxnlp.runtime.compiling import is_small
from jaxnlp.runtime.pacing import check_time_limit, refuse_time_limit
from jaxnlp.runtime.plain import arrange, is_at_hand, traced_now
from jaxnlp.runtime.table import Kind, Table
from jaxnlp.sensitivity import check_smoothing
from jaxnlp.solve.fused import transformable
from jaxnlp.solve.plain import Shortcut, fused, on_host
from jaxnlp.solvers.default import default_solver

_shortcuts: Table[Shortcut] = Table(64)


def solve(
    problem: Problem,
    x0: Any,
    args: Any = NO_ARGS,
    *,
    solver: Solver | None = None,
    multipliers: Multipliers | None = None,
    history: bool = False,
    verbose: bool = False,
    callback: Callable[[Any], Any] | None = None,
    smoothing: ArrayLike | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    keep: Literal["best", "last"] = "best",
    time_limit: float | None = None,
) -> Solution:
    """Solve a problem from a start. Composes with `jit`, `vmap`, `scan` and differentiation.

    Args:
        problem: the objective, constraints and bounds.
        x0: the start, any pytree. Its dtype is the solve's; it is moved inside the bounds.
            In an Equinox or Flax model, only the floating-point arrays are variables.
        args: any pytree, passed to the problem's functions. New values compile nothing.
        solver: the method; `InteriorPoint()` by default.
        multipliers: those of an earlier solution, for a warm start.
        history: record every iterate in `Solution.history`.
        verbose: print a table of the iterations.
        callback: called on the host with each iterate, which has `.iteration`, `.x`, `.value`
            and `.residuals`. Raising `StopIteration` ends the solve, as `MAX_ITERATIONS`.
        smoothing: a barrier weight μ > 0, in the objective's units. The solution is the same, but
            its derivative is that of the minimiser of f - μ Σ log(gap), over the inequalities and
            the finite bounds. None gives the exact derivative.
        tol: overrides the solver's tolerance.
        max_iterations: overrides the solver's limit.
        keep: the iterate that an unfinished solve returns, with its multipliers: the "best" one
            seen, or the "last".
        time_limit: wall seconds, without compiling, after which the solve ends as
            `Status.TIME_LIMIT`. It needs a plain call, outside `jit` and `vmap`.

    Returns:
        A `Solution`. A numerical failure is its `status`, never an exception.
    """
    check_problem(problem)
    solver = overridden(default_solver(problem) if solver is None else solver, tol, max_iterations)
    monitor = Monitor(bool(history), bool(verbose), callback, keep_last=keeps_last(keep))
    options = (monitor, multipliers, check_smoothing(smoothing), check_time_limit(time_limit))
    x0, frame = split_model(x0)
    if frame is None:
        return solve_watched(problem, x0, args, solver, *options)
    found = solve_watched(restated(problem, x0), x0, (args, frame), solver, *options)
    return dataclasses.replace(found, x=frame.around(found.x))


def solve_watched(
    problem: Problem,
    x0: Any,
    args: Any,
    solver: Solver,
    monitor: Monitor,
    multipliers: Multipliers | None = None,
    smoothing: ArrayLike | None = None,
    time_limit: float | None = None,
) -> Any:
    """`solve` under a monitor, which may end the run early and add to the result."""
    kind = shortcut = None
    if time_limit is None and not monitor.speaks and is_outermost():
        # Checking and arranging the inputs takes longer than a small solve, which a controller
        # repeats thousands of times.
        functions = (problem.objective, problem.eq, problem.ineq)
        kind, numbers = Kind.of((functions, solver, x0, args, multipliers), monitor, placement())
        limits = (problem.lower, problem.upper, problem.integer, problem.maximize)
        kind = kind.joined(Kind.of(limits, by_value=True)[0])
        if (shortcut := _shortcuts.get(kind)) is not None:
            with contextlib.suppress(ValueError):  # An array lies on another device.
                if (found := shortcut(numbers)) is not None:
                    return found

    check_call(x0, multipliers)
    statement = read_statement(problem, x0)
    plain = is_at_hand((statement, solver, x0, args, multipliers, smoothing))
    if plain and (call := arrange(statement, solver, x0, args)) is not None:
        start, differentiated = call.start(x0, multipliers), call.differentiated
        own = solver if monitor.history else None
        pace = call.kept.pace(monitor.quiet(), own, start[1], Static(differentiated))
        fuses = pace.fuses and time_limit is None and not monitor.speaks
        if fuses and not differentiated and shortcut is None:
            shortcut, numbers = fused(call, pace, solver, monitor, start, multipliers is None)
            same = all(map(operator.is_, jax.tree.leaves(start[0]), jax.tree.leaves(x0)))
            if kind is not None and call.steady and same:
                _shortcuts.add(kind, shortcut)
            if (found := shortcut(numbers)) is not None:
                return found
        if not (fuses and differentiated) or call.program.captures:
            return on_host(call, pace, solver, monitor, start, smoothing, time_limit)
    refuse_time_limit(time_limit)
    return transformable(
        (statement, args),
        (solver, monitor, x0, smoothing, multipliers),
        small=is_small(Layout.of(x0).size, args),
        trace=lambda: traced_now(statement, x0, args),
    )
