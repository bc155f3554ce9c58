"""Solve one problem."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
from jax import lax
from jax.typing import ArrayLike

from jaxnlp._jax import fusion
from jaxnlp._jax.sharding import placement, replicated
from jaxnlp._jax.tracing import is_outermost
from jaxnlp._jax.varying import as_if_uniform, trace_unchecked
from jaxnlp.core import loop
from jaxnlp.core.cold_start import like_a_warm_start
from jaxnlp.core.compiling import FEW_DATA, FEW_VARIABLES, Compiled
from jaxnlp.core.inputs import (
    NO_ARGS,
    check_call,
    check_problem,
    keeps_last,
    overridden,
    read_statement,
)
from jaxnlp.core.models import restated, split_model
from jaxnlp.core.problem import Problem
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.repeats import Recent, signature
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import Layout, Skeleton
from jaxnlp.monitor import Monitor
from jaxnlp.sensitivity import check_smoothing, differentiable
from jaxnlp.solvers.default import default_solver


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
            and `.residuals`.
        smoothing: a barrier weight μ > 0, in the objective's units. The solution is the same, but
            its derivative is that of the minimiser of f - μ Σ log(gap), over the inequalities and
            the finite bounds. None gives the exact derivative.
        tol: overrides the solver's tolerance.
        max_iterations: overrides the solver's limit.
        keep: the iterate that an unfinished solve returns, with its multipliers: the "best" one
            seen, or the "last".

    Returns:
        A `Solution`. A numerical failure is its `status`, never an exception.
    """
    check_problem(problem)
    solver = overridden(default_solver(problem) if solver is None else solver, tol, max_iterations)
    monitor = Monitor(bool(history), bool(verbose), callback, keep_last=keeps_last(keep))
    x0, frame = split_model(x0)
    if frame is None:
        return solve_watched(problem, x0, args, solver, monitor, multipliers, smoothing)
    problem, args = restated(problem, x0), (args, frame)
    found = solve_watched(problem, x0, args, solver, monitor, multipliers, smoothing)
    return dataclasses.replace(found, x=frame.around(found.x))


def solve_watched(
    problem: Problem,
    x0: Any,
    args: Any,
    solver: Solver,
    monitor: Monitor,
    multipliers: Multipliers | None = None,
    smoothing: ArrayLike | None = None,
) -> Any:
    """`solve` under a monitor, which may end the run early and add to the result."""
    smoothing, key = check_smoothing(smoothing), None
    if is_outermost():
        limits = (problem.lower, problem.upper, problem.integer, problem.maximize, placement())
        functions = (problem.objective, problem.eq, problem.ineq)
        given = (functions, solver, monitor, x0, args, smoothing, multipliers)
        key, numbers = signature(limits, given)
        if (known := _repeated.get(key)) is not None:
            return known.function([*known.bounds, *numbers, *known.cold])

    check_call(x0, multipliers)
    statement, start, warm = read_statement(problem, x0), x0, multipliers
    if multipliers is None:
        start, warm = like_a_warm_start(statement, solver, x0, args)
    data = sum(getattr(leaf, "size", 1) for leaf in Skeleton.split(args)[1])
    small = Layout.of(x0).size <= FEW_VARIABLES and data <= FEW_DATA
    call = (statement, solver, monitor, start, args, smoothing, warm)
    found = _solve(call, small=small)
    if key is not None and start is x0:
        bounds = jax.device_put(Skeleton.split((statement.lower, statement.upper))[1])
        cold = jax.tree.leaves(warm) if multipliers is None else []
        _repeated.add(key, _Repeat(_solve.staged(call, small=small)[0], bounds, cold))
    return found


class _Repeat(NamedTuple):
    """A compiled solve, with the numbers that come before and after the caller's own."""

    function: Callable[[list[Any]], Any]
    bounds: list[Any]
    cold: list[Any]


_repeated: Recent[_Repeat] = Recent()


@Compiled
def _solve(call: Any) -> Solution:
    statement, solver, monitor, x0, args, smoothing, multipliers = call
    x0, multipliers = replicated((x0, multipliers))

    def run(
        solver: Solver, x0: Any, multipliers: Any, parameters: Parameters, smoothing: Any
    ) -> Solution:
        # The derivative comes from the KKT conditions, never from the iterations.
        solver, x0, multipliers, frozen = lax.stop_gradient((solver, x0, multipliers, parameters))
        task = program.task(frozen, x0, multipliers)
        watched = fusion.while_loop(
            lambda watched: watched.run.running,
            lambda watched: monitor.advance(program, solver, task, watched),
            monitor.start(program, solver, task),
            program.dtype,
        )
        outcome = loop.verdict(
            solver, task.problem, task.x0, watched.run.progress, monitor.keep_last
        )
        own_test = solver.traits().own_test
        outcome = differentiable(program, parameters, outcome, own_test, smoothing)
        return monitor.result(program.solution(outcome, watched.history), watched)

    program = trace_unchecked(lambda: Program(statement, solver, x0, args))
    return as_if_uniform(run, solver, x0, multipliers, program.parameters, smoothing)
