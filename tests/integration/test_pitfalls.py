"""Small problems of the kinds that trip up constrained solvers, given to the default one."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.models.pitfalls import PITFALLS
from jaxnlp import Iterate, Problem, Solver, Status, solve, solve_batch
from tests.support.compilations import counting_compilations
from tests.support.marks import quick_only

ORIGIN = np.zeros(2)


def test_a_disc_that_misses_a_line_is_infeasible():
    problem = Problem(
        lambda x: x[0] ** 2 + x[1], ineq=lambda x: 1 - x @ x, eq=lambda x: x[0] + 2 * x[1] - 4
    )
    solution = solve(problem, ORIGIN)
    x = solution.x
    assert solution.status == Status.INFEASIBLE
    assert_allclose(solution.residuals.feasibility, max(x @ x - 1, abs(x[0] + 2 * x[1] - 4)))
    assert solution.residuals.feasibility > 0.5
    assert "Check the constraints" in str(solution)


@pytest.mark.exhaustive
def test_a_cone_is_unbounded():
    problem = Problem(lambda x: x[1] - 3 * x[0], ineq=lambda x: x[1] - jnp.sqrt(1 + x[0] ** 2))
    solution = solve(problem, np.array([0.0, 2.0]))
    assert solution.status == Status.UNBOUNDED and solution.stats.iterations < 100


@pytest.mark.exhaustive
def test_a_bound_is_the_edge_of_the_domain():
    problem = Problem(lambda x: x[0] ** 1.5 + 2 * x[0] + (x[1] - 1) ** 2, lower=[0, -np.inf])
    for start in ([3.0, 0.0], [-1.0, 0.0]):
        solution = solve(problem, np.array(start))
        assert solution.success and solution.x[0] >= 0
        assert_allclose([*solution.x, solution.value], [0, 1, 0], atol=1e-7)


def test_nan_shortens_a_step_but_ends_a_start():
    problem = Problem(lambda x: x - 2 * jnp.log(x))
    solution = solve(problem, 30.0)
    assert solution.success
    assert_allclose([solution.x, solution.value], [2, 0.613706], atol=1e-6)
    broken = solve(problem, -1.0)
    assert broken.status == Status.NOT_FINITE and broken.stats.iterations == 0


@pytest.mark.exhaustive
def test_equal_and_infinite_bounds_are_ordinary():
    problem = Problem(
        lambda x, p: (x[0] - 1) ** 2 + (x[1] - x[0] * x[2]) ** 2 + x[2] ** 2,
        ineq=lambda x, p: np.inf - x[0] - x[1],
        lower=lambda p: p[0],
        upper=lambda p: p[1],
    )
    one_fixed = solve(problem, np.zeros(3), np.array([[-np.inf, -np.inf, 2], [np.inf, np.inf, 2]]))
    assert one_fixed.success
    assert_allclose([*one_fixed.x, one_fixed.value], [1, 2, 2, 4], atol=1e-7)
    assert_allclose(one_fixed.multipliers.lower - one_fixed.multipliers.upper, [0, 0, 4], atol=1e-7)
    all_fixed = solve(problem, np.zeros(3), np.array([[1.0, 3, 2]] * 2))
    assert all_fixed.success
    assert_allclose([*all_fixed.x, all_fixed.value], [1, 3, 2, 5])


@pytest.mark.exhaustive
@pytest.mark.parametrize("rows", quick_only([2, 3], [3]))
def test_repeated_equalities(rows):
    factors = np.array([1, 2, -1])[:rows]
    problem = Problem(lambda x: x[0] ** 2 + 2 * x[1] ** 2, eq=lambda x: factors * (x.sum() - 3))
    solution = solve(problem, ORIGIN)
    assert solution.success
    assert_allclose([*solution.x, solution.value], [2, 1, 6], atol=1e-7)
    assert_allclose(factors @ solution.multipliers.eq, 4, atol=1e-7)


def test_the_scale_of_the_objective_changes_nothing():
    problem = Problem(
        lambda x, s: s * ((x[0] - 3) ** 2 + (x[1] - 1) ** 2), ineq=lambda x, s: 2 - x.sum()
    )
    for scale in (1e-10, 1.0, 1e10):
        solution = solve(problem, ORIGIN, scale)
        assert solution.success
        assert_allclose(solution.x, [2, 0], atol=1e-7)
        assert_allclose([solution.value, solution.multipliers.ineq], 2 * scale, rtol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("given", "x64", "expected"),
    [(int, True, "float64"), ("float32", True, "float32"), ("float32", False, "float32")],
)
def test_the_dtype_follows_the_start(given, x64, expected):
    target = np.array([0.4, 1.7])
    problem = Problem(lambda x: jnp.sum((x - target) ** 2), ineq=lambda x: 1.5 - x.sum())
    with jax.enable_x64(x64):
        solution = jax.device_get(solve(problem, np.zeros(2, given)))
    assert solution.success and solution.x.dtype == solution.value.dtype == expected
    assert_allclose([*solution.x, solution.value], [0.1, 1.4, 0.18], atol=2e-5)


def test_the_derivative_follows_the_active_set():
    problem = Problem(
        lambda x, p: (x[0] - p) ** 2 + (x[1] - 1) ** 2,
        ineq=lambda x, p: 3 - x.sum(),
        lower=[-np.inf, 0],
    )
    both = jax.jit(
        jax.jacfwd(lambda p: (solve(problem, np.array([0, 0.5]), p).x,) * 2, has_aux=True)
    )
    for p, x, slope in [(1, (1, 1), (1, 0)), (3, (2.5, 0.5), (0.5, -0.5)), (5, (3, 0), (0, 0))]:
        assert_allclose(both(float(p)), [slope, x], atol=1e-7)
    # With no derivative at all, the answer is one of the two one-sided ones.
    slope, x = both(2.0)
    assert_allclose(x, [2, 1], atol=1e-4)
    assert np.allclose(slope, [1, 0]) or np.allclose(slope, [0.5, -0.5])


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    ("outer", "inner", "captured"),
    [
        pytest.param(jax.jacfwd, jax.jacfwd, False, marks=pytest.mark.exhaustive),
        (jax.jacfwd, jax.jacrev, True),
        pytest.param(jax.jacrev, jax.jacfwd, True, marks=pytest.mark.exhaustive),
        (jax.jacrev, jax.jacrev, False),
    ],
)
def test_every_mode_and_closures_agree(outer, inner, captured):
    def answer(p):
        ineq = lambda x, q: x[0] * x[1] - (p if captured else q)
        problem = Problem(lambda x, q: x[0] + 4 * x[1], ineq=ineq, lower=0)
        solution = solve(problem, np.array([4.0, 4.0]), None if captured else p)
        return jnp.hstack([solution.x, solution.value, solution.multipliers.ineq])

    second, first = jax.jit(outer(lambda p: (inner(answer)(p),) * 2, has_aux=True))(9.0)
    # x = (2 √p, √p / 2), f = 4 √p and the multiplier is 2 / √p.
    assert_allclose(first, [1 / 3, 1 / 12, 2 / 3, -1 / 27], atol=1e-8)
    assert_allclose(second, [-1 / 54, -1 / 216, -1 / 27, 1 / 162], atol=1e-8)


@pytest.mark.exhaustive
def test_a_mixed_batch_has_a_status_for_each_member():
    problem = Problem(lambda x, p: (x[0] - 2) ** 2 + x[1] ** 2, ineq=lambda x, p: p - x @ x)

    def first(p):
        solution = solve(problem, np.array([0.5, 0.5]), p)
        return solution.x[0], solution

    batch = jax.vmap(jax.grad(first, has_aux=True))
    radii, others = jnp.array([1, -1, 9, np.nan]), jnp.array([2.0, 3.0, -4.0, 5.0])
    slopes, solutions = jax.jit(batch)(radii)
    expected = [Status.CONVERGED, Status.INFEASIBLE, Status.CONVERGED, Status.NOT_FINITE]
    assert list(solutions.status) == expected
    assert_allclose(solutions.x[::2], [[1, 0], [2, 0]], atol=1e-7)
    assert_allclose(slopes, [0.5, 0, 0, 0], atol=1e-7)
    assert_allclose(solutions.x[0], first(radii[0])[1].x, atol=1e-12)
    assert "2 of 4 CONVERGED" in str(solutions) and "1 INFEASIBLE (first at [1])" in str(solutions)
    with counting_compilations() as compiled:
        jax.jit(batch)(others)
    assert not compiled


@pytest.mark.exhaustive
@pytest.mark.optimised
@pytest.mark.parametrize("name", ["a fit with a small height", "a vertex at 1e10 in float32"])
def test_odd_units_as_xla_compiles_for_users(name):
    pitfall = PITFALLS[name]
    solution = solve(pitfall.problem, pitfall.x0)
    assert pitfall.is_right(solution.status, solution.x), solution


@pytest.mark.exhaustive
@pytest.mark.parametrize("batched", [False, True])
def test_a_warm_start_after_a_cold_one_compiles_nothing(batched):
    problem = Problem(lambda x, p: jnp.sum((x - p) ** 4), ineq=lambda x, p: [1 - x.sum()], lower=0)
    start, p = (np.zeros((3, 2), int), np.ones((3, 2))) if batched else ([0, 0.0], np.ones(2))
    problem = problem if batched else stacked(problem)
    run = solve_batch if batched else solve
    cold = run(problem, start, p)
    with counting_compilations() as compiled:
        warm = run(problem, cold.x, 1.01 * p, multipliers=cold.multipliers)
    assert not compiled and np.all(warm.success)
    assert np.all(warm.stats.iterations <= cold.stats.iterations // 2)
    assert_allclose(warm.x, 0.5, atol=1e-7)


def stacked(problem):
    """The problem, for a start that is a list of numbers."""
    on_list = lambda function: lambda x, p: function(jnp.stack(x), p)
    return Problem(on_list(problem.objective), ineq=on_list(problem.ineq), lower=problem.lower)


def test_a_success_is_never_above_a_feasible_start():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Leap(Solver):
        """Jumps to the origin."""

        init = lambda self, problem, x0, multipliers: x0
        step = lambda self, problem, state: 0 * state
        report = lambda self, problem, state: Iterate(state)

    # The origin is a minimum, and the valley beyond 3 / 2 is deeper.
    problem = Problem(lambda x: x**2 * (x - 1.5) * (x - 3))
    for start, success in ((0.5, True), (2.0, False)):
        assert solve(problem, start, solver=Leap(max_iterations=3)).success == success
