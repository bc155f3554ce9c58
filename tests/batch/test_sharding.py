"""Meshes with explicit, automatic and mixed axes, and inputs that arrive split over them."""

from contextlib import nullcontext

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jaxnlp
from jaxnlp import solve, solve_batch

pytestmark = [pytest.mark.releases, pytest.mark.exhaustive]
EXPLICIT, AUTO = AxisType.Explicit, AxisType.Auto
KINDS = {"explicit": (EXPLICIT, EXPLICIT), "mixed": (AUTO, EXPLICIT), "auto": (AUTO, AUTO)}
# x = max(scale p, 0). The solver is the quickest to compile, and has no part in the sharding.
PROBLEM = jaxnlp.Problem(lambda x, a: jnp.sum((x - a[1] * a[0]) ** 2), lower=0.0)
SOLVER = jaxnlp.Newton()
POINTS = np.array([[1.0, -2], [3, 4], [-5, 6], [7, 8]])


def mesh_of(kind):
    return jax.make_mesh((1, 2), ("model", "data"), KINDS[kind])


def split(array, mesh):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("data")))


def batch(points, scale, **options):
    axes = (None, (0, None))
    return solve_batch(PROBLEM, np.ones(2), (points, scale), in_axes=axes, solver=SOLVER, **options)


def assert_exact(solution, points):
    def total(points, scale):
        x = solution(points, scale).x
        return jnp.sum(x), x

    (by_points, by_scale), x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(points, 2.0)
    points = np.asarray(points)
    assert_allclose(x, 2 * points.clip(0), atol=1e-7)
    assert_allclose(by_points, 2.0 * (points > 0), atol=1e-7)
    assert_allclose(by_scale, points.clip(0).sum(), atol=1e-6)
    return x


@pytest.mark.parametrize(
    ("kind", "is_set", "is_passed"),
    [
        ("explicit", False, False),
        ("mixed", True, False),
        ("mixed", False, True),
        ("auto", True, True),
    ],
)
def test_a_batch_of_split_inputs_stays_split(kind, is_set, is_passed):
    mesh = mesh_of(kind)
    with jax.set_mesh(mesh) if is_set else nullcontext():
        solution = lambda *args: batch(*args, mesh=mesh if is_passed else None)
        x = assert_exact(solution, split(POINTS, mesh))
    assert x.addressable_shards[0].data.shape == (2, 2)


def test_one_solve_takes_a_split_start_and_split_args():
    mesh = mesh_of("explicit")
    one = lambda p, scale: solve(PROBLEM, jnp.ones_like(p), (p, scale), solver=SOLVER)
    with jax.set_mesh(mesh):
        assert_exact(one, split(POINTS, mesh))


def test_two_meshes_are_refused():
    mesh, other = mesh_of("explicit"), Mesh(jax.devices(), ("batch",))
    with pytest.raises(ValueError, match="`mesh` is .* but `x0` or `args` lies on.*Use one mesh"):
        batch(split(POINTS, mesh), 1.0, mesh=other)
    with jax.set_mesh(mesh), pytest.raises(ValueError, match="`mesh` is .* but jax.set_mesh"):
        batch(POINTS, 1.0, mesh=other)


def test_a_function_that_jax_cannot_shard_is_given_the_cure():
    mesh = mesh_of("explicit")
    problem = jaxnlp.Problem(lambda x, p: (p @ p - x) ** 2)
    with jax.set_mesh(mesh), pytest.raises(Exception, match="`args`.*jax.sharding.reshard"):
        solve(problem, 0.0, split(np.ones(4), mesh))
