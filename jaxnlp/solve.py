"""Solve one problem."""

from collections.abc import Callable
from typing import Any

import jax
from jax import lax

from jaxnlp.core import loop
from jaxnlp.core.inputs import NO_ARGS, check_call, read_statement
from jaxnlp.core.problem import Problem
from jaxnlp.core.program import Program
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import jit_numbers
from jaxnlp.monitor import Monitor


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
) -> Solution:
    """Solve a problem from a start. Composes with `jit`, `vmap`, `scan` and differentiation.

    Args:
        problem: the objective, constraints and bounds.
        x0: the start, any pytree. Its dtype is the solve's; it is moved inside the bounds.
        args: any pytree, passed to the problem's functions. New values compile nothing.
        solver: the method; `InteriorPoint()` by default.
        multipliers: those of an earlier solution, for a warm start.
        history: record every iterate in `Solution.history`.
        verbose: print a table of the iterations.
        callback: called on the host with each iterate, which has `.iteration`, `.x`, `.value`
            and `.residuals`.

    Returns:
        A `Solution`. A numerical failure is its `status`, never an exception.
    """
    if solver is None:
        from jaxnlp.solvers.interior_point import InteriorPoint

        solver = InteriorPoint()
    check_call(solver, x0, multipliers)
    monitor = Monitor(bool(history), bool(verbose), callback)
    return _solve((read_statement(problem, x0), solver, monitor, x0, args, multipliers))


@jit_numbers
def _solve(call: Any) -> Solution:
    statement, solver, monitor, x0, args, multipliers = call
    with jax.default_matmul_precision("highest"):
        program = Program(statement, solver, x0, args)
        x0 = program.variables.flatten(x0, program.dtype)
        multipliers = program.flatten_multipliers(multipliers)
        # The derivative comes from the KKT conditions, never from the iterations.
        solver, x0, multipliers, frozen = lax.stop_gradient(
            (solver, x0, multipliers, program.parameters)
        )
        problem = program.bind(frozen)
        x0 = problem.clip(x0)
        watched = lax.while_loop(
            lambda watched: watched.run.running,
            lambda watched: monitor.advance(program, solver, problem, x0, watched),
            monitor.start(program, solver, problem, x0, solver.init(problem, x0, multipliers)),
        )
        outcome = loop.verdict(solver, problem, x0, watched.run.progress)
        return program.solution(outcome, watched.history)
