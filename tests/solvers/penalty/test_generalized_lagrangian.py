"""Cheung's generalised Lagrangian. The plane problems share one compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp import GeneralizedLagrangian, Status, problems
from jaxnlp.solvers.penalty.generalized_lagrangian.schedule import Schedule
from jaxnlp.solvers.penalty.generalized_lagrangian.surface import Surface


def case(objective, eq=lambda x, y: 0 * x, ineq=lambda x, y: 1 + 0 * x):
    return objective, eq, ineq


def distance(x, y):
    return (x - 3) ** 2 + (y - 1) ** 2


CASES = {
    "half_plane": case(distance, ineq=lambda x, y: 2 - x - y),
    "diamond": case(distance, ineq=lambda x, y: 1 - abs(x) - abs(y)),
    "circle": case(lambda x, y: x + y, eq=lambda x, y: x**2 + y**2 - 2),
    "kink": case(lambda x, y: jnp.hypot(x - 1, y + 2) + abs(x) / 2, ineq=lambda x, y: 4 - x - y),
    "outruns_any_penalty": case(lambda x, y: y**2 - jnp.exp(x), ineq=lambda x, y: 5 - x),
    "disc_misses_line": case(distance, lambda x, y: x + 2 * y - 4, lambda x, y: 1 - x**2 - y**2),
    "cone": case(lambda x, y: y - 3 * x, ineq=lambda x, y: y - jnp.hypot(1, x)),
}


def part(index):
    branches = [functions[index] for functions in CASES.values()]
    return lambda v, p: p["scales"][index] * jax.lax.switch(p["which"], branches, *v)


PLANE = jaxnlp.Problem(part(0), eq=part(1), ineq=part(2))


def solve(name, scales=(1, 1, 1)):
    args = {"which": list(CASES).index(name), "scales": np.array(scales, float)}
    return jaxnlp.solve(PLANE, np.array([0.0, 0.5]), args, solver=GeneralizedLagrangian())


@pytest.mark.parametrize("exponent", [2, 3])
def test_surface_is_the_papers_and_the_update_is_its_slope(exponent):
    v, u = np.array([-0.5, 0, 0.5, 0.5, 0, 0.5]), np.array([2.0, 2, 2, 0, 0, -2])
    surface = Surface(u, np.full(6, 3.0), np.arange(6) == 5, exponent, 4.0)
    gradient = jax.grad(lambda v: surface.phi(v).sum())
    phi, slope, derivative = jax.jit(lambda v: (surface.phi(v), surface.slope(v), gradient(v)))(v)
    outside = -1 - 3 * 0.5**exponent
    np.testing.assert_allclose(phi, [outside, 0, 2 / 8, 0, 0, outside])
    np.testing.assert_allclose(slope, derivative)
    np.testing.assert_allclose(slope[1:5], [2, 2**3 / 8**2, 0, 0])


def test_penalty_follows_the_papers_curve_while_the_error_falls():
    advance = jax.jit(lambda schedule, error: (schedule.growth, schedule.advanced(error, False)))
    schedule, growth = Schedule.first(np.dtype(float)), []
    for step in range(13):
        factor, schedule = advance(schedule, 0.1**step)
        growth.append(factor)
    assert growth == [1, 9.125, 14, 17.375, 20, 110, 164, 200, 850, 1250, 1500, 1580, 1660]


@pytest.mark.parametrize(
    ("name", "x", "eq", "ineq"),
    [
        ("half_plane", [2, 0], 0, 2),
        ("diamond", [1, 0], 0, 4),
        ("circle", [-1, -1], -0.5, 0),
        ("kink", [1, -2], 0, 0),
        ("outruns_any_penalty", [5, 0], 0, np.exp(5)),
    ],
)
def test_points_and_multipliers_match_closed_forms(name, x, eq, ineq):
    solution = solve(name)
    assert solution.success
    np.testing.assert_allclose(solution.x, x, atol=1e-6)
    np.testing.assert_allclose(solution.multipliers[:2], [eq, ineq], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(("objective", "row"), [(1e-10, 1), (1e10, 1), (1, 1e-8), (1, 1e6)])
def test_scale_does_not_change_the_answer(objective, row):
    solution = solve("half_plane", (objective, 1, row))
    assert solution.success
    np.testing.assert_allclose(solution.x, [2, 0], atol=1e-6)
    assert solution.multipliers.ineq == pytest.approx(2 * objective / row, rel=1e-4)


def test_endings():
    infeasible = solve("disc_misses_line")
    assert infeasible.status == Status.INFEASIBLE and infeasible.residuals.feasibility > 0.5
    assert solve("cone").status == Status.UNBOUNDED
    assert solve("half_plane", (1, 1, np.nan)).status == Status.NOT_FINITE


@pytest.mark.exhaustive
def test_cp15_with_the_papers_weights_is_feasible_and_beats_his_table():
    entry = problems.get("cheung_cp15")
    solution = jaxnlp.solve(entry.problem, entry.x0, solver=GeneralizedLagrangian(**entry.settings))
    assert solution.success and solution.residuals.feasibility <= 1e-9
    assert solution.value == pytest.approx(entry.optimum, rel=1e-9)
    assert solution.stats.evaluations < entry.paper_evaluations["grid_multiplier"]


def test_without_safeguards_the_iterates_are_the_papers():
    """Minimising x² + t (1 - x)² - u (x - 1) gives x = (u + 2t) / (2 + 2t)."""
    problem = jaxnlp.Problem(lambda x: x @ x, ineq=lambda x: x - 1)
    solver = GeneralizedLagrangian(
        inner=jaxnlp.Newton(), initial_penalty=1e-3, weights=[1, 5], safeguards=False
    )
    solution = jaxnlp.solve(problem, np.zeros(2), solver=solver, history=True)
    # So low a t₀ reaches the linear section, where the safeguards would raise t tenfold.
    curve = [1, 9.125, 14, 17.375, 20, 110, 164, 200, 850, 1250, 1500, 1580, 1660, 1740]
    u = np.zeros(2)
    for iteration, growth in enumerate(curve, start=1):
        t = 1e-3 * growth * np.array([1, 5])
        x = (u + 2 * t) / (2 + 2 * t)
        np.testing.assert_allclose(solution.history.x[iteration], x, atol=1e-8)
        u -= 2 * t * (x - 1)
    assert solution.success and solution.residuals.stationarity <= 1e-7
    np.testing.assert_allclose(solution.multipliers.ineq, 2, atol=1e-6)


@pytest.mark.exhaustive
def test_host_functions_solve_cp11_from_both_starts():
    """A callback has no derivative, so any attempt to take one would raise."""

    def pieces(points):
        x, y = np.moveaxis(np.asarray(points), -1, 0)
        middle = ((x - 3) ** 2 - 9) * y**3 / (27 * 3**0.5)
        right = (x - 2) ** 3 / 3 + y - 11 / 3
        objective = np.select([x < 2, x < 4], [y + 1e-5 * (y - x) ** 2 - 1, middle], right)
        return np.stack([objective, x / 3**0.5 - y, 6 - x - 3**0.5 * y], axis=-1)

    result = jax.ShapeDtypeStruct((3,), float)
    host = lambda x: jax.pure_callback(pieces, result, x, vmap_method="expand_dims")
    problem = jaxnlp.Problem(
        lambda x: host(x)[0], ineq=lambda x: host(x)[1:], lower=0.0, upper=np.array([6, np.inf])
    )
    for x0, x, multipliers in [([5, 0.5], [4, 0], [0, 0]), ([3, 2], [3, 3**0.5], [0.866025, 0.5])]:
        solution = jaxnlp.solve(problem, np.array(x0, float), solver=GeneralizedLagrangian())
        assert solution.success and solution.value == pytest.approx(-1, abs=2e-9)
        np.testing.assert_allclose(solution.x, x, atol=1e-7)
        np.testing.assert_allclose(solution.multipliers.ineq, multipliers, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"exponent": 1},
        {"gamma": 0.5},
        {"initial_penalty": 0},
        {"weights": [1, -1]},
        {"contraction": 1},
        {"initial_step": 0.1, "inner": jaxnlp.NelderMead()},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        GeneralizedLagrangian(**options)


def test_weights_must_match_the_constraints():
    problem = jaxnlp.Problem(lambda x: x @ x, ineq=lambda x: x - 1)
    with pytest.raises(ValueError, match="`weights` has 3 entries, but the problem has 2"):
        jaxnlp.solve(problem, np.zeros(2), solver=GeneralizedLagrangian(weights=[1, 2, 3]))
