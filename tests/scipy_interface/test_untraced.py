"""`minimize` with functions that JAX cannot trace."""

import math
import warnings

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import NonlinearConstraint, rosen, rosen_der, rosen_hess, rosen_hess_prod

from jaxnlp import minimize
from jaxnlp.scipy_interface.differences import differences
from jaxnlp.scipy_interface.untraced import Host
from tests.support.programs import compiled_names
from tests.support.scipy_problems import ANSWER, BOUNDS, OBJECTS, START, STILL

pytestmark = pytest.mark.filterwarnings("ignore:JAX cannot trace")


class Counted:
    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))  # which a tracer refuses
        return self.function(x, *args)


@pytest.mark.parametrize(
    "given",
    [
        {},
        {"jac": rosen_der},
        {"jac": rosen_der, "hess": rosen_hess},
        {"jac": rosen_der, "hessp": rosen_hess_prod},
        {"jac": rosen_der, "hess": "3-point"},
    ],
    ids=" ".join,
)
def test_the_derivatives_that_are_given_are_used(given):
    given = {name: Counted(f) if callable(f) else f for name, f in given.items()}
    result = minimize(fun := Counted(rosen), [-1.2, 1], **given)
    assert result.success and isinstance(result.x, np.ndarray)
    np.testing.assert_allclose(result.x, 1, atol=1e-4)
    np.testing.assert_allclose(result.hess_inv, np.linalg.inv(rosen_hess(result.x)), rtol=1e-3)
    assert result.nfev == len(fun.points)
    assert all(f.points for f in given.values() if callable(f))
    if given:
        assert result.njev == len(given["jac"].points) >= result.nfev - 1


def test_a_gradient_may_come_with_the_value_and_float64_needs_no_setting():
    fun = lambda x, shift: (rosen(x - shift), rosen_der(x - shift))
    with jax.enable_x64(False):
        result = minimize(fun, np.float32([0, 0]), (1e-3,), jac=True)
    assert result.success and result.x.dtype == np.float64
    np.testing.assert_allclose(result.x, 1.001, atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("exact", [False, True])
def test_constraints_hold_and_no_difference_crosses_a_bound(exact):
    given = {
        "jac": lambda x: scipy.sparse.csr_array([[2 * x[0], 1], [2 * x[0], -1]]),
        "hess": lambda x, v: np.diag([2 * v.sum(), 0]),
    }
    rows = Counted(lambda x: np.array([x[0] ** 2 + x[1], x[0] ** 2 - x[1]]))
    curved = NonlinearConstraint(rows, -np.inf, 1, **(given if exact else {}))
    result = minimize(
        fun := Counted(rosen), [0, -1], bounds=BOUNDS, constraints=[OBJECTS[0], curved]
    )
    assert result.success
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)
    points = np.array(fun.points + rows.points)
    assert (points >= BOUNDS.lb).all() and (points <= BOUNDS.ub).all()


def test_differences_are_exact_for_a_parabola_wherever_the_bounds_are():
    x, lower, upper = np.ones(5), np.array([0, 1, 0, 1, 1]), np.array([2, 2, 1, 1.001, 1])
    found = differences(lambda x: np.array([x @ x]), x, np.full(5, 0.1), lower, upper)
    np.testing.assert_allclose(found, [[2, 2, 2, 2, 0]], atol=1e-9)


def test_another_function_of_the_same_shape_compiles_nothing():
    minimize(rosen, START)
    with compiled_names() as names:
        result = minimize(lambda x: math.cosh(x[0] - 2) + math.cosh(x[1]), START)
    assert not names
    np.testing.assert_allclose(result.x, [2, 0], atol=1e-5)


@pytest.mark.parametrize("error", [ZeroDivisionError, KeyboardInterrupt])
def test_a_functions_error_reaches_the_caller(error):
    def fails_later(x):
        if len(fun.points) == 12:
            raise error
        return rosen(x)

    with pytest.raises(error):
        minimize(fun := Counted(fails_later), START)
    assert len(fun.points) == 12
    with pytest.raises(ValueError, match="`jac` has shape"):
        minimize(rosen, START, jac=lambda x: np.ones(3))


def test_it_says_once_that_tracing_is_faster(monkeypatch):
    monkeypatch.setattr(Host, "_advised", False)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        for _ in range(2):
            minimize(rosen, START, method=STILL, jac=rosen_der)
    assert ["faster" in str(each.message) for each in said] == [True]


@pytest.mark.exhaustive
def test_integrality_gives_the_answer_of_milp():
    costs, rows = (
        np.array([-1, -2.5]),
        scipy.optimize.LinearConstraint([[-1, 1], [3, 2]], ub=[1, 11]),
    )
    stated = {"constraints": rows, "integrality": [0, 1], "bounds": scipy.optimize.Bounds(0, 9)}
    result, known = (
        minimize(lambda x: x @ costs, [0, 0], **stated),
        scipy.optimize.milp(costs, **stated),
    )
    assert result.success and result.x[1] == known.x[1] and result.mip_dual_bound <= result.fun
    np.testing.assert_allclose(result.fun, known.fun, atol=1e-6)
