"""Each status of a problem with kinks."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxnlp
from tests.support.explanations import amounts, detail, explained

pytestmark = pytest.mark.exhaustive
X0 = np.full(4, 0.3)


def cost(x, p):
    misfit = p["fit"] * jnp.sum((x[:3] - jnp.array([3, 0.5, -0.2])) ** 2) / 2
    return misfit + jnp.abs(x[:3]).sum() + p["last"] * x[3] ** 2 - p["pay"] * x[3]


LASSO = jaxnlp.Problem(
    cost,
    ineq=lambda x, p: {
        "ball": jnp.sqrt(p["radius"]) ** 2 - jnp.abs(x[:3]).sum(),
        "least": x[0] - p["least"],
        "spare": x[3] + 9,
    },
)
USUAL = {"fit": 1.0, "last": 1.0, "pay": 0.0, "radius": 1.5, "least": -9.0}


def lasso(status, max_iterations=None, **changes):
    return explained(LASSO, status, USUAL | changes, x0=X0, max_iterations=max_iterations)


def test_a_solution_has_its_prices_and_the_kinks_that_hold_it():
    found = lasso("CONVERGED")  # at (1.5, 0, 0, 0)
    assert amounts(found, "active") == approx({'ineq["ball"]': 0.5}, rel=1e-5)
    assert amounts(found, "holding")["kinks"] >= 2 and __file__ in detail(found, "holding")
    assert "undetermined" not in found.counts and "is NaN:" not in str(found)


def test_a_conflict_on_a_kink_is_isolated():
    found = lasso("INFEASIBLE", least=2.0)
    needed = amounts(found, "conflict", "blocking")
    assert set(needed) == {'ineq["ball"]', 'ineq["least"]'}
    assert sum(amounts(found, "conflict").values()) == approx(0.5, rel=1e-2)


def test_the_other_failures():
    assert list(amounts(lasso("NOT_FINITE", radius=-1.0), "value")) == ['ineq["ball"]']
    assert list(amounts(lasso("UNBOUNDED", last=0.0, pay=1.0), "runaway")) == ["x[3]"]
    assert "x[0]" in amounts(lasso("MAX_ITERATIONS", max_iterations=0), "stationarity")


def test_a_smooth_method_that_stalls_on_a_kink_is_sent_to_one_that_solves_the_problem():
    problem = jaxnlp.Problem(lambda x: jnp.abs(x[0] - x[1] - 0.1) + jnp.sum((x - 1) ** 2) / 9)
    stopped = jaxnlp.solve(problem, np.array([3.0, 0.0]), solver=jaxnlp.Newton())
    found = jaxnlp.explain(problem, stopped)
    assert list(amounts(found, "kink")) == ["objective"] and __file__ in detail(found, "kink")
    assert 'InteriorPoint(hessian="exact")' in found.advice
    solver = jaxnlp.InteriorPoint(hessian="exact")
    assert jaxnlp.solve(problem, np.array([3.0, 0.0]), solver=solver).success
