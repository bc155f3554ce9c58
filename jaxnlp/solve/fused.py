"""A solve as one program, with its loop inside."""

from typing import Any

from jax import lax

from jaxnlp._jax import fusion
from jaxnlp._jax.sharding import replicated
from jaxnlp._jax.varying import as_if_uniform, trace_unchecked
from jaxnlp.core import loop
from jaxnlp.core.program import Parameters, Program, Task
from jaxnlp.core.solution import Solution
from jaxnlp.core.solver import Solver
from jaxnlp.monitor import Monitor, Watched
from jaxnlp.runtime.compiling import Compiled
from jaxnlp.runtime.plain import limited
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity import differentiable


def passes_of(
    program: Program, solver: Solver, monitor: Monitor, task: Task, watched: Watched, until: Any
) -> Watched:
    """Advance until the run stops, or has made `until` passes in all if that is not None."""

    def going(watched: Watched) -> Any:
        running = watched.run.running
        return running if until is None else running & (watched.run.passes < until)

    advance = lambda watched: monitor.advance(program, solver, task, watched)
    return fusion.while_loop(going, advance, watched, program.dtype)


@Compiled
def transformable(model: Any, rest: Any) -> Solution:
    """The solve with its derivative, for use under any transformation."""
    (statement, args), (solver, monitor, x0, smoothing, multipliers) = model, rest
    x0, multipliers = replicated((x0, multipliers))

    def run(
        solver: Solver, x0: Any, multipliers: Any, parameters: Parameters, smoothing: Any
    ) -> Solution:
        # The derivative comes from the KKT conditions, never from the iterations.
        solver, x0, multipliers, frozen = lax.stop_gradient((solver, x0, multipliers, parameters))
        task = program.task(frozen, x0, multipliers)
        watched = monitor.start(program, solver, task)
        watched = passes_of(program, solver, monitor, task, watched, None)
        outcome = loop.verdict(solver, *task[:2], watched.run.progress, monitor.keep_last)
        own_test = solver.traits().own_test
        outcome = differentiable(program, parameters, outcome, own_test, smoothing)
        return monitor.result(program.shapes.solution(outcome, watched.history), watched)

    program = trace_unchecked(lambda: Program(statement, solver, x0, args))
    return as_if_uniform(run, solver, x0, multipliers, program.parameters, smoothing)


@staged
def brief(program: Program, monitor: Monitor, fixed: Any, changing: Any) -> tuple[Any, Any]:
    """A solve that is expected to be short, and whether it was. Nothing can interrupt it.

    The numbers that a repeated call gives anew come last.
    """
    passes, max_iterations, tol, in_bounds = fixed
    in_functions, solver, x0, numbers, multipliers = changing
    solver = limited(solver, max_iterations)
    parameters = Parameters(numbers, (in_functions, in_bounds, tol))
    task = program.task(parameters, x0, multipliers)
    watched = passes_of(
        program, solver, monitor, task, monitor.start(program, solver, task), passes
    )
    outcome = loop.verdict(solver, *task[:2], watched.run.progress, monitor.keep_last)
    solution = program.shapes.solution(outcome, watched.history)
    return monitor.result(solution, watched), ~watched.run.running
