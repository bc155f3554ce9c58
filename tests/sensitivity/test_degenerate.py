"""Derivatives where the active constraints are dependent, nearly so, or complementary."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks import planted
from tests.support.sensitivity import MOVE, SHIFT, SIZE, TARGET, MatrixFree, filled, jacobians

ROTATION = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
AXES = np.eye(SIZE)
ERRORS = {"float64": [0, 1e-9, 1e-4], "float32": [0, 1e-5, 1e-3]}


@pytest.fixture(params=["float64", "float32"])
def dtype(request):
    return request.param


@pytest.fixture(params=["plain", "rescaled"])
def at(request, dtype):
    decades = planted.DECADES[dtype] if request.param == "rescaled" else 0
    return functools.partial(jacobians, dtype, decades=decades)


def assert_right(found, block, dtype):
    """The derivative in the target leads with this block, and a move of the problem moves u."""
    tolerance = 1e-7 if dtype == "float64" else 1e-3
    assert_allclose(found[..., TARGET], [filled(AXES, block)] * 2, atol=tolerance)
    assert_allclose(found[..., MOVE], [AXES] * 2, atol=tolerance)


def plane(i, j):
    """The bend of the row uᵢ uⱼ."""
    return np.outer(AXES[i], AXES[j])


def round_row(kind, size):
    """The unit sphere or ball in the first variables, within the box that it touches."""
    return {kind: [(0, 1, [], -np.eye(size))], "lower": [-1] * size, "upper": [1] * size}


def pairs(count):
    return {
        "eq": [(0, 0, [], plane(2 * i, 2 * i + 1)) for i in range(count)],
        "lower": [0] * 2 * count,
    }


def norm_within(radius, centre):
    return {"ineq": [(0, 1)] * 6 + [(0, radius)], "centre": filled(np.zeros(SIZE), centre)}


# The constraints, the target, the start, and the diagonal of the derivative.
SOLVED = {
    "quaternion": (round_row("eq", 4), [2, 0, 0, 0], [0.5] * 4, [0, 0.5, 0.5, 0.5]),
    "sphere": (round_row("eq", 3), [0, 0, -4], [0.6, 0.1, -0.5], [0.25, 0.25, 0]),
    "disc": (round_row("ineq", 2), [2, 0], [0, 0], [0, 0.5]),
    "ball": (round_row("ineq", 5), [0, -5], [0.1] * 5, [0.2, 0, 0.2, 0.2, 0.2]),
    "complementary": (pairs(1), [2, 1], [1, 0.5], [1, 0]),
    "both zero": (pairs(1), [-1, -2], [1, 0.5], [0, 0]),
    "two pairs": (pairs(2), [-1, 3, 2, -1], [0.5, 1, 1, 0.5], [0, 1, 1, 0]),
    "norm": (norm_within(1, []), [0, 0], [0.3, 0.1], [1, 1]),
    "moved norm": (norm_within(3, [1, -2, 4]), [1, -2, 4], [0, -1, 3, 1], [1, 1, 1]),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", SOLVED)
def test_degenerate_answers_of_the_default_solver(dtype, name):
    constraints, target, start, diagonal = SOLVED[name]
    found = jacobians(dtype, start, **constraints, target=target, real=True)
    if (name, dtype) == ("sphere", "float32") and np.isnan(found).all():
        pytest.xfail("The answer is 3e-3 from the pole, and its multiplier cancels the curvature.")
    assert_right(found, np.diag(diagonal), dtype)
    if name == "both zero":
        assert_allclose(found[:, :2, :2], 0, atol=1e-7)


@pytest.mark.parametrize("y", [-1, -0.3, 0.9, 1])
def test_a_sphere_that_touches_a_plane_whatever_the_multipliers(at, dtype, y):
    """They range from the right ones to those that cancel all the curvature."""
    pole = ROTATION[0]
    for error in ERRORS[dtype]:
        rows = {"eq": [(y, -1, [], np.eye(3))], "ineq": [(2 + 2 * y, 1, -pole)]}
        found = at(pole + error * ROTATION[1], **rows, target=2 * pole)
        assert_right(found, (np.eye(3) - np.outer(pole, pole)) / 2, dtype)


@pytest.mark.parametrize("share", [0, 0.5, 1])
def test_several_discs_in_a_box_whichever_holds_the_multiplier(at, dtype, share):
    disc = lambda i, z: (share * z, 1, [], -plane(i, i) - plane(i + 1, i + 1))
    for error in ERRORS[dtype]:
        found = at(
            [1 - error**2, error, 0, -1, 0.5, 0],
            ineq=[disc(0, 1), disc(2, 3), disc(4, 0)],
            force=(1 - share) * np.array([-2, 0, 0, 6]),
            target=[2, 0, 0, -4, 0.5, 0],
            lower=[-1] * SIZE,
            upper=[1] * SIZE,
        )
        assert_right(found, np.diag([0, 0.5, 0.25, 0, 1, 1]), dtype)


@pytest.mark.parametrize("as_rows", [False, True])
@pytest.mark.parametrize("y", [-1, -10])
def test_complementarity(at, dtype, as_rows, y):
    target, u = np.array([2, 1, -1, -2, -1, 3]), np.array([2, 0, 0, 0, 0, 3])
    z = 2 * (u - target) - y * u.reshape(3, 2)[:, ::-1].ravel()
    rows = {"ineq": [(z[i], 0, AXES[i]) for i in range(SIZE)]}
    signs = rows if as_rows else {"lower": np.zeros(SIZE), "force": z}
    for error in [0, 1e-9, 1e-6]:
        products = [(y, 0, [], plane(i, i + 1)) for i in (0, 2, 4)]
        found = at(u + error, eq=products, target=target, **signs)
        assert_right(found, np.diag([1, 0, 0, 0, 0, 1]), dtype)


def test_a_vanishing_row_that_bears_the_whole_gradient(at, dtype):
    for error in [1e-6, 1e-9]:
        pair = [(2 / error, 0, [], plane(0, 1))]
        found = at([2 * error, error], eq=pair, lower=[0, 0], target=[-1, -2])
        assert_right(found, np.zeros((2, 2)), dtype)


@pytest.mark.parametrize("error", [0, 1e-9, 1e-6])
def test_an_inactive_row_adds_nothing_where_its_curvature_is_not_finite(at, dtype, error):
    ball = [(0, 1)] * 6 + [(1e-6, 1)]
    assert_right(at(error * ROTATION[0], ineq=ball, centre=np.zeros(SIZE)), AXES, dtype)


def test_rows_that_cross_at_a_shallow_angle_hold_or_give_nan(at, dtype):
    crossing = lambda angle: at([], eq=[(-2, 0, [1]), (0, 0, [1, angle])], target=[1])
    clear, doubtful = ([1e-2, 1e-6], [1e-8, 1e-9]) if dtype == "float64" else ([1e-2], [3e-4])
    for angle in clear:
        assert_right(crossing(angle), np.zeros((2, 2)), dtype)
    for angle in doubtful:
        assert not (np.abs(crossing(angle)[:, 1, 1]) > 1e-3).any()
    assert_right(crossing(0), np.diag([0, 1]), dtype)


def test_touching_rows_have_a_derivative_only_if_one_is_the_tighter_in_every_direction(at, dtype):
    def touching(*bends):
        return at([1], ineq=[(1, 1, [-1], -np.diag([0, *bend])) for bend in bends], target=[2])

    assert_right(touching([1, 2], [0.5, 1]), np.diag([0, 1 / 3, 1 / 5]), dtype)
    assert np.isnan(touching([1, 2], [2, 1])).all()


def test_a_parameter_that_parts_dependent_inequalities_has_no_derivative(at, dtype):
    found = at([1], ineq=[(4, 1, [-1])] * 2, target=[5])
    assert np.isnan(found[:, 0, SHIFT][:, 3:5]).all()
    assert_right(found, [[0]], dtype)


def test_a_minimum_with_no_curvature_has_no_derivative(at, dtype):
    """u₀ is quartic or flat, and the others follow their targets either way."""
    assert np.isnan(at([1e-2, 1], hessian=[[0]], quartic=[1], target=[0, 1])[:, 0]).all()
    flat = at([0.5, 1], hessian=[[0]], target=[0, 1])
    assert np.isnan(flat[:, 0]).all()
    assert_allclose(flat[:, 1:, TARGET], [AXES[1:]] * 2, atol=1e-3)


def at_planted(at, seed, error, curved=False):
    data = planted.plant(planted.Shape(SIZE, 2, 6, curved_eq=True), seed, 0)
    normals, levels, bends = data.ineq
    data = data._replace(ineq=(normals, levels, curved * bends))
    centre, (y, z, force) = data.solution, data.multipliers

    def rows(multipliers, kind):
        return [
            (weight, -level - bend @ centre**2 / 2, normal + bend * centre, -np.diag(bend) / 2)
            for weight, normal, level, bend in zip(multipliers, *kind, strict=True)
        ]

    noise = error * np.random.default_rng(seed).normal(size=SIZE)
    return at(
        np.clip(centre + noise, data.lower, data.upper),
        rows(y, data.eq),
        rows(z, data.ineq),
        force,
        **{name: getattr(data, name) for name in ("hessian", "lower", "upper")},
        target=centre,
        slope=data.gradient,
    )


def test_moving_a_planted_problem_moves_its_solution_however_degenerate(at, dtype):
    tolerance = 1e-7 if dtype == "float64" else 1e-3
    for seed in range(100):
        found = at_planted(at, seed, ERRORS[dtype][1])[..., MOVE]
        assert_allclose(found, [AXES] * 2, atol=tolerance, err_msg=seed)
        # Dependent rows of unlike curvature may leave the solution with no derivative.
        found = at_planted(at, seed, ERRORS[dtype][1], curved=True)[..., MOVE]
        assert not (np.abs(found - AXES) > tolerance).any()


@pytest.mark.exhaustive
def test_products_alone_give_the_same_derivatives():
    at = functools.partial(jacobians, "float64", decades=6)
    matrix_free = functools.partial(at, solver=MatrixFree())
    pole = ROTATION[0]
    found = matrix_free(pole, [(0, -1, [], np.eye(3))], [(2, 1, -pole)], target=2 * pole)
    assert_right(found, (np.eye(3) - np.outer(pole, pole)) / 2, "float64")
    for seed in range(20):
        assert_allclose(at_planted(matrix_free, seed, 1e-6)[..., MOVE], [AXES] * 2, atol=1e-6)
    assert np.isnan(matrix_free([0.5, 1], hessian=[[0]], target=[0, 1])[:, 0]).all()
