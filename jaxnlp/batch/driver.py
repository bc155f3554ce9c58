"""`solve_batch`: from the user's batch to lanes, and back."""

import dataclasses
from collections.abc import Callable
from numbers import Integral
from typing import Any, Literal, NamedTuple

import jax
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from jaxnlp._jax.varying import as_if_uniform, trace_unchecked
from jaxnlp.batch.devices import over_devices
from jaxnlp.batch.members import Members, in_front, multiplier_axes, one_start, read_axes
from jaxnlp.batch.progress import ProgressBar
from jaxnlp.batch.refill import run_lanes
from jaxnlp.batch.schedule import Schedule
from jaxnlp.core.cold_start import like_a_warm_start
from jaxnlp.core.compiling import FEW_VARIABLES, Compiled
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
from jaxnlp.core.program import Parameters, Program, Task
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.solver import Solver
from jaxnlp.core.trees import Layout, Skeleton
from jaxnlp.monitor import Monitor
from jaxnlp.sensitivity import check_smoothing, differentiable
from jaxnlp.solvers.default import default_solver


class _Settings(NamedTuple):
    """What shapes the compiled program."""

    axes: tuple[int | None, ...]
    size: int
    lanes: int | None
    mesh: Mesh | None
    history: bool
    progress: bool
    keep_last: bool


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
) -> Solution:
    """Solve many problems of one shape. Composes with `jit` and differentiation.

    A fixed number of lanes work at once, and each takes the next member as its own ends. So no
    member waits for a slow one, and working memory follows the lanes, not the batch.

    Args:
        problem: the objective, constraints and bounds of one member.
        x0: the starts.
        args: the members' data.
        solver: the method; `InteriorPoint()` by default.
        in_axes: the batch axes of `(x0, args)`, as for `jax.vmap`; None marks what all members
            share. `(None, 0)` is one start for many `args`.
        multipliers: for a warm start, those of an earlier batch, or of one solve for all members.
        lanes: how many members a device works on at once; by default, what suits the backend
            and the size of the problem.
        mesh: spread the members over all the devices of this mesh.
        history: record every iterate in `Solution.history`.
        progress: show a progress bar on standard error.
        smoothing: a barrier weight for the derivatives of all the members, as for `solve`.
        tol: overrides the solver's tolerance.
        max_iterations: overrides the solver's limit.
        keep: the iterate that an unfinished solve returns, with its multipliers: the "best" one
            seen, or the "last".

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
    start = one_start(x0, axes)
    settings = _Settings(axes, count, lanes, mesh, bool(history), bool(progress), keeps_last(keep))
    statement, smoothing = read_statement(problem, start), check_smoothing(smoothing)
    if multipliers is None and mesh is None:
        x0, multipliers = like_a_warm_start(statement, solver, x0, args, axes, count)
    call = (statement, solver, Static(settings), x0, args, multipliers, smoothing)
    found = _solve_batch(call, small=count * Layout.of(start).size <= FEW_VARIABLES)
    if frame is None:
        return found
    frame = frame._replace(held=in_front(frame.held, axes, count))
    return dataclasses.replace(found, x=frame.around(found.x))


@Compiled
def _solve_batch(call: Any) -> Solution:
    statement, solver, static, x0, args, multipliers, smoothing = call
    settings: _Settings = static.value
    skeleton, numbers = Skeleton.split(args)
    starts = len(jax.tree.leaves(x0))
    axes = [*settings.axes[starts:], *settings.axes[:starts]]

    def trace(numbers: list[Any], x0: Any) -> Program:
        return trace_unchecked(lambda: Program(statement, solver, x0, skeleton.fill(numbers)))

    def on_device(members: Members, real: Any) -> Solution:
        program = trace(*members.blank()[:2])
        report = ProgressBar(settings.size).reporter(real) if settings.progress else None

        def run(solver: Solver, members: Members, captured: Any, smoothing: Any) -> Solution:
            return _run(program, solver, members, captured, smoothing, settings, report)

        return as_if_uniform(run, solver, members, program.parameters.captured, smoothing)

    if multipliers is not None:
        layouts = trace(*Members.of((numbers, x0), axes).blank()).multiplier_layouts
        axes += multiplier_axes(multipliers, layouts, settings.size)
    members = Members.of((numbers, x0, multipliers), axes)
    return over_devices(on_device, members, settings.mesh)


def _run(
    program: Program,
    solver: Solver,
    members: Members,
    captured: Any,
    smoothing: Any,
    settings: _Settings,
    report: Callable[[Array, Array], None] | None,
) -> Solution:
    """Solve one device's members, and attach their derivatives."""
    schedule = Schedule.choose(program, members.count, settings.lanes)
    # The derivative comes from the KKT conditions, never from the iterations.
    frozen_solver, frozen, frozen_captured = lax.stop_gradient((solver, members, captured))

    def task(own: dict[int, Array]) -> Task:
        numbers, x0, multipliers = frozen.member(own)
        return program.task(Parameters(numbers, frozen_captured), x0, multipliers)

    monitor = Monitor(history=settings.history, keep_last=settings.keep_last)
    outcome, history = run_lanes(
        program, frozen_solver, monitor, task, frozen.rows, schedule, report
    )
    numbers = members.member(members.rows)[0]
    parameters = Parameters(numbers, captured)
    batched = frozenset(members.rows) & frozenset(range(len(numbers)))
    in_chunks = schedule.for_derivatives(program.parameters).in_chunks
    own_test = solver.traits().own_test
    outcome = differentiable(program, parameters, outcome, own_test, smoothing, batched, in_chunks)
    return program.solution(outcome, history)
