"""The choices for an accelerator follow the platform compiled for, and are right on a CPU too."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxnlp
from benchmarks.models import batches
from jaxnlp._jax.backends import ACCELERATOR, CPU, compiling_for
from jaxnlp._jax.work import peak_bytes
from tests.support.halving import Halve

BOWL = jaxnlp.Problem(lambda x: jnp.sum(x**2), lower=-1.0)


def exported(function, platform, *inputs):
    return jax.export.export(jax.jit(function), platforms=[platform])(*inputs).mlir_module()


def test_a_program_for_a_gpu_has_its_lanes_and_no_barriers():
    batch = lambda starts: jaxnlp.solve_batch(BOWL, starts).x
    text = exported(batch, "cuda", jax.ShapeDtypeStruct((10**6, 3), np.float32))
    assert f"3x3x{ACCELERATOR.lanes}x" in text and f"x{CPU.lanes}x" not in text
    assert "optimization_barrier" not in text


def test_a_solver_that_holds_much_gets_fewer_lanes():
    class Crowd(Halve):
        def step(self, problem, state):
            return jnp.sort(state * jnp.ones(2**20, state.dtype))[:1] / 2

    batch = lambda starts: jaxnlp.solve_batch(BOWL, starts, solver=Crowd()).x
    text = exported(batch, "cuda", jax.ShapeDtypeStruct((10**6, 1), np.float32))
    (lanes,) = set(map(int, re.findall(r"<1048576x(\d+)xf32", text))) - {1}
    assert 2**28 < 4 * 2**20 * lanes <= ACCELERATOR.lane_bytes


def test_the_peak_counts_what_is_alive_together():
    chain = lambda x: jnp.sum(jnp.sin(jnp.cos(jnp.tan(x))))
    assert peak_bytes(chain, np.ones(100, np.float32)) == 800


@pytest.mark.exhaustive
def test_a_product_in_the_users_rule_is_exact_at_second_order():
    matrix = np.float32([[2, 1], [1, 3]])
    square = jax.custom_jvp(lambda x: jnp.sum(x**2 * (matrix @ x)))
    slope = lambda x: 2 * x * (matrix @ x) + x**2 @ matrix
    square.defjvp(lambda x, dx: (square(*x), slope(*x) @ dx[0]))
    problem = jaxnlp.Problem(lambda x, p: square(x - p) + jnp.sum(x**2))
    answer = lambda p: jaxnlp.solve(problem, p, p, solver=Halve()).x[0]
    text = exported(jax.hessian(answer), "tpu", matrix[0])
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.mark.exhaustive
@pytest.mark.parametrize(("name", "sparse"), [("hs71", False), ("steer", True)])
def test_the_accelerators_choices_give_the_same_answers(name, sparse):
    workload, solver = getattr(batches, name)(), jaxnlp.InteriorPoint(sparse=sparse)
    starts, params = workload.sample(3, float)
    solve = lambda x0, p: jaxnlp.solve(workload.problem, x0, p, solver=solver)
    with compiling_for(ACCELERATOR):
        found = jax.jit(jax.vmap(solve))(starts, params)
    assert found.success.all()
    assert_allclose(found.x, [solve(*one).x for one in zip(starts, params, strict=True)], atol=1e-6)
