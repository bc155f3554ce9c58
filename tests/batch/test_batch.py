"""`solve_batch`: order, agreement with separate solves, warm starts, derivatives and devices."""

import socket
import subprocess
import sys
from pathlib import Path

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, PartitionSpec
from numpy.testing import assert_allclose

import jaxnlp
from benchmarks.models import batches
from jaxnlp import Status, solve, solve_batch

# The nearest point to p within a ball: p · radius / |p|. A negative radius is infeasible.
BALL = jaxnlp.Problem(
    lambda x, a: jnp.sum((x - a["p"]) ** 2),
    ineq=lambda x, a: a["radius"] ** 3 - a["radius"] * x @ x,
)
POINTS = np.random.default_rng(0).uniform(1, 3, (7, 2))
NORMS = np.linalg.norm(POINTS, axis=1)
AXES = (None, {"p": 0, "radius": None})


def weighted_distance(points, radius, **options):
    batch = solve_batch(BALL, np.zeros(2), {"p": points, "radius": radius}, in_axes=AXES, **options)
    return jnp.sum(batch.value) + jnp.sum(batch.x[:, 0]), batch


def assert_exact(gradients, batch):
    units = POINTS / NORMS[:, None]
    assert batch.success.all()
    assert_allclose(batch.x, units, atol=1e-7)
    turning = ([1, 0] - units[:, :1] * units) / NORMS[:, None]
    assert_allclose(gradients[0], 2 * (POINTS - units) + turning, atol=1e-6)
    assert_allclose(gradients[1], np.sum(units[:, 0] - 2 * (NORMS - 1)), atol=1e-6)


def differentiated(**options):
    return jax.jit(jax.grad(lambda *a: weighted_distance(*a, **options), (0, 1), has_aux=True))


@pytest.mark.releases
def test_refilled_lanes_agree_with_separate_solves_failures_included():
    workload = batches.arm()
    starts, params = workload.sample(21, float)
    params = params.at[3, 0].set(np.nan).at[8, 0].set(20.0)
    batch = solve_batch(workload.problem, starts, params, lanes=4)
    apart = [solve(workload.problem, *member) for member in zip(starts, params, strict=True)]
    assert list(batch.status) == [one.status for one in apart]
    assert (batch.status[3], batch.status[8]) == (Status.NOT_FINITE, Status.INFEASIBLE)
    solved = np.asarray(batch.success)
    assert solved.sum() >= 18 and len(set(batch.stats.iterations.tolist())) > 4
    assert_allclose(batch.x[solved], np.array([one.x for one in apart])[solved], atol=1e-7)


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["hs71", "arm", "steer"])
def test_a_workload_in_float32_and_from_a_warm_start(name):
    workload = getattr(batches, name)()
    starts, params = workload.sample(8, float)
    run = lambda *members, **options: solve_batch(workload.problem, *members, **options)
    # Zero multipliers would be another kind of start, so the cold solve is a separate program.
    cold = jax.jit(jax.vmap(lambda x, p: solve(workload.problem, x, p)))(starts, params)
    single = run(starts.astype("float32"), params.astype("float32"))
    assert cold.success.all() and single.success.all()
    assert_allclose(single.value, cold.value, rtol=1e-4)
    warm = run(cold.x, params * 1.01, multipliers=cold.multipliers)
    assert warm.success.all()
    assert warm.stats.iterations.sum() <= cold.stats.iterations.sum() / 2


@pytest.mark.exhaustive
def test_gradients_reach_batched_and_shared_parameters_and_history_is_kept():
    solver = jaxnlp.InteriorPoint(max_iterations=30)
    gradients, batch = differentiated(lanes=3, history=True, solver=solver)(POINTS, 1.0)
    assert_exact(gradients, batch)
    assert_allclose(batch.history.x[np.arange(7), batch.stats.iterations], batch.x)


@pytest.mark.exhaustive
@pytest.mark.releases
def test_second_order_through_a_batch():
    curvature = jax.jit(jax.hessian(lambda radius: weighted_distance(POINTS, radius, lanes=3)[0]))
    assert_allclose(curvature(1.0), 2 * len(POINTS), atol=1e-6)


def test_an_empty_batch():
    batch = weighted_distance(np.zeros((0, 2)), 1.0)[1]
    chex.assert_shape(batch.x, (0, 2))
    chex.assert_tree_shape_prefix(batch, (0,))


def test_a_batch_and_its_gradient_trace_the_users_function_once():
    chex.clear_trace_counter()
    objective = chex.assert_max_traces(lambda x, p: jnp.sum((x - p) ** 2), n=1)
    total = lambda p: solve_batch(jaxnlp.Problem(objective), POINTS, p).value.sum()
    for points in (POINTS, 2 * POINTS):
        chex.assert_equal_shape([jax.eval_shape(jax.grad(total), points), points])


@pytest.mark.exhaustive
def test_memory_follows_the_lanes_and_not_the_batch():
    def temporary_bytes(count):
        problem = jaxnlp.Problem(lambda x, p: jnp.sum(jnp.cumsum(x - p) ** 4))
        batch = lambda p: solve_batch(problem, np.zeros(30), p, in_axes=(None, 0), lanes=4).x
        return jax.jit(batch).lower(np.ones(count)).compile().memory_analysis().temp_size_in_bytes

    # One Hessian alone for each member would be 7,200 bytes.
    assert temporary_bytes(100_000) < 100_000 * 1500


@pytest.mark.exhaustive
@pytest.mark.parametrize("make", [Mesh, lambda devices, names: jax.make_mesh((2,), names)])
def test_a_mesh_takes_a_batch_that_does_not_divide(make):
    mesh = make(jax.devices(), ("batch",))
    assert mesh.size == 2
    assert_exact(*differentiated(mesh=mesh, lanes=2)(POINTS, 1.0))


@pytest.mark.exhaustive
@pytest.mark.releases
def test_solve_inside_the_users_own_shard_map_and_scan():
    def along(points):
        def visit(x, p):
            x = solve(BALL, x, {"p": p, "radius": 1.0}).x
            return x, x

        return jax.lax.scan(visit, 0 * points[0], points)[1]

    split = PartitionSpec("batch")
    mesh = Mesh(jax.devices(), ("batch",))
    spread = jax.shard_map(along, mesh=mesh, in_specs=split, out_specs=split)
    units, turning = jax.jit(lambda p: jax.jvp(spread, (p,), (p,)))(POINTS[:6])
    assert_allclose(units, POINTS[:6] / NORMS[:6, None], atol=1e-7)
    assert_allclose(turning, 0, atol=1e-7)


@pytest.mark.exhaustive
def test_two_processes_on_loopback():
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    command = [sys.executable, str(Path(__file__).with_name("one_of_two_hosts.py")), str(port)]
    hosts = [subprocess.Popen([*command, rank], stdout=subprocess.PIPE, text=True) for rank in "01"]
    try:
        outputs = [host.communicate(timeout=400)[0] for host in hosts]
    finally:
        for host in hosts:
            host.kill()
    # Each of 6 members has x = min(p, 1), and those with p < 1 have a unit derivative.
    assert [output.splitlines()[-1] for output in outputs] == ["6 4.500 3.000"] * 2
