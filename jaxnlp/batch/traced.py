"""A solve under a transformation, for one member or for many.

Whether there are many is known only when the program is lowered, since `jax.vmap` may yet add to
them. One runs as a plain loop, and many in refilled lanes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
from jax import lax

from jaxnlp._jax import fusion
from jaxnlp._jax.mapping import Grid, Work, can_defer, grid_of, mapped, shapes_of
from jaxnlp._jax.tracing import Traced
from jaxnlp._jax.work import TRIPS
from jaxnlp.batch.members import Members
from jaxnlp.batch.refill import Refilling, Report
from jaxnlp.core import loop
from jaxnlp.core.program import Parameters, Program, Task
from jaxnlp.core.solution import History, Multipliers
from jaxnlp.core.solver import Solver
from jaxnlp.monitor import Monitor, Watched
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.runtime.table import may_change


class Given(NamedTuple):
    """All that one member's solve depends on."""

    solver: Solver
    parameters: Parameters
    x0: Any
    multipliers: Multipliers | None


def passes_of(
    program: Program, solver: Solver, monitor: Monitor, task: Task, watched: Watched, until: Any
) -> Watched:
    """Advance until the run stops, or has made `until` passes in all if that is not None."""

    def going(watched: Watched) -> Any:
        running = watched.run.running
        return running if until is None else running & (watched.run.passes < until)

    advance = lambda watched: monitor.advance(program, solver, task, watched)
    return fusion.while_loop(going, advance, watched, program.dtype)


def solved_alone(
    program: Program, monitor: Monitor, given: Given, until: Any = None
) -> tuple[loop.Outcome, Watched]:
    """One member's outcome, and the state that its loop ended in."""
    solver, task = given.solver, program.task(*given[1:])
    watched = monitor.start(program, solver, task)
    if until is not False:
        watched = passes_of(program, solver, monitor, task, watched, until)
    return loop.verdict(solver, *task[:2], watched.run.progress, monitor.keep_last), watched


def solved(
    program: Program,
    monitor: Monitor,
    given: Given,
    own: Sequence[bool] = (),
    lanes: int | None = None,
    report: Report | None = None,
) -> tuple[loop.Outcome, History | None]:
    """The results, with no derivative. The leaves that are a member's `own` have a row for each."""
    inputs, structure = jax.tree.flatten(lax.stop_gradient(given))
    own, traits = list(own) or [False] * len(inputs), given.solver.traits()
    count = len(inputs[own.index(True)]) if any(own) else None
    one = [shapes_of(leaf, int(has)) for leaf, has in zip(inputs, own, strict=True)]

    def alone(until: Any, *inputs: Any) -> Any:
        given = structure.unflatten(inputs)
        outcome, watched = solved_alone(program.for_backend(), monitor, given, until)
        return outcome, watched.history

    def over(_: Any, grid: Grid, inputs: Sequence[Any]) -> list[Any]:
        members, planned = Members.on(grid, structure.unflatten(inputs)), program.for_backend()
        task = lambda given: (given.solver, planned.task(*given[1:]))
        results = Refilling(planned, traits, monitor, members, task, lanes).results(report)
        return [a.reshape((*grid.sizes, *a.shape[1:])) for a in jax.tree.leaves(results)]

    types, results = jax.tree.flatten(jax.eval_shape(functools.partial(alone, False), *one))
    function = lambda *inputs: jax.tree.leaves(alone(None, *inputs))
    cost = TRIPS * program.footprint
    work = Work(function, tuple(types), over, solver_settings, cost, constant=True)
    grid = grid_of(count, own, len(types))
    waits = report is None and can_defer(inputs) and not program.effects
    if waits and _is_closed(given.solver, function, one):
        return results.unflatten(mapped(work, grid, *inputs))
    return results.unflatten(work.direct(grid, *inputs))


def _is_closed(solver: Solver, function: Callable[..., Any], inputs: list[Any]) -> bool:
    """Whether the solver closes over no traced value, as an optimiser does over a traced rate."""
    if type(solver).__module__.startswith("jaxnlp.") and not may_change(solver):
        return True
    traced = Traced(function, *inputs)
    return not (traced.captured or traced.effects)
