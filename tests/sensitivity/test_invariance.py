"""An origin, a constant or a unit changes no derivative; and one that has no side is NaN."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import planted
from tests.support.sensitivity import MOVE, SHIFT, SIZE, TARGET, filled, jacobians

pytestmark = pytest.mark.exhaustive

AXES = np.eye(SIZE)
TOLERANCES = {"float64": 1e-6, "float32": 2e-3}
# The last inequality, 100 - |u - centre|, is switched off.
OFF = [(0, 1)] * 6 + [(0, np.inf)]


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(params=["plain", "disguised"])
def at(request, dtype):
    if request.param == "plain":
        return functools.partial(jacobians, dtype)
    far = 1e8 if dtype == "float64" else 100
    origin = far * np.array([1, 0, -1, 1, 0, 1])
    decades = planted.DECADES[dtype]
    return functools.partial(jacobians, dtype, decades=decades, origin=origin, constant=far**2)


@pytest.mark.parametrize("smoothing", [None, 1e-7])
def test_the_projection_on_a_disc_far_from_the_origin(smoothing):
    disc = {"ineq": [(1, 1, [], -np.eye(2)), *OFF[1:]], "origin": [1e8], "smoothing": smoothing}
    for angle in np.linspace(0, 2 * np.pi, 50):
        u = np.array([np.cos(angle), np.sin(angle)])
        found = jacobians("float64", u * (1 - 1e-8), **disc, target=2 * u)[..., TARGET]
        assert_allclose(found, [filled(AXES, (np.eye(2) - np.outer(u, u)) / 2)] * 2, atol=1e-6)


def test_a_limit_that_float32_can_tell_from_the_answer_is_inactive():
    rows = {"eq": [(-2, 0, [1, -1])], "ineq": [(0, 1, [-1])]}
    found = jacobians("float32", [0, 0], **rows, target=[1, -1], origin=[1e5, 1e5])
    assert_allclose(found[..., TARGET], [filled(AXES, np.full((2, 2), 0.5))] * 2, atol=1e-4)


def random_programme(seed, curvature, error):
    """An answer with four active rows and two active bounds, less one row for each curvature."""
    random = np.random.default_rng(seed)
    normals = np.linalg.qr(random.normal(size=(SIZE, SIZE)))[0] + AXES
    u, y = random.normal(size=SIZE), random.uniform(0.1, 2, SIZE)
    held = np.arange(2 + 2 * (np.max(curvature) > 1e-3), SIZE)
    gaps = np.where(np.isin(np.arange(SIZE), held), 0, random.choice([0.02, 1, 10], SIZE))
    rows = [(error / g if g else z, g - a @ u, a) for z, g, a in zip(y, gaps, normals, strict=True)]
    active, hessian = np.vstack([normals[held], AXES[:2]]), np.diag(curvature)
    matrix = np.block([[hessian, active.T], [active, np.zeros((len(active),) * 2)]])
    inverse = np.linalg.inv(matrix)[:SIZE]
    data = {
        "ineq": [*rows, (0, np.inf)],
        "force": y[:2],
        "lower": filled(np.full(SIZE, -1e20), u[:2]),
        "upper": np.full(SIZE, 1e20),
        "hessian": hessian,
        "target": u,
        "slope": np.append(y[held], y[:2]) @ active,
    }
    expected = np.hstack([inverse[:, :SIZE] @ hessian, -inverse[:, SIZE : SIZE + held.size]])
    columns = np.r_[TARGET, SHIFT.start + 3 + held]
    return u + error * random.uniform(size=SIZE), data, columns, expected


@pytest.mark.parametrize("curvature", [[0] * 6, [1e-6] * 6, [1] * 6, [0, 1, 1, 1e-7, 1, 0]])
def test_linear_and_quadratic_programmes(at, dtype, curvature):
    for seed in range(20):
        error = 1e-9 if dtype == "float64" else 1e-6
        u, data, columns, expected = random_programme(seed, curvature, error)
        if np.abs(expected).max() < 20:
            found = at(u, **data)[..., columns]
            assert_allclose(found, [expected] * 2, atol=5 * TOLERANCES[dtype], err_msg=seed)


@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize("gaps", [[0, 0], [1e-4, 1e-4], [0, 1e-4]])
def test_two_weakly_active_constraints_give_one_side_or_nan(at, dtype, as_rows, gaps):
    """The first target moves u₀ up and u₁ down: the sides are (1, 0) and (0, -1)."""
    rows = {"ineq": [(gaps[0], 0, AXES[0]), (0, 0, AXES[1])]}
    signs = rows if as_rows else {"lower": [0, 0], "force": gaps[:1]}
    found = at(gaps, **signs, mixing=[[1, 0], [-1, 1]])
    assert np.isnan(found[:, :2, 0]).all()
    # The second moves u₁ alone, the others neither, and a move of the problem both.
    close = functools.partial(np.allclose, atol=TOLERANCES[dtype])
    assert close(found[..., 1], 0) or close(found[..., 1], AXES[1])
    assert close(found[..., 2:SIZE], AXES[:, 2:]) and close(found[..., MOVE], AXES)


@pytest.mark.parametrize("error", [1e-2, 1e-3, 1e-4])
def test_a_quartic_valley_has_no_derivative_even_where_its_slope_is_lost(dtype, error):
    """(u₀ - u₁)² + u₀⁴, about an origin at which the rounding is that of 1."""
    valley = {"hessian": [[2, -2], [-2, 2]], "quartic": [1], "origin": [1, 1]}
    assert np.isnan(jacobians(dtype, [error, error], **valley)[:, :2, TARGET]).all()
