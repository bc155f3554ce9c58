"""Which operations are read as kinks, and that a function is the same with them put back."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax

import jaxnlp
from jaxnlp._jax.nonsmooth import MAX, NORM, PAIR, Sites, nonsmooth_operations
from jaxnlp._jax.tracing import Traced
from jaxnlp.core.inputs import NO_ARGS, read_statement
from jaxnlp.core.program import Program

pytestmark = pytest.mark.releases
X = np.array([0.3, -1.2, 2.0, 0.7])
LEVELS = np.array([0.1, 0.5, 0.7, 0.9])


def scanned(x):
    return lax.scan(lambda c, u: (jnp.maximum(c + u, 0), jnp.abs(c)), 0.5, x, reverse=True)[1]


SPELLINGS = {
    "abs": (jnp.abs, [(PAIR, 1, 4)]),
    "used twice": (lambda x: jnp.abs(x) + jnp.abs(x) ** 3, [(PAIR, 1, 4)]),
    "relu": (jax.nn.relu, [(PAIR, 1, 4)]),
    "leaky relu": (jax.nn.leaky_relu, [(PAIR, 1, 4)]),
    "hard tanh": (jax.nn.hard_tanh, [(PAIR, 1, 4)] * 2),
    "clamp": (lambda x: lax.clamp(0.0, x, 1.0), [(PAIR, 1, 4)] * 2),
    "infinite limit": (lambda x: jnp.minimum(x, np.r_[np.inf, 0, 0, 1]), [(PAIR, 1, 4)]),
    "min along an axis": (lambda x: x.reshape(2, 2).min(axis=0), [(MAX, 2, 2)]),
    "masked max": (lambda x: jnp.where(LEVELS > 0.3, x, -jnp.inf).max(), [(MAX, 4, 1)]),
    "largest abs": (lambda x: jnp.abs(x).max(), [(MAX, 8, 1)]),
    "norm": (lambda x: jnp.linalg.norm(x.reshape(2, 2), axis=1, keepdims=True), [(NORM, 2, 2)]),
    "hypot": (lambda x: jnp.hypot(x, x[0]), [(NORM, 2, 4)]),
    "root of a sum": (lambda x: (x[0] ** 2 + 4 * x[1] ** 2 + x[2] * x[2]) ** 0.5, [(NORM, 3, 1)]),
    "root of a product": (lambda x: jnp.sqrt(x @ x), [(NORM, 4, 1)]),
    "root of a mean": (lambda x: jnp.sqrt(jnp.mean(jnp.abs(x) ** 2)), [(NORM, 4, 1)]),
    "guarded root": (lambda x: jnp.sqrt(jnp.sum(x**2) + 1e-12), [(NORM, 5, 1)]),
    "where": (lambda x: jnp.where(x[:2] - x[2:] > 0, x[2:], x[:2]), [(PAIR, 1, 2)]),
    "pinball": (lambda x: jnp.where(x < 1, (LEVELS - 1) * (x - 1), 0), [(PAIR, 1, 4)]),
    "scan": (scanned, [(PAIR, 1, 4)] * 2),
    "cond": (lambda x: lax.cond(x[0] > 0, jnp.abs, jax.nn.relu, x), [(PAIR, 1, 4)] * 2),
    "checkpoint": (jax.checkpoint(jax.jit(jax.vmap(jnp.abs))), [(PAIR, 1, 4)]),
    "softplus": (jax.nn.softplus, []),
    "softmax": (jax.nn.softmax, []),
    "squared abs": (lambda x: jnp.abs(x) ** 2, []),
    "squared hinge": (lambda x: jax.nn.relu(x) ** 2, []),
    "limit against overflow": (lambda x: jnp.where(x > 1e30, 1e30, x), []),
    "guard": (lambda x: x / jnp.maximum(x @ x, 1e-12), []),
    "Huber by where": (lambda x: jnp.where(abs(x) < 1, x**2 / 2, abs(x) - 0.5), []),
    "reverse Huber": (lambda x: jnp.where(abs(x) < 1, abs(x), x**2 / 2 + 0.5), [(PAIR, 1, 4)]),
    "Huber by Optax": (lambda x: optax.huber_loss(x, delta=0.8), []),
    "capped abs": (lambda x: jnp.minimum(abs(x), 1) ** 2 + abs(x), [(PAIR, 1, 4)] * 2),
    "abs of data": (lambda x: x * jnp.abs(LEVELS), []),
    "abs in a test": (lambda x: jnp.where(jnp.abs(x) > 1, x, 0), []),
    "step": (lambda x: jnp.where(x > 0, x + 1, 0), []),
    "smooth root": (lambda x: jnp.sqrt(1 + x @ x), []),
}


def put_back(kink, _):
    a = lax.stop_gradient(kink.argument)
    if kink.kind == MAX:
        return kink.mixed(1.0 * (a == a.max(axis=1, keepdims=True))), a
    if kink.kind == PAIR:
        return kink.mixed(jnp.sign(a)), a
    return kink.mixed(a / jnp.sqrt(jnp.sum(a * a, axis=1, keepdims=True))), a


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_found_and_keeps_its_value_and_slope(name):
    function, expected = SPELLINGS[name]
    sites = Sites.of(function, X)
    assert sites.sites == expected
    rebuilt = lambda x: sites(put_back, [None] * len(expected), x)[0]
    both = jax.jit(lambda x: [jax.jvp(f, (x,), (LEVELS,)) for f in (rebuilt, function)])(X)
    np.testing.assert_allclose(*both, rtol=1e-13)


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_spelling_is_the_same_in_a_traced_problem(name):
    function, expected = SPELLINGS[name]
    traced = Traced(lambda x: jnp.sum(jnp.sin(function(x))), X)
    assert Sites.of(lambda x: traced([], x), X).sites == expected


def test_a_model_lists_its_kinks_and_jumps_with_the_lines_that_wrote_them():
    def cost(x):
        y = jnp.clip(x, 0, 1)
        y += jnp.floor(x) + jnp.sort(x)
        return jnp.linalg.norm(jnp.where(x > 0, y, 1))

    problem = jaxnlp.Problem(cost, ineq=lambda x: x)
    program = Program(read_statement(problem, X), jaxnlp.SUMT(), X, NO_ARGS)
    found = nonsmooth_operations(program.bind(program.parameters).functions, X)
    line = lambda k: f"{__file__}:{cost.__code__.co_firstlineno + k}"
    assert found == [
        ("kink", "clip", line(1)),
        ("jump", "floor", line(2)),
        ("other kink", "sort", line(2)),
        ("branch", "where", line(3)),
        ("kink", "norm", line(3)),
    ]
