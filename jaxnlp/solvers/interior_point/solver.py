"""The `InteriorPoint` solver."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, get_args

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.hessians import Request
from jaxnlp.core.solution import Multipliers
from jaxnlp.core.solver import Iterate, Solver, Traits
from jaxnlp.kinks.planning import with_kinks
from jaxnlp.solvers.interior_point.barrier import Barrier
from jaxnlp.solvers.interior_point.choice import Hessian, choose
from jaxnlp.solvers.interior_point.quadratic import if_quadratic
from jaxnlp.solvers.interior_point.state import State
from jaxnlp.solvers.interior_point.step import step
from jaxnlp.solvers.interior_point.trial import request, trial_point


@dataclass(frozen=True, kw_only=True)
class InteriorPoint(Solver):
    """The default solver: a primal-dual Newton method for smooth problems.

    It takes equalities, inequalities and bounds, nonconvex problems and infeasible starts, scales
    the problem itself, and detects infeasible and unbounded problems.

    Args:
        tol: the tolerance of the success check; by default 1e-8 in float64 and 1e-5 in float32.
        max_iterations: the most accepted steps.
        sparse: whether to find the sparsity of the derivatives and use a sparse factorisation.
            By default, "auto", that is done if it is estimated to be quicker.
        hessian: "exact", "lbfgs", or for `Problem.least_squares` "gauss_newton". The last two need
            only first derivatives. By default, "auto", it is exact if JAX has second derivatives
            and they are affordable.
    """

    sparse: bool | Literal["auto"] = "auto"
    hessian: Hessian = "auto"
    _nan_starts_cold: ClassVar[bool] = True
    _detects_rays: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sparse not in (True, False, "auto"):
            raise ValueError(f'`sparse` must be True, False or "auto", not {self.sparse!r}.')
        if self.hessian not in get_args(Hessian):
            raise ValueError(f"`hessian` must be one of {get_args(Hessian)}, not {self.hessian!r}.")

    def traits(self) -> Traits:
        # Line-search trials and inertia corrections are passes of the one loop.
        return Traits(passes_per_iteration=20, lazy_start=True)

    def algebra(self, problem: FlatProblem) -> Algebra:
        algebra = if_quadratic(problem, choose(problem, self.sparse, self.hessian))
        return with_kinks(problem, algebra, self.sparse)

    def init(self, problem: FlatProblem, x0: Array, multipliers: Multipliers | None) -> State:
        return State.first(self._as_asked(problem), x0, multipliers)

    def step(self, problem: FlatProblem, state: State) -> State:
        values = self._evaluate(problem, self._request(problem, state))
        return self._advance(problem, state, values)

    def _request(self, problem: FlatProblem, state: State) -> Request:
        """What the next pass needs of the problem's functions. It calls none of them."""
        return request(state, trial_point(Barrier(self._as_asked(problem)), state))

    def _evaluate(self, problem: FlatProblem, request: Request) -> Any:
        """The only part of a pass that calls the problem's functions."""
        problem = self._as_asked(problem)
        algebra = problem.algebra
        return algebra.hessian.evaluate(problem, request), jnp.asarray(algebra.quadratic)

    def _advance(self, problem: FlatProblem, state: State, values: Any) -> State:
        """The state after a pass, given the values that it requested."""
        return step(self._as_asked(problem), state, *values)

    def _as_asked(self, problem: FlatProblem) -> FlatProblem:
        """As another solver's `inner`, it is given a problem with the default algebra."""
        if self.hessian in ("auto", "exact") or not problem.algebra.hessian.exact:
            return problem
        return replace(problem, algebra=choose(problem, False, self.hessian))

    def report(self, problem: FlatProblem, state: State) -> Iterate:
        multipliers = Barrier(problem).multipliers(state.point.duals)
        return Iterate(state.point.x, multipliers, **state.report._asdict())
