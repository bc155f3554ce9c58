"""Whole solves. Each compilation is slow, so a few problems take their cases as `args`."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, linear_sum_assignment, milp

import jaxnlp
from jaxnlp import BranchAndBound, Status

INF, WHOLE = np.inf, np.array([True, True, True, False])
# Three integers and a continuous variable, one equality and three inequalities.
MIXED = jaxnlp.Problem(
    lambda x, p: p["cost"] @ x + p["weights"] @ (x - p["centre"]) ** 2 + p["waves"] @ jnp.cos(x),
    eq=lambda x, p: p["eq"] @ x - p["total"],
    ineq=lambda x, p: p["limits"] - p["rows"] @ x - p["round"] * (x @ x),
    lower=lambda p: p["lower"],
    upper=lambda p: p["upper"],
    integer=WHOLE,
)
LINEAR = jaxnlp.Problem(
    lambda x, p: p["cost"] @ x,
    eq=MIXED.eq,
    ineq=lambda x, p: p["limits"] - p["rows"] @ x,
    lower=MIXED.lower,
    upper=MIXED.upper,
    integer=WHOLE,
)


def data(**given):
    """By default nothing costs anything, and no row binds."""
    shapes = dict.fromkeys(["cost", "weights", "centre", "waves", "eq", "lower", "upper"], 4)
    shapes |= {"total": (), "rows": (3, 4), "limits": 3, "round": 3}
    given = {"limits": 1, "upper": 9} | given
    return {key: np.broadcast_to(given.get(key, 0), shape) * 1.0 for key, shape in shapes.items()}


def mixed(x0=0, **given):
    return jaxnlp.solve(MIXED, np.zeros(4) + x0, data(**given))


def test_linear_problems_match_scipy():
    for seed in range(20):
        random = np.random.default_rng(seed)
        cost, eq, rows = (random.normal(size=shape) for shape in (4, 4, (3, 4)))
        limits, total = 3 * random.normal(size=3) + 2, 3 * random.normal()
        found = mixed(cost=cost, eq=eq, total=total, rows=rows, limits=limits, lower=-9)
        stated = [LinearConstraint(eq, total, total), LinearConstraint(rows, ub=limits)]
        truth = milp(cost, constraints=stated, integrality=WHOLE, bounds=Bounds(-9, 9))
        assert found.status == (Status.CONVERGED if truth.success else Status.INFEASIBLE)
        if truth.success:
            np.testing.assert_array_equal(found.x[:3], np.round(truth.x[:3]))
            assert found.value == pytest.approx(truth.fun, abs=1e-5)
            assert 0 <= found.value - found.bound <= 1e-4 * abs(found.value)


def test_a_big_m_row_does_not_pass_on_a_tolerance():
    rows = np.array([[-1e9, 0, 0, 1], [0] * 4, [0] * 4])
    shared = {"weights": [0, 1, 1, 1], "centre": [0, 0, 0, 5], "upper": [1, 1, 1, INF]}
    on, off = (mixed(cost=[c, 0, 0, 0], rows=rows, limits=[0, 1, 1], **shared) for c in (7, 30))
    assert on.success and on.x[0] == 1 and on.value == pytest.approx(7)
    assert off.success and off.x[0] == 0 and off.x[3] <= 1e-7 and off.value == pytest.approx(25)
    # The row holds the flow, and no bound that the search put on it.
    assert off.multipliers.ineq[0] - off.multipliers.lower[3] == pytest.approx(10, rel=1e-4)
    assert not off.multipliers.upper.any() and not off.multipliers.lower[:3].any()


def test_integers_need_no_bounds():
    found = mixed(weights=1, centre=[1e6 + 0.4, -77.7, 0.2, 0.5], lower=-INF, upper=INF)
    assert found.success and found.x.tolist()[:3] == [1e6, -78, 0]


def test_a_value_of_zero_closes_the_tree():
    found = mixed(weights=1, centre=[3, 4, 5, 0.5], lower=-INF, upper=INF)
    assert found.success and found.x.tolist()[:3] == [3, 4, 5] and found.stats.iterations < 100


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_the_units_of_the_objective_do_not_matter(unit):
    centre, rows = np.array([2.6, 3.7, 4.55, 1]), np.ones((3, 4)) * WHOLE
    found = mixed(weights=unit, centre=centre, rows=rows, limits=11)
    assert found.success and found.x.tolist()[:3] == [3, 4, 4]


def test_a_curved_row_matches_enumeration():
    points = np.array(list(itertools.product(range(10), repeat=3)))
    cost = np.array([-1.3, -2.1, -0.8])
    values = np.where((points**2).sum(axis=1) <= 60.5, points @ cost, INF)
    found = mixed(cost=[*cost, 1], round=[1, 0, 0], limits=60.5)
    assert found.success and found.value == pytest.approx(values.min())


def test_a_nonconvex_root_is_solved_from_several_starts():
    """From the start, the relaxation ends in the wrong valley of each cosine."""
    found = mixed(x0=[3, 0, 0, 0], waves=[1, 0, 0, 0], cost=[-0.02, 1, 1, 1], upper=10)
    assert found.success and found.x[0] == 9


@pytest.mark.parametrize(
    "case",
    [
        {"eq": [2, 4, 0, 0], "total": 7},
        {"lower": [0.25, 0, 0, 0], "upper": [0.75, 1, 1, 1]},
        {"round": [1, 0, 0], "rows": np.diag([-1, 0, 0, 0])[:3], "limits": [-0.1, 1, 1]},
    ],
    ids=["parity", "bounds", "curved"],
)
def test_no_whole_point_is_infeasible(case):
    found = mixed(weights=1, **case)
    assert found.status == Status.INFEASIBLE and found.bound == INF
    assert found.residuals.feasibility >= 0.1


def test_an_objective_without_a_floor_is_unbounded():
    for cost in ([-1, 1, 1, 1], [1, 1, 1, -1]):
        found = mixed(cost=cost, upper=INF)
        assert found.status == Status.UNBOUNDED and found.bound == -INF


def test_nan_is_a_status():
    assert mixed(cost=np.nan).status == mixed(x0=np.nan).status == Status.NOT_FINITE


@pytest.mark.exhaustive
def test_the_derivative_holds_the_integers():
    def fitted(centre):
        found = jaxnlp.solve(MIXED, np.zeros(4), data(weights=1) | {"centre": centre})
        return found.x

    jacobian = jax.jacfwd(fitted)(np.array([1.3, 2.2, 0.1, 4.5]))
    np.testing.assert_allclose(jacobian, np.diag([0, 0, 0, 1]), atol=1e-6)


KNAPSACK = jaxnlp.Problem(
    lambda x, p: p[0] @ x["taken"],
    ineq=lambda x, p: p[1].sum() / 2 - p[1] @ x["taken"],
    lower=0,
    upper=1,
    integer=True,
    maximize=True,
)


def knapsack(seed, solver, **options):
    """A solution, and the best value by enumeration. Worth follows size, which makes it hard."""
    sizes = np.random.default_rng(seed).uniform(1, 5, 14)
    choices = np.array(list(itertools.product(range(2), repeat=14)))
    best = np.max(choices @ (sizes + 1), where=choices @ sizes <= sizes.sum() / 2, initial=0)
    start, args = {"taken": np.zeros(14, "float32")}, np.float32([sizes + 1, sizes])
    return jaxnlp.solve(KNAPSACK, start, args, solver=solver, **options), best


@pytest.mark.exhaustive
def test_a_node_limit_gives_the_incumbent_and_a_true_bound():
    found, best = knapsack(0, BranchAndBound(max_iterations=20), history=True)
    assert found.status == Status.MAX_ITERATIONS and found.stats.iterations == 20
    assert 0 < found.value <= best + 1e-4 <= found.bound < 1.1 * best
    assert set(found.x["taken"].tolist()) == {0, 1} and "gap" in repr(found)
    assert found.history.value[20] == found.value and not np.isnan(found.history.value).any()


@pytest.mark.exhaustive
def test_a_full_pool_keeps_the_bound_of_what_it_lets_go():
    statuses = set()
    for seed in range(5):
        found, best = knapsack(seed, BranchAndBound(pool=2, lanes=2))
        assert found.value <= best + 1e-4 and found.bound >= best - 1e-3
        assert not found.success or found.value >= best * (1 - 1e-4)
        statuses.add(int(found.status))
    assert Status.STALLED in statuses


@pytest.mark.exhaustive
def test_relaxations_that_all_fail_lose_no_node():
    solver = BranchAndBound(local=jaxnlp.InteriorPoint(max_iterations=1))
    found, best = knapsack(1, solver)
    assert found.bound >= best - 1e-3 and found.status in (Status.STALLED, Status.CONVERGED)
    assert not found.success or found.value >= best * (1 - 1e-4)


@pytest.mark.exhaustive
def test_parity_ends_a_search_without_bounds():
    found = jaxnlp.solve(LINEAR, np.zeros(4), data(eq=[2, 4, 0, 0], total=7, lower=-INF, upper=INF))
    assert found.status == Status.INFEASIBLE and found.stats.iterations == 0


@pytest.mark.exhaustive
def test_assignments_under_jit_and_vmap_match_scipy():
    problem = jaxnlp.Problem(
        lambda x, costs: jnp.sum(costs * x),
        eq=lambda x, costs: (x.sum(axis=0) - 1, x.sum(axis=1) - 1),
        lower=0,
        upper=1,
        integer=True,
    )
    costs = np.random.default_rng(0).integers(1, 20, (20, 7, 7)) * 1.0
    found = jax.jit(jax.vmap(functools.partial(jaxnlp.solve, problem, np.zeros((7, 7)))))(costs)
    assert found.success.all()
    np.testing.assert_array_equal(found.value, [c[linear_sum_assignment(c)].sum() for c in costs])


@pytest.mark.exhaustive
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 2e-3)])
def test_the_best_regressors_and_their_derivative_match_enumeration(dtype, tolerance):
    random = np.random.default_rng(0)
    table = (random.normal(size=(30, 8)) + random.normal(size=(30, 1))).astype(dtype)
    targets = (random.normal(size=(4, 8)) @ table.T + random.normal(size=(4, 30))).astype(dtype)
    problem = jaxnlp.Problem(
        lambda x, y: jnp.sum((table @ x["weights"] - y) ** 2),
        ineq=lambda x, y: (
            10 * x["used"] - x["weights"],
            10 * x["used"] + x["weights"],
            3 - x["used"].sum(),
        ),
        lower={"used": 0, "weights": None},
        upper={"used": 1, "weights": None},
        integer={"used": True, "weights": False},
    )
    start = {"used": np.zeros(8, dtype), "weights": np.zeros(8, dtype)}

    def total(targets):
        found = jaxnlp.solve_batch(problem, start, targets, in_axes=(None, 0), lanes=2)
        return found.x["weights"].sum(), found

    gradients, found = jax.grad(total, has_aux=True)(targets)
    assert found.success.all() and found.value.dtype == dtype
    subsets = list(map(list, itertools.combinations(range(8), 3)))
    for k, y in enumerate(targets):
        best = min(subsets, key=lambda s: np.linalg.lstsq(table[:, s], y)[1][0])
        inverse = np.linalg.pinv(table[:, best])
        assert np.flatnonzero(found.x["used"][k]).tolist() == best
        np.testing.assert_allclose(
            found.x["weights"][k][np.array(best)], inverse @ y, atol=tolerance
        )
        np.testing.assert_allclose(gradients[k], inverse.sum(axis=0), atol=tolerance)


@pytest.mark.exhaustive
def test_whole_points_need_no_derivative_and_may_be_undefined():
    """The root has an infinite slope at zero, and the logarithm no value at x[1] = 3."""
    problem = jaxnlp.Problem(
        lambda x: 5 * jnp.sqrt(x[0]) - x[1] - 0.01 * jnp.log(2.9 - x[1]),
        lower=0,
        upper=3,
        integer=True,
    )
    found = jaxnlp.solve(problem, np.ones(2))
    assert found.success and found.x.tolist() == [0, 2]


@pytest.mark.exhaustive
def test_the_local_solver_may_use_no_derivatives():
    problem = jaxnlp.Problem(
        lambda x: jnp.abs(x[0] - 2.6) + (x[1] - x[0] / 2) ** 2,
        lower=0,
        upper=9,
        integer=[True, False],
    )
    found = jaxnlp.solve(problem, [0.0, 0.0], solver=BranchAndBound(local=jaxnlp.GridSearch()))
    assert found.success and found.x[0] == 3 and found.x[1] == pytest.approx(1.5, abs=1e-3)


@pytest.mark.exhaustive
def test_the_default_call_solves_the_batch_plant():
    entry = jaxnlp.problems.get("cheung_batch")
    found = jaxnlp.solve(entry.problem, entry.x0)
    assert found.success and found.value == pytest.approx(285506.508, abs=0.01)


@pytest.mark.parametrize(
    "option", [{"gap": -1}, {"gap": 1}, {"pool": 0}, {"lanes": 1.5}, {"local": 1}]
)
def test_bad_options_are_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        BranchAndBound(**option)
