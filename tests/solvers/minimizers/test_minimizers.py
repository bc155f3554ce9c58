"""The minimisers of Asaadi's thesis, Newton's method and the Optax bridge."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize

import jaxnlp
from jaxnlp import (
    FletcherPowell,
    NelderMead,
    Newton,
    OptaxMinimizer,
    PowellDirections,
    Problem,
    RankOne,
    Status,
    solve,
)
from jaxnlp.core import loop
from jaxnlp.core.flat import FlatProblem, Values
from tests.support.marks import quick_only

MINIMIZERS = {
    "simplex": NelderMead(),
    "powell": PowellDirections(),
    "zangwill": PowellDirections(zangwill=True),
    "dfp": FletcherPowell(),
    "fletcher": FletcherPowell(update="fletcher"),
    "rank_one": RankOne(),
    "newton": Newton(),
    "lbfgs": OptaxMinimizer(),
}
each_minimizer = pytest.mark.parametrize("solver", MINIMIZERS.values(), ids=MINIMIZERS)

SIZE = 6
THESIS = [jaxnlp.problems.get(f"asaadi_u{number}") for number in range(1, 7)]
OBJECTIVES = {
    **{entry.name: (entry.problem.objective, entry.x0.size) for entry in THESIS},
    "domain": (lambda x: x[0] ** 1.5 + 2 * x[0] + (x[1] - 1) ** 2, 2),
    "logarithm": (lambda x: x[0] - 2 * jnp.log(x[0]), 1),
    "slope": (lambda x: x[0] + x[1] ** 2, 2),
    "tiny": (lambda x: 1e-10 * ((x[0] - 3) ** 2 + (x[1] - 1) ** 2), 2),
}


@jax.jit
def _objective(x, index):
    """Any of the objectives, so that one compilation serves them all."""
    return jax.lax.switch(index, [lambda x, f=f, n=n: f(x[:n]) for f, n in OBJECTIVES.values()], x)


@jax.jit
def _run(solver, index, x0, lower, upper):
    """The driver's loop without its verdict, whose second derivatives compile slowly here."""
    none = jnp.zeros(0)
    evaluate = lambda x: Values(_objective(x, index), none, none)
    problem = FlatProblem(evaluate=evaluate, lower=lower, upper=upper, tol=1e-8)
    first = solver.init(problem, problem.clip(x0), None)
    return loop.finish(solver, problem, loop.start(solver, problem, first)).progress


def minimise(solver, name, x0, lower=-np.inf, upper=np.inf):
    """Minimise one of the objectives, with the spare variables fixed at zero."""
    size = OBJECTIVES[name][1]
    pad = lambda values: np.pad(np.broadcast_to(values, size).astype(float), (0, SIZE - size))
    index = list(OBJECTIVES).index(name)
    last, _, status, stats, _ = jax.device_get(_run(solver, index, pad(x0), pad(lower), pad(upper)))
    return SimpleNamespace(
        x=last.x[:size],
        value=last.value,
        status=status,
        success=status == Status.CONVERGED,
        stats=stats,
    )


@each_minimizer
def test_solves_the_thesis_problems(solver):
    for entry in THESIS:
        solution = minimise(solver, entry.name, entry.x0)
        assert solution.success, entry.name
        assert solution.value == pytest.approx(entry.optimum, abs=1e-10), entry.name


@each_minimizer
def test_finds_the_active_bound(solver):
    # On x1 = 0.5 Rosenbrock's function is least at x2 = 0.25.
    solution = minimise(solver, "asaadi_u1", [-1.2, 1], upper=[0.5, 2])
    assert solution.success
    np.testing.assert_allclose(solution.x, [0.5, 0.25], atol=1e-7)


@each_minimizer
def test_agrees_with_scipy_in_a_box(solver):
    watson = THESIS[5]
    expected = scipy.optimize.minimize(
        WATSON, watson.x0, jac=True, bounds=[(-0.2, 0.8)] * SIZE, tol=1e-14
    )
    solution = minimise(solver, watson.name, watson.x0, -0.2, 0.8)
    assert solution.success
    np.testing.assert_allclose(solution.x, expected.x, atol=1e-5)


WATSON = jax.jit(jax.value_and_grad(THESIS[5].problem.objective))


@each_minimizer
def test_keeps_to_where_the_objective_is_defined(solver):
    on_bound = minimise(solver, "domain", [3, 0], lower=[0, -np.inf])
    assert on_bound.success
    np.testing.assert_allclose(on_bound.x, [0, 1], atol=1e-6)
    unmarked = minimise(solver, "logarithm", [30])
    assert unmarked.success
    assert unmarked.x[0] == pytest.approx(2, abs=1e-6)
    assert minimise(solver, "logarithm", [-1]).status == Status.NOT_FINITE


@each_minimizer
def test_a_tiny_objective_is_not_solved_by_its_start(solver):
    solution = minimise(solver, "tiny", [0, 0])
    assert solution.success
    np.testing.assert_allclose(solution.x, [3, 1], atol=1e-6)


@each_minimizer
def test_an_unbounded_objective_is_no_success(solver):
    assert not minimise(solver, "slope", [0, 1]).success


@each_minimizer
def test_all_variables_fixed(solver):
    solution = minimise(solver, "asaadi_u1", [0, 0], [2, 3], [2, 3])
    assert solution.success
    assert solution.value == 101


@pytest.mark.exhaustive
def test_dfp_with_exact_searches_ends_on_a_quadratic_in_n_steps():
    generator = np.random.default_rng(0)
    size = 8
    rotation = np.linalg.qr(generator.normal(size=(size, size)))[0]
    hessian = rotation * np.geomspace(0.5, 200, size) @ rotation.T
    linear = generator.normal(size=size)
    problem = Problem(lambda x: x @ hessian @ x / 2 - linear @ x)
    solution = solve(problem, np.zeros(size), solver=FletcherPowell(search_accuracy=1e-10))
    assert solution.success
    assert solution.stats.iterations == size
    np.testing.assert_allclose(solution.x, np.linalg.solve(hessian, linear), atol=1e-10)


@pytest.mark.parametrize(("curvature", "fletchers_choice"), [(0.1, "bfgs"), (10, "dfp")])
def test_updates_match_their_other_forms(curvature, fletchers_choice):
    inverse = np.array([[2.0, 0.5], [0.5, 1.0]])
    s, y = np.array([1.0, 2.0]), curvature * np.array([2.0, 1.0])
    shear = np.eye(2) - np.outer(s, y) / (s @ y)
    expected = {
        "bfgs": shear @ inverse @ shear.T + np.outer(s, s) / (s @ y),
        "dfp": np.linalg.inv(shear.T @ np.linalg.inv(inverse) @ shear + np.outer(y, y) / (s @ y)),
    }
    expected["fletcher"] = expected[fletchers_choice]
    for update, matrix in expected.items():
        np.testing.assert_allclose(FletcherPowell(update=update)._updated(inverse, s, y), matrix)


def test_fletchers_variant_needs_fewer_evaluations_than_dfp():
    def total(name):
        runs = (minimise(MINIMIZERS[name], entry.name, entry.x0) for entry in THESIS)
        return sum(int(solution.stats.evaluations) for solution in runs)

    assert total("fletcher") < total("dfp")


OPTIMISERS = {
    "adam": optax.adam(0.05),
    "lookahead": optax.lookahead(optax.sgd(0.1), sync_period=3, slow_step_size=0.5),
    "sophia": optax.contrib.sophia(0.01, weight_decay=0, gamma=1),
}


@pytest.mark.exhaustive
@pytest.mark.parametrize("name", quick_only(list(OPTIMISERS), ["adam"]))
def test_an_optimiser_in_float32_keeps_to_bounds(name):
    problem = Problem(lambda x: jnp.sum((x - jnp.array([2, 0.3], x.dtype)) ** 2), upper=1.0)
    solution = solve(problem, np.zeros(2, np.float32), solver=OptaxMinimizer(OPTIMISERS[name]))
    assert solution.success
    assert solution.x.dtype == np.float32
    np.testing.assert_allclose(solution.x, [1, 0.3], atol=1e-4)
    np.testing.assert_allclose(solution.multipliers.upper, [2, 0], atol=1e-4)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: NelderMead(contraction=1), "contraction"),
        (lambda: NelderMead(value_tol=-1), "value_tol"),
        (lambda: PowellDirections(zangwill="yes"), "zangwill"),
        (lambda: FletcherPowell(update="sr1"), "update"),
        (lambda: FletcherPowell(search_accuracy=2), "search_accuracy"),
        (lambda: OptaxMinimizer(optax.adam), "optimizer"),
    ],
)
def test_a_bad_option_is_named(make, named):
    with pytest.raises((TypeError, ValueError), match=f"`{named}`"):
        make()
