"""No call is served a stale answer, and a dropped problem is freed."""

import dataclasses
import gc
import types
import weakref

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

import jaxnlp
from jaxnlp.runtime.table import Kind, Table, may_change
from tests.support.compilations import counting_compilations
from tests.support.halving import Halve

STILL, X0 = Halve(max_iterations=0), np.zeros(2)


@dataclasses.dataclass
class Unhashable:
    target: object


class ByIdentity:
    def __init__(self, target):
        self.target = target


class Slotted:
    __slots__ = ("target",)
    __init__ = ByIdentity.__init__


@dataclasses.dataclass(frozen=True)
class Frozen:
    inner: object
    target = property(lambda self: self.inner.target)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class StaticField:
    inner: object = dataclasses.field(metadata={"static": True})
    target = property(lambda self: self.inner.target)


class Called:
    """A function in `args`."""

    def __new__(cls, inner):
        return lambda: inner.target


def distance(x, data):
    target = data() if isinstance(data, types.FunctionType) else data.target
    return jnp.sum((x - jnp.asarray(target)) ** 2)


PROBLEM = jaxnlp.Problem(distance)
VALUE_AT_ZERO = {
    "solve": lambda data: jaxnlp.solve(PROBLEM, X0, data, solver=STILL).value,
    "solve_batch": lambda data: jaxnlp.solve_batch(PROBLEM, X0[None], data, solver=STILL).value[0],
    "vmap": lambda data: jax.vmap(lambda x: jaxnlp.solve(PROBLEM, x, data, solver=STILL))(
        X0[None]
    ).value[0],
    "minimize": lambda data: jaxnlp.minimize(distance, X0, (data,), STILL).fun,
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("call", VALUE_AT_ZERO)
def test_an_object_in_args_is_read_as_it_is_now(call):
    data, value = Unhashable(np.array([1.0, 2.0])), VALUE_AT_ZERO[call]
    assert value(data) == 5
    with counting_compilations() as compiled:
        assert value(data) == 5 and value(Unhashable(np.array([1.0, 2.0]))) == 5
    assert not compiled
    data.target[0] = 3
    assert value(data) == 13
    data.target = (5.0, 6.0)
    assert value(data) == 61


@pytest.mark.parametrize("wrap", [lambda inner: inner, Frozen, StaticField, Called])
@pytest.mark.parametrize("kind", [ByIdentity, Slotted])
def test_a_change_is_seen_however_the_object_is_held(kind, wrap):
    data, value = wrap(inner := kind((1.0, 2.0))), VALUE_AT_ZERO["solve"]
    assert value(data) == 5
    inner.target = (5.0, 6.0)
    assert value(data) == 61


def test_the_default_solver_follows_a_changed_object():
    data = Unhashable((1.0, 2.0))
    for data.target in [(1.0, 2.0), (5.0, 6.0)]:
        np.testing.assert_allclose(jaxnlp.solve(PROBLEM, X0, data).x, data.target, atol=1e-7)


def test_what_cannot_change_needs_no_second_look():
    settled = {
        "name": "a",
        "array": np.ones(2),
        "rest": (None, 1, jnp.tanh, jax.nn.relu, np.float32),
    }
    settled["models"] = eqx.nn.MLP(1, 1, 2, 1, key=jax.random.key(0)), BCOO.fromdense(np.eye(2))
    assert not may_change(settled) and not may_change(Frozen(("a", 2)))
    for leaf in (Frozen([1]), ByIdentity, jax.jit(distance), jax.grad(distance), {1}, [].append):
        assert may_change(settled | {"leaf": leaf})


@pytest.mark.exhaustive
@pytest.mark.parametrize("call", ["solve", "solve_batch", "vmap", "grad", "minimize"])
def test_a_dropped_problem_is_freed(call):
    def solve_and_drop():
        data = np.arange(20_000.0)
        objective = lambda x, p=0.0: jnp.sum((x[0] - p - data) ** 2)
        problem = jaxnlp.Problem(objective)
        solve = lambda x, p=0.0: jaxnlp.solve(problem, x, p, solver=STILL)
        {
            "solve": lambda: solve(X0),
            "solve_batch": lambda: jaxnlp.solve_batch(problem, X0[None], solver=STILL),
            "vmap": lambda: jax.vmap(solve)(X0[None]),
            "grad": lambda: jax.grad(lambda p: solve(X0, p).value)(1.0),
            "minimize": lambda: jaxnlp.minimize(objective, X0, method=STILL),
        }[call]()
        return weakref.ref(objective), weakref.ref(data)

    function, array = solve_and_drop()
    gc.collect()
    assert function() is None
    if call != "solve":  # JAX keeps the constants of a transformed function for a while.
        jax.clear_caches()
    gc.collect()
    assert array() is None


def test_a_table_keeps_what_was_used_last():
    table, kinds = Table(2), [Kind.of(name)[0] for name in "abc"]
    table.add(kinds[0], 0), table.add(kinds[1], 1), table.get(kinds[0]), table.add(kinds[2], 2)
    assert list(map(table.get, kinds)) == [0, None, 2]
    jax.clear_caches()
    assert table.get(kinds[0]) is None
