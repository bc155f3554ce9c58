"""Mifflin's method. Most cases are padded to one shape, so that they share a compilation."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxnlp
from jaxnlp import Problem, SemismoothBundle, Status, problems

ENTRIES = {entry.name: entry for entry in problems.find("mifflin")}
in_disc = lambda x: 1 - x @ x
AWKWARD = {
    "kink_at_optimum": (
        Problem(
            lambda x: jnp.sqrt((x[0] - 1) ** 2 + (x[1] + 2) ** 2) + jnp.abs(x[0]) / 2,
            ineq=lambda x: 4 - x[0] - x[1],
        ),
        [3, 0],
    ),
    "nan_outside": (Problem(lambda x: in_disc(x) ** 1.5 + 3 * x[0], ineq=in_disc), [2, 2]),
    "lure_outside": (
        Problem(lambda x: jnp.where(in_disc(x) < 0, -1e30, x[0]), ineq=in_disc),
        [2, 2],
    ),
    "nan_on_bound": (
        Problem(lambda x: x @ jnp.log(x), ineq=lambda x: 0.4 - x.sum(), lower=0),
        [1, 3],
    ),
    "unlike_rows": (
        Problem(
            lambda x: (x[0] - 3) ** 2 + (x[1] - 1) ** 2,
            ineq=lambda x: jnp.stack([1e-9 * (2 - x.sum()), 1e9 * (x[1] - 0.5)]),
        ),
        [5, 5],
    ),
    "tiny": (Problem(lambda x: 1e-10 * jnp.abs(x + np.array([1, -2])).sum(), lower=0), [4, 0]),
    "infeasible": (Problem(jnp.sum, ineq=lambda x: jnp.stack([in_disc(x), x[0] - 2])), [0, 1]),
    "unbounded": (Problem(lambda x: x[1] - 3 * x[0], ineq=lambda x: x[1] - jnp.abs(x[0])), [0, 2]),
    "nan_objective": (Problem(lambda x: np.nan * x[0], ineq=in_disc), [2, 2]),
    "no_interior": (Problem(lambda x: x @ x, ineq=lambda x: -jnp.abs(x.sum() - 1)), [1, 0]),
}
CASES = {name: (entry.problem, entry.x0) for name, entry in ENTRIES.items()} | AWKWARD
SIZE = max(len(x0) for _, x0 in CASES.values())


def switched(function_of):
    # Without the checkpoint, each branch would carry the residuals of all the others.
    branches = [
        jax.checkpoint(lambda x, problem=problem, n=np.size(x0): function_of(problem, x[:n]))
        for problem, x0 in CASES.values()
    ]
    return lambda x, p: lax.switch(p["index"], branches, x)


def two_rows(problem, x):
    return jnp.ones(2) if problem.ineq is None else jnp.broadcast_to(problem.ineq(x), 2)


FAMILY = Problem(
    switched(lambda problem, x: problem.objective(x)),
    ineq=switched(two_rows),
    lower=lambda p: p["lower"],
)


@cache
def solve(name, x0=None):
    problem, start = CASES[name]
    lower = np.full(SIZE, -np.inf if problem.lower is None else float(problem.lower))
    args = {"index": list(CASES).index(name), "lower": lower}
    x0 = np.pad(np.asarray(x0 or start, float), (0, SIZE - len(start)))
    return jax.device_get(jaxnlp.solve(FAMILY, x0, args, solver=SemismoothBundle(), history=True))


@pytest.mark.parametrize("name", ENTRIES)
def test_the_nonsmooth_set_is_solved_along_a_feasible_falling_path(name):
    found = solve(name)
    assert found.success
    assert found.value == pytest.approx(ENTRIES[name].optimum, abs=1e-6)
    count = found.stats.iterations + 1
    assert not found.history.residuals.feasibility[:count].any()
    assert np.diff(found.history.value[:count]).max() <= 1e-12


@pytest.mark.parametrize("name", problems.names("mifflin", "convex"))
def test_the_bound_holds_at_every_iterate_and_ends_small(name):
    entry, found = ENTRIES[name], solve(name)
    count = found.stats.iterations + 1
    path = jax.tree.map(lambda rows: rows[:count], found.history)
    distances = np.linalg.norm(path.x[:, : entry.x0.size] - entry.x_optimum, axis=1)
    bounds = path.residuals.stationarity * np.maximum(distances, 1)
    assert (path.value - entry.optimum <= bounds + 1e-11).all()
    assert SemismoothBundle.suboptimality(found, distance=distances[-1]) == bounds[-1] < 1e-6


def test_the_bound_from_strong_convexity_holds_when_the_run_is_cut_short():
    entry = ENTRIES["nonsmooth_ql"]  # |x|² plus a convex function
    solver = SemismoothBundle(deletion="II", max_iterations=8, exponent=1.5, bundle_size=6)
    found = jaxnlp.solve(entry.problem, entry.x0, solver=solver)
    assert found.status == Status.MAX_ITERATIONS
    bound = SemismoothBundle.suboptimality(found, strong_convexity=2)
    assert 0 < found.value - entry.optimum <= bound < np.inf
    with pytest.raises(ValueError, match="exactly one"):
        SemismoothBundle.suboptimality(found)


@pytest.mark.parametrize(
    ("name", "x0", "expected"),
    [
        ("kink_at_optimum", None, [1, -2]),
        ("kink_at_optimum", (1, -2), [1, -2]),
        ("kink_at_optimum", (9, 9), [1, -2]),
        ("nan_outside", None, [-1, 0]),
        ("lure_outside", None, [-1, 0]),
        ("nan_on_bound", None, [0.2, 0.2]),
        ("unlike_rows", None, [1.5, 0.5]),
        ("tiny", None, [0, 2]),
    ],
)
def test_awkward_problems_are_solved(name, x0, expected):
    found = solve(name, x0)
    assert found.success and found.stats.iterations < 200
    np.testing.assert_allclose(found.x[:2], expected, atol=1e-4)
    least = CASES[name][0].objective(np.array(expected, float))
    np.testing.assert_allclose(found.value, least, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "status"),
    [
        ("infeasible", Status.INFEASIBLE),
        ("unbounded", Status.UNBOUNDED),
        ("nan_objective", Status.NOT_FINITE),
        ("no_interior", Status.STALLED),
    ],
)
def test_a_failure_is_named_and_bounds_nothing(name, status):
    found = solve(name)
    assert found.status == status
    assert SemismoothBundle.suboptimality(found, distance=1) > 0.5


def test_the_derivative_is_nan_at_a_kink_and_right_at_a_smooth_solution():
    # The answer is (1, -2), the tip of the cone, unless the line x + y = p cuts that off.
    def distance(x, _):
        return jnp.sqrt((x[0] - 1) ** 2 + (x[1] + 2) ** 2) + jnp.abs(x[0]) / 2

    problem = Problem(distance, ineq=lambda x, p: p - x[0] - x[1])

    def first_coordinate(p):
        found = jaxnlp.solve(problem, jnp.array([3.0, 0]), p, solver=SemismoothBundle(deletion="I"))
        return found.x[0], found

    derivative = jax.jit(jax.grad(first_coordinate, has_aux=True))
    slope, found = derivative(4.0)
    assert found.success and found.value == pytest.approx(0.5, abs=1e-7)
    assert np.isnan(slope)

    # On the line, x = (1, -2) + (p + 1) (cos θ, sin θ) / (cos θ + sin θ), where cos θ - sin θ = ½.
    slope, found = derivative(-1.5)
    assert found.success
    assert slope == pytest.approx((1 + 7**-0.5) / 2, abs=1e-8)
    assert found.multipliers.ineq == pytest.approx((7**0.5 - 1) / 4, abs=1e-5)


def test_equalities_are_refused_with_the_name_of_a_solver_that_takes_them():
    with pytest.raises(ValueError, match="InteriorPoint|GeneralizedLagrangian"):
        jaxnlp.solve(Problem(jnp.sum, eq=in_disc), np.ones(2), solver=SemismoothBundle())


def test_a_bundle_too_small_for_the_problem_is_refused():
    with pytest.raises(ValueError, match="`bundle_size` must be at least n . 4 = 7"):
        jaxnlp.solve(Problem(jnp.sum), np.ones(3), solver=SemismoothBundle(bundle_size=6))


@pytest.mark.parametrize(
    "options", [{"deletion": "III"}, {"decrease_fraction": 0.5}, {"shrink": 0.1}, {"exponent": 0.5}]
)
def test_a_bad_option_is_named(options):
    with pytest.raises(ValueError, match=f"`{next(iter(options))}`"):
        SemismoothBundle(**options)
