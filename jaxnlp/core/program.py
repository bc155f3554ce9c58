"""Tracing the user's functions once, into a flat problem with explicit parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp._jax.sharding import replicated
from jaxnlp._jax.tracing import Traced
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem, Squares, Values
from jaxnlp.core.inputs import NO_ARGS, Statement, check_real, spread, traceable, working_dtype
from jaxnlp.core.least_squares import SumOfSquares, total_loss
from jaxnlp.core.loop import Outcome
from jaxnlp.core.one_mode import ONE_MODE_PRIMITIVES, in_both_modes
from jaxnlp.core.solution import History, Multipliers, Solution
from jaxnlp.core.solver import Solver, tolerance
from jaxnlp.core.trees import Layout, Skeleton
from jaxnlp.linalg.dense import joined

# n (n + m) numbers: 400 MB a matrix in float64, and a solve holds several.
DENSE_LIMIT = 50_000_000

# From the captured values, x and the numbers of `args`, to a traced function's results.
Evaluate = Callable[..., list[Any]]


class Parameters(NamedTuple):
    """Every traced value that a problem depends on, so that none escapes differentiation."""

    args: list[Any]
    captured: tuple[list[Any], list[Any]]


class Task(NamedTuple):
    """One member's flat problem, its start within the bounds, and its warm start."""

    problem: FlatProblem
    x0: Array
    multipliers: Multipliers | None


class Program:
    """A problem traced for one member's shapes. `bind` gives it values."""

    def __init__(self, statement: Statement, solver: Solver, x0: Any, args: Any) -> None:
        self.dtype = working_dtype(x0)
        self.variables = Layout.of(x0)
        if self.variables.size == 0:
            raise ValueError("`x0` holds no variables. Give a start with at least one entry.")
        self.sign = -1 if statement.maximize.value else 1
        self._statement, self._nan_starts_cold = statement, solver._nan_starts_cold
        fitted = isinstance(statement.objective, SumOfSquares) and self.sign > 0
        self._loss = statement.objective.loss if fitted else None
        self._tol = tolerance(solver, self.dtype)
        self._args, numbers = Skeleton.split(args)
        self.equalities = self.inequalities = Layout.of(None)

        x = self.variables.flatten(x0, self.dtype)
        traced = Traced(self._trace_values, x, numbers)
        self.primitives = traced.primitives
        self._traced = traced
        self._evaluate: Evaluate = self._as_given
        self._bounds = Traced(self._trace_bounds, x, numbers)
        in_functions, in_bounds = traced.captured, self._bounds.captured
        self.parameters = Parameters(numbers, (in_functions, in_bounds))

        self.algebra: Algebra = Algebra()
        problem = self.bind(self.parameters)
        _check_honoured(solver, problem)
        self.algebra = solver.algebra(problem)
        if traced.branches and isinstance(self.algebra, Algebra):
            self.algebra = dataclasses.replace(self.algebra, kinked=True)
        rows = problem.num_eq + problem.num_ineq
        # Supplying a mode forms the Hessians of all the rows at once.
        affordable = self.algebra.dense and (1 + rows) * x.size**2 <= DENSE_LIMIT
        if affordable and self.primitives & ONE_MODE_PRIMITIVES:
            self._evaluate = self._in_both_modes(self._evaluate, x, (in_functions, numbers))
        self.footprint = self.algebra.footprint(problem.size, rows)
        if not solver.traits().dense:
            self.footprint = problem.size * (1 + rows)
        elif self.algebra.dense:
            check_dense_size(problem, type(solver).__name__)
        # A model of few variables may still make large arrays, once for each tangent.
        self.footprint = max(self.footprint, traced.largest * min(problem.size, 8))

    def bind(self, parameters: Parameters, as_given: bool = False) -> FlatProblem:
        """The flat problem of one member; `as_given`, with no mode of derivative supplied."""
        evaluate = self._as_given if as_given else self._evaluate
        in_functions, in_bounds = parameters.captured
        statement = self._statement
        x = jnp.zeros(self.variables.size, self.dtype)
        lower, upper = self._bounds(in_bounds, x, parameters.args)
        residuals = lambda x: self._traced(in_functions, x, parameters.args)[3]
        return FlatProblem(
            evaluate=lambda x: Values(*evaluate(in_functions, x, parameters.args)),
            lower=lower,
            upper=upper,
            tol=self._tol,
            num_eq=self.equalities.size,
            num_ineq=self.inequalities.size,
            integer=None if statement.integer.value is None else np.array(statement.integer.value),
            has_lower=statement.lower is not None,
            has_upper=statement.upper is not None,
            algebra=self.algebra,
            squares=None if self._loss is None else Squares(residuals, self._loss),
            primitives=frozenset(self.primitives),
        )

    def task(self, parameters: Parameters, x0: Any, multipliers: Multipliers | None) -> Task:
        """What a solver is given, from one member's inputs in the user's shapes."""
        problem = self.bind(parameters, as_given=not self.algebra.hessian.exact)
        x0 = problem.clip(self.variables.flatten(x0, self.dtype))
        return Task(problem, x0, self._flatten_multipliers(multipliers))

    @property
    def multiplier_layouts(self) -> Multipliers:
        return Multipliers(self.equalities, self.inequalities, self.variables, self.variables)

    def _flatten_multipliers(self, multipliers: Multipliers | None) -> Multipliers | None:
        """One member's warm start, flat; a part that is None counts as zero."""
        if multipliers is None:
            return None
        flat = []
        for name, part, layout in zip(
            Multipliers._fields, multipliers, self.multiplier_layouts, strict=True
        ):
            if part is not None and Layout.of(part) != layout:
                raise ValueError(
                    f"`multipliers.{name}` is {Layout.of(part)}, but this problem needs {layout}. "
                    "Pass the multipliers of a solution of the same problem."
                )
            zeros = jnp.zeros(layout.size, self.dtype)
            vector = zeros if part is None else layout.flatten(part, self.dtype)
            # A failed solve's multipliers must not sink the next one.
            kept = jnp.isfinite(vector)
            if name == "lower" and self._nan_starts_cold:
                kept |= jnp.isnan(vector[0])
            flat.append(jnp.where(kept, vector, 0))
        return Multipliers(*flat)

    def solution(self, outcome: Outcome, history: History | None) -> Solution:
        """Back to the user's shapes and sense; batch axes pass through."""
        layouts = self.multiplier_layouts
        multipliers = [a.unflatten(b) for a, b in zip(layouts, outcome.multipliers, strict=True)]
        return Solution(
            x=self.variables.unflatten(outcome.x),
            value=self.sign * outcome.value,
            status=outcome.status,
            multipliers=Multipliers(*multipliers),
            residuals=outcome.residuals,
            stats=outcome.stats,
            history=None if history is None else self.user_history(history),
            bound=None if outcome.bound is None else self.sign * outcome.bound,
        )

    def user_history(self, history: History) -> History:
        return History(
            self.variables.unflatten(history.x), self.sign * history.value, history.residuals
        )

    def _as_given(self, *inputs: Any) -> list[Any]:
        objective, eq, ineq, *_ = self._traced(*inputs)
        # An infinite right-hand side switches a row off. No solver should meet the infinity, or a
        # margin so wide that its square overflows.
        widest = float(jnp.finfo(self.dtype).max) ** 0.4
        ineq = jnp.where(ineq == jnp.inf, 1, jnp.where(ineq > widest, widest, ineq))
        return [objective, eq, ineq]

    def _in_both_modes(self, evaluate: Evaluate, x: Array, others: Any) -> Evaluate:
        leaves, treedef = jax.tree.flatten(others)

        def stacked(x: Array, *leaves: Any) -> Array:
            captured, numbers = treedef.unflatten(leaves)
            objective, eq, ineq = evaluate(captured, x, numbers)
            return joined(objective[None], eq, ineq)

        # Traced again, since the backward pass of a `custom_vjp` shows only in the rule.
        function = Traced(in_both_modes(stacked, [x, *leaves]), x, *leaves)
        end = 1 + self.equalities.size

        def unstacked(captured: list[Any], x: Array, numbers: list[Any]) -> list[Any]:
            (values,) = function([], x, captured, numbers)
            return [values[0], values[1:end], values[end:]]

        return unstacked

    def _call(self, name: str, leading: tuple[Any, ...], numbers: list[Any]) -> Any:
        owner = self._statement.objective if name == "residuals" else self._statement
        function, args = getattr(owner, name), self._args.fill(numbers)
        try:
            with traceable(name):
                return replicated(function(*leading, *([] if args is NO_ARGS else [args])))
        except TypeError as error:
            if "positional argument" in str(error):
                given = "without `args`, since none" if args is NO_ARGS else "with `args`, since it"
                error.add_note(f"jaxnlp called `{name}` {given} was passed to the solve.")
            raise

    def _trace_values(self, x: Array, numbers: list[Any]) -> tuple[Array, ...]:
        """The objective, the equalities and the inequalities; then the residuals, if any."""
        leading, residuals = (self.variables.unflatten(x),), []
        if self._loss is None:
            objective = self._call("objective", leading, numbers)
        else:
            tree = self._call("residuals", leading, numbers)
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
        for name in ("eq", "ineq"):
            stated = getattr(self._statement, name) is not None
            rows.append(self._call(name, leading, numbers) if stated else None)
            if stated:
                check_real(name, rows[-1])
        self.equalities, self.inequalities = Layout.of(rows[0]), Layout.of(rows[1])
        objective = jnp.asarray(objective, self.dtype).reshape(())
        return (
            objective if self.sign > 0 else -objective,
            self.equalities.flatten(rows[0], self.dtype),
            self.inequalities.flatten(rows[1], self.dtype),
            *residuals,
        )

    def _trace_bounds(self, x: Array, numbers: list[Any]) -> list[Array]:
        bounds = []
        for name, missing in (("lower", -np.inf), ("upper", np.inf)):
            bound = getattr(self._statement, name)
            if callable(bound):
                bound = self._call(name, (), numbers)
                bound = spread(bound, self.variables.unflatten(x), name, missing)
            bound = missing if bound is None else bound
            bounds.append(jnp.broadcast_to(jnp.asarray(bound, self.dtype), x.shape))
        return bounds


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
    constrained = "InteriorPoint, or GeneralizedLagrangian if the functions are not smooth"
    for name, kind, stated, honoured, cure in (
        ("eq", "equality constraints", problem.num_eq, traits.equalities, constrained),
        ("ineq", "inequality constraints", problem.num_ineq, traits.inequalities, constrained),
        (
            "integer",
            "integer variables",
            problem.integer is not None,
            traits.integers,
            "GeneticSearch",
        ),
    ):
        if stated and not honoured:
            raise ValueError(
                f"{type(solver).__name__} cannot honour `{name}` ({kind}). Use {cure}."
            )
