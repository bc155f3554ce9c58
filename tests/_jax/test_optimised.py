"""Answers and derivatives under XLA's default options, which the other tests turn off."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxnlp
from jaxnlp import Problem, solve, solve_batch
from jaxnlp._jax.tracing import Traced

pytestmark = [pytest.mark.optimised, pytest.mark.exhaustive]
both_dtypes = pytest.mark.parametrize("dtype", ["float32", "float64"])
STARTS = np.random.default_rng(0).uniform(-2, 2, (100, 2))


def bowls(v):
    x, y = v
    return jnp.stack([x**2 + y**2, (x - 2) ** 2 + (y - 1) ** 2])


def crescent(v):
    x, y = v
    return jnp.max(jnp.stack([x**2 + (y - 1) ** 2 + y - 1, -(x**2) - (y - 1) ** 2 + y + 1]))


@jax.custom_jvp
def with_own_rule(v):
    return jnp.max(bowls(v))


with_own_rule.defjvp(lambda v, dv: jax.jvp(lambda v: jnp.max(bowls(v)), v, dv))

# Each is the higher of the two bowls.
HIGHER = {
    "max": lambda v: jnp.max(bowls(v)),
    "min": lambda v: -jnp.min(-bowls(v)),
    "maximum": lambda v: jnp.maximum(*bowls(v)),
    "clip": lambda v: jnp.clip(bowls(v)[0], bowls(v)[1], 99),
    "cummax": lambda v: lax.cummax(bowls(v))[-1],
    "scatter": lambda v: jnp.zeros(1, v.dtype).at[np.zeros(2, int)].max(bowls(v))[0],
    "norm": lambda v: jnp.linalg.norm(bowls(v), np.inf),
    "in a scan": lambda v: lax.map(lambda v: jnp.max(bowls(v)), jnp.stack([v, v])).mean(),
    "in a branch": lambda v: lax.cond(v[0] < 9, lambda v: jnp.max(bowls(v)), jnp.sum, v),
    "in a rule": with_own_rule,
}


@both_dtypes
def test_every_kind_of_maximum_has_its_gradient_at_smooth_points(dtype):
    points = STARTS.astype(dtype)
    heights = np.asarray(jax.vmap(bowls)(STARTS))
    exact = 2 * (STARTS - np.where(heights[:, :1] > heights[:, 1:], 0, [2, 1]))
    for name, function in HIGHER.items():
        traced = Traced(function, points[0])
        both = jax.value_and_grad(lambda v, traced=traced: traced([], v)[0])
        for mapped in (jax.vmap(both), lambda points, both=both: lax.map(both, points)):
            assert_allclose(jax.jit(mapped)(points)[1], exact, atol=1e-5, err_msg=name)


def test_the_bundle_finds_the_least_maximum_inside_the_users_jit_and_vmap():
    one = lambda x0: solve(Problem(HIGHER["max"]), x0, solver=jaxnlp.SemismoothBundle())
    found = jax.jit(jax.vmap(one))(STARTS)
    assert found.success.mean() > 0.9
    assert_allclose(found.value[found.success], 1.25, atol=1e-6)


@pytest.mark.parametrize(
    ("solver", "start"), [(jaxnlp.SemismoothBundle(), [-1.5, 2]), (None, [0.9, -1.3])]
)
def test_a_plain_call_claims_no_false_minimum_of_a_maximum(solver, start):
    found = solve(Problem(crescent), np.array(start), solver=solver)
    assert not found.success or abs(found.value) < 1e-6


@both_dtypes
def test_a_long_sum_of_small_products_is_right(dtype):
    data = np.random.default_rng(0).normal(size=(40_000, 3))

    def misfit(x, data):
        weights = jax.vmap(lambda row: jnp.sum((jnp.eye(3, dtype=dtype) @ row) ** 2))(data)
        return jnp.mean(weights * (x - data[:, 0] ** 2) ** 2)

    found = solve(Problem(misfit), np.zeros((), dtype), data.astype(dtype), solver=jaxnlp.Newton())
    assert found.success
    assert_allclose(found.x, np.average(data[:, 0] ** 2, weights=(data**2).sum(1)), rtol=1e-4)


@both_dtypes
def test_a_dense_batch_agrees_with_plain_vmap_of_sparse_solves(dtype):
    def defects(x, p):
        return lax.scan(lambda before, now: (now[0], now[0] - jnp.tanh(before) - now[1]), p, x)[1]

    problem = Problem(lambda x, p: jnp.sum(x**2), eq=defects, lower=np.array([-np.inf, -0.3]))
    x0, p = np.zeros((4, 2), dtype), np.linspace(-2, 2, 12, dtype=dtype)
    dense, sparse = (jaxnlp.InteriorPoint(sparse=choice) for choice in (False, True))
    batch = solve_batch(problem, x0, p, in_axes=(None, 0), solver=dense, lanes=8)
    plain = jax.jit(jax.vmap(lambda p: solve(problem, x0, p, solver=sparse)))(p)
    assert batch.success.all() and plain.success.all()
    chex.assert_trees_all_equal_shapes_and_dtypes(batch, plain)
    found = [(one.x, one.value, one.multipliers.eq) for one in (batch, plain)]
    chex.assert_trees_all_close(*found, atol=5e-3 if dtype == "float32" else 1e-6)
