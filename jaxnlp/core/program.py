"""Tracing the user's functions once, into a flat problem with explicit parameters."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.backends import backend
from jaxnlp._jax.fingerprint import Fingerprint
from jaxnlp._jax.sharding import replicated
from jaxnlp._jax.tracing import Traced
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem, Squares, Values, without_infinity
from jaxnlp.core.inputs import NO_ARGS, Statement, check_real, spread, traceable, working_dtype
from jaxnlp.core.least_squares import SumOfSquares, real_parts, total_loss
from jaxnlp.core.one_mode import ONE_MODE_PRIMITIVES, in_both_modes
from jaxnlp.core.shapes import Shapes
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Solver, tolerance
from jaxnlp.core.trees import Layout, Skeleton
from jaxnlp.linalg.dense import joined

# n (n + m) numbers: 400 MB a matrix in float64, and a solve holds several.
DENSE_LIMIT = 50_000_000
MOST_ROWS = 200_000_000  # for any solver, since each holds several vectors of them

# From the captured values, x and the numbers of `args`, to a traced function's results.
Evaluate = Callable[..., list[Any]]


class Parameters(NamedTuple):
    """Every traced value that a problem depends on, so that none escapes differentiation.

    Attributes:
        args: the numbers of `args`.
        captured: those that the functions hold or close over; those of the bounds; and the
            tolerance, or None if that is a constant of the program.
    """

    args: list[Any]
    captured: tuple[list[Any], list[Any], Any]

    @classmethod
    def of(cls, statement: Statement, args: Any, tol: Any = None) -> "Parameters":
        """For functions that close over no traced value."""
        parts = (args, statement.functions, statement.bounds)
        numbers, in_functions, in_bounds = (Skeleton.split(part)[1] for part in parts)
        return cls(numbers, (in_functions, in_bounds, tol))


class Task(NamedTuple):
    """One member's flat problem, its start within the bounds, and its warm start."""

    problem: FlatProblem
    x0: Array
    multipliers: Multipliers | None


class Program:
    """A problem traced for one member's shapes. `bind` gives it values.

    It keeps none of the user's functions alive. With None for the solver, it must be given one by
    `plan` before it is solved.

    Attributes:
        captures: the functions close over traced values.
        effects: they, or the bounds, have side effects.
        constants: the other arrays that they close over.
        stages: the programs that were compiled from it alone.
    """

    def __init__(self, statement: Statement, solver: Solver | None, x0: Any, args: Any) -> None:
        self.dtype, self.variables = working_dtype(x0), Layout.of(x0)
        if self.variables.size == 0:
            raise ValueError("`x0` holds no variables. Give a start with at least one entry.")
        self.sign = -1 if statement.maximize.value else 1
        fitted = isinstance(statement.objective, SumOfSquares) and self.sign > 0
        self._loss = statement.objective.loss if fitted else None
        self._integer = statement.integer.value
        self._has_bounds = [bound is not None for bound in statement.bounds]
        self.computes_bounds = any(map(callable, statement.bounds))
        self.stages: dict[Any, Any] = {}

        def traced(trace: Callable[..., Any], own: Any) -> tuple[Traced, list[Any]]:
            skeleton, held = Skeleton.split(own)
            filled = lambda held, x, numbers: trace(skeleton.fill(held), x, outline.fill(numbers))
            function = Traced(filled, held, self._x, numbers)
            closed_over, function.captured = function.captured, []
            self.captures |= bool(closed_over)
            return function, closed_over + held

        self._x, self.captures = jax.ShapeDtypeStruct((self.variables.size,), self.dtype), False
        outline, numbers = Skeleton.split(args)
        self._traced, in_functions = traced(self._trace_values, statement.functions)
        self._bounds, in_bounds = traced(self._trace_bounds, statement.bounds)
        layouts = Multipliers(self.equalities, self.inequalities, self.variables, self.variables)
        self.shapes = Shapes(layouts, self.sign)
        self.constants = self._traced.constants + self._bounds.constants
        self.primitives = self._traced.primitives
        self.effects = self._traced.effects or self._bounds.effects
        self.parameters = Parameters(numbers, (in_functions, in_bounds, None))
        self._supplied: Evaluate | None = None
        if solver is not None:
            self.plan(solver, self.parameters)

    def fingerprint(self) -> Fingerprint:
        """What the functions and the bounds compute, and the structure of their rows."""

        def everything(x: Array, parameters: Parameters) -> Any:
            pairs = zip((self._traced, self._bounds), parameters.captured, strict=False)
            rows = [layout.unflatten(jnp.zeros(layout.size)) for layout in self.shapes.layouts]
            return [function(own, x, parameters.args) for function, own in pairs], rows

        return Fingerprint(everything, self._x, self.parameters)

    def plan(self, solver: Solver, parameters: Parameters) -> None:
        """Choose the algebra, and refuse what the solver cannot do. Call it while tracing."""
        self._tol, self._nan_starts_cold = tolerance(solver, self.dtype), solver._nan_starts_cold
        self.algebra: Algebra = Algebra()
        problem, traced = self.bind(parameters), self._traced
        _check_honoured(solver, problem)
        if (rows := problem.num_eq + problem.num_ineq) > MOST_ROWS:
            raise ValueError(
                f"`eq` and `ineq` have {rows:,} rows, which exceeds the size limit of "
                f"{MOST_ROWS:,}, set to spare memory. State only those that can be active, such "
                "as for the pairs that are neighbours."
            )
        self.algebra = solver.algebra(problem)
        if traced.branches and isinstance(self.algebra, Algebra):
            self.algebra = dataclasses.replace(self.algebra, kinked=True)
        # Supplying a mode forms the Hessians of all the rows at once.
        affordable = self.algebra.dense and (1 + rows) * problem.size**2 <= DENSE_LIMIT
        if affordable and self.primitives & ONE_MODE_PRIMITIVES:
            self._supplied = self._in_both_modes((parameters.captured[0], parameters.args))
        self.footprint = self.algebra.footprint(problem.size, rows)
        if not solver.traits().dense:
            self.footprint = problem.size * (1 + rows)
        elif self.algebra.dense:
            check_dense_size(problem, type(solver).__name__)
        # A model of few variables may still make large arrays, once for each tangent.
        self.footprint = max(self.footprint, traced.largest * min(problem.size, 8))
        self.footprint += solver._held(dataclasses.replace(problem, algebra=self.algebra))
        # Dense algebra is the same on every backend.
        self._plans: dict[Any, Program | None] = {backend(): None}
        self._planner = None if self.algebra.dense else jax.eval_shape(lambda: (solver, parameters))

    def for_backend(self) -> "Program":
        """Planned again, if it is being compiled for another kind of device than was expected."""
        if self._planner is not None and backend() not in self._plans:
            other = copy.copy(self)
            jax.eval_shape(other.plan, *self._planner)
            self._plans[backend()] = other
        return self._plans.get(backend()) or self

    def release(self) -> Parameters:
        """Its parameters. It keeps only their shapes, and so can outlive the trace that made it."""
        parameters, self.parameters = self.parameters, jax.eval_shape(lambda: self.parameters)
        return parameters

    def bind(self, parameters: Parameters, as_given: bool = False) -> FlatProblem:
        """The flat problem of one member; `as_given`, with no mode of derivative supplied."""
        if not isinstance(parameters, Parameters):  # They restate the problem, without its kinks.
            return parameters.bind(self)
        evaluate = self._as_given if as_given or self._supplied is None else self._supplied
        in_functions, in_bounds, tol = parameters.captured
        lower, upper = self._bounds(in_bounds, jnp.zeros_like(self._x), parameters.args)
        residuals = lambda x: self._traced(in_functions, x, parameters.args)[3]
        return FlatProblem(
            evaluate=lambda x: Values(*evaluate(in_functions, x, parameters.args)),
            lower=lower,
            upper=upper,
            tol=self._tol if tol is None else tol,
            num_eq=self.equalities.size,
            num_ineq=self.inequalities.size,
            integer=None if self._integer is None else np.array(self._integer),
            has_lower=self._has_bounds[0],
            has_upper=self._has_bounds[1],
            algebra=self.algebra,
            squares=None if self._loss is None else Squares(residuals, self._loss),
            primitives=frozenset(self.primitives),
        )

    def for_solver(self, parameters: Parameters) -> FlatProblem:
        """A solver that takes no second derivative needs no missing mode supplied."""
        return self.bind(parameters, as_given=not self.algebra.hessian.exact)

    def task(self, parameters: Parameters, x0: Any, multipliers: Multipliers | None) -> Task:
        """What a solver is given, from one member's inputs in the user's shapes."""
        problem = self.for_solver(parameters)
        if multipliers is not None:
            multipliers = self.shapes.flat(multipliers, self.dtype, self._nan_starts_cold)
        return Task(problem, problem.clip(self.variables.flatten(x0, self.dtype)), multipliers)

    def _as_given(self, *inputs: Any) -> list[Any]:
        objective, eq, ineq, *_ = self._traced(*inputs)
        return [objective, eq, without_infinity(ineq)]

    def _in_both_modes(self, others: Any) -> Evaluate:
        x, (leaves, treedef) = self._x, jax.tree.flatten(others)

        def stacked(x: Array, *leaves: Any) -> Array:
            captured, numbers = treedef.unflatten(leaves)
            objective, eq, ineq = self._as_given(captured, x, numbers)
            return joined(objective[None], eq, ineq)

        # Traced again, since the backward pass of a `custom_vjp` shows only in the rule.
        function = Traced(in_both_modes(stacked, [x, *leaves]), x, *leaves)
        end = 1 + self.equalities.size

        def unstacked(captured: list[Any], x: Array, numbers: list[Any]) -> list[Any]:
            (values,) = function([], x, captured, numbers)
            return [values[0], values[1:end], values[end:]]

        return unstacked

    def _trace_values(self, functions: Any, x: Array, args: Any) -> tuple[Array, ...]:
        """The objective, the equalities and the inequalities; then the residuals, if any."""
        leading, residuals = (self.variables.unflatten(x),), []
        if self._loss is None:
            objective = _call("objective", functions[0], leading, args)
        else:
            tree = real_parts(_call("residuals", functions[0].residuals, leading, args))
            check_real("residuals", tree)
            residuals = [Layout.of(tree).flatten(tree, self.dtype)]
            objective = total_loss(self._loss, *residuals)
        check_real("objective", objective)
        if not jax.tree_util.all_leaves([objective]) or np.size(objective) != 1:
            raise ValueError(
                f"`objective` must return a scalar, but returned {Layout.of(objective)}. "
                "Reduce it to one number, with jnp.sum for example."
            )
        rows = []
        for name, function in zip(("eq", "ineq"), functions[1:], strict=True):
            rows.append(None if function is None else _call(name, function, leading, args))
            if function is not None:
                check_real(name, rows[-1])
        self.equalities, self.inequalities = Layout.of(rows[0]), Layout.of(rows[1])
        objective = jnp.asarray(objective, self.dtype).reshape(())
        return (
            objective if self.sign > 0 else -objective,
            self.equalities.flatten(rows[0], self.dtype),
            self.inequalities.flatten(rows[1], self.dtype),
            *residuals,
        )

    def _trace_bounds(self, stated: Any, x: Array, args: Any) -> list[Array]:
        bounds = []
        for name, missing, bound in (("lower", -np.inf, stated[0]), ("upper", np.inf, stated[1])):
            if callable(bound):
                bound = _call(name, bound, (), args)
                bound = spread(bound, self.variables.unflatten(x), name, missing)
            bound = missing if bound is None else bound
            bounds.append(jnp.broadcast_to(jnp.asarray(bound, self.dtype), x.shape))
        return bounds


def _call(name: str, function: Callable[..., Any], leading: tuple[Any, ...], args: Any) -> Any:
    try:
        with traceable(name):
            return replicated(function(*leading, *([] if args is NO_ARGS else [args])))
    except TypeError as error:
        if "positional argument" in str(error):
            given = "without `args`, since none" if args is NO_ARGS else "with `args`, since it"
            error.add_note(f"jaxnlp called `{name}` {given} was passed to the solve.")
        raise


def check_dense_size(problem: FlatProblem, user: str) -> None:
    """Refuse a problem whose dense matrices would not fit in memory."""
    rows = problem.num_eq + problem.num_ineq
    if Algebra().footprint(problem.size, rows) > DENSE_LIMIT:
        raise ValueError(
            f"`x0` is too large for the dense matrices of {user}: with n = {problem.size:,} "
            f"variables and m = {rows:,} constraints, n (n + m) exceeds the size limit of "
            f"{DENSE_LIMIT:,}, set to spare memory. Use InteriorPoint(sparse=True), or "
            "OptaxMinimizer if there are only bounds."
        )


def _check_honoured(solver: Solver, problem: FlatProblem) -> None:
    traits = solver.traits()
    constrained = "InteriorPoint, or GeneralizedLagrangian if the functions have jumps"
    for name, kind, stated, honoured, cure in (
        ("eq", "equality constraints", problem.num_eq, traits.equalities, constrained),
        ("ineq", "inequality constraints", problem.num_ineq, traits.inequalities, constrained),
        (
            "integer",
            "integer variables",
            problem.integer is not None,
            traits.integers,
            "BranchAndBound",
        ),
    ):
        if stated and not honoured:
            raise ValueError(
                f"{type(solver).__name__} cannot honour `{name}` ({kind}). Use {cure}."
            )
