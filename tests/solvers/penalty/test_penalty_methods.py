"""SUMT, PowellMultiplier and KowalikOsborneRyan.

Compiling takes far longer than solving, so the problems here are all written as polynomials of
one shape, whose coefficients are arguments.
"""

from dataclasses import replace
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp import (
    SUMT,
    KowalikOsborneRyan,
    NelderMead,
    Newton,
    PowellMultiplier,
    Problem,
    Status,
    solve,
)
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.solvers.penalty.outer_loop import Minimum
from jaxnlp.solvers.penalty.scaling import Scales
from jaxnlp.solvers.penalty.trajectory import Trajectory

# True is the default's meaning, and shares its compilation with False.
METHODS = {
    "sumt": SUMT(carry_hessian=True),
    "powell": PowellMultiplier(carry_hessian=True),
    "kowalik": KowalikOsborneRyan(carry_hessian=True),
}
each_method = pytest.mark.parametrize("solver", METHODS.values(), ids=METHODS)

THESIS = [jaxnlp.problems.get(f"asaadi_c{number}") for number in range(1, 8)]
SIZE, EQUALITIES, INEQUALITIES = 20, 3, 17


@jax.jit
def monomials(x):
    product = x[:1] * x[1] * x[2] * x[3] * x[4]
    return jnp.concatenate([jnp.ones(1), x, jnp.outer(x, x).ravel(), x**3, x**4, x**6, product])


POLYNOMIAL = Problem(
    lambda x, case: case["objective"] @ monomials(x),
    eq=lambda x, case: case["eq"] @ monomials(x),
    ineq=lambda x, case: case["ineq"] @ monomials(x),
    lower=lambda case: case["lower"],
    upper=lambda case: case["upper"],
)
SAMPLES = np.random.default_rng(0).uniform(-1, 1, (500, SIZE))


@cache
def design():
    matrix = np.asarray(jax.jit(jax.vmap(monomials))(SAMPLES))
    return matrix, np.linalg.pinv(matrix, rcond=1e-10)


def padded(values, size):
    return np.pad(np.broadcast_to(values, size).astype(float), (0, SIZE - size))


@cache
def as_polynomial(problem, size):
    """The arguments of `POLYNOMIAL`: spare variables are fixed at 0, and spare rows always hold."""

    def rows(x):
        eq = jnp.atleast_1d(problem.eq(x)) if problem.eq else jnp.zeros(0)
        ineq = jnp.atleast_1d(problem.ineq(x)) if problem.ineq else jnp.zeros(0)
        spare_eq, spare_ineq = np.zeros(EQUALITIES - eq.size), np.ones(INEQUALITIES - ineq.size)
        return jnp.concatenate([problem.objective(x)[None], eq, spare_eq, ineq, spare_ineq])

    values = np.asarray(jax.jit(jax.vmap(rows))(SAMPLES[:, :size]))
    matrix, inverse = design()
    fit, sizes = inverse @ values, np.abs(values).max(axis=0)
    fit[np.abs(fit) < 1e-10 * sizes] = 0
    assert np.all(np.abs(matrix @ fit - values) <= 1e-10 * sizes), "no such polynomial"
    return {
        "objective": fit[:, 0],
        "eq": fit.T[1 : 1 + EQUALITIES],
        "ineq": fit.T[1 + EQUALITIES :],
        "lower": padded(-np.inf if problem.lower is None else problem.lower, size),
        "upper": padded(np.inf if problem.upper is None else problem.upper, size),
    }


def run(solver, problem, x0, scale=1.0):
    case = as_polynomial(problem, len(x0))
    case = case | {"objective": scale * case["objective"]}
    return jax.device_get(solve(POLYNOMIAL, padded(x0, len(x0)), case, solver=solver, history=True))


def iterates(solution):
    return solution.history.x[: solution.stats.iterations + 1]


HALF_PLANE = Problem(lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2, ineq=lambda x: 2 - x[0] - x[1])
DISC_MISSES_LINE = Problem(
    lambda x: x[0] ** 2 + x[1], eq=lambda x: x[0] + 2 * x[1] - 4, ineq=lambda x: 1 - x @ x
)
OPEN_WEDGE = Problem(lambda x: x[1] - 3 * x[0], ineq=lambda x: x[1] - 1 - x[0], lower=0.0)
REPEATED_ROWS = Problem(
    lambda x: x[0] ** 2 + 2 * x[1] ** 2, eq=lambda x: np.array([1, 2, -1]) * (x[0] + x[1] - 3)
)
NO_INTERIOR = Problem(lambda x: x @ x, ineq=lambda x: np.array([1, -1]) * (x[0] + 2 * x[1] - 5))
ROW_AND_BOUND = Problem(
    lambda x: (x[0] - 5) ** 2 + (x[1] - 1) ** 2, ineq=lambda x: 3 - x[0] - x[1], lower=0.0
)


@each_method
@pytest.mark.parametrize("entry", THESIS, ids=lambda entry: entry.name)
def test_solves_the_thesis_problems(solver, entry):
    solution = run(solver, entry.problem, entry.x0)
    assert solution.success
    assert solution.value == pytest.approx(entry.optimum, abs=1e-5)
    np.testing.assert_allclose(solution.x[: entry.x0.size], entry.x_optimum, atol=1e-5)


@each_method
def test_carrying_the_hessian_saves_evaluations(solver):
    def total(solver):
        solutions = [run(solver, entry.problem, entry.x0) for entry in THESIS]
        assert all(solution.success for solution in solutions)
        return sum(solution.stats.evaluations for solution in solutions)

    # Kowalik's levels change the Hessian so much that it saves no more than rounding can cost.
    most = 1.1 if isinstance(solver, KowalikOsborneRyan) else 1
    assert total(solver) < most * total(replace(solver, carry_hessian=False))


@each_method
@pytest.mark.parametrize("scale", [1e-10, 1.0, 1e10])
def test_the_scale_of_the_objective_changes_only_the_multiplier(solver, scale):
    solution = run(solver, HALF_PLANE, [0, 0], scale)
    assert solution.success
    np.testing.assert_allclose(solution.x[:2], [2, 0], atol=1e-6)
    assert solution.multipliers.ineq[0] == pytest.approx(2 * scale, rel=1e-6, abs=0)


@each_method
def test_an_active_row_and_an_active_bound(solver):
    solution = run(solver, ROW_AND_BOUND, [0, 0.5])
    assert solution.success
    np.testing.assert_allclose(solution.x[:2], [3, 0], atol=1e-6)
    np.testing.assert_allclose(solution.multipliers.ineq[0], 4, atol=1e-6)
    np.testing.assert_allclose(solution.multipliers.lower[:2], [0, 2], atol=1e-6)


@each_method
@pytest.mark.parametrize(
    ("problem", "expected"), [(REPEATED_ROWS, [2, 1]), (NO_INTERIOR, [1, 2])], ids=["eq", "ineq"]
)
def test_dependent_rows(solver, problem, expected):
    solution = run(solver, problem, [3, -4])
    assert solution.success
    np.testing.assert_allclose(solution.x[:2], expected, atol=1e-6)


@each_method
def test_failures_are_named(solver):
    infeasible = run(solver, DISC_MISSES_LINE, [0, 0])
    assert infeasible.status == Status.INFEASIBLE
    assert infeasible.residuals.feasibility > 0.1
    assert run(solver, OPEN_WEDGE, [0, 2]).status == Status.UNBOUNDED
    assert run(solver, HALF_PLANE, [0, 0], np.nan).status == Status.NOT_FINITE


def test_sumt_does_not_call_a_feasible_answer_infeasible():
    # Only the origin is feasible, so the search for an interior cannot end well.
    problem = Problem(
        lambda x: 6 * x[0] ** 2 + x[1] ** 2 - 60 * x[0] - 8 * x[1],
        ineq=lambda x: jnp.array([x[0] * x[1] - x[0] - x[1], 3 - x[0] - x[1]]),
        lower=0.0,
        upper=10.0,
    )
    solution = run(METHODS["sumt"], problem, [0.1, -0.1])
    assert solution.residuals.feasibility <= 1e-8
    assert solution.status in (Status.CONVERGED, Status.STALLED)


def test_sumt_finds_an_interior_start_and_stays_inside():
    rosen_suzuki = THESIS[1]
    solution = run(METHODS["sumt"], rosen_suzuki.problem, [5, 5, 5, 5])
    assert solution.value == pytest.approx(-44, abs=1e-6)
    # The last row may be the extrapolated solution, on the boundary.
    rows = jax.jit(jax.vmap(rosen_suzuki.problem.ineq))(iterates(solution)[:-1, :4])
    assert np.min(rows[0]) < 0 < np.min(rows[1:])


def test_powells_shifts_close_the_miss_at_the_rate_of_the_theory():
    # Each correction divides the miss by 1 + σ |∇g|² = 3. That is short of 4, so σ becomes 10.
    solution = run(METHODS["powell"], HALF_PLANE, [0, 0])
    misses = iterates(solution)[1:, :2].sum(axis=1) - 2
    np.testing.assert_allclose(
        misses[:5], [2 / 3, 2 / 9, 2 / 63, 2 / 63 / 21, 2 / 63 / 21**2], 1e-4
    )


def test_kowalik_approaches_the_optimum_from_below():
    solution = run(METHODS["kowalik"], HALF_PLANE, [0, 0])
    values = solution.history.value[: solution.stats.iterations + 1]
    phase_two = values[np.argmin(values) :]
    assert values[1] > 2 > phase_two[0]
    assert np.all(np.diff(phase_two) > 0)
    assert phase_two[-1] == pytest.approx(2, abs=1e-7)


def test_kowalik_as_published_takes_the_levels_of_the_thesis():
    """For min x with x >= 0, F = (x - X)² + min(x, 0)² is least at X, or at X / 2 if X < 0."""
    inner = jaxnlp.PowellDirections(confirm=False)
    solver = KowalikOsborneRyan(inner=inner, safeguards=False, scaling=False, extrapolation=0)
    problem = Problem(lambda x: x[0], ineq=lambda x: x)
    solution = solve(problem, np.array([5.0]), solver=solver, history=True)
    # The step doubles: X = 4, 2, -2. The tangent of a linear problem then leads to the optimum.
    np.testing.assert_allclose(iterates(solution)[:, 0], [5, 4, 2, -1, 0], atol=1e-6)
    assert solution.success


@pytest.mark.exhaustive
def test_kowalik_as_published_descends_from_a_start_far_above_the_optimum():
    entry = jaxnlp.problems.get("asaadi_c6")
    settings = {"safeguards": False, "scaling": False, "extrapolation": 0, **entry.settings}
    solution = solve(entry.problem, entry.x0, solver=KowalikOsborneRyan(**settings))
    assert solution.success and solution.value == pytest.approx(entry.optimum, abs=1e-3)


@pytest.mark.exhaustive
def test_a_derivative_free_inner_never_differentiates():
    @jax.custom_jvp
    def opaque(x):
        return x

    opaque.defjvp(lambda *_: pytest.fail("differentiated"))
    problem = Problem(
        lambda x: HALF_PLANE.objective(opaque(x)), ineq=lambda x: HALF_PLANE.ineq(opaque(x))
    )
    solution = solve(problem, np.zeros(2), solver=PowellMultiplier(inner=NelderMead()))
    assert solution.success
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-5)
    assert solution.multipliers.ineq == pytest.approx(2, abs=1e-4)


@pytest.mark.parametrize(
    ("rule", "expected"), [("gradient", 28 / 17), ("hessian", (146 / 3) ** 0.5)]
)
def test_the_rules_for_the_first_r(rule, expected):
    # For f = x1 + 3 x2 and x >= 0, at (1, 2): ∇p = -(1, 1/4) and ∇²p = diag(2, 1/4).
    def evaluate(x):
        return Values(x[0] + 3 * x[1], x[:0], x)

    @jax.jit
    def first_r(x):
        free = jnp.full(2, jnp.inf)
        problem = FlatProblem(evaluate=evaluate, lower=-free, upper=free, tol=1e-8, num_ineq=2)
        point = problem.algebra.linearize(problem.functions, x)
        minimum = Minimum(evaluate(x), point, Scales.ones(problem), 1e-8, True)
        return SUMT(initial_r=rule)._first_r(problem, minimum, x > 0)

    assert first_r(np.array([1.0, 2.0])) == pytest.approx(expected)


def test_the_trajectory_is_exact_on_a_polynomial_of_its_degree():
    path = lambda t: np.array([1 + 2 * t - t**2, 3.0])

    @jax.jit
    def end_and_next():
        trajectory = Trajectory.empty(2, 2, np.dtype(float))
        for t in (8.0, 4.0, 2.0, 1.0):
            trajectory = trajectory.extended(t, path(t))
        return trajectory.at(0.0), trajectory.at(0.5)

    np.testing.assert_allclose(end_and_next(), [path(0), path(0.5)])


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: SUMT(inner=Newton), "inner"),
        (lambda: SUMT(inner=Newton(), carry_hessian=True), "carry_hessian"),
        (lambda: SUMT(initial_r=0), "initial_r"),
        (lambda: SUMT(initial_r="hessian", inner=NelderMead()), "initial_r"),
        (lambda: PowellMultiplier(ratio=1), "ratio"),
        (lambda: KowalikOsborneRyan(extrapolation=-1), "extrapolation"),
    ],
)
def test_a_bad_option_is_named(make, named):
    with pytest.raises((TypeError, ValueError), match=f"`{named}`"):
        make()
