"""`InteriorPoint(sparse=True)`, from the problem to the answer and its derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnlp
from benchmarks.models import steer

SPARSE = jaxnlp.InteriorPoint(sparse=True)


def test_a_batch_of_steer_problems_has_the_dense_answers():
    workload = steer(10)
    x0, p = workload.sample(5, np.float64)
    found = jaxnlp.solve_batch(workload.problem, x0, p, solver=SPARSE, lanes=2)
    assert found.success.all()
    for member in range(5):
        expected = jaxnlp.solve(workload.problem, x0[member], p[member])
        np.testing.assert_allclose(found.x[member], expected.x, atol=1e-6)


def test_a_free_final_time_and_an_energy_budget_and_their_derivatives():
    """Rest to rest over a distance d with ∫u² ≤ e takes T = (12 d² / e / (1 - N⁻²))^⅓."""
    stages = 60

    def dynamics(x, p):
        step = x["time"] / stages

        def stage(before, now):
            state, push = now
            rates = jnp.stack([(before[1] + state[1]) / 2, push])
            return state, state - before - step * rates

        last, defects = lax.scan(stage, jnp.zeros(2), (x["states"], x["push"]))
        return defects, last - jnp.array([p[0], 0])

    problem = jaxnlp.Problem(
        lambda x, p: x["time"],
        eq=dynamics,
        ineq=lambda x, p: p[1] - x["time"] * jnp.mean(x["push"] ** 2),
        lower={"time": 0.1, "states": -np.inf, "push": -np.inf},
    )
    x0 = {"time": 1.0, "states": jnp.full((stages, 2), 0.5), "push": jnp.zeros(stages)}
    found = lambda p: jaxnlp.solve(problem, x0, p, solver=SPARSE).x["time"]
    expected = lambda p: (12 * p[0] ** 2 / p[1] / (1 - stages**-2)) ** (1 / 3)

    def orders(function, p):
        return jax.jvp(jax.value_and_grad(function), (p,), (jnp.array([1.0, 0.5]),))

    p = jnp.array([1.0, 2.0])
    results = jax.jit(lambda p: (orders(found, p), orders(expected, p)))(p)
    for a, b in zip(*map(jax.tree.leaves, results), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_a_dense_row_that_cures_a_singular_band(dtype, tolerance):
    """A chain with free ends may slide, but for the constraint on its mean."""
    load = np.cos(np.linspace(0, np.pi, 50)).astype(dtype) / 50
    problem = jaxnlp.Problem(
        lambda x: jnp.sum(jnp.diff(x) ** 2) / 2 - load @ x, eq=lambda x: jnp.mean(x) - 1
    )
    solution = jaxnlp.solve(problem, np.zeros(50, dtype), solver=SPARSE)
    shape = np.append(0, np.cumsum(-np.cumsum(load)[:-1]))
    assert solution.success and solution.x.dtype == dtype
    np.testing.assert_allclose(solution.x, shape - shape.mean() + 1, atol=tolerance)


def test_couplings_that_the_start_and_the_first_args_do_not_show():
    def objective(x, stiffness):
        return jnp.sum((x - target) ** 2) + stiffness * jnp.sum(jnp.maximum(x[:-1] - x[1:], 0) ** 2)

    target = np.kron(10 * np.arange(15), [1, 1]) + np.tile([1.0, -1.0], 15)
    for stiffness in (0.0, 1e3):
        solution = jaxnlp.solve(
            jaxnlp.Problem(objective), np.arange(30.0), stiffness, solver=SPARSE
        )
        expected = target - np.tile([1, -1], 15) * 2 * stiffness / (1 + 2 * stiffness)
        assert solution.success and solution.stats.iterations <= 10
        np.testing.assert_allclose(solution.x, expected, atol=1e-7)


def test_an_obstacle_problem_on_a_grid_meets_its_optimality_conditions():
    def energy(u):
        u = jnp.pad(u, 1)
        return (jnp.sum(jnp.diff(u, axis=0) ** 2) + jnp.sum(jnp.diff(u, axis=1) ** 2)) / 2

    line = np.linspace(-1, 1, 24)
    obstacle = 0.5 - 2 * (line[:, None] ** 2 + line[None, :] ** 2)
    solution = jaxnlp.solve(
        jaxnlp.Problem(energy, lower=obstacle), np.ones((24, 24)), solver=SPARSE
    )
    u = np.pad(solution.x, 1)
    force = 4 * u[1:-1, 1:-1] - u[2:, 1:-1] - u[:-2, 1:-1] - u[1:-1, 2:] - u[1:-1, :-2]
    assert solution.success
    np.testing.assert_allclose(np.minimum(force, solution.x - obstacle), 0, atol=1e-5)


def coupled(x):
    return (jnp.sum(x) - x.size - 1) ** 2 + x @ x


def test_a_problem_with_no_structure_is_solved_densely_and_says_so():
    with pytest.warns(UserWarning, match="no structure.*Dense matrices are used"):
        solution = jaxnlp.solve(jaxnlp.Problem(coupled), np.zeros(200), solver=SPARSE)
    np.testing.assert_allclose(solution.x, 1, atol=1e-7)


def test_a_large_problem_with_no_structure_is_refused():
    with pytest.raises(ValueError, match="no structure.*size limit.*variable and an equality"):
        jaxnlp.solve(jaxnlp.Problem(coupled), np.zeros(100_000), solver=SPARSE)


def test_the_program_does_not_grow_with_the_stages_and_lowers_for_accelerators():
    def lowered(stages):
        workload = steer(stages)
        x0, p = (rows[0] for rows in workload.sample(1, np.float32))
        solve = jax.jit(lambda x0, p: jaxnlp.solve(workload.problem, x0, p, solver=SPARSE).x)
        return jax.export.export(solve, platforms=["cuda", "tpu"])(x0, p).mlir_module()

    with jax.enable_x64(False):
        short, long = lowered(20), lowered(2000)
    assert long.count("\n") <= 1.02 * short.count("\n")
    assert "callback" not in long and "xf64>" not in long and "10000x10000x" not in long
