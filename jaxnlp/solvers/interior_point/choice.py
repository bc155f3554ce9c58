"""The choice of a Hessian model, and of the derivatives and the KKT solver that go with it."""

import dataclasses
from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from jaxnlp._jax.work import work
from jaxnlp.core.algebra import Algebra
from jaxnlp.core.first_order import FirstDerivatives, is_forward
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.one_mode import ONE_MODE_PRIMITIVES, in_both_modes, is_plain, traces
from jaxnlp.core.program import DENSE_LIMIT
from jaxnlp.linalg.dense import joined
from jaxnlp.linalg.low_rank import FormedKKT, SchurKKT, WoodburyKKT
from jaxnlp.linalg.sparse import SparseMatrix
from jaxnlp.solvers.interior_point.gauss_newton import GaussNewton
from jaxnlp.solvers.interior_point.lbfgs import LimitedMemoryBFGS
from jaxnlp.sparse.algebra import FEW_VARIABLES, Plan, Sparse, choose_algebra, plan_algebra
from jaxnlp.sparse.costs import FLOP_TIME, SWEEP_TIME
from jaxnlp.sparse.derivatives import HESSIAN_COST, ColouredDerivatives

Hessian = Literal["auto", "exact", "lbfgs", "gauss_newton"]

PAIRS = 10  # in L-BFGS: more save too few iterations of a large problem to pay for themselves
SMALL_PAIRS = 30  # for few variables, where they cost next to nothing
FEW_ROWS = 30  # up to here, a sweep for each row is cheaper than looking for structure
# Times are in nanoseconds an iteration, as in `sparse.costs`.
WORK_TIME = 0.5  # for each unit of `work`
AFFORDABLE = 5e9  # Newton's method is the more reliable, so it is kept until a solve takes minutes
AFFORDABLE_FIT = 1e5  # Gauss-Newton steps are as good, so that they take over once time is saved
SAVING = 10  # L-BFGS takes about so many times more iterations


def choose(problem: FlatProblem, sparse: Sparse, hessian: Hessian) -> Algebra:
    """The algebra for these options of `InteriorPoint`."""
    if hessian == "lbfgs":
        return _limited_memory(problem, sparse)[0] or _refuse(problem)
    if hessian == "gauss_newton" and problem.squares is None:
        raise ValueError(
            '`hessian="gauss_newton"` needs the residuals. State the problem with '
            "jaxnlp.Problem.least_squares(residuals)."
        )
    if hessian == "exact":
        return choose_algebra(problem, sparse)

    x = jax.ShapeDtypeStruct((problem.size,), problem.dtype)
    exists = is_plain(problem.primitives) or _has_hessian(problem, x)
    plan = plan_algebra(problem, sparse if exists else False)
    structured = plan.algebra is not None and not plan.algebra.dense
    # A robust loss is concave at each outlier, and the shift that cures that damps every step.
    robust = problem.squares is not None and problem.squares.loss != "linear"
    if hessian == "gauss_newton" or (structured and robust):
        algebra = choose_algebra(problem, sparse, plan)
        if algebra.dense and _fit_sweeps(problem, x) is None:
            _refuse_fit(problem)
        return dataclasses.replace(algebra, hessian=GaussNewton())
    if structured or (exists and problem.size <= FEW_VARIABLES and problem.squares is None):
        return choose_algebra(problem, sparse, plan)

    sweep = WORK_TIME * work(problem.functions, x)
    exact_time = plan.time + HESSIAN_COST * problem.size * sweep if exists else float("inf")
    if problem.squares is not None and exact_time > AFFORDABLE_FIT:
        sweeps = _fit_sweeps(problem, x)
        few = sweeps is not None and sweeps <= SAVING * problem.size
        if few and sweeps and plan.time + sweeps * sweep <= AFFORDABLE:
            return dataclasses.replace(choose_algebra(problem, sparse, plan), hessian=GaussNewton())
    if exact_time > AFFORDABLE:
        algebra, time = _limited_memory(problem, sparse, sweep)
        if algebra is not None and SAVING * time < exact_time:
            return algebra
    return choose_algebra(problem, sparse, plan)


def _limited_memory(
    problem: FlatProblem, sparse: Sparse, sweep: float = 0
) -> tuple[Algebra | None, float]:
    """The best algebra for L-BFGS, or None if none fits; and the time of an iteration."""
    size, rows = problem.size, problem.num_eq + problem.num_ineq
    model = LimitedMemoryBFGS(SMALL_PAIRS if size <= FEW_VARIABLES else PAIRS)
    rank, fewer = 2 * model.pairs, min(size, rows)
    if size <= max(FEW_VARIABLES, rows):
        algebra = Algebra(FirstDerivatives(), FormedKKT(), hessian=model)
    else:
        algebra = Algebra(FirstDerivatives(), SchurKKT(rank), matrix_free=True, hessian=model)
    time = (1 + fewer) * (sweep + SWEEP_TIME * (size + rows))
    time += 2 * FLOP_TIME * (fewer + rank) ** 2 * max(size, rows)
    fits = algebra.footprint(size, rows) <= DENSE_LIMIT or rows <= FEW_ROWS
    if sparse and rows and (sparse != "auto" or rows > FEW_ROWS):
        plan: Plan = plan_algebra(problem, sparse, hessian=False)
        found = plan.algebra
        if found is not None and isinstance(found.derivatives, ColouredDerivatives):
            pattern = found.derivatives.hessian
            kkt = WoodburyKKT(
                found.kkt, lambda kind: SparseMatrix(jnp.zeros(0, kind), pattern), rank
            )
            if sparse != "auto" or not fits or plan.time < time:
                time = plan.time + (1 + found.derivatives.sweeps) * sweep
                return dataclasses.replace(found, kkt=kkt, hessian=model), time
    return algebra if fits else None, time


def _has_hessian(problem: FlatProblem, x: Any) -> bool:
    """Whether JAX has second derivatives, if need be with a missing mode supplied."""
    rows = problem.num_eq + problem.num_ineq
    weight, y = jnp.ones((), problem.dtype), jnp.ones(rows, problem.dtype)
    expands = lambda functions: traces(lambda x: Algebra().expand(functions, x, weight, y), [x])
    if expands(problem.functions):
        return True
    if (1 + rows) * problem.size**2 > DENSE_LIMIT:
        return False

    def stacked(x: Array) -> Array:
        objective, constraints = problem.functions(x)
        return joined(objective[None], constraints)

    supplied = in_both_modes(stacked, [x])
    return supplied is not stacked and expands(lambda x: ((v := supplied(x))[0], v[1:]))


def _fit_sweeps(problem: FlatProblem, x: Any) -> int | None:
    """The sweeps that the residuals' dense Jacobian takes, or None if it would not fit."""
    assert problem.squares is not None
    residuals = problem.squares.residuals
    count = jax.eval_shape(residuals, x).size
    forward = is_forward(residuals, x, ONE_MODE_PRIMITIVES.isdisjoint(problem.primitives))
    sweeps = problem.size if forward else count
    return sweeps if sweeps * max(count, problem.size) <= 10 * DENSE_LIMIT else None


def _refuse(problem: FlatProblem) -> Algebra:
    raise ValueError(
        f'`hessian="lbfgs"` found no structure to use in {problem.num_eq + problem.num_ineq:,} '
        f"constraints of {problem.size:,} variables, and their dense Jacobian exceeds the size "
        "limit, set to spare memory. Use PowellMultiplier(inner=OptaxMinimizer()), which forms "
        "none."
    )


def _refuse_fit(problem: FlatProblem) -> None:
    raise ValueError(
        f"The Jacobian of the residuals in {problem.size:,} variables exceeds the size limit, set "
        'to spare memory. Use `hessian="lbfgs"`, which forms none.'
    )
