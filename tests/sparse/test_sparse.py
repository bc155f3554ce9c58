"""`InteriorPoint(sparse=True)`, from the problem to the answer and its derivatives."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnlp
from benchmarks.models.batches import steer

SPARSE = jaxnlp.InteriorPoint(sparse=True)
DENSE = jaxnlp.InteriorPoint(sparse=False)


@pytest.mark.exhaustive
def test_a_batch_of_steer_problems_has_the_dense_answers():
    workload = steer(10)
    x0, p = workload.sample(5, np.float64)
    found = jaxnlp.solve_batch(workload.problem, x0, p, solver=SPARSE, lanes=2)
    assert found.success.all()
    for member in range(5):
        expected = jaxnlp.solve(workload.problem, x0[member], p[member], solver=DENSE)
        np.testing.assert_allclose(found.x[member], expected.x, atol=1e-6)


@pytest.mark.exhaustive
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
    p = jnp.array([1.0, 2.0])
    results = jax.jit(lambda p: [jax.value_and_grad(time)(p) for time in (found, expected)])(p)
    for a, b in zip(*results, strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-6)


def test_couplings_that_the_start_and_the_first_args_do_not_show_in_float32():
    def objective(x, stiffness):
        return jnp.sum((x - target) ** 2) + stiffness * jnp.sum(jnp.maximum(x[:-1] - x[1:], 0) ** 2)

    signs = np.tile(np.float32([1, -1]), 15)
    target = np.repeat(10 * np.arange(15, dtype=np.float32), 2) + signs
    problem = jaxnlp.Problem(objective, eq=lambda x, _: jnp.mean(x - target) - 1)
    for stiffness in np.float32([0, 100]):
        solution = jaxnlp.solve(problem, np.arange(30, dtype=np.float32), stiffness, solver=SPARSE)
        expected = target + 1 - signs * 2 * stiffness / (1 + 2 * stiffness)
        assert solution.success and solution.stats.iterations <= 10
        assert solution.x.dtype == np.float32
        np.testing.assert_allclose(solution.x, expected, atol=1e-3)


def coupled(x):
    return (jnp.sum(x) - x.size - 1) ** 2 + x @ x


def test_a_problem_with_no_structure_is_solved_densely_and_says_so():
    with pytest.warns(UserWarning, match="no structure.*Dense matrices are used"):
        solution = jaxnlp.solve(jaxnlp.Problem(coupled), np.zeros(200), solver=SPARSE)
    np.testing.assert_allclose(solution.x, 1, atol=1e-7)


def test_a_large_problem_with_no_structure_is_refused():
    with pytest.raises(ValueError, match="no structure.*size limit.*variable and an equality"):
        solver = jaxnlp.InteriorPoint(sparse=True, hessian="exact")
        jaxnlp.solve(jaxnlp.Problem(coupled), np.zeros(100_000), solver=solver)


@pytest.mark.exhaustive
def test_the_gradient_of_a_long_batch_lowers_for_accelerators_with_nothing_dense():
    workload = steer(2000)

    def total(p, x0):
        return jnp.sum(jaxnlp.solve_batch(workload.problem, x0, p, solver=SPARSE).x)

    with jax.enable_x64(False):
        x0, p = workload.sample(3, np.float32)
        exported = jax.export.export(jax.jit(jax.grad(total)), platforms=["cuda", "tpu"])(p, x0)
    text = exported.mlir_module()
    shapes = set(re.findall(r"tensor<([\dx]+)x[fi]", text))
    # The rule solves five systems at once. A dense matrix would hold 10,000 numbers a variable.
    assert max(math.prod(map(int, shape.split("x"))) for shape in shapes) < 5 * 10 * x0.size
    assert "callback" not in text and "f64>" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general " in line)
