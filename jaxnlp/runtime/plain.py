"""A plain call: one whose values are at hand, so that the host can run its loop."""

import copy
import dataclasses
import weakref
from collections import defaultdict
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxnlp._jax.backends import default_device
from jaxnlp._jax.sharding import placement
from jaxnlp._jax.tracing import concrete, is_staging, is_traced
from jaxnlp.core.inputs import Statement, working_dtype
from jaxnlp.core.loop import MOST_ITERATIONS, Outcome
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.shapes import Shapes
from jaxnlp.core.solution import History, Multipliers, Solution
from jaxnlp.core.solver import Solver, tolerance
from jaxnlp.core.trees import Layout
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.runtime.pacing import Pace
from jaxnlp.runtime.stages import staged
from jaxnlp.runtime.table import Kind, Table, may_change


class Kept:
    """A program, and how each way of running it has gone."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._paces: dict[Hashable, Pace] = defaultdict(Pace)
        # JAX's caches refer to the program for as long as it refers to its jitted stages.
        weakref.finalize(self, program.stages.clear)

    def pace(self, *settings: Any) -> Pace:
        return self._paces[Kind.of(settings)[0][:2]]


class Plain(NamedTuple):
    """A call, arranged for its stages.

    Attributes:
        solver: without its limits if it is `split`; they are then traced.
        max_iterations: None unless it is split.
        parameters: as the caller gave them, with any tangents.
        values: the same without them.
        steady: the same functions are sure to compute the same in a later call.
    """

    kept: Kept
    solver: Solver
    max_iterations: Any
    parameters: Parameters
    values: Parameters
    steady: bool

    @property
    def program(self) -> Program:
        return self.kept.program

    @property
    def split(self) -> bool:
        return self.max_iterations is not None

    @property
    def differentiated(self) -> bool:
        return any(map(is_traced, jax.tree.leaves(self.parameters)))

    def start(self, x0: Any, multipliers: Any, *count: int) -> tuple[Any, Multipliers | None]:
        """A cold start in the shape of a warm one, so that both run the same programs."""
        dtype, (x0, multipliers) = self.program.dtype, values_of((x0, multipliers))
        exact = lambda leaf: (aval := jax.typeof(leaf)).dtype == dtype and not aval.weak_type
        if not all(map(exact, jax.tree.leaves(x0))):
            x0 = jax.tree.map(lambda leaf: np.asarray(leaf, dtype), x0)
        if multipliers is not None or not self.solver._nan_starts_cold:
            return x0, multipliers
        nan, layouts = np.array(np.nan, dtype), self.program.shapes.layouts
        blank = (a.unflatten(np.broadcast_to(nan, (*count, a.size))) for a in layouts)
        return x0, Multipliers(*blank)


_programs: Table[Kept] = Table(32)


def is_at_hand(tree: Any) -> bool:
    """Whether the values are known and lie on the default device, and nothing is being staged."""
    settings: Any = jax.config
    checking = settings.jax_disable_jit or settings.jax_debug_nans or settings.jax_debug_infs
    if checking or is_staging() or not jax.sharding.get_abstract_mesh().empty:
        return False
    here = {default_device()}
    for value in map(concrete, jax.tree.leaves(tree)):
        placed = isinstance(value, jax.Array) and getattr(value, "committed", False)
        if value is None or (
            placed and (value.devices() != here or hasattr(value.sharding, "mesh"))
        ):
            return False
    return True


def values_of(tree: Any) -> Any:
    """The pytree without its tangents."""
    return jax.tree.map(concrete, tree)


def traced_now(statement: Statement, x0: Any, args: Any) -> Program:
    """The functions as they are at this moment, with no solver."""
    with solver_settings():
        return Program(statement, None, x0, args)


def arrange(statement: Statement, solver: Solver, x0: Any, args: Any) -> Plain | None:
    """The call for one member's `x0` and `args`. None if its functions close over hidden values."""
    dtype, tol, most, solver = working_dtype(x0), None, None, values_of(solver)
    if _is_split(solver):
        tol = dtype.type(tolerance(solver, dtype))
        most = np.int32(min(solver.max_iterations, MOST_ITERATIONS))
        solver = dataclasses.replace(solver, tol=None, max_iterations=0)
    of_model = Kind.of((statement, args))[0]
    of_rest = Kind.of(solver, Layout.of(x0), dtype, placement())[0]
    kept = _programs.get(kind := of_model.joined(of_rest))
    parameters, steady = Parameters.of(statement, args, tol), True
    if kept is None:
        program = traced_now(statement, x0, args)
        numbers, (in_functions, in_bounds, _) = program.parameters
        parameters = Parameters(numbers, (in_functions, in_bounds, tol))
        if not is_at_hand((parameters, program.constants)):
            return None
        if program.captures or may_change(args):
            kind, steady = of_model.by_content(program.fingerprint()).joined(of_rest), False
        kept = _programs.get(kind) or _programs.add(kind, Kept(_planned(program, solver)))
    return Plain(kept, solver, most, parameters, values_of(parameters), steady)


def _planned(program: Program, solver: Solver) -> Program:
    def plan(parameters: Parameters) -> Parameters:
        program.plan(solver, parameters)
        return parameters

    with solver_settings():
        program.parameters = jax.eval_shape(plan, program.parameters)
    return program


def _is_split(solver: Solver) -> bool:
    """Whether `step` is a request, an evaluation and an advance. A user may have changed it."""
    return hasattr(solver, "_request") and type(solver).__module__.startswith("jaxnlp.")


def limited(solver: Solver, max_iterations: Any) -> Solver:
    """The solver with a traced limit, which its constructor would refuse."""
    if max_iterations is not None:
        vars(solver := copy.copy(solver))["max_iterations"] = max_iterations
    return solver


@staged
def presented(shapes: Shapes, outcome: Outcome, history: History | None) -> Solution:
    return shapes.solution(outcome, history)
