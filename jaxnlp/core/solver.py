"""The solver protocol: `init`, `step` and `report` over a flat problem."""

import abc
import dataclasses
import functools
import numbers
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.kkt import Assessment
from jaxnlp.core.solution import Multipliers

# Field metadata for an option that holds arrays or another solver. All others are static.
TRACED = {"traced": True}


class Traits(NamedTuple):
    """What the driver must know about a solver.

    Attributes:
        equalities: it honours `eq`.
        inequalities: it honours `ineq`.
        integers: it honours `integer`.
        own_test: it is nonsmooth or derivative-free, so that its own stopping test stands in
            for stationarity and the driver never differentiates the functions.
        dense: it holds n × n matrices, so that the size limit applies.
        passes_per_iteration: the most calls of `step` that an iteration takes, on average.
        lazy_start: `init` evaluates nothing, and the first `step` does.
    """

    equalities: bool = True
    inequalities: bool = True
    integers: bool = False
    own_test: bool = False
    dense: bool = True
    passes_per_iteration: int = 1
    lazy_start: bool = False


class Iterate(NamedTuple):
    """What a solver says of its current point. The driver works out whatever is None.

    Attributes:
        x: the last accepted point, within the bounds.
        multipliers: flat estimates; the bounds' may be None, and are then read off the gradient.
        value: the objective at x; +inf at an infeasible point where it was not evaluated.
        violation: `Values.violation` at x. Give it together with `value`.
        status: -1 to go on, or the `Status` to stop with; `CONVERGED` is a claim that the driver
            checks. With None, the driver checks every iterate and stops at the first that passes.
        iterations: the iterations so far; None counts the calls of `step`.
        evaluations: the points evaluated so far; None counts one per call.
        stationarity: the measure of a solver with its own test.
        assessment: the shared check's result at x, if the solver has already run it.
        bound: a value below which the objective cannot be, if the solver has established one.
    """

    x: Array
    multipliers: Multipliers | None = None
    value: Array | None = None
    violation: Array | None = None
    status: Array | None = None
    iterations: Array | None = None
    evaluations: Array | None = None
    stationarity: Array | None = None
    assessment: Assessment | None = None
    bound: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Solver(abc.ABC):
    """An immutable configuration of a method. Subclass it, as a frozen dataclass, for your own.

    Args:
        tol: the tolerance of the success check; by default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: the most iterations to take.
    """

    tol: float | None = None
    max_iterations: int = 1000
    # Whether `init` takes a NaN in the first of `multipliers.lower` for a cold start.
    _nan_starts_cold: ClassVar[bool] = False
    # Whether it tells an unbounded problem itself, in the units of the objective.
    _detects_rays: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        jax.tree_util.register_pytree_node(cls, _flatten, lambda *parts: _unflatten(cls, *parts))

    def __post_init__(self) -> None:
        if self.tol is not None and not (isinstance(self.tol, numbers.Real) and self.tol > 0):
            raise ValueError(f"`tol` must be a positive number or None, not {self.tol!r}.")
        if not isinstance(self.max_iterations, numbers.Integral) or self.max_iterations < 0:
            raise ValueError(
                f"`max_iterations` must be a non-negative integer, not {self.max_iterations!r}."
            )

    @abc.abstractmethod
    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> Any:
        """The first state, a pytree of arrays. `x0` is within the bounds; None is a cold start."""

    @abc.abstractmethod
    def step(self, problem: FlatProblem, state: Any) -> Any:
        """The next state, with the same structure, shapes and dtypes."""

    @abc.abstractmethod
    def report(self, problem: FlatProblem, state: Any) -> Iterate:
        """Read the current point off the state."""

    def traits(self) -> Traits:
        """What this solver honours, and how it is to be driven."""
        return Traits()

    def default_tol(self, dtype: np.dtype) -> float:
        """The tolerance when `tol` is None."""
        return 1e-8 if dtype == np.float64 else 1e-5

    def algebra(self, problem: FlatProblem) -> Algebra:
        """The derivatives and factorisation to use; called once, while tracing."""
        return Algebra()

    def _held(self, problem: FlatProblem) -> int:
        """Roughly how many numbers a solve holds beyond one set of the problem's matrices."""
        return 0


def tolerance(solver: Solver, dtype: np.dtype) -> float:
    """The tolerance that a solver works to."""
    return solver.default_tol(dtype) if solver.tol is None else float(solver.tol)


@functools.cache
def _traced_options(cls: type[Solver]) -> tuple[str, ...]:
    return tuple(f.name for f in dataclasses.fields(cls) if f.metadata.get("traced"))


def _flatten(solver: Solver) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    traced = _traced_options(type(solver))
    static = tuple(item for item in vars(solver).items() if item[0] not in traced)
    return tuple(getattr(solver, name) for name in traced), (traced, static)


def _unflatten(cls: type[Solver], names: tuple[Any, ...], children: Any) -> Solver:
    traced, static = names
    # JAX rebuilds trees around placeholders, which must not meet the checks of __post_init__.
    solver = object.__new__(cls)
    vars(solver).update(static)
    vars(solver).update(zip(traced, children, strict=True))
    return solver
