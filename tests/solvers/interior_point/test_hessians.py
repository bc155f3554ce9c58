"""L-BFGS, Gauss-Newton, and the choice between them and the exact Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxnlp
from benchmarks import fits
from benchmarks.models.fits import peaks
from benchmarks.models.heat_sink import heat_sink
from benchmarks.models.network import network
from jaxnlp.core.hessians import Request
from jaxnlp.core.inputs import NO_ARGS, read_statement
from jaxnlp.core.least_squares import LOSSES
from jaxnlp.core.program import Program
from jaxnlp.linalg.dense import DenseMatrix
from jaxnlp.linalg.kkt import DenseKKT
from jaxnlp.linalg.low_rank import FormedKKT, SchurKKT, WoodburyKKT
from tests.support.marks import quick_only

LBFGS = jaxnlp.InteriorPoint(hessian="lbfgs")
TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-0.7 * TIMES) + 0.05 * np.cos(17 * TIMES) + 3 * (np.arange(30) == 7)


def program(problem, x0, args=NO_ARGS, solver=jaxnlp.InteriorPoint()):  # noqa: B008
    return Program(read_statement(problem, x0), solver, x0, args)


def decay(p, data):
    return 5 * (p[0] * jnp.exp(-p[1] * TIMES) - data)


def gradient_only():
    """Rosenbrock's function, in a form that JAX cannot look into."""
    call = lambda f, like, x: jax.pure_callback(f, like, x, vmap_method="sequential")
    opaque = jax.custom_vjp(lambda x: call(lambda x: optimize.rosen(np.asarray(x)), x[0], x))
    slope = lambda x: call(lambda x: optimize.rosen_der(np.asarray(x)), x, x)
    opaque.defvjp(lambda x: (opaque(x), x), lambda x, weight: (weight * slope(x),))
    return opaque


def test_the_compact_form_is_the_bfgs_recursion_and_each_kkt_solver_solves_it():
    generator, size = np.random.default_rng(0), 60
    root = generator.normal(size=(size, size))
    curvature = np.eye(size) + root @ root.T / size
    traced = program(jaxnlp.Problem(lambda x: x @ curvature @ x / 2), np.zeros(size), solver=LBFGS)
    problem, model = traced.bind(traced.parameters), traced.algebra.hessian

    @jax.jit
    def update(memory, x):
        request = Request(x, 1.0, x[:0], jnp.ones(size), memory)
        return model.update(problem, request, model.evaluate(problem, request))

    points = generator.uniform(-1, 1, (model.pairs + 3, size))
    memory = model.init(problem, jnp.zeros(size))
    for x in [*points, points[-1]]:
        _, hessian, memory = update(memory, x)
    expected = np.diag(hessian.base)
    for step in np.diff(points, axis=0)[-model.pairs :]:
        for vector, sign in ((expected @ step, -1), (curvature @ step, 1)):
            expected = expected + sign * np.outer(vector, vector) / (vector @ step)
    np.testing.assert_allclose(jax.vmap(hessian.dot)(np.eye(size)), expected, atol=1e-10)

    rows, primal, dual = generator.normal(size=(3, size)), np.ones(size), np.array([1e-3, 1, 1e3])
    whole = np.block([[expected + np.diag(primal), -rows.T], [rows, np.diag(dual)]])
    rhs = generator.normal(size=size + 3)
    none = lambda dtype: DenseMatrix(jnp.zeros((size, size), dtype))
    for kkt in (SchurKKT(20), FormedKKT(), WoodburyKKT(DenseKKT(), none, 20)):

        def solve(hessian, kkt=kkt):
            factor = kkt.factor(hessian, DenseMatrix(jnp.asarray(rows)), primal, dual)
            return factor.correct_inertia, jnp.concatenate(factor.solve(rhs[:size], rhs[size:]))

        correct, found = jax.jit(solve)(hessian)
        assert correct
        np.testing.assert_allclose(found, np.linalg.solve(whole, rhs), atol=1e-8)


@pytest.mark.exhaustive
def test_a_function_with_only_a_gradient_is_solved_by_default(capsys):
    problem = jaxnlp.Problem(gradient_only(), ineq=lambda x: 1 - x @ x)
    found = jax.block_until_ready(jaxnlp.solve(problem, np.array([-1.2, 1.0]), verbose=True))
    rim = lambda angle: np.array([np.cos(angle), np.sin(angle)])
    angle = optimize.minimize_scalar(lambda a: optimize.rosen(rim(a)), (0.2, 0.7), tol=1e-12).x
    jax.effects_barrier()
    assert found.success and "L-BFGS" in capsys.readouterr().out
    np.testing.assert_allclose(found.x, rim(angle), atol=1e-6)


@pytest.mark.exhaustive
def test_many_sparse_rows_are_solved_over_the_sparse_factor():
    targets = np.random.default_rng(0).normal(size=200) + np.linspace(0, 5, 200)
    problem = jaxnlp.Problem(lambda x: jnp.sum((x - targets) ** 2), ineq=jnp.diff)
    assert "over sparse" in program(problem, targets, solver=LBFGS).algebra.kkt.name
    found = jaxnlp.solve(problem, targets, solver=LBFGS)
    assert found.success
    np.testing.assert_allclose(found.x, optimize.isotonic_regression(targets).x, atol=1e-5)


@pytest.mark.parametrize(
    ("build", "name"),
    [(network, "L-BFGS"), (heat_sink, "L-BFGS"), (peaks, "Gauss"), (lambda: network(2), "exact")],
)
def test_auto_weighs_what_the_hessian_costs(build, name):
    model = build()
    traced = program(model.problem, model.x0, model.args)
    assert traced.algebra.hessian.name.startswith(name)


def test_auto_takes_gauss_newton_for_a_sparse_robust_fit():
    problem, start, measured, _ = fits.pose_graph()
    algebra = program(problem, start, measured).algebra
    assert not algebra.dense and algebra.hessian.name == "Gauss-Newton"


@pytest.mark.exhaustive
@pytest.mark.parametrize("variant", quick_only(list(fits.VARIANTS), ["plain"]))
def test_a_fit_from_a_poor_start_does_not_step_on_to_a_plateau(variant):
    options, lower = fits.VARIANTS[variant]
    problem = jaxnlp.Problem.least_squares(fits.logistic, lower=lower, **options)
    for data in fits.growth_data(20):
        found = jaxnlp.solve(problem, np.ones(3), data)
        assert found.success and found.value <= fits.least_cost(data, **options) * (1 + 1e-6)


@pytest.mark.exhaustive
def test_a_linear_fit_takes_a_few_steps_however_far_its_answer():
    rows, answer = np.vander(TIMES, 3), np.array([1e6, -2e6, 3e6])
    found = jaxnlp.solve(jaxnlp.Problem.least_squares(lambda x: rows @ (x - answer)), np.zeros(3))
    assert found.success and found.stats.iterations <= 10
    np.testing.assert_allclose(found.x, answer, rtol=1e-8)


def test_auto_keeps_the_exact_hessian_where_one_mode_gives_it():
    halved = lambda x: jax.lax.while_loop(lambda v: v @ v > 1, lambda v: v / 2, x)
    assert program(
        jaxnlp.Problem(lambda x: jnp.sum(halved(x) ** 4)), np.ones(2)
    ).algebra.hessian.exact


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_is_scipys(loss):
    theirs = optimize.least_squares(lambda p: np.array(decay(p, DATA)), np.ones(2), loss=loss)
    ours = jaxnlp.Problem.least_squares(decay, loss=loss).objective(theirs.x, DATA)
    np.testing.assert_allclose(ours, theirs.cost, rtol=1e-12)


@pytest.mark.exhaustive
def test_gauss_newton_fits_a_batch_and_its_derivative_uses_the_exact_hessian():
    problem = jaxnlp.Problem.least_squares(decay, lower=0.0, loss="soft_l1")
    solver, step = jaxnlp.InteriorPoint(hessian="gauss_newton"), 1e-3
    fit = lambda data: jaxnlp.solve_batch(
        problem, np.ones(2), data, solver=solver, in_axes=(None, 0)
    )
    batch = DATA + step * np.outer([-1, 0, 1], TIMES)
    found, slopes = jax.jvp(lambda data: fit(data).x, (batch,), (np.tile(TIMES, (3, 1)),))
    tight = {"loss": "soft_l1", "ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    theirs = optimize.least_squares(lambda p: np.array(decay(p, DATA)), np.ones(2), **tight)
    np.testing.assert_allclose(found[1], theirs.x, rtol=1e-6)
    np.testing.assert_allclose(slopes[1], (found[2] - found[0]) / (2 * step), rtol=1e-4)


@pytest.mark.exhaustive
@pytest.mark.parametrize("hessian", ["lbfgs", "gauss_newton"])
def test_a_stationary_start_is_left_unless_it_is_a_minimum(hessian):
    # With a > 0, the origin is a saddle. Otherwise it is the minimum.
    problem = jaxnlp.Problem.least_squares(lambda x, a: [x[0] * x[1] - 1 - a, x[0], x[1]])
    solve = lambda a: jaxnlp.solve(
        problem, np.zeros(2), a, solver=jaxnlp.InteriorPoint(hessian=hessian)
    )
    saddle, minimum = solve(4.0), solve(-0.5)
    assert saddle.success and minimum.success
    np.testing.assert_allclose(np.abs(saddle.x), 2, rtol=1e-6)
    np.testing.assert_allclose(minimum.x, 0, atol=1e-6)


def test_sparse_gauss_newton_leaves_out_the_curvature_of_the_residuals():
    residuals, x = lambda x: x[1:] - x[:-1] ** 2, jnp.linspace(0.5, 2, 12)
    solver = jaxnlp.InteriorPoint(hessian="gauss_newton", sparse=True)
    traced = program(jaxnlp.Problem.least_squares(residuals), x, solver=solver)
    problem = traced.bind(traced.parameters)

    @jax.jit
    def matrices(x):
        request = Request(x, 1.0, x[:0], x, None)
        linear, hessian, _ = traced.algebra.hessian.evaluate(problem, request)
        return linear.gradient, jnp.stack([hessian.dot(unit) for unit in jnp.eye(12)])

    (gradient, hessian), slopes = matrices(x), jax.jacfwd(residuals)(x)
    assert not traced.algebra.dense
    np.testing.assert_allclose(gradient, residuals(x) @ slopes, atol=1e-12)
    np.testing.assert_allclose(hessian, slopes.T @ slopes, atol=1e-12)


def test_mistakes_name_their_cure():
    with pytest.raises(ValueError, match="`hessian` must be one of"):
        jaxnlp.InteriorPoint(hessian="bfgs")
    with pytest.raises(ValueError, match="`loss` must be one of"):
        jaxnlp.Problem.least_squares(decay, loss="l1")
    with pytest.raises(ValueError, match="least_squares"):
        solver = jaxnlp.InteriorPoint(hessian="gauss_newton")
        jaxnlp.solve(jaxnlp.Problem(jnp.sum), np.ones(2), solver=solver)
