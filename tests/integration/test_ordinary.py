"""Easy problems as real data states them: far from the origin, in odd units, or nearly solved."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from benchmarks.ordinary import FAMILIES
from benchmarks.ordinary.__main__ import losses
from benchmarks.ordinary.disguises import Result, trials
from jaxnlp import Problem, solve, solve_batch
from tests.support.marks import quick_only

NET = [("limited_weights", "float32"), ("decay", "float64")]
MORE = [("braking", "float64"), ("timetable", "float32"), ("stirred_tank", "float32")]


@pytest.mark.optimised
@pytest.mark.parametrize(("family", "dtype"), quick_only(NET + MORE, [("timetable", "float32")]))
def test_every_disguise_is_solved_and_a_warm_start_is_quicker(family, dtype):
    results = {found.disguise: found for found in trials(FAMILIES[family](), 0, 8, (dtype,))}
    assert {name: set(found.verdicts) for name, found in results.items()} == dict.fromkeys(
        results, {"right"}
    )
    cold = np.mean(results["plain"].iterations)
    for name, found in results.items():
        if name.startswith(("own answer", "neighbour")):
            assert np.mean(found.iterations) < cold, name


def test_a_barrier_does_not_carry_a_fit_out_to_a_plateau():
    family, random = FAMILIES["enzyme_kinetics"](), np.random.default_rng(0)
    members = [family.draw(random) for _ in range(53)]
    problem = Problem(family.objective, lower=0)
    for k in (12, 49, 52):
        start, truth = family.solutions(members[k - 1 : k + 1])
        found = solve(problem, np.float32(start), np.float32(members[k]))
        assert found.success
        assert_allclose(found.x, truth, rtol=1e-2)


def test_what_an_earlier_release_solved_is_listed():
    results = lambda *verdicts: {"mean": [Result("float32", "units", list(verdicts), [1] * 3)]}
    (row,) = losses(results("right", "wrong", "failed"), results("right", "right", "failed"))
    assert row["Members"] == "1 (wrong)"


def one_by_one(problem, starts, args):
    """Solves share the method's compiled program with other tests, as a batch would not."""
    found = [solve(problem, x0, p) for x0, p in zip(starts, args, strict=True)]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *found)


def test_the_mean_of_temperatures_in_float32():
    readings = np.random.default_rng(0).normal(300, 1, (100, 5)).astype("float32")
    problem = Problem(lambda x, y: jnp.mean((x - y) ** 2))
    found = one_by_one(problem, np.zeros(100, "float32"), readings)
    assert found.success.all()
    assert_allclose(found.x, readings.mean(axis=1, dtype=float), rtol=3e-7)


@pytest.mark.exhaustive
def test_no_step_to_a_huge_value_passes_for_rounding():
    costs = np.geomspace(1e2, 1e8, 200)[:, None] * [1, 0.5, 2]
    found = one_by_one(Problem(lambda x, c: jnp.sum(jnp.exp(x) - c * x)), 0 * costs, costs)
    assert found.success.all()
    assert_allclose(found.x, np.log(costs), atol=1e-7)


@pytest.mark.exhaustive
def test_a_poisson_regression_in_float32_reaches_newtons_answer():
    random = np.random.default_rng(0)
    design = np.c_[np.ones(120), random.uniform(-1, 1, (120, 2))].astype("float32")
    counts = random.poisson(np.exp(design @ [4, 0.5, -0.3]), (10, 120)).astype("float32")
    problem = Problem(lambda b, y: jnp.sum(jnp.exp(design @ b) - y * (design @ b)))
    found = one_by_one(problem, np.zeros((10, 3), "float32"), counts)
    assert found.success.all()
    for x, y in zip(found.x, counts, strict=True):
        score = lambda b, y=y: design.T @ (np.exp(design @ b) - y)
        assert_allclose(x, optimize.fsolve(score, [4, 0, 0]), atol=1e-5)


@pytest.mark.exhaustive
def test_a_fit_in_map_coordinates_is_the_fit_about_the_origin():
    random, origin = np.random.default_rng(0), np.array([4.5e5, 5.4e6])
    angles = np.arange(6) + random.random((20, 6))
    posts = 100 * np.stack([np.cos(angles), np.sin(angles)], axis=2)
    ranges = np.linalg.norm(posts - [3, -4], axis=2) + random.normal(0, 0.5, (20, 6))
    problem = Problem.least_squares(lambda x, p: jnp.linalg.norm(p[0] - x, axis=1) - p[1])
    near, far = (
        one_by_one(problem, [at] * 20, list(zip(posts + at, ranges, strict=True)))
        for at in (0 * origin, origin)
    )
    assert near.success.all() and far.success.all()
    assert_allclose(far.x - origin, near.x, atol=1e-6)
    # The residuals cancel most of the ranges, so that f is noisier than its size suggests.
    assert one_by_one(problem, near.x, list(zip(posts, ranges, strict=True))).success.all()


@pytest.mark.exhaustive
def test_a_heavy_penalty_hides_no_other_term_in_float32():
    def states(u):
        speed = 1.8 + 0.2 * jnp.cumsum(u)
        return 1.5 + 0.2 * jnp.cumsum(jnp.append(1.8, speed[:-1])), speed

    def cost(x, weight):
        position, speed = states(x[:-1])
        return jnp.sum(position**2 + 0.1 * speed**2 + 0.01 * x[:-1] ** 2) + weight * x[-1]

    soft = lambda x, _: 1 + x[-1] + np.array([[1], [-1]], x.dtype) * states(x[:-1])[1]
    problem = Problem(cost, ineq=soft, lower=np.r_[[-2] * 20, 0], upper=np.r_[[2] * 20, np.inf])
    exact = solve(problem, np.zeros(21), 1e3)
    with jax.enable_x64(False):
        found = jax.device_get(solve(problem, np.zeros(21, "float32"), 1e6))
    assert exact.success
    assert not found.success or np.abs(found.x - exact.x).max() < 1e-2


@pytest.mark.exhaustive
def test_a_likelihood_far_from_the_origin_is_not_solved_on_its_plateau():
    def loss(x, times):
        ages = (times - x[2]) / x[1]
        return -jnp.sum(jnp.log(x[0] / x[1]) + (x[0] - 1) * jnp.log(ages) - ages ** x[0])

    upper = lambda times: jnp.array([np.inf, np.inf, times.min() - 0.01])
    problem = Problem(loss, lower=[0, 0, -np.inf], upper=upper)
    for seed in range(10):
        times = (1e4 + 20 * np.random.default_rng(seed).weibull(2.5, 60)).astype("float32")
        found = solve(problem, np.array([1.5, 20, times.min() - 5], "float32"), times)
        shape, threshold, scale = stats.weibull_min.fit(times - 1e4, 2.5, loc=0, scale=20)
        assert found.success
        assert_allclose(found.x - np.array([0, 0, 1e4]), [shape, scale, threshold], atol=0.1)


@pytest.mark.exhaustive
def test_the_tip_of_a_squared_cone_is_no_false_success():
    feet = np.array([[x, y, -0.4] for x in (0.3, -0.3) for y in (0.2, -0.2)])
    wrench = np.hstack([np.vstack([np.eye(3), np.cross(np.eye(3), foot)]) for foot in feet])
    spreads = [0.2, 0.2, 0.1, 0.15, 0.2, 0.05]
    wanted = np.random.default_rng(0).normal([0, 0, 1, 0, 0, 0], spreads, (200, 6))
    cost = lambda f, w: jnp.sum((wrench @ f.ravel() - w) ** 2) + 0.01 * jnp.sum(f**2)
    cones = lambda f, _: (0.6 * f[:, 2]) ** 2 - f[:, 0] ** 2 - f[:, 1] ** 2
    problem = Problem(cost, ineq=cones, lower=np.array([-np.inf, -np.inf, 0]))
    found = solve_batch(problem, np.tile([0, 0, 0.25], (4, 1)), wanted, in_axes=(None, 0))

    f = np.zeros((200, 4, 3))  # by projected gradients
    for _ in range(6000):
        flat = f.reshape(200, 12)
        f = (flat - 0.2 * ((flat @ wrench.T - wanted) @ wrench + 0.01 * flat)).reshape(f.shape)
        side = np.linalg.norm(f[..., :2], axis=2, keepdims=True)
        height = np.maximum(f[..., 2:] + 0.6 * side, 0) / 1.36
        on_cone = np.concatenate([0.6 * height * f[..., :2] / side, height], axis=2)
        f = np.where(side <= 0.6 * f[..., 2:], f, on_cone)
    assert found.success.mean() > 0.5
    assert_allclose(found.x[found.success], f[np.asarray(found.success)], atol=1e-3)


@pytest.mark.exhaustive
def test_entries_that_are_all_but_zero_are_not_taken_for_sizes():
    """A plant is closed or opened, as in branch and bound, and the last answer is the start."""
    fixed, costs = np.array([3.0, 2, 6, 5]), np.array([1.0, 2, 4, 3])
    problem = Problem(
        lambda x, _: fixed @ x[0] + costs @ (x[1] + x[1] ** 2 / 20),
        eq=lambda x, _: x[1].sum() - 4,
        ineq=lambda x, _: 10 * x[0] - x[1],
        lower=0,
        upper=lambda open: jnp.stack([open, np.inf + open]),
    )
    parent = solve(problem, np.ones((2, 4)), np.ones(4))
    for tiny in (0, 1e-12, 1e-100):
        start = np.where(parent.x < 1e-6, tiny, parent.x)
        for multipliers in (None, parent.multipliers):
            child = solve(problem, start, np.array([0.0, 1, 1, 1]), multipliers=multipliers)
            assert child.success
            assert_allclose(child.x, [[0, 0.4, 0, 0], [0, 4, 0, 0]], atol=1e-7)
