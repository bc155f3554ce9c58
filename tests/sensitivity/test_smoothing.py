"""The derivative of the barrier problem's minimiser, against closed forms and SciPy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jaxnlp import InteriorPoint, Problem, solve, solve_batch
from tests.support.sensitivity import MOVE, SIZE, TARGET, distance, jacobians

pytestmark = pytest.mark.exhaustive


def softened(p, weight):
    """The minimiser of (x - p)² - μ log x, and its first two derivatives."""
    root = np.sqrt(p**2 + 2 * weight)
    return (p + root) / 2, (1 + p / root) / 2, weight / root**3


@pytest.mark.parametrize(("dtype", "decades"), [("float64", 0), ("float64", 6), ("float32", 3)])
def test_bounds_and_rows_at_any_weight_in_any_units(dtype, decades):
    at = functools.partial(jacobians, dtype, decades=decades)
    tolerance = 1e-7 if dtype == "float64" else 2e-3
    p = np.array([-1, 0, 2, -3, 0.5, 1])
    u, z = p.clip(0), 2 * (-p).clip(0)
    rows = [(z[i], 0, np.eye(SIZE)[i]) for i in range(3, SIZE)]
    for weight in [1e-6, 1e-2, 1]:
        # The last row, 100 - |u - centre|, is switched off.
        far = [(0, 1)] * 3 + [(0, np.inf)]
        bounds = {"force": z[:3], "lower": np.zeros(3)}
        found = at(u, ineq=rows + far, **bounds, target=p, smoothing=weight)
        assert_allclose(found[..., TARGET], [np.diag(softened(p, weight)[1])] * 2, atol=tolerance)
        assert_allclose(found[..., MOVE], [np.eye(SIZE)] * 2, atol=tolerance)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_linear_objective_on_a_sphere_in_a_box(dtype):
    """Not convex, and far from the solution. The truth is from differences of SciPy's roots."""
    costs, weight = np.array([-3, -1, 0.5, 1, 0.2, 2]), 0.3

    def minimiser(costs, start):
        def conditions(both):
            u, y = both[:-1], both[-1]
            return np.append(costs - weight / u + weight / (0.9 - u) - 2 * y * u, u @ u - 1)

        return scipy.optimize.root(conditions, start, tol=1e-13).x

    centre = minimiser(costs, [0.75, 0.55, 0.2, 0.15, 0.25, 0.1, -0.5])
    moved = lambda h: np.array([minimiser(costs + h * e, centre)[:-1] for e in np.eye(SIZE)]).T
    expected = (moved(1e-5) - moved(-1e-5)) / 2e-5
    u = np.array([0.9, 0.19**0.5, 0, 0, 0, 0])
    y = costs[1] / (2 * u[1])
    # The target enters through a curvature too slight to move the minimiser.
    slight = 1e-6
    found = jacobians(
        dtype,
        u,
        eq=[(y, -1, [], np.eye(SIZE))],
        ineq=[(0, 1)] * 6 + [(0, np.inf)],
        force=costs - 2 * y * u,
        hessian=slight * np.eye(SIZE),
        slope=costs,
        lower=np.zeros(SIZE),
        upper=np.full(SIZE, 0.9),
        smoothing=weight,
    )
    assert_allclose(-found[..., TARGET] / slight, [expected] * 2, atol=1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_no_minimiser_gives_nan(dtype):
    unbounded = {"hessian": [[0]], "lower": [0], "ineq": [(0, 1)] * 6 + [(0, np.inf)]}
    no_interior = {"ineq": [(0, 0, [1]), (0, 0, [-1])]}
    for data in (unbounded, no_interior):
        assert np.isnan(jacobians(dtype, [], **data, smoothing=0.1)[:, 0, TARGET]).all()


def test_a_sparse_batch_keeps_its_solution_and_has_two_smoothed_derivatives():
    problem, solver = Problem(distance, lower=0), InteriorPoint(sparse=True)
    targets, weight = np.linspace(-1, 1, 24).reshape(2, 12), 0.1

    def parts(p):
        found = solve_batch(problem, jnp.ones_like(p), p, solver=solver, smoothing=weight)
        return found.x, found.value, found.multipliers.lower

    along = lambda function: lambda p: jax.jvp(function, (p,), (jnp.ones_like(p),))
    ((x, *_), first), (_, second) = jax.jit(along(along(parts)))(targets)
    soft, slope, bend = softened(targets, weight)
    assert_allclose(x, targets.clip(0), atol=1e-6)
    assert_allclose([first[0], second[0]], [slope, bend], atol=1e-7)
    assert_allclose(first[1], np.sum(2 * (soft - targets) * (slope - 1), axis=1), atol=1e-7)
    assert_allclose(first[2], -weight * slope / soft**2, atol=1e-7)


@pytest.mark.parametrize("smoothing", [0, -1.0, np.nan, np.inf, True, "0.1", np.ones(2)])
def test_a_weight_that_is_not_one_positive_number_is_refused(smoothing):
    with pytest.raises((TypeError, ValueError), match="`smoothing` must be"):
        solve(Problem(distance), 1.0, 2.0, smoothing=smoothing)
