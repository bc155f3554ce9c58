"""The default solver's safeguards, each on a problem that needs it."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import planted
from benchmarks.harness.padded import SIZES, HostProblem, PaddedSolver
from benchmarks.models import batches
from benchmarks.models.pitfalls import PITFALLS
from jaxnlp import InteriorPoint, Problem, Status, problems, solve

SLOW = {
    "a start where the bell is 1e-64 high",
    "a vertex 1e10 away",
    "a minimum without multipliers",
}


@pytest.fixture(scope="module")
def padded():
    return PaddedSolver([], max_iterations=1000)


@pytest.mark.parametrize("name", PITFALLS)
def test_a_pitfall_has_its_right_outcome(name, padded):
    """Those that fit share a compilation; `test_pitfalls.py` gives `solve` some as they are."""
    pitfall = PITFALLS[name]
    host = HostProblem(pitfall.problem, pitfall.x0)
    if host.size in SIZES[:2]:
        found = padded.solve(host, pitfall.x0, {})
    else:
        found = solve(pitfall.problem, pitfall.x0)
    assert pitfall.is_right(found.status, found.x), found
    starts = 1 + pitfall.may_stall  # A stall with runaway multipliers earns a second.
    assert found.stats.iterations < starts * (150 if name in SLOW else 60)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_planted_points_are_found_in_any_units(dtype):
    run = planted.ours(InteriorPoint(), dtype)
    errors = []
    for seed in range(1000, 1040):
        problem = planted.plant(planted.SHAPES["convex"], seed, planted.DECADES[dtype])
        verdict, error = planted.judge(problem, *run(problem)[:2], dtype)
        assert verdict in ("solved", "failed")
        errors += [error] * (verdict == "solved")
    assert len(errors) >= 38 and np.median(errors) < planted.TOLERANCES[dtype] / 10
    # Weakly active and touching rows cost no accuracy.
    assert np.sum(np.array(errors) > planted.TOLERANCES[dtype]) <= 1


@pytest.mark.exhaustive
def test_a_ray_along_equalities_is_unbounded_unless_a_distant_row_ends_it():
    problem = Problem(
        lambda x, p: p["cost"] @ x,
        eq=lambda x, p: p["rows"] @ (x - 1),
        ineq=lambda x, p: p["end"] - x.sum(),
        lower=0,
    )
    generator = np.random.default_rng(0)
    for _ in range(10):
        ray = generator.uniform(0.1, 1, 8)
        across = generator.normal(size=(4, 8))
        across -= np.outer(across @ ray, ray) / (ray @ ray)
        p = {"cost": across[0] - ray, "rows": across[1:]}
        assert solve(problem, np.zeros(8), p | {"end": np.inf}).status == Status.UNBOUNDED
        assert solve(problem, np.zeros(8), p | {"end": 1e15}).status != Status.UNBOUNDED
        assert solve(problem, np.zeros(8), p | {"end": 1e7}).success


@pytest.mark.exhaustive
def test_a_hanging_chain_takes_the_shape_of_a_catenary():
    # The objective is linear, so that all the curvature is the multipliers'.
    links, length = 100, 2 * np.sinh(1)
    ends = lambda x: jnp.concatenate([np.array([[-1, np.cosh(1)]]), x, np.array([[1, np.cosh(1)]])])
    problem = Problem(
        lambda x: jnp.mean(x[:, 1]),
        eq=lambda x: jnp.sum(jnp.diff(ends(x), axis=0) ** 2, axis=1) - (length / links) ** 2,
    )
    across = np.linspace(-1, 1, links + 1)[1:-1]
    noise = 1e-4 * np.random.default_rng(0).normal(size=(links - 1, 2))
    for sag in (0.3, 1, 2):
        solution = solve(problem, np.c_[across, np.cosh(1) - sag * (1 - across**2)] + noise)
        assert solution.success and solution.stats.iterations < 100
        assert_allclose(solution.x[:, 1], np.cosh(solution.x[:, 0]), atol=1e-3)


@pytest.mark.exhaustive
def test_a_rocket_that_starts_on_its_bounds_converges_promptly():
    # Goddard's ascent, by the trapezoidal rule; the known height is 1.01283.
    stages = 400

    def flight(z):
        height, speed, mass, thrust = z["path"].T
        drag = 310 * speed**2 * jnp.exp(-500 * (height - 1))
        rates = jnp.stack([speed, (thrust - drag) / mass - height**-2, -2 * thrust], axis=1)
        state, step = z["path"][:, :3], z["time"] / stages
        defects = jnp.diff(state, axis=0) - step * (rates[1:] + rates[:-1]) / 2
        return defects, state[0] - np.array([1, 0, 1]), mass[-1] - 0.6

    problem = Problem(
        lambda z: z["path"][-1, 0],
        eq=flight,
        lower={"path": [1, 0, 0.6, 0], "time": 0},
        upper={"path": [np.inf, np.inf, 1, 3.5], "time": None},
        maximize=True,
    )
    t = np.linspace(0, 1, stages + 1)
    start = {"path": np.c_[1 + 0 * t, t * (1 - t), 1 - 0.4 * t, 1.75 + 0 * t], "time": 1.0}
    solution = solve(problem, start, solver=InteriorPoint(sparse=True))
    assert solution.success and solution.stats.iterations < 60
    assert_allclose(solution.value, 1.01283, atol=1e-5)


@pytest.mark.exhaustive
def test_a_curved_constraint_does_not_slow_the_last_steps():
    # Maratos's example: the full Newton step raises both the objective and the violation.
    problem = Problem(lambda x: 2 * (x @ x - 1) - x[0], eq=lambda x: x @ x - 1)
    solution = solve(problem, np.array([np.cos(0.3), np.sin(0.3)]))
    assert solution.success and solution.stats.iterations <= 6
    assert_allclose([*solution.x, solution.multipliers.eq], [1, 0, 1.5], atol=1e-7)


@pytest.mark.exhaustive
def test_a_start_high_on_an_exponential_is_neither_unbounded_nor_falsely_solved():
    # The objective starts at up to 1e156, and far out its valley is narrower than a rounding error.
    entry = problems.get("asaadi_u5")
    starts = np.random.default_rng(0).uniform([-10, -180, -9], [10, 0, 11], (32, 3))
    solutions = jax.vmap(lambda x: solve(entry.problem, x))(starts)
    assert not np.any(solutions.status == Status.UNBOUNDED)
    solved = solutions.x[solutions.success]
    assert len(solved) >= 10
    assert np.abs(jax.vmap(jax.grad(entry.problem.objective))(solved)).max() < 1e-3
    assert solutions.value[solutions.success].max() < 0.08  # the level of its plateau


@pytest.mark.exhaustive
def test_a_margin_whose_square_overflows_is_harmless():
    problem = Problem(lambda x: jnp.sum((x - 2) ** 2), ineq=lambda x: [1e30 - x[0], 1 - x[1]])
    solution = solve(problem, np.zeros(2, "float32"))
    assert solution.success
    assert_allclose(solution.x, [2, 1], atol=1e-4)


@pytest.mark.exhaustive
def test_a_local_minimum_of_the_violation_is_recognised_soon():
    # The arm cannot fold round these discs: the steps jam, and the violation has a flat valley.
    workload = batches.arm()
    params = np.array(
        [[3.64492152, 2.30962311, 3.98336944, 0.83837998], [3.206, 2.1674, 3.8596, 0.8907]]
    )
    for p in params:
        solution = solve(workload.problem, workload.start(p), p)
        assert solution.status in (Status.INFEASIBLE, Status.CONVERGED)
        assert solution.stats.evaluations < 100


# name: equalities that can be met just when the gap is at most zero
APART = {
    "a sphere of negative square radius": lambda x, gap: x @ x + gap,
    "a sphere and a plane": lambda x, gap: [x @ x - 1, jnp.sum(x) / 2 - 1 - gap],
    "an arm and its target": lambda x, gap: [
        jnp.sum(jnp.cos(jnp.cumsum(x))) - 4 - gap,
        jnp.sum(jnp.sin(jnp.cumsum(x))),
    ],
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", APART)
def test_equalities_that_miss_each_other_are_infeasible_not_stalled(name, dtype):
    # At the least violation the Jacobian loses rank, so that the multipliers run away.
    limit = 1.5 if "arm" in name else 3  # an arm that can fold has other minima of the violation
    problem = Problem(
        lambda x, gap: jnp.sum((x - 0.3) ** 2), eq=APART[name], lower=-limit, upper=limit
    )
    starts = np.random.default_rng(0).normal(0, 0.7, (200, 4)).astype(dtype)
    gaps = np.concatenate([np.geomspace(0.01, 10, 160), -np.geomspace(0.01, 1, 40)]).astype(dtype)
    solutions = jax.vmap(lambda x, gap: solve(problem, x, gap))(starts, gaps)
    assert solutions.x.dtype == dtype
    np.testing.assert_array_equal(
        solutions.status, np.where(gaps > 0, Status.INFEASIBLE, Status.CONVERGED)
    )


@pytest.mark.exhaustive
def test_a_spent_budget_returns_the_best_point():
    problem = Problem(lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2)
    solution = solve(
        problem, np.array([-1.2, 1]), solver=InteriorPoint(max_iterations=5), history=True
    )
    assert solution.status == Status.MAX_ITERATIONS and solution.stats.iterations == 5
    assert solution.value == np.min(solution.history.value) < 24.2


@pytest.mark.exhaustive
def test_maximising_negates_the_objective_in_the_multipliers_alone():
    problem = Problem(lambda x, p: x[0] * x[1], eq=lambda x, p: x.sum() - p, maximize=True)
    both = jax.value_and_grad(
        lambda p: ((s := solve(problem, np.ones(2), p)).value, s), has_aux=True
    )
    (value, solution), slope = jax.jit(both)(6.0)
    assert_allclose([value, slope, solution.multipliers.eq], [9, 3, -3], atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to pin a process")
def test_equalities_alone_compile_on_a_single_core():
    program = """
import os
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import jax, numpy, jaxnlp
problem = jaxnlp.Problem(lambda x, p: x @ x, eq=lambda x, p: x.sum() - p)
slope = jax.jit(jax.grad(lambda p: jaxnlp.solve(problem, numpy.ones(2), p).x[0]))(1.0)
assert abs(slope - 0.5) < 1e-5
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.exhaustive
@pytest.mark.parametrize("hessian", ["exact", "lbfgs"])
def test_a_start_at_the_peak_of_the_violation_is_not_infeasible(hessian):
    problem = Problem(lambda x: (x[0] - 20) ** 2 + (x[1] + 20) ** 2, eq=lambda x: x @ x / 100 - 1)
    solution = solve(problem, np.zeros(2), solver=InteriorPoint(hessian=hessian))
    assert solution.success
    assert_allclose(solution.x, [50**0.5, -(50**0.5)], rtol=1e-7)


@pytest.mark.exhaustive
def test_many_bounds_are_met_together_and_not_one_to_a_step():
    """Each term is concave, so each variable ends at the bound that it starts nearer to."""
    rng = np.random.default_rng(0)
    weights, x0 = 10 ** rng.uniform(0, 3, 400), rng.uniform(-0.9, 0.9, 400)
    problem = Problem(lambda x: -weights @ x**2, lower=-1.0, upper=1.0)
    solution = solve(problem, x0)
    assert solution.success and solution.stats.iterations < 50
    assert_allclose(solution.x, np.sign(x0), atol=1e-8)


@pytest.mark.exhaustive
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_complementary_variables_can_both_end_at_zero(dtype):
    """The row has no slope there, so its multiplier runs away, and the bounds must take over."""
    distance = lambda x, p: p[1] @ (x + p[0]) ** 2
    problem = Problem(distance, eq=lambda x, p: x[:2] * x[2:], lower=0.0)
    members = np.random.default_rng(0).uniform(0.2, 3, (40, 3, 4)).astype(dtype)
    solutions = [solve(problem, member[2], member[:2]) for member in members]
    assert sum(found.success for found in solutions) >= 38
    assert all(np.max(found.x) < 1e-2 for found in solutions if found.success)


def test_a_solve_ends_at_the_apex_of_a_squared_cone_only_if_that_is_the_answer():
    """From outside the cone, huge multipliers make the apex look stationary for any target."""
    cone = lambda x, p: jnp.stack([x[0] ** 2 - x[1:] @ x[1:]])
    problem = Problem(
        lambda x, p: jnp.sum((x - p) ** 2), ineq=cone, lower=np.r_[0, -np.inf, -np.inf]
    )
    rng, solved = np.random.default_rng(0), 0
    for x0, p in rng.normal(size=(100, 2, 3)) - [[0], [1]] * np.eye(3)[0]:
        found, radius = solve(problem, x0, p), np.linalg.norm(p[1:])
        nearest = max(p[0] + radius, 0) / 2 * np.r_[1, p[1:] / radius] if radius > p[0] else p
        assert not found.success or np.allclose(found.x, nearest, atol=1e-5)
        solved += found.success
    assert solved >= 95


def test_variables_that_rows_hold_at_their_start_do_not_disturb_the_rest():
    """Nothing shows their lengths but the rows' residuals, which are mere rounding."""

    def wood(x):
        a, b, c, d = x[:4]
        valleys = 100 * (b - a**2) ** 2 + 90 * (d - c**2) ** 2 + (1 - a) ** 2 + (1 - c) ** 2
        return valleys + 10 * (b + d - 2) ** 2 + (b - d) ** 2 / 10

    problem = Problem(wood, eq=lambda x: x[4:])
    for spread in np.linspace(0, 0.5, 10):
        solution = solve(problem, np.array([-3, -1, -3 + spread, -1, 0, 0]))
        assert solution.success
        assert_allclose(solution.x, [1, 1, 1, 1, 0, 0], atol=1e-6)
