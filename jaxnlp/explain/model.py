"""A problem and an answer to it, as NumPy arrays and functions on the host."""

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from jaxnlp._jax.nonsmooth import Nonsmooth, nonsmooth_operations
from jaxnlp.core import kkt, scales
from jaxnlp.core.derivatives import Linearization
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.inputs import Statement, Static
from jaxnlp.core.one_mode import is_plain, traces
from jaxnlp.core.products import ProductDerivatives
from jaxnlp.core.program import Parameters, Program
from jaxnlp.core.solution import Multipliers, Solution
from jaxnlp.core.status import Status
from jaxnlp.core.trees import Skeleton
from jaxnlp.explain.names import Names
from jaxnlp.linalg.dense import DenseMatrix, Diagonal, joined
from jaxnlp.linalg.sparse import SparseMatrix
from jaxnlp.runtime.compiling import solver_settings
from jaxnlp.runtime.plain import Plain, arrange
from jaxnlp.runtime.stages import staged
from jaxnlp.scipy_interface.differences import differences
from jaxnlp.sensitivity import active_set
from jaxnlp.solvers.branch_and_bound import BranchAndBound
from jaxnlp.solvers.interior_point import InteriorPoint
from jaxnlp.solvers.minimizers.optax_minimizer import OptaxMinimizer
from jaxnlp.solvers.penalty.powell_multiplier import PowellMultiplier

NOT_AT_HAND = (
    "`explain` runs on the host and needs values. Call it outside jit, vmap and grad, on the "
    "Solution that they return."
)


class Model:
    """A problem, traced for one member's shapes.

    Attributes:
        names: those of the rows, and then of the variables.
        differentiable: JAX has first derivatives. Otherwise they come from differences.
        has_jacobian: the Jacobian fits in memory.
        compiled: what has been compiled for it, which all the members of a batch share.
    """

    def __init__(self, statement: Statement, x: Any, args: Any) -> None:
        call = _arranged(statement, x, args)
        if call is None:
            raise TypeError(NOT_AT_HAND)
        self.statement, self.program, self.parameters = statement, call.program, call.values
        self.call, layouts = call, call.program.shapes.layouts
        self.names = Names(eq=layouts.eq, ineq=layouts.ineq, x=layouts.lower)
        self.size, self.rows = layouts.lower.size, layouts.eq.size + layouts.ineq.size
        self.is_eq = np.arange(self.rows) < layouts.eq.size
        self.integer = np.array(statement.integer.value or np.zeros(self.size), bool)
        self.dtype, self.eps = self.program.dtype, float(np.finfo(self.program.dtype).eps)
        self.has_jacobian = not isinstance(self.program.algebra.derivatives, ProductDerivatives)
        self.differentiable = is_plain(self.program.primitives) or traces(
            lambda *inputs: _linearize.function(self.program, *inputs).gradient,
            [self.parameters, np.zeros(self.size, self.dtype)],
        )
        self.compiled: dict[Any, Any] = {}

    @cached_property
    def nonsmooth(self) -> list[Nonsmooth]:
        """The operations that may put a kink or a jump in the functions."""
        with solver_settings():
            functions = lambda x: self.program.bind(self.parameters, as_given=True).functions(x)
            return nonsmooth_operations(functions, jax.ShapeDtypeStruct((self.size,), self.dtype))

    def violations(self, values: np.ndarray) -> np.ndarray:
        """By how much rows of these values are missed."""
        return np.where(self.is_eq, np.abs(values), np.maximum(-values, 0))

    def of_variables(self, values: np.ndarray) -> np.ndarray:
        """A vector over the variables, as one over the names."""
        return np.pad(values, (self.rows, 0))


def _arranged(statement: Statement, x: Any, args: Any) -> Plain | None:
    """With the default solver's derivatives, or else with those that need no matrix."""
    solver = InteriorPoint() if statement.integer.value is None else BranchAndBound()
    try:
        return arrange(statement, solver, x, args)
    except ValueError as error:
        if "size limit" not in str(error) and "too large" not in str(error):
            raise
    continuous = statement._replace(integer=Static(None))
    return arrange(continuous, PowellMultiplier(inner=OptaxMinimizer()), x, args)


class Linear(NamedTuple):
    """The functions and their first derivatives at x. A Jacobian that does not fit is empty."""

    x: np.ndarray
    objective: float
    constraints: np.ndarray
    gradient: np.ndarray
    jacobian: Any


class Judgement(NamedTuple):
    """What the success check and the active-set estimate make of a point.

    Attributes:
        errors: the check's `Errors`.
        prices: the multipliers of the rows, and then of each variable's bound.
        active: likewise.
        side: 1 where that bound is the lower one, and -1 where it is the upper.
        curvature: an estimate of the size of the Hessian's diagonal.
    """

    errors: Any
    multipliers: Multipliers
    prices: Any
    active: Any
    side: Any
    curvature: Any


class Answer:
    """One member's solution, with the model at its `args`. The objective is a minimised one.

    `given_args` are the user's own, without what a model that is the start adds to them.
    """

    def __init__(self, model: Model, solution: Solution, args: Any, given_args: Any) -> None:
        self.model, self.solution, self.args, self.given_args = model, solution, args, given_args
        self.status = Status(int(solution.status))
        self.parameters = model.parameters._replace(args=Skeleton.split(args)[1])
        self.x = _vector(solution.x, np.dtype(float))
        self._outline = problem = _outline(model.program, self.parameters)
        self.lower, self.upper = (np.asarray(b, float) for b in (problem.lower, problem.upper))
        self.tol = float(problem.tol)

    def rounded(self, x: np.ndarray) -> Any:
        """The nearest point within the bounds that the solve's dtype can hold."""
        return np.clip(x, self.lower, self.upper).astype(self.model.dtype)

    def values(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The objective and the rows."""
        objective, rows = _values(self.model.program, self.parameters, self.rounded(x))
        return float(objective), np.asarray(rows, float)

    def linear(self, x: np.ndarray) -> Linear:
        at, shape = self._linearization(x), (self.model.rows, self.model.size)
        if isinstance(at.jacobian, SparseMatrix):
            places = at.jacobian.pattern.rows, at.jacobian.pattern.columns
            jacobian = sparse.csr_array((np.asarray(at.jacobian.entries, float), places), shape)
        elif isinstance(at.jacobian, DenseMatrix):
            jacobian = sparse.csr_array(np.asarray(at.jacobian.entries, float))
        else:
            jacobian = sparse.csr_array(shape)
        x, rows, gradient = (np.asarray(a, float) for a in (at.x, at.constraints, at.gradient))
        return Linear(x, float(at.objective), rows, gradient, jacobian)

    @cached_property
    def here(self) -> Linear:
        return self.linear(self.x)

    @cached_property
    def reach(self) -> np.ndarray:
        """How far from x each variable is probed. It is zero for one that cannot move."""
        widths = np.where(self.model.integer, 0, self.upper - self.lower)
        return np.clip(widths, 0, np.maximum(np.abs(self.x), 1))

    @cached_property
    def judgement(self) -> Judgement:
        model, x = self.model, self.rounded(self.x)
        given = Multipliers(
            *(
                np.nan_to_num(_vector(part, x.dtype), posinf=0, neginf=0)
                for part in self.solution.multipliers
            )
        )
        curvature = scales.Curvature(Diagonal(0 * x), 0 * x)
        if model.differentiable:
            y, reach = np.r_[given.eq, given.ineq], np.where(self.reach > 0, self.reach, 1)
            curvature = _curvature(model.program, self.parameters, x, y, reach.astype(x.dtype))
        rest = given, curvature, np.bool_(self.status == Status.STALLED)
        if model.has_jacobian:
            return jax.device_get(_judged(self._outline, self._linearization(x), *rest))
        return jax.device_get(_judged_by_products(model.program, self.parameters, x, *rest))

    def bound_name(self, variable: int, side: Any) -> str:
        if self.lower[variable] == self.upper[variable]:
            return f"fixed at {self.lower[variable]:.6g}"
        name, bounds = ("lower", self.lower) if side > 0 else ("upper", self.upper)
        return f"{name} bound {bounds[variable]:.6g}"

    def constraint_detail(self, index: int) -> str:
        """Which bound is meant, if this is the index of a variable's name."""
        variable = index - self.model.rows
        return self.bound_name(variable, self.judgement.side[variable]) if variable >= 0 else ""

    def _linearization(self, x: np.ndarray) -> Linearization:
        model, x = self.model, self.rounded(x)
        if model.differentiable:
            return _linearize(model.program, self.parameters, x)
        stacked = lambda x: np.hstack(self.values(x))
        steps = model.eps ** (1 / 3) * np.maximum(np.abs(x), 1)
        slopes = differences(stacked, x.astype(float), steps, self.lower, self.upper)
        values, slopes = (jnp.asarray(part, model.dtype) for part in (stacked(x), slopes))
        return Linearization(
            jnp.asarray(x), values[0], values[1:], slopes[0], DenseMatrix(slopes[1:])
        )


def _vector(tree: Any, dtype: np.dtype) -> np.ndarray:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(tree))], dtype=dtype)


@staged
def _outline(program: Program, parameters: Parameters) -> FlatProblem:
    return program.bind(parameters).outline()


@staged
def _values(program: Program, parameters: Parameters, x: Array) -> tuple[Array, Array]:
    return program.bind(parameters, as_given=True).functions(x)


@staged
def _linearize(program: Program, parameters: Parameters, x: Array) -> Linearization:
    problem = program.for_solver(parameters)
    linear = problem.algebra.linearize(problem.functions, x)
    stored = isinstance(linear.jacobian, DenseMatrix | SparseMatrix)
    return linear if stored else linear._replace(jacobian=None)


@staged
def _curvature(program: Program, parameters: Parameters, x: Array, y: Array, reach: Array) -> Any:
    return scales.probe_curvature(program.for_solver(parameters), x, y, reach)


@staged
def _judged_by_products(program: Program, parameters: Parameters, x: Array, *rest: Any) -> Any:
    problem = program.for_solver(parameters)
    found = _judged.function(problem, problem.algebra.linearize(problem.functions, x), *rest)
    # Products with the Jacobian do not tell which gaps a multiplier would close.
    return found._replace(active=found.active | (found.prices > 0))


@staged
def _judged(
    problem: FlatProblem,
    linear: Linearization,
    given: Multipliers,
    curvature: scales.Curvature,
    stalled: Array,
) -> Judgement:
    """The start is not known, so the point is judged as if every variable had come a long way."""
    x, sizes = linear.x, curvature.sizes.diagonal()
    if problem.integer is not None:
        lower, upper = (jnp.where(problem.integer, x, b) for b in (problem.lower, problem.upper))
        problem = replace(problem, lower=lower, upper=upper, has_lower=True, has_upper=True)
    given = kkt.with_bound_forces(problem, linear, given)
    scale = scales.scale_at(problem, linear, jnp.full_like(x, jnp.inf), curvature)
    start = scales.Reference.at(problem, linear, scale)
    errors = kkt.itemised(problem, linear, given, start, scale, curvature, stalled)[2]
    active, side, _ = active_set.estimate(problem, linear, given, sizes)
    prices = joined(given.eq, given.ineq, jnp.maximum(side * (given.lower - given.upper), 0))
    return Judgement(errors, given, prices, active, side, sizes)
