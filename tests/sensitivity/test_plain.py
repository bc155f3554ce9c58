"""A derivative outside `jit`, whose method is compiled apart from the model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnlp import Problem, solve, solve_batch
from tests.support.compilations import counting_compilations

START = np.array([4.0, 4.0])


def priced(price):
    """x = (√(c p), √(p / c)) and f = 2 √(c p), for the price c."""
    return Problem(lambda x, p: x[0] + price * x[1], ineq=lambda x, p: x[0] * x[1] - p, lower=0)


def method_in(compiled):
    names = [str(details["fun_name"]) for details in compiled]
    return [name for name in names if any(s in name for s in ("advance", "measure", "solve"))]


def test_every_mode_and_after_an_edit_only_the_model_is_compiled():
    problem = priced(4)
    x = lambda p: solve(problem, START, p).x
    assert_allclose(jax.grad(lambda p: x(p)[0])(9.0), 1 / 3)
    with counting_compilations() as compiled:
        assert_allclose(jax.grad(lambda p: solve(priced(16), START, p).x[0])(9.0), 2 / 3)
    assert compiled and not method_in(compiled)
    assert_allclose(jax.jvp(x, (9.0,), (2.0,))[1], [2 / 3, 1 / 6])
    assert_allclose([jax.jacfwd(x)(9.0), jax.jacrev(x)(9.0)], [[1 / 3, 1 / 12]] * 2)
    assert jax.grad(lambda p: x(p)[0])(np.nan) == 0


def test_the_gradient_of_the_value_factorises_nothing():
    problem = Problem(lambda x, p: jnp.sum((x - p) ** 2), upper=np.ones(2))
    solve(problem, START, START)
    with counting_compilations() as compiled:
        slope = jax.grad(lambda p: solve(problem, START, p).value)(START)
    assert not method_in(compiled)
    assert_allclose(slope, 6, rtol=1e-6)


def test_reverse_mode_sees_the_data_as_it_was():
    problem = Problem(
        lambda x, a: x[0] + a[1] * x[1], ineq=lambda x, a: x[0] * x[1] - a[0], lower=0
    )
    price = np.array(4.0)
    pullback = jax.vjp(lambda p: solve(problem, START, (p, price)).x[0], 9.0)[1]
    price[...] = 16
    assert_allclose(pullback(1.0), [1 / 3])


@pytest.mark.exhaustive
def test_a_batch_whose_members_need_unlike_passes_and_one_fails():
    def gradient(scale):
        problem = Problem(lambda x, p: scale * jnp.sum(jnp.cosh(x - p)), lower=0)
        total = lambda p: solve_batch(problem, START, p, in_axes=(None, 0), tol=1e-3).x.sum()
        return jax.grad(total)(np.array([[1, -1], [np.nan, 1], [1e-3, -1e-3]]))

    expected = [[1, 0], [0, 0], [1, 0]]
    assert_allclose(gradient(1), expected, atol=1e-8)
    with counting_compilations() as compiled:
        assert_allclose(gradient(2), expected, atol=1e-8)
    assert compiled and not method_in(compiled)
