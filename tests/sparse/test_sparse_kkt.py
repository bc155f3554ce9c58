"""The sparse KKT solver against dense linear algebra, with both kinds of factorisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

from jaxnlp._jax.backends import ACCELERATOR, compiling_for
from jaxnlp._jax.lanes import map_lanes
from jaxnlp.linalg.multifrontal import front_size
from jaxnlp.linalg.sparse import Pattern, SparseMatrix
from jaxnlp.sparse import kkt, ordering, private, stages
from jaxnlp.sparse.elimination import elimination_tree
from jaxnlp.sparse.front_layout import FrontLayout
from jaxnlp.sparse.ordering import nested_dissection
from jaxnlp.sparse.scalar_layout import ScalarLayout

LAYOUTS = {
    "scalar": ScalarLayout,
    "fronts": lambda graph, tree: FrontLayout(graph, stages.schedule_fronts(tree.supernodes())),
}


@pytest.fixture(params=LAYOUTS)
def layout(request, monkeypatch):
    """Forces a factorisation, and gives even a small matrix several shapes of front."""
    monkeypatch.setattr(kkt, "choose_layout", LAYOUTS[request.param])
    monkeypatch.setattr(stages, "STAGE_TIME", 100_000)


def band(size):
    return sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(size, size))


def awkward_system(generator):
    """A mesh, isolated variables, a dense column, two dense rows, an empty and a repeated row.

    The Hessian is indefinite, and the last variable is in nothing but a dense row.
    """
    mesh = sparse.kronsum(band(13), band(13)).toarray() != 0
    size = len(mesh) + 12
    hessian = np.zeros((size, size))
    hessian[: len(mesh), : len(mesh)] = mesh
    hessian[-2, :-1] = 1
    hessian = np.tril(hessian) * generator.normal(size=hessian.shape)
    jacobian = np.zeros((64, size))
    jacobian[:60, : len(mesh)] = mesh[::2][:60]
    jacobian[60], jacobian[61, :150] = 1, 1
    jacobian *= generator.normal(size=jacobian.shape)
    jacobian[62] = jacobian[0]
    return hessian + hessian.T, jacobian


def as_sparse(matrix, dtype=np.float64):
    rows, columns = np.nonzero(matrix)
    return SparseMatrix(matrix[rows, columns].astype(dtype), Pattern(matrix.shape, rows, columns))


def solver_of(hessian, jacobian, dtype=np.float64):
    hessian, jacobian = as_sparse(hessian, dtype), as_sparse(jacobian, dtype)
    solver = private.sparse_kkt(hessian.pattern, jacobian.pattern)

    def solve(primal, dual, a, b):
        factor = solver.factor(*jax.tree.map(jnp.asarray, (hessian, jacobian)), primal, dual)
        return factor.correct_inertia, jnp.concatenate(factor.solve(a, b))

    return solve


def dense_solution(hessian, jacobian, primal, dual, a, b):
    matrix = np.block([[hessian + np.diag(primal), -jacobian.T], [jacobian, np.diag(dual)]])
    return np.linalg.solve(matrix, np.append(a, b))


def test_each_member_has_its_exact_inertia_and_solution(layout):
    generator = np.random.default_rng(0)
    hessian, jacobian = awkward_system(generator)
    (rows, size), shifted = jacobian.shape, np.arange(len(hessian)) < len(hessian) - 1
    dual = 10 ** generator.uniform(-4, 0, rows)
    condensed = hessian + jacobian.T / dual @ jacobian
    # The least shift of all the other variables, from the Schur complement of the last.
    reduced = condensed - np.outer(condensed[-1], condensed[-1]) / condensed[-1, -1]
    least = -np.linalg.eigvalsh(reduced[:-1, :-1])[0]
    assert np.linalg.eigvalsh(hessian + np.diag((least + 1e-3) * shifted))[0] < -0.1
    primal = shifted[:, None] * (least + np.array([1e-3, -1e-3, np.nan, 10]))
    others = dual, generator.normal(size=size), generator.normal(size=rows)

    solve = solver_of(hessian, jacobian)
    correct, found = jax.jit(map_lanes(lambda primal: solve(primal, *others)))(primal)
    assert correct.tolist() == [True, False, False, True]
    for member in (0, 3):
        expected = dense_solution(hessian, jacobian, primal[:, member], *others)
        np.testing.assert_allclose(found[:, member], expected, atol=1e-6 * abs(expected).max())


def test_the_forms_for_an_accelerator_give_the_same_solution():
    generator = np.random.default_rng(0)
    jacobian = band(9).toarray()[::2] * generator.normal(size=(5, 9))
    jacobian[2], hessian = 0, band(9).toarray()
    inputs = np.full(9, 3.0), np.ones(5), generator.normal(size=9), generator.normal(size=5)
    with compiling_for(ACCELERATOR):
        correct, found = jax.jit(solver_of(hessian, jacobian))(*inputs)
    assert correct
    np.testing.assert_allclose(found, dense_solution(hessian, jacobian, *inputs), atol=1e-12)


@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-5), (np.float32, 1e-2)])
def test_a_long_budget_with_most_variables_on_their_bounds(dtype, error):
    """As at the end of a solve: a few variables are free, and the row's dual is tiny."""
    generator, size = np.random.default_rng(1), 1500
    hessian, jacobian = np.zeros((size, size)), np.ones((1, size))
    primal = np.where(np.arange(size) % 500 == 7, 1e-8, 1e8) * generator.uniform(1, 2, size)
    dual = np.finfo(dtype).eps ** 0.5 * np.sum(1 / primal)[None]
    inputs = primal, dual, generator.normal(size=size) * 1e-8, np.ones(1)
    solve = jax.jit(solver_of(hessian, jacobian, dtype))
    correct, found = solve(*(part.astype(dtype) for part in inputs))
    dy = (1 - np.sum(inputs[2] / primal)) / (dual + np.sum(1 / primal))
    assert correct and found.dtype == dtype
    np.testing.assert_allclose(found[:-1], (inputs[2] + dy) / primal, atol=error)
    # dy is the row's residual over its dual, so the rounding of that residual is its limit.
    np.testing.assert_allclose(found[-1], dy, rtol=0, atol=50 * np.finfo(dtype).eps / dual[0])


def test_private_variables_of_any_curvature_keep_the_inertia_exact(monkeypatch):
    monkeypatch.setattr(private, "FEWEST", 1)
    generator = np.random.default_rng(2)
    jacobian = np.hstack([band(12).toarray(), np.eye(12, 10)]) * generator.uniform(1, 2, (12, 22))
    hessian = np.pad(band(12).toarray() + 2 * np.eye(12), (0, 10))
    hessian[12, 12] = -0.01
    assert (
        len(private.private_entries(as_sparse(hessian).pattern, as_sparse(jacobian).pattern)) == 10
    )
    others = np.full(12, 1e-6), generator.normal(size=22), generator.normal(size=12)
    # The last private variable is flat, then too concave for the rest, then for its own row.
    primal = np.tile(np.r_[np.zeros(14), np.ones(8)], (3, 1))
    primal[:, -1] = 0, -100, -1e8
    solve = solver_of(hessian, jacobian)
    correct, found = jax.jit(jax.vmap(lambda primal: solve(primal, *others)))(primal)
    condensed = hessian + 1e6 * jacobian.T @ jacobian
    definite = [np.linalg.eigvalsh(condensed + np.diag(row))[0] > 0 for row in primal]
    assert correct.tolist() == definite == [True, False, False]
    expected = dense_solution(hessian, jacobian, primal[0], *others)
    np.testing.assert_allclose(found[0], expected, atol=1e-7)


def test_a_diagonal_matrix_with_no_rows(layout):
    diagonal, none = np.arange(1.0, 41), np.zeros(0)
    solve = jax.jit(solver_of(np.diag(diagonal), np.zeros((0, 40))))
    correct, found = solve(diagonal, none, np.ones(40), none)
    assert correct
    np.testing.assert_allclose(found, 0.5 / diagonal)


@pytest.mark.parametrize("seed", range(12))
def test_the_symbolic_factor_and_the_fronts_hold_the_numerical_one(seed, monkeypatch):
    monkeypatch.setattr(stages, "STAGE_TIME", 10 ** (seed % 4 + 2))
    generator = np.random.default_rng(seed)
    size = generator.integers(2, 200)
    links = sparse.random_array((size, size), density=min(1, 2 ** (seed % 3) / size), rng=generator)
    matrix = sparse.csr_array(sparse.diags_array((links + links.T).sum(1) + 1) - links - links.T)
    graph = matrix.astype(bool)
    tree = elimination_tree(graph, nested_dissection(graph))
    factor = np.linalg.cholesky(matrix.toarray()[np.ix_(tree.order, tree.order)])
    np.testing.assert_array_equal(tree.reach + 1, np.count_nonzero(factor, axis=0))

    layout = LAYOUTS["fronts"](graph, tree)
    workspace, entries = np.zeros(layout.workspace), matrix.tocoo()
    workspace[layout.entries(*entries.coords)], workspace[layout.padding()] = entries.data, 1
    for stage in layout.fronts.stages:
        k, (_, width, r) = stage.pivots, stage.boundary.shape
        for step, (rows, columns) in enumerate(zip(stage.rows, stage.columns, strict=True)):
            size, (i, j) = front_size(k, r), np.triu_indices(r)
            stored = workspace[stage.first_entry + step * width * size :][: width * size]
            panel, triangle = np.split(stored.reshape(width, size), [k * (k + r)], axis=1)
            pivots, beside = np.split(np.triu(panel.reshape(width, k, -1)), [k], axis=2)
            pivots = pivots + np.triu(pivots, 1).mT
            schur = triangle - (beside.mT @ np.linalg.solve(pivots, beside))[:, i, j]
            places = rows[:, i] + columns[:, j]
            np.add.at(workspace, places[places >= 0], schur[places >= 0])
            factor[0, 0] *= np.exp(-np.linalg.slogdet(pivots)[1].sum() / 2)
    assert abs(np.log(factor.diagonal()).sum()) < 1e-9  # The determinants agree.


@pytest.fixture(params=["as installed", "without METIS"])
def either_ordering(request, monkeypatch):
    if request.param == "without METIS":
        monkeypatch.setattr(ordering, "find_spec", lambda name: None)


@pytest.mark.parametrize("name", ["mesh", "tree"])
def test_an_ordering_fills_little(name, either_ordering):
    size = 3600
    parents = np.random.default_rng(0).integers(np.arange(1, size))
    tree = sparse.coo_array((np.ones(size - 1), (np.arange(1, size), parents)), (size, size))
    links = sparse.kronsum(band(60), band(60)) if name == "mesh" else tree + tree.T
    graph = sparse.csr_array(sparse.block_diag([links, np.ones((4, 4)), np.eye(2)]), dtype=bool)
    order = nested_dissection(graph)
    assert sorted(order) == list(range(size + 6))
    # Row by row, the mesh would have 60 entries a column.
    assert elimination_tree(graph, order).entries < (20 if name == "mesh" else 3) * size


def test_a_chain_has_a_shallow_tree_and_few_shapes(either_ordering):
    graph = sparse.csr_array(sparse.kron(band(4000), np.ones((3, 3))), dtype=bool)
    tree = elimination_tree(graph, nested_dissection(graph))
    assert tree.height.max() < 12 * np.log2(4000) and tree.entries < 10 * graph.shape[0]
    assert len(stages.schedule_fronts(tree.supernodes()).shapes) <= 2
