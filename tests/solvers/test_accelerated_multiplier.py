"""Betts's method and his minimiser. One family of functions lets most cases share a compile."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp import AcceleratedMultiplier, Multipliers, RankOne, Status, problems
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.linalg.rank_one import rank_one_update
from jaxnlp.solvers.accelerated_multiplier import basis, cycle
from jaxnlp.solvers.accelerated_multiplier.model import Penalty
from jaxnlp.solvers.accelerated_multiplier.scaling import Scaled

CURVES = {
    "log": jnp.log,
    "exp": jnp.exp,
    "power": lambda x: x**1.5,
    "cone": lambda x: (1 + x * x) ** 0.5,
}
TERMS = ("one", "x", "y", "xx", "xy", "yy", *CURVES)
UNSCALED = {"scale_variables": False, "scale_functions": False}


def combine(coefficients, v):
    """A quadratic plus curves in x. An unused curve is never taken outside its domain."""
    x, y = v
    used = jnp.atleast_2d(coefficients != 0).any(axis=0)[-len(CURVES) :]
    curves = [curve(at) for curve, at in zip(CURVES.values(), jnp.where(used, x, 1), strict=True)]
    return coefficients @ jnp.stack([jnp.ones_like(x), x, y, x * x, x * y, y * y, *curves])


FAMILY = jaxnlp.Problem(
    lambda v, p: combine(p["objective"], v),
    eq=lambda v, p: combine(p["eq"], v),
    ineq=lambda v, p: combine(p["ineq"], v),
    lower=lambda p: p["lower"],
    upper=lambda p: p["upper"],
)


def q(**coefficients):
    return [coefficients.get(term, 0) for term in TERMS]


def case(objective, x0, eq=(), ineq=(), lower=-np.inf, upper=np.inf):
    return x0, {
        "objective": objective,
        "eq": [*eq, *[q()] * (3 - len(eq))],
        "ineq": [*ineq, *[q(one=1)] * (3 - len(ineq))],
        "lower": np.broadcast_to(lower, 2),
        "upper": np.broadcast_to(upper, 2),
    }


def solve(stated, hessian="exact", multipliers=None):
    x0, args = stated
    args = {name: np.asarray(value, float) for name, value in args.items()}
    multipliers = multipliers or Multipliers(*(np.zeros(size) for size in (3, 3, 2, 2)))
    solver = AcceleratedMultiplier(hessian=hessian)
    x0 = np.asarray(x0, float)
    return jaxnlp.solve(FAMILY, x0, args, solver=solver, multipliers=multipliers)


def half_plane(scale):
    objective = q(one=10 * scale, x=-6 * scale, y=-2 * scale, xx=scale, yy=scale)
    return case(objective, [0, 0], ineq=[q(one=2, x=-1, y=-1)])


CIRCLE = q(one=-25, xx=1, yy=1)
LINE = q(one=-3, x=1, y=1)
BETTS_12_3 = case(
    q(xx=0.01, yy=1), [2, 2], ineq=[q(one=-25, xy=1), CIRCLE, q(one=-2, x=1)], lower=0, upper=50
)
LOGARITHM = q(x=1, log=-2, yy=1)
POWER = q(one=1, power=1, x=2, y=-2, yy=1)
SOLVABLE = {
    "trial outside the domain": (case(LOGARITHM, [30, 0]), [2, 0]),
    "bound is the domain": (case(POWER, [3, 0], lower=[0, -np.inf]), [0, 1]),
    "start outside the bounds": (case(POWER, [-1, 0], lower=[0, -np.inf]), [0, 1]),
    "all fixed": (case(q(xx=1, yy=1), [0, 0], lower=[1, 3], upper=[1, 3]), [1, 3]),
    "infinite limit": (case(q(x=-2, xx=1, yy=1), [0, 2], ineq=[q(one=np.inf, x=-1)]), [1, 0]),
    "betts_11_9": (
        case(q(one=1), [2, 1], eq=[CIRCLE, q(one=-9, xy=1)]),
        [(43**0.5 + 7**0.5) / 2, (43**0.5 - 7**0.5) / 2],
    ),
    "betts_11_12": (case(q(one=1, x=-2, xx=1), [-1.2, 1], eq=[q(y=10, xx=-10)]), [1, 1]),
    "betts_12_3": (BETTS_12_3, [250**0.5, 2.5**0.5]),
    "tiny objective": (half_plane(1e-10), [2, 0]),
    "huge objective": (half_plane(1e10), [2, 0]),
    "repeated equalities": (
        case(q(xx=1, yy=2), [0, 0], eq=[LINE, 2 * np.array(LINE), -np.array(LINE)]),
        [2, 1],
    ),
    "active bound": (
        case(q(x=-10, y=-2, xx=1, yy=1), [0, 0.5], ineq=[-np.array(LINE)], lower=[-np.inf, 0]),
        [3, 0],
    ),
    "fixed variable": (case(q(xx=1, yy=1), [0, 0], [LINE], lower=[-9, 2], upper=[9, 2]), [1, 2]),
    "linear objective": (case(q(x=1, y=4), [4, 4], ineq=[q(one=-9, xy=1)], lower=0), [6, 1.5]),
    "concave objective": (
        case(q(xx=-50, yy=1), [0.1, 1], ineq=[q(one=1, x=-1), q(one=1, x=1)]),
        [1, 0],
    ),
}
INFEASIBLE = {
    "betts_11_11": case(q(one=1), [5, 8], eq=[CIRCLE, q(one=-25, xy=1)]),
    "disc misses line": case(
        q(xx=1, y=1), [0, 0], eq=[q(one=-4, x=1, y=2)], ineq=[q(one=1, xx=-1, yy=-1)]
    ),
    "box misses line": case(q(xx=1, yy=1), [0, 1], eq=[LINE], lower=0, upper=1),
    "objective has no floor": case(q(x=-1), [0, 1], eq=[q(one=1, yy=1)]),
}
BOTH_HESSIANS = pytest.mark.parametrize("hessian", ["exact", "rank_one"])


@BOTH_HESSIANS
@pytest.mark.parametrize("name", SOLVABLE)
def test_reaches_the_closed_form(name, hessian):
    stated, answer = SOLVABLE[name]
    solution = solve(stated, hessian)
    assert solution.success
    np.testing.assert_allclose(solution.x, answer, atol=1e-6)
    assert solution.stats.evaluations <= 40


@BOTH_HESSIANS
@pytest.mark.parametrize("name", INFEASIBLE)
def test_inconsistent_constraints_are_infeasible(name, hessian):
    solution = solve(INFEASIBLE[name], hessian)
    assert solution.status == Status.INFEASIBLE
    assert solution.residuals.feasibility > 0.5


@BOTH_HESSIANS
def test_a_feasible_ray_is_unbounded(hessian):
    solution = solve(case(q(x=-3, y=1), [0, 2], ineq=[q(y=1, cone=-1)]), hessian)
    assert solution.status == Status.UNBOUNDED


@BOTH_HESSIANS
def test_a_start_outside_the_domain_ends_at_once(hessian):
    solution = solve(case(LOGARITHM, [-1, 0]), hessian)
    assert solution.status == Status.NOT_FINITE and solution.stats.evaluations == 1


@pytest.mark.parametrize("size", [1e14, 3e15, 7e16, 1e18])
def test_an_inequality_with_large_rounding_errors_is_met_from_inside(size):
    solution = solve(case(q(x=-1, y=-3), [1, 2], ineq=[-size * np.array(CIRCLE)]))
    assert solution.success
    np.testing.assert_allclose(solution.x, np.array([1, 3]) * 2.5**0.5, atol=1e-6)


def test_units_from_a_far_start_are_replaced():
    """The slope of the constraint falls by a factor of 1e26 on the way."""
    solution = solve(case(q(x=-1, y=1), [60, 0], ineq=[q(y=1, exp=-1)]))
    assert solution.success
    np.testing.assert_allclose(solution.x, [0, 1], atol=1e-6)


@pytest.mark.parametrize(
    ("stated", "value"),
    [
        (case(q(one=1), [2, 2], eq=[CIRCLE, q(one=-9, xy=1)]), 1),  # problem 11.10: a saddle of P
        (case(q(xx=1, yy=2), [0, 0], ineq=[CIRCLE]), 25),  # a maximum of P
        (case(q(xy=1), [0, 0], ineq=[-np.array(CIRCLE)]), -12.5),  # a saddle of f
    ],
)
def test_exact_hessians_leave_a_symmetric_start(stated, value):
    solution = solve(stated)
    assert solution.success
    assert solution.value == pytest.approx(value)


def test_multipliers_are_in_the_users_units_and_signs():
    assert solve(half_plane(1e10)).multipliers.ineq[0] == pytest.approx(2e10)
    multipliers = solve(SOLVABLE["active bound"][0]).multipliers
    np.testing.assert_allclose(multipliers.ineq, [4, 0, 0], atol=1e-7)
    np.testing.assert_allclose(multipliers.lower, [0, 2], atol=1e-7)


def test_a_warm_start_ignores_tiny_multipliers_on_slack_rows():
    cold = solve(BETTS_12_3)
    blurred = cold.multipliers._replace(ineq=cold.multipliers.ineq + 1e-9)
    warm = solve((1.01 * cold.x, BETTS_12_3[1]), multipliers=blurred)
    assert warm.success and warm.value == pytest.approx(5)
    assert warm.stats.evaluations <= 5 < cold.stats.evaluations


ROSEN_SUZUKI = problems.get("betts_12_23")  # inequalities 0 and 2 are active at its optimum
FLAT = FlatProblem(
    evaluate=lambda x: Values(
        ROSEN_SUZUKI.problem.objective(x), x[:0], ROSEN_SUZUKI.problem.ineq(x)
    ),
    lower=np.full(4, -20.0),
    upper=np.full(4, 20.0),
    tol=1e-12,
    num_ineq=3,
)
GUESSING = AcceleratedMultiplier(initial_basis=(0, 2), **UNSCALED)
step = jax.jit(lambda state: GUESSING.step(FLAT, state))
init = jax.jit(lambda x: GUESSING.init(FLAT, x, None))


@pytest.mark.exhaustive
def test_the_first_cycle_uses_the_initial_basis():
    state = step(init(ROSEN_SUZUKI.x0))  # where every inequality is slack
    assert state.cycle.phase == cycle.Phase.MINIMIZE
    assert state.cycle.basis.rows.tolist() == [True, False, True]


def test_the_extrapolation_converges_quadratically():
    """From a distance d, Step 5 lands within a multiple of d² of the solution."""

    def extrapolate(x):
        state = step(init(x))
        state = step(state._replace(search=state.search._replace(finished=jnp.asarray(True))))
        assert state.cycle.phase == cycle.Phase.EXTRAPOLATE
        return np.asarray(state.trial)

    points = [ROSEN_SUZUKI.x_optimum + 0.1 * np.array([1, -1, 0.5, 1])]
    for _ in range(3):
        points.append(extrapolate(points[-1]))
    errors = np.linalg.norm(np.array(points) - ROSEN_SUZUKI.x_optimum, axis=1)
    assert np.all(errors[1:] <= 2 * errors[:-1] ** 2)
    assert errors[-1] < 1e-7


def point_with(constraints, jacobian, gradient=(0, 0)):
    far = np.full(2, np.inf)
    parts = (np.zeros(2), -far, far, 0, constraints, gradient, jacobian)
    return Scaled(*(np.asarray(part, float) for part in parts))


def test_rules_1_to_3():
    # An equality, then every mix of (in the basis, has a multiplier, is violated).
    old, binding, violated = np.pad(np.indices((2, 2, 2)).reshape(3, 8), [(0, 0), (1, 0)]) > 0
    here = point_with(np.where(violated, -1, 1), np.zeros((9, 2)))
    estimate = basis.Estimate(1.0 * binding, np.zeros(2), 0)
    new = basis.apply_rules(here, np.arange(9) < 1, basis.Basis(old, None), estimate, 1e-5, 1e-5)
    assert new.rows.tolist() == [1, 0, 0, 0, 1, 0, 1, 1, 1]


def test_a_full_basis_holds_the_n_most_violated():
    here, is_eq = point_with([-1, -3, -2], [[1, 0], [0, 1], [1, 1]]), np.zeros(3, bool)
    wanted = basis.Basis(np.ones(3, bool), np.zeros(2, bool))
    admitted, full = jax.jit(lambda *given: basis.limit(given[0], is_eq, *given[1:]))(
        here, basis.by_violation(here, is_eq), wanted
    )
    assert admitted.rows.tolist() == [False, True, True] and full


next_weight = jax.jit(partial(cycle.next_weight, cycle.Rules(np.ones(1, bool), 1e-5, 10.0, 1e-8)))


@pytest.mark.parametrize(
    ("slope", "multiplier", "weight"),
    [(0, 0, 10), (3, 3, 90), (100, 0, 500)],
    ids=["r_b", "r_m", "r_e"],
)
def test_the_weight_is_the_largest_of_three(slope, multiplier, weight):
    here, rows = point_with([-0.1], [[1, 0]], [slope, 0]), np.ones(1, bool)
    last = cycle.Cycle.first(2, rows, np.zeros(1), 1.0)._replace(product=1.0)
    lagrangian = Penalty(1.0, np.array([multiplier], float), np.zeros(1), rows)
    assert next_weight(last, here, lagrangian) == pytest.approx(weight)


@pytest.mark.parametrize(
    "option",
    [
        {"hessian": "bfgs"},
        {"initial_penalty": 0},
        {"penalty_growth": 1},
        {"objective_scale": -1.0},
        {"resolution_tol": np.nan},
        {"scale_variables": "yes"},
        {"initial_basis": (-1,)},
        {"initial_basis": [True, False]},
        {"initial_basis": 2},
    ],
)
def test_a_bad_option_is_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        AcceleratedMultiplier(**option)


def test_an_initial_basis_beyond_the_inequalities_is_refused():
    entry = problems.get("betts_12_2")
    with pytest.raises(ValueError, match="initial_basis"):
        jaxnlp.solve(entry.problem, entry.x0, solver=AcceleratedMultiplier(initial_basis=[2]))


def test_rank_one_updates_recover_an_indefinite_matrix_in_n_steps():
    generator = np.random.default_rng(0)
    root, estimate, update = generator.normal(size=(4, 4)), np.eye(4), jax.jit(rank_one_update)
    for step in generator.normal(size=(4, 4)):
        estimate = update(estimate, step, (root + root.T) @ step)
    np.testing.assert_allclose(estimate, root + root.T, atol=1e-9)


UNCONSTRAINED = [problems.get(f"asaadi_u{number}") for number in range(1, 7)]
ANY_OF_THEM = jaxnlp.Problem(
    lambda x, p: jax.lax.switch(
        p["index"], [lambda x, e=e: e.problem.objective(x[: e.x0.size]) for e in UNCONSTRAINED], x
    ),
    upper=lambda p: p["upper"],
)


def minimize(index, upper=()):
    size = max(entry.x0.size for entry in UNCONSTRAINED)
    x0, limits = np.zeros(size), np.full(size, np.inf)
    x0[: UNCONSTRAINED[index].x0.size] = UNCONSTRAINED[index].x0
    limits[: len(upper)] = upper
    return jaxnlp.solve(ANY_OF_THEM, x0, {"index": index, "upper": limits}, solver=RankOne())


@pytest.mark.exhaustive
@pytest.mark.parametrize("index", range(6))
def test_rank_one_solves_the_unconstrained_problems(index):
    solution = minimize(index)
    assert solution.success
    assert solution.value == pytest.approx(UNCONSTRAINED[index].optimum, abs=1e-9)


def test_rank_one_stops_on_a_bound_across_rosenbrocks_valley():
    solution = minimize(0, upper=[0.5])
    assert solution.success
    np.testing.assert_allclose(solution.x[:2], [0.5, 0.25], atol=1e-8)
    np.testing.assert_allclose(solution.multipliers.upper[:2], [1, 0], atol=1e-6)
