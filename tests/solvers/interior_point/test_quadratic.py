"""Linear and quadratic programmes: that they are recognised, and solved by their own steps."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose
from scipy import optimize

from jaxnlp import Problem, Status, solve, solve_batch
from jaxnlp._jax.degree import degrees

MATRIX = np.arange(9.0).reshape(3, 3) + np.eye(3)


@jax.custom_jvp
def _steeper_than_it_looks(x):
    return x


_steeper_than_it_looks.defjvp(lambda x, dx: (x[0], x[0] ** 2 * dx[0]))


def _rolled_out(update):
    return lambda x: lax.scan(lambda state, u: (update(state, u),) * 2, 1.0, x)[1]


@pytest.mark.parametrize(
    ("function", "degree"),
    [
        (lambda x: jnp.exp(MATRIX) @ x[::-1] / 3 - 1, 1),
        (lambda x: jnp.linalg.norm(MATRIX) * jnp.where(MATRIX[0] > 1, x, 0).cumsum(), 1),
        (lambda x: x @ MATRIX @ x + jnp.mean((x - 1) ** 2.0), 2),
        (lambda x: jnp.square(_rolled_out(lambda state, u: 0.9 * state + u)(x)), 2),
        (lambda x: x[0] * x[1] * x[2], 3),
        (_rolled_out(lambda state, u: state * u), math.inf),
        (lambda x: jnp.where(x > 0, x, 2 * x), math.inf),
        (lambda x: x[jnp.argmax(x)], math.inf),
        (lambda x: x.astype(int) * 1.0, math.inf),
        (lambda x: 1 / x, math.inf),
        (_steeper_than_it_looks, math.inf),
    ],
)
def test_the_degree_is_read_off_the_jaxpr(function, degree):
    assert degrees(function, np.zeros(3)) == [degree]


def test_linear_programmes_match_highs_in_few_iterations_and_no_line_search():
    random = np.random.default_rng(0)
    rows, costs = random.normal(size=(40, 12, 6)), random.normal(size=(40, 6))
    problem = Problem(lambda x, p: p[1] @ x, ineq=lambda x, p: 1 - p[0] @ x, lower=-2, upper=2)
    found = [solve(problem, np.zeros(6), pair) for pair in zip(rows, costs, strict=True)]
    for ours, a, c in zip(found, rows, costs, strict=True):
        assert ours.success
        assert_allclose(ours.x, optimize.linprog(c, a, np.ones(12), bounds=(-2, 2)).x, atol=1e-7)
        assert ours.stats.evaluations <= ours.stats.iterations + 2
    assert np.mean([ours.stats.iterations for ours in found]) < 9

    # Those without a solution are left to the monotone method, which tells why.
    rows[0, :2] = [[1] * 6, [-1] * 6]
    tight = Problem(problem.objective, ineq=lambda x, p: -1 - p[0] @ x, lower=-2, upper=2)
    assert solve(tight, np.zeros(6), (rows[0], costs[0])).status == Status.INFEASIBLE


@pytest.mark.exhaustive
def test_large_constant_derivatives_are_kept_for_each_member(capsys):
    random = np.random.default_rng(1)
    matrices, data = random.normal(size=(5, 800, 60)), random.normal(size=(5, 800))
    problem = Problem(lambda x, p: jnp.sum((p[0] @ x - p[1]) ** 2), lower=0)
    truth = [optimize.nnls(a, b)[0] for a, b in zip(matrices, data, strict=True)]
    one = solve(problem, np.ones(60), (matrices[0], data[0]), verbose=True)
    assert "constant" in "".join(capsys.readouterr())
    assert_allclose(one.x, truth[0], atol=1e-8)
    batch = solve_batch(problem, np.ones((5, 60)), (matrices, data), lanes=2)
    assert_allclose(batch.x, truth, atol=1e-8)
