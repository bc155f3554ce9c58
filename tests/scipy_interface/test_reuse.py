"""`minimize` reuses its compiled programs, yet sees each change in what a function reads."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from jaxnlp import minimize
from tests.support.compilations import counting_compilations
from tests.support.scipy_problems import STILL, distance

pytestmark = pytest.mark.exhaustive


def test_new_numbers_compile_nothing(caplog):
    def traced_solves(target, weight, low, high):
        rows = LinearConstraint([weight, weight], low, high)
        caplog.clear()
        with jax.log_compiles():
            result = minimize(distance, [2, 2], target, STILL, [(-9, 9 + high)], rows)
        assert (result.fun, result.maxcv) == (2 * (2 - target) ** 2, 4 * weight - high)
        return sum("Compiling" in message for message in caplog.messages)

    assert traced_solves(3, 1, 1, 2) > 0
    assert traced_solves(-3, 2, 0, 5) == 0


def test_what_a_function_reads_may_change_between_calls():
    data = {"weight": 1.0, "target": np.zeros(2)}
    fun = lambda x: data["weight"] * distance(x, data["target"])
    assert minimize(fun, [1, 1], method=STILL).fun == 2
    data["weight"] += 2**-50
    assert minimize(fun, [1, 1], method=STILL).fun == 2 + 2**-49
    data["target"][0] = 1
    assert minimize(fun, [1, 1], method=STILL).fun == 1 + 2**-50


@pytest.mark.parametrize("inside", ["piecewise", "jit", "rule"])
def test_a_change_is_seen_however_deep_the_array_is_read(inside):
    data = np.zeros(200)  # large enough for JAX to pass it to the compiled code by reference

    def fun(x):
        read = lambda x: x * jnp.sum(data * jnp.ones_like(x))
        if inside == "rule":
            ruled = jax.custom_jvp(lambda x: x)
            ruled.defjvp(lambda primals, tangents: (primals[0], read(tangents[0])))
            return ruled(x)
        return jax.jit(read)(x) if inside == "jit" else jnp.piecewise(x, [x > 0], [read, 0.0])

    assert minimize(fun, [1], method=STILL).success  # the slope is zero
    data[0] = 1
    assert not minimize(fun, [1], method=STILL).success


def test_a_new_function_that_computes_the_same_compiles_nothing_unless_the_old_one_changed():
    shifted = lambda data: lambda x: distance(x, data)
    old, new = np.zeros(200), np.zeros(200)
    minimize(shifted(old), np.ones(200), method=STILL)
    with counting_compilations() as compiled:
        assert minimize(shifted(new), np.ones(200), method=STILL).fun == 200
    assert not compiled
    old += 5
    assert minimize(shifted(new), np.ones(200), method=STILL).fun == 200
