"""A repeated call skips the checks, and must still see everything that changed."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxnlp
from tests.support.compilations import counting_compilations
from tests.support.halving import Halve


def distance(shift, x, p):
    return jnp.sum((x - p - shift) ** 2)


def test_new_values_are_seen_wherever_they_are_and_compile_nothing():
    shift, lower, upper, p = np.zeros(2), np.full(2, -1.0), {"x": jnp.ones(2)}, np.array([-3, 0.5])
    objective = Partial(lambda shift, x, p: distance(shift, x["x"], p), shift)
    problem = jaxnlp.Problem(objective, lower={"x": lower}, upper=upper)
    solve = lambda **options: jaxnlp.solve(problem, {"x": np.zeros(2)}, p, **options)
    check = lambda **options: np.testing.assert_allclose(
        solve(**options).x["x"], np.clip(p + shift, lower, np.asarray(upper["x"])), atol=1e-7
    )
    tighter = jnp.full(2, 0.25)
    check()
    with counting_compilations() as compiled:
        check()
        for array in (shift, lower, p):
            array += 0.125
            check()
        upper["x"] = tighter
        check()
        for _ in range(2):
            check(multipliers=solve().multipliers)
    assert compiled == []

    lower[0] = 2
    with pytest.raises(ValueError, match="`lower` exceeds `upper`"):
        solve()


@pytest.mark.exhaustive
def test_a_call_under_a_mesh_leaves_nothing_behind_for_one_outside_it():
    problem = jaxnlp.Problem(Partial(distance, 0.0), lower=0.0)
    solve = lambda: jaxnlp.solve(problem, np.ones(2), np.array([-1.0, 2.0]))
    with jax.set_mesh(jax.make_mesh((2,), ("devices",))):
        inside = [solve() for _ in range(2)]
    outside = solve()
    assert len(outside.x.devices()) == 1
    for found in (*inside, outside):
        np.testing.assert_allclose(found.x, [0, 2], atol=1e-7)


def test_arrays_may_lie_on_another_device():
    target, solver = jax.device_put(np.ones(300), jax.devices()[1]), Halve(max_iterations=0)
    closing_over = jaxnlp.Problem(lambda x: distance(0, x, target))
    assert jaxnlp.solve(closing_over, np.zeros(1), solver=solver).value == 300
    given = jaxnlp.solve(jaxnlp.Problem(Partial(distance, 0)), np.zeros(1), target, solver=solver)
    assert given.value == 300 and given.x.devices() == target.devices()
