"""Sparse derivatives against dense ones, and the choice between them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem, Values
from jaxnlp.sparse import choose_algebra, kkt, plan_algebra
from jaxnlp.sparse.colouring import colour_columns

SIZE = 48
SHUFFLE = np.random.default_rng(0).permutation(SIZE)


def flat(objective, constraints, size=SIZE):
    rows = jax.eval_shape(constraints, np.zeros(size)).size
    evaluate = lambda x: Values(objective(x), constraints(x), jnp.zeros(0))
    bound = np.zeros(size)
    return FlatProblem(evaluate=evaluate, lower=bound, upper=bound, tol=1e-8, num_eq=rows)


def chain(x):
    return jnp.sum(jnp.sin(x[1:] * x[:-1]))


def links(x):
    return x[2::2] - x[:-2:2] * jnp.cos(x[1:-1:2])


@jax.custom_vjp
def sine(x):
    return jnp.sin(x)


sine.defvjp(lambda x: (jnp.sin(x), jnp.cos(x)), lambda slope, seed: (slope * seed,))


def laplacian(x):
    u = jnp.pad(x.reshape(22, 22), 1)
    return (u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2] - u[1:-1, 1:-1] ** 3).ravel()


# The problem, and the most sweeps that its derivatives should take.
STRUCTURES = {
    "shuffled chain": (flat(lambda x: chain(x[SHUFFLE]), lambda x: links(x[SHUFFLE])), 6),
    "linear, with a budget": (flat(jnp.sum, lambda x: jnp.sum(x)[None]), 1),
    "dense rows and a column": (
        flat(
            lambda x: x[0] * chain(x[1:]),
            lambda x: jnp.append(links(x[1:]) * x[0], jnp.stack([x @ x, x[0] * chain(x[1:])])),
        ),
        10,
    ),
    "custom_vjp, no constraints": (flat(lambda x: chain(sine(x)), lambda x: x[:0]), 3),
    "custom_vjp in the constraints": (flat(chain, lambda x: sine(links(x))), 6),
    "grid": (flat(lambda x: x @ x, laplacian, 22 * 22), 8),
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_every_operation_agrees_with_the_dense_algebra(name):
    problem, sweeps = STRUCTURES[name]
    algebra = choose_algebra(problem, True)
    assert algebra.derivatives.sweeps <= sweeps

    def operations(x, y):
        linear, hessian = algebra.expand(problem.functions, x, 0.7, y)
        jacobian = linear.jacobian
        factor = algebra.kkt.factor(hessian, jacobian, 300 + x, 1 / y**2)
        return Algebra().expand(problem.functions, x, 0.7, y), (
            (linear[:4], algebra.linearize(problem.functions, x).jacobian.dot(x)),
            (hessian.dot(x), hessian.diagonal(), hessian.masked(x > 0, x > 0).dot(x)),
            (jacobian.dot(x), jacobian.transpose_dot(y), jacobian.masked(y > 0, None).row_norms()),
            (factor.correct_inertia, factor.solve(x, 0 * y)[0]),
        )

    generator = np.random.default_rng(1)
    x, y = generator.normal(size=problem.size), generator.normal(size=problem.num_eq)
    (linear, (hessian,)), found = jax.device_get(jax.jit(operations)(x, y))
    jacobian = linear.jacobian.entries
    expected = (
        (linear[:4], jacobian @ x),
        (hessian @ x, hessian.diagonal(), (x > 0) * (hessian @ np.maximum(x, 0))),
        (jacobian @ x, y @ jacobian, (y > 0) * np.abs(jacobian).max(axis=1)),
        (True, np.linalg.solve(hessian + np.diag(300 + x) + jacobian.T * y**2 @ jacobian, x)),
    )
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("seed", range(5))
def test_one_colouring_separates_the_entries_of_both_matrices(seed):
    generator = np.random.default_rng(seed)
    jacobian, hessian = generator.random((40, 60)) < 0.04, generator.random((60, 60)) < 0.03
    hessian[seed] = True
    hessian |= hessian.T
    colours = colour_columns(sparse.csr_array(jacobian), sparse.csr_array(hessian))
    seeds = (colours[:, None] == np.arange(colours.max() + 1)).astype(int)
    assert (jacobian @ seeds).max() == 1 and colours.max() < 20
    rows, columns = np.nonzero(hessian & (colours[:, None] >= colours[None, :]))
    assert ((hessian @ seeds)[rows, colours[columns]] == 1).all()


def tangled(x):
    return jnp.sum(jnp.tanh(jnp.cumsum(x) / x.size) ** 2)


def looping(x):
    return jax.lax.while_loop(lambda y: y @ y > 1, lambda y: y / 2, x) @ x


@pytest.mark.parametrize(
    ("objective", "size", "dense"),
    [(chain, 20, True), (chain, 400, False), (tangled, 400, True), (looping, 400, True)],
)
def test_auto_is_sparse_only_where_that_pays(objective, size, dense):
    assert choose_algebra(flat(objective, lambda x: x[:1], size), "auto").dense == dense


def test_a_small_problem_is_not_even_traced_for_the_choice():
    never = FlatProblem(evaluate=None, lower=np.zeros(30), upper=np.ones(30), tol=1e-8)
    assert choose_algebra(never, "auto").dense


def test_a_dense_hessian_that_cannot_fit_leaves_a_plan_for_the_jacobian():
    problem = flat(tangled, lambda x: jnp.append(links(x), tangled(x)), 10_000)
    assert plan_algebra(problem, "auto").algebra is None
    problem = flat(tangled, lambda x: tangled(x)[None], 10_000)
    algebra = plan_algebra(problem, "auto", hessian=False).algebra
    assert algebra.matrix_free and algebra.derivatives.sweeps == 1
    assert algebra.footprint(10_000, 1) < 30 * 10_000


def test_a_factor_that_cannot_fit_is_refused_with_its_size(monkeypatch):
    monkeypatch.setattr(kkt, "FACTOR_LIMIT", 10_000)
    with pytest.raises(ValueError, match=r"needs at least [\d,]+ numbers.*GB.*coarser mesh"):
        choose_algebra(flat(chain, links, 8_000), "auto")
