"""The default call on problems with kinks, against solutions in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnlp
from jaxnlp import Status
from tests.support.kinks import CASES, CENTRE, SWITCHED, shrunk, switched

exhaustive = pytest.mark.exhaustive
ZERO, AFAR = np.zeros(5), np.array([40.0, 7, -30, 12, 1])


@pytest.mark.parametrize("name", CASES)
def test_the_optimum_on_a_kink_is_found_from_the_kinks_from_afar_and_from_itself(name):
    on, expected = CASES[name]
    for start in (ZERO, AFAR, np.r_[expected, 0]):
        found = jaxnlp.solve(SWITCHED, start, switched(**on))
        assert found.success and found.stats.iterations < 50
        assert_allclose(found.x[:4], expected, atol=1e-5 if "just" in name else 1e-8)
        assert found.value == pytest.approx(float(SWITCHED.objective(found.x, switched(**on))))


def test_the_multipliers_and_the_history_are_those_of_the_users_problem():
    args = switched(**CASES["ball"][0])
    found = jaxnlp.solve(SWITCHED, AFAR, args, history=True)
    assert found.multipliers.ineq == pytest.approx(1) and found.multipliers.lower.shape == (5,)
    rows = int(found.stats.iterations) + 1
    values = jax.vmap(SWITCHED.objective, (0, None))(found.history.x[:rows], args)
    assert_allclose(found.history.value[:rows], values, rtol=1e-12)
    assert jaxnlp.solve(SWITCHED, found.x, args, multipliers=found.multipliers).success


@pytest.mark.parametrize(("origin", "weight"), [(1e6, 1.0), (0.0, 1e-9), (-300.0, 1e9)])
def test_the_answer_does_not_depend_on_the_origin_or_the_objectives_units(origin, weight):
    args = switched(l1=weight, pull=weight, origin=origin)
    found = jaxnlp.solve(SWITCHED, np.r_[np.full(4, origin), 0], args)
    assert found.success
    assert_allclose(found.x[:4] - origin, shrunk(CENTRE, 1), atol=1e-7)


@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize(
    ("on", "distance"),
    [({"concave": 1.0}, 1), ({"l1": -1.0}, 1), ({"peak": -1.0}, 1), ({"groups": -1.0}, 1)],
)
def test_a_concave_kink_is_left_though_one_of_its_slopes_vanishes(on, distance, start):
    found = jaxnlp.solve(SWITCHED, np.full(5, start), switched(centre=np.zeros(4), **on))
    moved = np.hypot(*found.x[:2]) if "groups" in on else np.abs(found.x).max()
    assert found.success and moved == pytest.approx(distance)


@pytest.mark.parametrize("on", [{"tied": 1.0}, {"lower": 0.0}, {"l1": 2.0}])
def test_a_concave_kink_is_a_minimum_where_something_else_holds_the_point(on):
    found = jaxnlp.solve(SWITCHED, AFAR, switched(centre=np.full(4, -0.5), concave=1.0, **on))
    assert found.success and abs(found.x[0]) < 1e-8


def test_a_row_that_cannot_be_met_and_a_ray_are_told():
    assert jaxnlp.solve(SWITCHED, AFAR, switched(ball=1.0, radius=-1.0)).status == Status.INFEASIBLE
    assert jaxnlp.solve(SWITCHED, ZERO, switched(l1=-1.0, pull=0.0)).status == Status.UNBOUNDED


def test_kinks_that_do_not_obstruct_cost_no_iteration():
    found = jaxnlp.solve(SWITCHED, AFAR, switched(huber=1.0))
    assert found.success and found.stats.iterations <= 6
    assert_allclose(found.x[:4], [2, -0.1, 0.25, -0.75], atol=1e-10)


@exhaustive
def test_a_batch_in_float32_under_jit():
    cases = [switched("float32", **on) for on, _ in CASES.values()]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    solve = lambda args: jaxnlp.solve(SWITCHED, AFAR.astype("float32"), args)
    found = jax.jit(jax.vmap(solve))(batch)
    assert found.success.all() and found.x.dtype == np.float32
    assert_allclose(found.x[:, :4], [expected for _, expected in CASES.values()], atol=1e-3)


@exhaustive
def test_branch_and_bound_over_kinks_and_the_derivative_of_its_value():
    def cost(x, target):
        return jnp.abs(x[0] - target) + 2 * jnp.abs(x[1] - x[0] / 2) + jnp.maximum(x[1], 0.3) / 4

    problem = jaxnlp.Problem(cost, lower=0, upper=9, integer=[True, False])
    found = jaxnlp.solve(problem, [0.0, 0.0], 2.7)
    assert found.success and found.x[0] == 3 and found.x[1] == pytest.approx(1.5)
    assert jax.grad(lambda t: jaxnlp.solve(problem, [0.0, 0.0], t).value)(2.7) == pytest.approx(-1)
