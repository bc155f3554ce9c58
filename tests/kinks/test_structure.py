"""Kinks in sparse problems and in fits, and kinks that are not handled."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnlp
from tests.support.kinks import shrunk

pytestmark = pytest.mark.exhaustive


def test_a_wide_maximum_and_many_small_kinks_stay_sparse_with_their_derivative():
    """Too large for dense matrices. The top three entries are cut to one level."""
    centre = np.r_[5, 4.5, 4, np.sin(np.arange(8000))]
    cost = lambda x, a: jnp.sum((x - centre) ** 2) / 2 + a * x.max() + jnp.abs(x).sum() / 2
    solve = lambda a: jaxnlp.solve(jaxnlp.Problem(cost), centre, a)
    found, slope = jax.jvp(lambda a: solve(a).x, (3.0,), (1.0,))
    assert_allclose(found, np.minimum(shrunk(centre, 0.5), 3), atol=1e-5)
    assert_allclose(slope, np.pad(np.full(3, -1 / 3), (0, 8000)), atol=1e-9)


def test_a_fit_by_gauss_and_newton_takes_a_kinked_row():
    centre = np.array([3.0, -0.2, 0.5, -1.5])
    problem = jaxnlp.Problem.least_squares(lambda x: x - centre, ineq=lambda x: 2.5 - abs(x).sum())
    found = jaxnlp.solve(problem, np.ones(4), solver=jaxnlp.InteriorPoint(hessian="gauss_newton"))
    assert found.success
    assert_allclose(found.x, shrunk(centre, 1), atol=1e-7)
    assert "holding" in jaxnlp.explain(problem, found).counts


def test_a_kink_that_is_not_handled_ends_honestly_and_is_named():
    def cost(x):
        return jnp.sort(x)[-1] + jnp.sum((x - np.array([0.1, 0.2])) ** 2)

    found = jaxnlp.solve(jaxnlp.Problem(cost), np.array([1.0, 3.0]))
    assert found.status == jaxnlp.Status.STALLED and "`sort`" in str(found)
    report = str(jaxnlp.explain(jaxnlp.Problem(cost), found))
    assert "sort" in report and f"test_structure.py:{cost.__code__.co_firstlineno + 1}" in report
