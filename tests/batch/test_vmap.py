"""`jax.vmap` of `solve` runs in refilled lanes, and so does its derivative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnlp
from jaxnlp import Status, solve
from jaxnlp._jax.backends import CPU, compiling_for
from jaxnlp._jax.fingerprint import Fingerprint

# The nearest point to p within a ball: p · radius / |p|.
BALL = jaxnlp.Problem(lambda x, a: jnp.sum((x - a[0]) ** 2), ineq=lambda x, a: a[1] ** 2 - x @ x)
POINTS, RADII = np.random.default_rng(0).uniform(2, 3, (5, 2)), np.array([0.5, 1.0, 2.0])
NORMS = np.linalg.norm(POINTS, axis=1, keepdims=True)
UNITS = POINTS / NORMS


def nearest(point, radius):
    return solve(BALL, np.zeros(2), (point, radius))


@pytest.mark.releases
def test_nested_maps_with_more_members_than_lanes_and_their_gradient():
    def total(points, radii):
        found = jax.vmap(jax.vmap(nearest, (1, None)), (None, 0))(points.T, radii)
        return jnp.sum(jnp.where(found.success, found.x[..., 0], 0)), found

    points = np.vstack([POINTS, [np.nan, 0]])
    with compiling_for(CPU._replace(lanes=4)):
        slopes, found = jax.jit(jax.grad(total, (0, 1), has_aux=True))(points, RADII)
    assert found.success[:, :5].all() and (found.status[:, 5] == Status.NOT_FINITE).all()
    assert_allclose(found.x[:, :5], RADII[:, None, None] * UNITS, atol=1e-7)
    turning = RADII.sum() * ([1, 0] - UNITS[:, :1] * UNITS) / NORMS
    assert_allclose(slopes[0], np.vstack([turning, [0, 0]]), atol=1e-6)
    assert_allclose(slopes[1], UNITS[:, 0].sum(), atol=1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("jacobian", [jax.jacfwd, jax.jacrev])
def test_a_jacobian_for_each_member(jacobian):
    found = jax.jit(jax.vmap(jacobian(lambda point: nearest(point, 1.0).x)))(POINTS)
    projectors = np.eye(2) - UNITS[:, :, None] * UNITS[:, None]
    assert_allclose(found, projectors / NORMS[:, None], atol=1e-6)


def test_the_loop_holds_the_lanes_and_not_the_batch():
    problem = jaxnlp.Problem(lambda x, p: jnp.sum(jnp.cumsum(x - p) ** 4))
    batch = jax.jit(jax.vmap(lambda p: solve(problem, np.zeros(7), p).x))
    text = batch.lower(np.ones(9999)).as_text()
    assert f"7x7x{CPU.lanes}x" in text and "9999x7x7" not in text and "7x7x9999" not in text


def test_an_empty_map():
    assert jax.vmap(nearest, (0, None))(np.zeros((0, 2)), 1.0).x.shape == (0, 2)


@pytest.mark.exhaustive
def test_functions_that_hold_different_solves_are_told_apart():
    def fingerprint(power):
        inner = jaxnlp.Problem(lambda x, p: (x - p**power) ** 2)
        return Fingerprint(lambda p, _: solve(inner, 0.0, p, solver=jaxnlp.Newton()).x, 1.0, None)

    assert fingerprint(2) != fingerprint(3)
