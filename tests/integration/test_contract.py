"""What every solver keeps. A solver that `jaxnlp` exports is tested here without being listed.

Each solver is compiled twice: `vmap` of `solve` in float64, and the gradient of `solve_batch` in
float32. The tests share those two runs.
"""

import re
from types import SimpleNamespace

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp import Status
from tests.support.compilations import counting_compilations
from tests.support.marks import quick_only

SOLVERS = [
    value
    for value in map(vars(jaxnlp).get, jaxnlp.__all__)
    if isinstance(value, type) and issubclass(value, jaxnlp.Solver) and value is not jaxnlp.Solver
]
# One of each way in which the driver treats a solver.
QUICK = [jaxnlp.InteriorPoint, jaxnlp.FletcherPowell, jaxnlp.GridSearch]
# Small populations keep the global searches quick; everything else runs as it comes.
OPTIONS = {
    "MultiStart": {"key": jax.random.key(0), "starts": 2},
    "GeneticSearch": {"key": jax.random.key(0), "population": 4, "generations": 3},
}
LOWER, UPPER = {"u": 0.0, "v": np.array([-1.0, 0.25])}, 3.0
TARGETS = np.array([2.0, np.nan, 2.5])


def problem_for(solver, watch=lambda x: 0):
    """v[1] ends on its bound, and u + v[0] <= 2 is active if the solver takes inequalities."""

    def objective(x, p):
        value = (x["u"] - p["target"]) ** 2 + (x["v"][0] - 1) ** 2 + (x["v"][1] + 1) ** 2
        return value + watch(x)

    def ineq(x, p):
        return {"budget": 2 - x["u"] - x["v"][0]}

    constrained = solver.traits().inequalities
    return jaxnlp.Problem(objective, ineq=ineq if constrained else None, lower=LOWER, upper=UPPER)


def exact(solver, target):
    """The solution's u, its v[0], and du / d target."""
    if solver.traits().inequalities:
        return (target + 1) / 2, (3 - target) / 2, 0.5
    return target, np.ones_like(target), 1.0


def start(dtype):
    # u starts outside its bounds.
    return {"u": jnp.asarray(-1, dtype), "v": jnp.asarray([0.5, 2], dtype)}


@pytest.fixture(scope="module", params=quick_only(SOLVERS, QUICK), ids=lambda kind: kind.__name__)
def solver(request):
    yield request.param(**OPTIONS.get(request.param.__name__, {}))
    jax.clear_caches()


@pytest.fixture(scope="module")
def double(solver):
    """Three members under vmap, outside jit, with every point that the objective saw."""
    seen = []

    def record(points):
        seen.extend(np.array(points).reshape(-1, 3))
        return np.zeros(points.shape[:-1], np.float32)

    def watch(x):
        """One call of the host takes all the points that a solver evaluates together."""
        point = jax.lax.stop_gradient(jnp.append(x["u"], x["v"]))
        zero = jax.ShapeDtypeStruct((), np.float32)
        return jax.pure_callback(record, zero, point, vmap_method="expand_dims")

    problem = problem_for(solver, watch)
    solve = jax.vmap(lambda t: jaxnlp.solve(problem, start(float), {"target": t}, solver=solver))
    solution = jax.block_until_ready(solve(jnp.asarray(TARGETS)))
    return SimpleNamespace(solve=solve, solution=solution, seen=np.array(seen))


@pytest.fixture(scope="module")
def single(solver):
    """A jitted gradient through a batch with fewer lanes than members, as without 64-bit mode."""
    problem = problem_for(solver)

    def total(targets):
        batch = jaxnlp.solve_batch(
            problem,
            start("float32"),
            {"target": targets},
            solver=solver,
            in_axes=(None, 0),
            lanes=2,
        )
        return jnp.sum(jnp.where(batch.success, batch.x["u"], 0)), batch

    with jax.enable_x64(False):
        function, targets = jax.jit(jax.grad(total, has_aux=True)), TARGETS.astype("float32")
        gradient, solution = jax.device_get(function(targets))
        exported = jax.export.export(
            jax.jit(lambda t: jax.tree.leaves(function(t))), platforms=["cuda", "tpu"]
        )(targets)
    return SimpleNamespace(gradient=gradient, solution=solution, text=exported.mlir_module())


def assert_solved(solver, solution, tolerance):
    u, v, _ = exact(solver, TARGETS[::2])
    assert list(solution.status) == [Status.CONVERGED, Status.NOT_FINITE, Status.CONVERGED]
    np.testing.assert_allclose(solution.x["u"][::2], u, atol=tolerance)
    np.testing.assert_allclose(solution.x["v"][::2, 0], v, atol=tolerance)
    np.testing.assert_allclose(solution.x["v"][::2, 1], 0.25, atol=tolerance)


def test_vmap_solves_a_pytree_and_keeps_nan_in_its_own_member(solver, double):
    assert_solved(solver, double.solution, 1e-3)


def test_multipliers_are_shaped_like_their_owners_and_signed_alike(solver, double):
    multipliers = double.solution.multipliers
    chex.assert_trees_all_equal_shapes(multipliers.lower, multipliers.upper, double.solution.x)
    chex.assert_trees_all_equal_structs(multipliers.lower, start(float))
    if solver.traits().inequalities:
        np.testing.assert_allclose(multipliers.ineq["budget"][::2], TARGETS[::2] - 1, atol=2e-2)
    if not solver.traits().own_test:
        np.testing.assert_allclose(multipliers.lower["v"][::2], [[0, 2.5]] * 2, atol=1e-5)


def test_no_evaluation_crosses_a_bound(double):
    points = double.seen[~np.isnan(double.seen).any(axis=1)]
    assert len(points) > 2
    assert (points >= [LOWER["u"], *LOWER["v"]]).all() and (points <= UPPER).all()


def test_new_values_compile_nothing(double):
    targets = jnp.asarray(TARGETS + 0.1)
    with counting_compilations() as compiled:
        again = double.solve(targets)
    assert not compiled
    assert again.x["u"][0] > double.solution.x["u"][0] + 0.04


@pytest.mark.exhaustive
def test_a_float32_batch_is_solved_in_float32(solver, single):
    assert_solved(solver, single.solution, 2e-2)
    floats = [leaf for leaf in jax.tree.leaves(single.solution) if leaf.dtype.kind == "f"]
    chex.assert_type(floats, jnp.float32)


def test_the_gradient_is_exact_and_zero_for_the_failed_member(solver, single):
    slope = exact(solver, TARGETS)[2]
    np.testing.assert_allclose(single.gradient, [slope, 0, slope], atol=1e-3)


def test_it_lowers_for_accelerators_in_full_float32(single):
    assert "f64" not in re.sub(r"loc\(.*|\"0x\w+\"", "", single.text)
    assert not re.search(r"custom_call @\w*(callback|lapack)", single.text)
    products = re.findall(r"stablehlo\.dot_general.*", single.text)
    assert all("precision = [HIGHEST, HIGHEST]" in product for product in products)


@pytest.mark.exhaustive
def test_a_plain_call_is_solved_watched_and_stopped(solver):
    problem, seen = problem_for(solver), []
    solve = lambda **how: jaxnlp.solve(problem, start(float), {"target": 2.0}, solver=solver, **how)
    found = solve(time_limit=600)
    assert found.success and found.x["u"] == pytest.approx(exact(solver, 2.0)[0], abs=1e-3)
    cut = solve(time_limit=0, callback=seen.append)
    assert cut.status in (Status.TIME_LIMIT, Status.CONVERGED) and seen[0].iteration == 0
    assert cut.success or cut.stats.evaluations < found.stats.evaluations
