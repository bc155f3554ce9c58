"""`solve_batch`: from the user's batch to lanes, and back."""

import dataclasses
from numbers import Integral
from typing import Any, Literal

import jax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxnlp._jax.varying import as_if_uniform, trace_unchecked
from jaxnlp.batch.devices import over_devices
from jaxnlp.batch.members import Members, Settings, in_front, multiplier_axes, one_member, read_axes
from jaxnlp.batch.plain import on_host
from jaxnlp.batch.progress import ProgressBar
from jaxnlp.batch.refill import attached
from jaxnlp.batch.traced import Given, solved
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
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import Layout, Skeleton
from jaxnlp.monitor import Monitor
from jaxnlp.runtime.compiling import FEW_VARIABLES, Compiled
from jaxnlp.runtime.pacing import check_time_limit, refuse_time_limit
from jaxnlp.runtime.plain import arrange, is_at_hand, traced_now
from jaxnlp.sensitivity import check_smoothing
from jaxnlp.solvers.default import default_solver


def solve_batch(
    problem: Problem,
    x0: Any,
    args: Any = NO_ARGS,
    *,
    solver: Solver | None = None,
    in_axes: Any = 0,
    multipliers: Multipliers | None = None,
    lanes: int | None = None,
    mesh: Mesh | None = None,
    history: bool = False,
    progress: bool = False,
    smoothing: ArrayLike | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    keep: Literal["best", "last"] = "best",
    time_limit: float | None = None,
) -> Solution:
    """Solve many problems of one shape. Composes with `jit` and differentiation.

    A fixed number of lanes work at once, and each takes the next member as its own ends. So no
    member waits for a slow one, and working memory follows the lanes, not the batch. On a CPU, a
    plain call shares the members among the cores that the process may use.

    Args:
        problem: the objective, constraints and bounds of one member.
        x0: the starts.
        args: the members' data.
        solver: the method; `InteriorPoint()` by default.
        in_axes: the batch axes of `(x0, args)`, as for `jax.vmap`; None marks what all members
            share. `(None, 0)` is one start for many `args`.
        multipliers: for a warm start, those of an earlier batch, or of one solve for all members.
        lanes: how many members a device or a core works on at once; by default, what suits the
            backend and the size of the problem.
        mesh: spread the members over all the devices of this mesh.
        history: record every iterate in `Solution.history`.
        progress: show a progress bar on standard error.
        smoothing: a barrier weight for the derivatives of all the members, as for `solve`.
        tol: overrides the solver's tolerance.
        max_iterations: overrides the solver's limit.
        keep: the iterate that an unfinished solve returns, with its multipliers: the "best" one
            seen, or the "last".
        time_limit: wall seconds, without compiling, after which unfinished members end as
            `Status.TIME_LIMIT`. It needs a plain call, outside `jit` and `vmap`.

    Returns:
        A `Solution` whose arrays have a leading axis, in the order of the inputs.
    """
    check_problem(problem)
    solver = overridden(default_solver(problem) if solver is None else solver, tol, max_iterations)
    x0, frame = split_model(x0)
    check_call(x0, multipliers)
    if lanes is not None and not (isinstance(lanes, Integral) and lanes > 0):
        raise ValueError(f"`lanes` must be a positive integer or None, not {lanes!r}.")
    if mesh is not None and not isinstance(mesh, Mesh):
        raise TypeError("`mesh` must be a Mesh, such as Mesh(jax.devices(), ('batch',)).")
    axes, count = read_axes(x0, args, in_axes, frame and frame.held)
    if frame is not None:
        problem, args = restated(problem, x0), (args, frame)
    starts, smoothing = len(jax.tree.leaves(x0)), check_smoothing(smoothing)
    start, time_limit = one_member(x0, axes), check_time_limit(time_limit)
    settings = Settings(axes, count, lanes, mesh, bool(history), bool(progress), keeps_last(keep))
    statement, one = read_statement(problem, start), lambda: one_member(args, axes[starts:])
    plain = mesh is None and is_at_hand((statement, solver, x0, args, multipliers, smoothing))
    if plain and count and (call := arrange(statement, solver, start, one())) is not None:
        x0, multipliers = call.start(x0, multipliers, count)
        own = multiplier_axes(multipliers, call.program.shapes.layouts, count)
        inputs = (Skeleton.split(args)[1], x0, multipliers), (*axes[starts:], *axes[:starts], *own)
        found = on_host(call, solver, settings, *inputs, smoothing, time_limit)
    else:
        refuse_time_limit(time_limit if count else None)
        found = _solve_batch(
            (statement, args),
            (solver, Static(settings), x0, multipliers, smoothing),
            small=count * Layout.of(start).size <= FEW_VARIABLES,
            trace=lambda: traced_now(statement, start, one()),
        )
    if frame is None:
        return found
    frame = frame._replace(held=in_front(frame.held, axes, count))
    return dataclasses.replace(found, x=frame.around(found.x))


@Compiled
def _solve_batch(model: Any, rest: Any) -> Solution:
    """The batch as one program with its derivative, for use under any transformation."""
    (statement, args), (solver, static, x0, multipliers, smoothing) = model, rest
    settings: Settings = static.value
    monitor = Monitor(history=settings.history, keep_last=settings.keep_last)
    skeleton, numbers = Skeleton.split(args)
    starts = len(jax.tree.leaves(x0))
    axes = [*settings.axes[starts:], *settings.axes[:starts]]

    def trace(numbers: list[Any], x0: Any) -> Program:
        return trace_unchecked(lambda: Program(statement, solver, x0, skeleton.fill(numbers)))

    def on_device(members: Members, real: Any) -> Solution:
        program, lanes = trace(*members.blank()[:2]), settings.lanes
        report = ProgressBar(settings.size).reporter(real) if settings.progress else None

        def run(solver: Solver, members: Members, captured: Any, smoothing: Any) -> Solution:
            def given(rows: dict[int, Any]) -> Given:
                numbers, x0, multipliers = members.member(rows)
                return Given(solver, Parameters(numbers, captured), x0, multipliers)

            own = [leaf is ... for leaf in jax.tree.leaves(given(dict.fromkeys(members.rows, ...)))]
            outcome, history = solved(program, monitor, given(members.rows), own, lanes, report)
            own_test = solver.traits().own_test
            outcome = attached(program, own_test, members, captured, outcome, smoothing, lanes)
            return program.shapes.solution(outcome, history)

        return as_if_uniform(run, solver, members, program.release().captured, smoothing)

    if multipliers is not None:
        layouts = trace(*Members.of((numbers, x0), axes).blank()).shapes.layouts
        axes += multiplier_axes(multipliers, layouts, settings.size)
    members = Members.of((numbers, x0, multipliers), axes)
    return over_devices(on_device, members, settings.mesh)
