"""No solver asks for a derivative that its method does not need, or for a matrix."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp._jax.backends import CPU
from jaxnlp.core.first_order import value_and_jacobian
from jaxnlp.core.products import ProductDerivatives
from jaxnlp.linalg.dense import magnitudes

pytestmark = pytest.mark.exhaustive


def on_the_host(function, pullback, shape):
    """A function of which JAX knows only the value and the gradient."""

    def call(host, shape, *inputs):
        result = jax.ShapeDtypeStruct(shape, float)
        numpy = lambda *inputs: np.asarray(host(*map(np.asarray, inputs)))
        return jax.pure_callback(numpy, result, *inputs, vmap_method="sequential")

    wrapped = jax.custom_vjp(lambda x: call(function, shape, x))
    wrapped.defvjp(lambda x: (wrapped(x), x), lambda x, y: (call(pullback, x.shape, x, y),))
    return wrapped


@pytest.mark.parametrize(
    "solver",
    [
        jaxnlp.SUMT(),
        jaxnlp.GradientProjectionFlow(),
        jaxnlp.AcceleratedMultiplier(hessian="rank_one"),
        jaxnlp.GeneralizedLagrangian(inner=jaxnlp.FletcherPowell()),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_a_gradient_is_enough(solver):
    distance = on_the_host(
        lambda x: np.sum((x - [3, 4]) ** 2), lambda x, y: 2 * y * (x - [3, 4]), ()
    )
    disc = on_the_host(lambda x: 1 - x @ x, lambda x, y: -2 * y * x, ())
    solution = jaxnlp.solve(jaxnlp.Problem(distance, ineq=disc), np.zeros(2), solver=solver)
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.6, 0.8], atol=1e-6)


@pytest.mark.parametrize("opaque", [False, True])
def test_products_are_exact_and_their_magnitudes_never_too_large(opaque):
    rng = np.random.default_rng(0)
    matrix, x, y = rng.normal(size=(3, 5)), rng.uniform(size=5), rng.uniform(size=3)
    rows = on_the_host(lambda x: matrix @ x, lambda x, y: y @ matrix, (3,))
    rows = rows if opaque else lambda x: matrix @ x

    @jax.jit
    def products(x, y):
        jacobian = ProductDerivatives().linearize(lambda x: (x @ x, rows(x)), x).jacobian
        assert jacobian.has_forward != opaque
        return [jnp.append(m.dot(x), m.transpose_dot(y)) for m in (jacobian, magnitudes(jacobian))]

    exact, sizes = products(x, y)
    np.testing.assert_allclose(exact, np.append(matrix @ x, y @ matrix))
    shares = sizes / np.append(np.abs(matrix) @ x, y @ np.abs(matrix))
    assert np.all((shares > 0.1) & (shares <= 1))


# Pairs of variables, each drawn to a point outside the unit disc or inside it: far too large for
# whole matrices.
PAIRS = 5000
TARGETS = np.random.default_rng(0).normal(size=(PAIRS, 2))
TARGETS *= np.resize([0.5, 2, 3], (PAIRS, 1)) / np.linalg.norm(TARGETS, axis=1, keepdims=True)
DISCS = jaxnlp.Problem(
    lambda x, targets: jnp.sum((x - targets) ** 2), ineq=lambda x, _: 1 - jnp.sum(x**2, axis=1)
)


@pytest.mark.parametrize("method", [jaxnlp.PowellMultiplier, jaxnlp.GeneralizedLagrangian])
def test_over_lbfgs_there_is_no_matrix(method):
    solver = method(inner=jaxnlp.OptaxMinimizer(), tol=1e-6)
    solve = jax.jit(lambda targets: jaxnlp.solve(DISCS, 0 * targets, targets, solver=solver))
    lowered = solve.lower(TARGETS)
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", lowered.as_text()))
    assert max(np.prod([int(n) for n in s[:-1].split("x")]) for s in shapes) <= 20 * TARGETS.size
    solution, lengths = lowered.compile()(TARGETS), np.linalg.norm(TARGETS, axis=1)
    assert solution.success
    np.testing.assert_allclose(solution.x, TARGETS / np.maximum(lengths, 1)[:, None], atol=1e-5)
    np.testing.assert_allclose(solution.multipliers.ineq, np.maximum(lengths - 1, 0), atol=1e-4)


def test_wide_reverse_sweeps_are_taken_in_turn():
    times, weights = np.linspace(0, 1, 2 * CPU.wide_sweep), np.arange(1.0, 4)
    moments = lambda x: jnp.stack(
        [jnp.mean(jnp.exp(x @ weights * times) * times**k) for k in (0, 1)]
    )
    jacobian = lambda x: value_and_jacobian(moments, x, True)[1]
    assert "scan" in str(jax.make_jaxpr(jacobian)(np.zeros(3)))
    np.testing.assert_allclose(jacobian(np.zeros(3)), np.outer([1 / 2, 1 / 3], weights), rtol=1e-5)
