"""A solve as one program, with its loop inside."""

from typing import Any

from jax import lax

from jaxnlp._jax.sharding import replicated
from jaxnlp._jax.varying import as_if_uniform, trace_unchecked
from jaxnlp.batch.chunks import in_chunks
from jaxnlp.batch.traced import Given, solved, solved_alone
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solution import Solution
from jaxnlp.core.solver import Solver
from jaxnlp.monitor import Monitor
from jaxnlp.runtime.compiling import Compiled
from jaxnlp.runtime.plain import limited
from jaxnlp.runtime.stages import staged
from jaxnlp.sensitivity import differentiable


@Compiled
def transformable(model: Any, rest: Any) -> Solution:
    """The solve with its derivative, for use under any transformation."""
    (statement, args), (solver, monitor, x0, smoothing, multipliers) = model, rest
    x0, multipliers = replicated((x0, multipliers))

    def run(
        solver: Solver, x0: Any, multipliers: Any, parameters: Parameters, smoothing: Any
    ) -> Solution:
        given, watched = Given(solver, parameters, x0, multipliers), None
        if monitor.speaks or monitor.read_state:
            # The derivative comes from the KKT conditions, never from the iterations.
            outcome, watched = solved_alone(program, monitor, lax.stop_gradient(given))
            history = watched.history
        else:
            outcome, history = solved(program, monitor, given)
        own_test, over = solver.traits().own_test, in_chunks(program)
        outcome = differentiable(program, parameters, outcome, own_test, smoothing, over)
        solution = program.shapes.solution(outcome, history)
        return solution if watched is None else monitor.result(solution, watched)

    program = trace_unchecked(lambda: Program(statement, solver, x0, args))
    return as_if_uniform(run, solver, x0, multipliers, program.release(), smoothing)


@staged
def brief(program: Program, monitor: Monitor, fixed: Any, changing: Any) -> tuple[Any, Any]:
    """A solve that is expected to be short, and whether it was. Nothing can interrupt it.

    The numbers that a repeated call gives anew come last.
    """
    passes, max_iterations, tol, in_bounds = fixed
    in_functions, solver, x0, numbers, multipliers = changing
    parameters = Parameters(numbers, (in_functions, in_bounds, tol))
    given = Given(limited(solver, max_iterations), parameters, x0, multipliers)
    outcome, watched = solved_alone(program, monitor, given, passes)
    solution = program.shapes.solution(outcome, watched.history)
    return monitor.result(solution, watched), ~watched.run.running
