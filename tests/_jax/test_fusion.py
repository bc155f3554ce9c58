"""Gathering a function's values into fewer kernels changes none of them."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxnlp._jax import fusion
from jaxnlp._jax.graph import Graph
from jaxnlp._jax.tracing import equations

pytestmark = pytest.mark.releases


def body(state):
    vector, matrix, long, count, flag = (state[k] for k in ("vector", "matrix", "long", "n", "on"))
    norm = jnp.sqrt(vector @ vector + jnp.sum(long**2))
    shares = [jnp.where(flag, k / norm, jnp.max(vector) / norm) for k in range(12)]
    return {
        "vector": matrix @ vector / norm + sum(shares) * jnp.tanh(vector @ matrix),
        "matrix": matrix.T * shares[3],
        "long": jnp.exp(-long) / norm + jnp.sort(long) * shares[5],
        "n": count + 1,
        "on": ~flag | (shares[1] > 9),
        "shares": shares,
        "odd": state["odd"] * 2,
        "big": state["big"] + 2,
        "key": jax.random.split(state["key"])[0],
    }


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_packed_loop_gives_what_a_plain_one_gives(dtype):
    draw = lambda *shape: jnp.asarray(np.random.default_rng(0).normal(size=shape), dtype)
    start = {
        **{"vector": draw(3), "matrix": draw(3, 3), "long": draw(100), "shares": [draw()] * 12},
        **{"n": jnp.int32(0), "on": jnp.asarray(True), "key": jax.random.PRNGKey(0)},
        "odd": jnp.array([np.inf, -0.0, np.nan], dtype),
        "big": jnp.int32(2**24 + 1),  # which float32 cannot hold
    }
    going = lambda state: state["n"] < 3
    ours = jax.jit(lambda state: fusion.while_loop(going, body, state, np.dtype(dtype)))(start)
    expected = jax.jit(lambda state: lax.while_loop(going, body, state))(start)
    chex.assert_trees_all_equal_shapes_and_dtypes(ours, expected)
    assert ours["big"] == 2**24 + 7
    chex.assert_trees_all_close(ours, expected, rtol=1e3 * np.finfo(dtype).eps)


def test_effects_keep_their_order_and_are_not_merged():
    seen = []

    def talk(x):
        late = x / jnp.sum(x / jnp.max(x))
        for value in (late[0] * late[1], x[0], x[0]):
            jax.debug.callback(lambda v: seen.append(float(v)), value, ordered=True)
        return late

    jax.jit(fusion.fused(talk, np.dtype(float)))(jnp.ones(2))
    jax.effects_barrier()
    assert seen == [0.25, 1, 1]


def test_the_graph_holds_each_needed_operation_once():
    graph = Graph(lambda x: (jnp.cos(x), jax.jit(jnp.sin)(x) + jnp.sin(x))[1], jnp.ones(2))
    assert [node.name for node in graph.nodes] == ["sin", "add"]


def test_work_that_no_pass_changes_is_done_before_the_loop():
    def powers(matrix, vector):
        body = lambda state: (state[0] + 1, jnp.linalg.inv(matrix) @ state[1])
        return fusion.while_loop(lambda s: s[0] < 3, body, (jnp.int32(0), vector), vector.dtype)[1]

    inputs = 2 * jnp.eye(2), jnp.ones(2)
    (loop,) = (e for e in jax.make_jaxpr(powers)(*inputs).eqns if e.primitive.name == "while")
    assert "lu" not in {each.primitive.name for each in equations(loop.params["body_jaxpr"])}
    np.testing.assert_allclose(jax.jit(powers)(*inputs), 1 / 8)
