"""What is said of a solution, beside closed forms and the derivative itself."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxnlp
from tests.support.explanations import START, amounts, detail, explained, small

pytestmark = pytest.mark.exhaustive


def test_the_active_constraints_come_with_their_prices_the_dearest_first():
    rows = lambda x: [1 - x[0], 2 - x[1], 9 - x[2]]
    problem = small(lambda x: jnp.sum((x - 2) ** 2), rows, upper=np.array([9, 9, 1.5]))
    found = explained(problem, "CONVERGED")
    assert list(amounts(found, "active")) == ["ineq[0]", "x[2]", "ineq[1]"]
    assert amounts(found, "active") == approx({"ineq[0]": 2, "x[2]": 1, "ineq[1]": 0}, abs=1e-6)
    assert list(amounts(found, "derivative")) == ["ineq[1]"] and "undetermined" not in found.counts


def test_a_regular_minimum_in_odd_units_has_nothing_to_remark():
    objective = lambda x: 1e9 + (1e-6 * x[0] - 1) ** 2 + (1e6 * x[1]) ** 2 + (1e-6 * x[2]) ** 2
    assert explained(small(objective, lambda x: [9 - x[1]] * 3), "CONVERGED").findings == ()


@pytest.mark.parametrize(
    "term, loose, reason",
    [
        (lambda x: (x[0] + x[1] - 1) ** 2, {"x[0]", "x[1]"}, "undetermined variables"),
        (lambda x: 1 + jnp.exp(-x[0]) + x[1] ** 2, {"x[0]"}, "not isolated"),
        (lambda x: x[0] ** 4 + x[1] ** 2, set(), "curvature vanishes"),
    ],
)
def test_it_says_what_is_undetermined_and_why_the_derivative_is_nan(term, loose, reason):
    problem = small(lambda x, p: term(x) + (x[2] - p) ** 2, lambda x, p: [9 - x[2]] * 3)
    found = explained(problem, "CONVERGED", 1.0)
    assert set(amounts(found, "undetermined")) == loose and reason in detail(found, "derivative")
    if not loose:
        assert np.isnan(jax.jvp(lambda p: jaxnlp.solve(problem, START, p).x, (1.0,), (1.0,))[1][0])


def test_a_constraint_that_is_stated_twice_is_dependent():
    problem = small(lambda x: x @ x, lambda x: [x[0] - 1, 2e3 * x[0] - 2e3, x[1] - 1])
    assert set(amounts(explained(problem, "CONVERGED"), "dependent")) == {"ineq[0]", "ineq[1]"}
