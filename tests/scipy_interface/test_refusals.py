"""`minimize` names each mistake, and says what to change."""

import math

import jax
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxnlp
from jaxnlp import minimize
from tests.support.halving import Halve
from tests.support.scipy_problems import DICTS, START, distance, parabolas, rosen


def fill_numpy_array(x):
    rows = np.zeros(1)
    rows[0] = x[0]
    return rows


@pytest.mark.parametrize(
    "function",
    [scipy.optimize.rosen, lambda x: math.exp(x[0]), lambda x: max(x), fill_numpy_array],
)
def test_under_jit_plain_numpy_is_told_what_to_change(function):
    minimize = lambda *call, **named: jax.jit(lambda: jaxnlp.minimize(*call, **named))()
    with pytest.raises(TypeError, match=r"`fun` cannot be traced.*jax\.numpy"):
        minimize(function, START)
    with pytest.raises(TypeError, match=r"`constraints\[1\]` cannot be traced.*jax\.numpy"):
        minimize(rosen, START, constraints=[DICTS[0], NonlinearConstraint(function, 0, 1)])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"fun": 3}, "`fun` needs a function"),
        ({"fun": lambda x: x}, "must return a scalar value. `fun`"),
        ({"x0": np.eye(2)}, "`x0` must be"),
        ({"x0": {"a": 1.0}}, "jaxnlp.solve"),
        ({"method": "simplex"}, "`method` must be.*Nelder-Mead"),
        ({"method": Halve}, "solver instance"),
        ({"method": "BFGS", "constraints": DICTS}, "cannot honour"),
        ({"bounds": (0, 1)}, r"\(min, max\) pairs"),
        ({"bounds": [(0, 1)] * 3}, "`bounds` has 3 entries"),
        ({"bounds": [(0, 1), (2, 1)]}, "upper bound is less.*`bounds`, at index 1"),
        ({"constraints": rosen}, "`constraints` must be"),
        ({"constraints": {"fun": rosen}}, '"type" of `constraints`'),
        ({"constraints": {"type": "eq"}}, "needs a function"),
        ({"constraints": {"type": "eq", "fun": rosen, "arg": 1}}, "unknown keys"),
        ({"constraints": {"type": "eq", "fun": distance}}, 'its own "args"'),
        ({"constraints": {"type": "eq", "fun": lambda x: x > 0}}, "booleans"),
        ({"constraints": LinearConstraint([1, 2, 3], 0, 1)}, "3 columns"),
        ({"constraints": LinearConstraint([1, 2], 0, 1, keep_feasible=True)}, "keep_feasible"),
        ({"constraints": NonlinearConstraint(parabolas, [0, 0, 0], 1)}, "2 rows, but 3 limits"),
        ({"constraints": NonlinearConstraint(parabolas, None, 1)}, "Use -inf"),
        ({"constraints": NonlinearConstraint(parabolas, 2, 1)}, "upper bound is less"),
        ({"options": {"maxitr": 8}}, "maxitr.*cannot honour"),
        ({"options": {"maxiter": -2}}, "maxiter"),
        ({"options": {"ftol": -1e-3}}, "`ftol` must be"),
        ({"options": {"c1": 0.9, "c2": 0.1}}, "c1 < c2"),
        ({"method": "BFGS", "options": {"hess_inv0": -np.eye(2)}}, "positive definite"),
        ({"method": "Powell", "options": {"direc": np.eye(3)}}, r"shape \(2, 2\)"),
        ({"options": 100}, "`options` must be a dict"),
        ({"jac": True}, r"\(value, gradient\)"),
        ({"integrality": [0, 2]}, "`integrality` must be"),
        ({"integrality": 1, "method": "Nelder-Mead"}, "cannot honour `integer`"),
        ({"callback": 1}, "`callback`"),
    ],
)
@pytest.mark.filterwarnings("ignore:jaxnlp differentiates")
def test_mistakes_are_refused_by_name(mistake, message):
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(**{"fun": rosen, "x0": START} | mistake)
