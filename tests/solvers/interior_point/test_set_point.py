"""Variables that are small because they are near zero, and not because of their units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnlp import Problem, solve

pytestmark = pytest.mark.exhaustive

HORIZON, EFFORT = 15, 0.1
A = np.array([[1, 0.2, 0], [0, 1, 0.2], [0, 0, 0.8]], np.float32)
B = np.array([[0], [0], [0.2]], np.float32)


def dynamics(plan, args):
    before = jnp.vstack([args["state"], plan["states"][:-1]])
    return plan["states"] - before @ A.T - plan["controls"] @ B.T


REGULATOR = Problem(
    lambda plan, args: (
        jnp.sum(args["weights"] * plan["states"] ** 2) + EFFORT * jnp.sum(plan["controls"] ** 2)
    ),
    eq=dynamics,
    lower={"controls": -10.0, "states": None},
    upper={"controls": 10.0, "states": None},
)


@jax.jit
def closed_loop(state, weights):
    def control(carry, _):
        state, plan, multipliers = carry
        found = solve(REGULATOR, plan, dict(state=state, weights=weights), multipliers=multipliers)
        shift = lambda stages: jnp.concatenate([stages[1:], stages[-1:]])
        plan, multipliers = jax.tree.map(shift, (found.x, found.multipliers))
        return (A @ state + B @ found.x["controls"][0], plan, multipliers), (state, found)

    plan = {"controls": jnp.zeros((HORIZON, 1)), "states": jnp.zeros((HORIZON, 3))}
    first = solve(REGULATOR, plan, dict(state=state, weights=weights))
    return jax.lax.scan(control, (state, first.x, first.multipliers), length=100)[1]


def riccati_gain(weights):
    ahead = np.zeros((3, 3))
    for _ in range(HORIZON):
        cost = ahead + np.diag(weights)
        gain = np.linalg.solve(EFFORT + B.T @ cost @ B, B.T @ cost @ A)
        ahead = A.T @ cost @ (A - B @ gain)
    return gain


@pytest.mark.parametrize("weights", [(1.0, 1.0, 1.0), (1.0, 0.0, 0.0)], ids=["curved", "flat"])
def test_a_regulator_converges_all_the_way_to_its_set_point_in_float32(weights):
    with jax.enable_x64(False):
        states, found = jax.device_get(closed_loop(jnp.array([1.0, -0.5, 0.3]), jnp.array(weights)))
    assert found.success.all()
    assert np.abs(states[-1]).max() < 1e-5
    assert_allclose(found.x["controls"][:, 0], -states @ riccati_gain(weights).T, atol=1e-3)
    assert found.stats.iterations.mean() < 5
