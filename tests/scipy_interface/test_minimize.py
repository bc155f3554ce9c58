"""`minimize` gives SciPy's answers, and honours each of SciPy's arguments."""

import inspect
import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse import csr_array

import jaxnlp
from jaxnlp import minimize
from jaxnlp.scipy_interface.methods import read_method
from tests.support.halving import Halve
from tests.support.scipy_problems import (
    ANSWER,
    BOUNDS,
    DICTS,
    INF,
    OBJECTS,
    PAIRS,
    START,
    STILL,
    distance,
    parabolas,
    rosen,
)

WAYS = {
    "objects": (BOUNDS, OBJECTS),
    "dicts": (PAIRS, DICTS),
    "mixed, sparse and two-sided": (
        np.array(PAIRS),
        [
            LinearConstraint(csr_array([[0, 1], [1, 2]]), -INF, [2, 1]),
            NonlinearConstraint(
                lambda x: [2 * x[0] + x[1], *parabolas(x), x[0]],
                [1, -5, -INF, -INF],
                [1, 1, 1, INF],
            ),
            {"type": "ineq", "fun": lambda x: x[0]},
        ],
    ),
}


@pytest.mark.parametrize("way", WAYS)
def test_the_tutorial_problem_gives_scipys_answer(way):
    bounds, constraints = WAYS[way]
    ours = minimize(rosen, START, bounds=bounds, constraints=constraints)
    theirs = scipy.optimize.minimize(
        rosen, START, method="SLSQP", bounds=PAIRS, constraints=DICTS, tol=1e-14
    )
    assert ours.success and ours.status == 0 and ours.message.startswith("CONVERGED")
    assert 0 < ours.nit <= ours.nfev and ours.maxcv < 1e-8
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-7)
    np.testing.assert_allclose(ours.x, ANSWER, atol=1e-5)
    np.testing.assert_allclose(ours.fun, theirs.fun, atol=1e-7)


@pytest.mark.exhaustive
def test_the_tutorials_linear_programme_is_infeasible_until_a_bound_is_relaxed():
    costs = np.array([-29.0, -45, 0, 0])
    rows, most = np.array([[1.0, -1, -3, 0], [-2, 3, 7, -3]]), [5.0, -10]
    balances, totals = np.array([[2.0, 8, 1, 0], [4, 4, 0, 1]]), [60.0, 60]
    for top, status in ((5, jaxnlp.Status.INFEASIBLE), (6, jaxnlp.Status.CONVERGED)):
        bounds = [(0, None), (0, top), (-INF, 0.5), (-3, None)]
        constraints = LinearConstraint(rows, ub=most), LinearConstraint(balances, totals, totals)
        ours = minimize(jnp.dot, (0, 0, 0, 0), costs, bounds=bounds, constraints=iter(constraints))
        theirs = scipy.optimize.linprog(costs, rows, most, balances, totals, bounds)
        assert ours.status == status and ours.success == theirs.success
        assert ours.message.startswith(status.name)
    np.testing.assert_allclose(ours["x"], theirs.x, atol=1e-6)
    assert isinstance(ours, scipy.optimize.OptimizeResult) and ours.status in {0}
    assert set(ours) >= {"x", "fun", "success", "status", "message", "nit", "nfev", "maxcv"}
    assert dict(ours)["message"] == ours.get("message") == pickle.loads(pickle.dumps(ours)).message
    assert "success: True" in repr(ours)


def test_the_tutorials_calls_run_as_written_and_say_what_stood_in():
    constraints = [OBJECTS[0], NonlinearConstraint(parabolas, -INF, 1, jac=lambda x: None)]
    for method in ("SLSQP", "trust-constr"):
        with pytest.warns(UserWarning) as caught:
            result = minimize(
                rosen,
                START,
                method=method,
                jac=scipy.optimize.rosen_der,
                hess=scipy.optimize.SR1(),
                hessp=scipy.optimize.rosen_hess_prod,
                bounds=BOUNDS,
                constraints=constraints,
            )
        stand_in, unused = (str(warning.message) for warning in caught)
        assert f"no {method}, and runs InteriorPoint" in stand_in
        assert "`jac`, `hess`, `hessp`, `jac` of `constraints[1]`" in unused
        assert all(warning.filename == __file__ for warning in caught)
        np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("method", "names"),
    [("SLSQP", "jac multipliers"), ("trust-constr", "grad lagrangian_grad constr jac v")],
)
def test_a_result_has_the_fields_of_its_method_with_scipys_signs(method, names):
    # The same functions as above, so that this compiles nothing: here an upper limit binds too.
    constraints = [OBJECTS[0], NonlinearConstraint(parabolas, -INF, 0.3)]
    call = (rosen, START, (), method, "3-point", None, None, BOUNDS, constraints, None, None)
    ours = minimize(*call, {"finite_diff_rel_step": 1e-6, "ftol": 0})
    theirs = scipy.optimize.minimize(*call[:-2], 1e-12, options={"maxiter": 300})
    flat = lambda value: np.concatenate([np.ravel(part) for part in value])
    for name in names.split():
        np.testing.assert_allclose(flat(ours[name]), flat(theirs[name]), 1e-3, 2e-3, err_msg=name)
        assert list(map(np.shape, ours[name])) == list(map(np.shape, theirs[name])), name
    assert abs(ours.x[0] ** 2 + ours.x[1] - 0.3) < 1e-14, "on the limit, not a tolerance inside"
    assert ours.njev > 0 and ours.get("optimality", 0) < 1e-6 > ours.get("constr_violation", 0)


@pytest.mark.exhaustive
def test_positional_arguments_in_either_order():
    start = lambda *later, **named: minimize(distance, [5], 0.0, STILL, *later, **named).fun
    box, gradient = [(1, 2)], lambda x, target: 2 * x
    assert start(box) == start(box, (), 1e-3, {}) == start(None, None, None, box) == 4
    assert start(None, bounds=box) == start(False, None, None, box, (), None, None, {}) == 4
    with pytest.warns(scipy.optimize.OptimizeWarning, match="`jac`"):
        assert start(gradient, bounds=box) == start("2-point", None, None, box) == 4
    with pytest.warns(scipy.optimize.OptimizeWarning, match="`hess`"):
        assert start(None, scipy.optimize.BFGS(), bounds=box) == 4


@pytest.mark.exhaustive
def test_basinhopping_takes_it_as_its_local_method():
    wells = lambda x: ((x**2 - 1) ** 2 + x / 4).sum()
    local = {"method": lambda *a, **k: minimize(*a, method="BFGS", **k)}
    best = scipy.optimize.basinhopping(wells, [1.0], 8, stepsize=2, minimizer_kwargs=local, rng=1)
    x = min(np.roots([4, 0, -4, 0.25]))
    np.testing.assert_allclose(best.x, [x], atol=1e-6)
    result = best.lowest_optimization_result
    np.testing.assert_allclose(result.hess_inv, [[1 / (12 * x**2 - 4)]], rtol=0.05)


def test_a_custom_method_is_called_as_scipy_calls_it():
    method = lambda fun, x0, args, step, tol, **rest: (fun(x0 + step, *args), tol, sorted(rest))
    call = (distance, [1], 3.0, method)
    settings = {"tol": 0.1, "options": {"step": 1}}
    assert minimize(*call, **settings) == scipy.optimize.minimize(*call, **settings)


@pytest.mark.exhaustive
def test_args_may_hold_sizes_and_flags():
    fun = lambda x, count, negate: -x[:count].sum() if negate else x[:count].sum()
    assert minimize(fun, [1, 2, 4], (2, True), STILL).fun == -3
    assert minimize(fun, [1, 2, 4], (np.int64(3), False), STILL).fun == 7
    assert minimize(lambda x, t: x @ np.sqrt(t), [1, 2], np.array([4.0, 9]), STILL).fun == 8


@pytest.mark.exhaustive
def test_jit_vmap_and_grad_reach_args_limits_and_bounds():
    def value(p):
        target, total, cap = p
        constraints = NonlinearConstraint(jnp.sum, total, total)
        result = minimize(distance, [0, 0], target, None, [(None, cap), (None, None)], constraints)
        assert "tracing" in repr(result)
        return result.fun, result

    # f = (cap - target)² + (total - cap - target)² where the cap binds; NaN fails alone.
    points = jnp.array([[0.0, 3, 1], [0, 2, 5], [jnp.nan, 2, 5]])
    gradients, results = jax.jit(jax.vmap(jax.grad(value, has_aux=True)))(points)
    np.testing.assert_allclose(results.x[:2], [[1, 2], [1, 1]], atol=1e-7)
    assert results.x[0, 0] == 1, "exactly on its bound"
    np.testing.assert_allclose(gradients[:2], [[-6, 4, -2], [-4, 2, 0]], atol=1e-6)
    assert results.success.tolist() == [True, True, False]
    assert results.message[2].startswith("NOT_FINITE")


def test_float32_relaxes_a_tolerance_that_it_cannot_reach():
    with jax.enable_x64(False), pytest.warns(UserWarning, match="`ftol`.*jax_enable_x64"):
        result = minimize(distance, np.ones(1), 0.0, Halve(), options={"ftol": 1e-9})
    assert result.success and result.x.dtype == np.float32
    assert 2 * result.x[0] <= 1e-5 < 4 * result.x[0], "the first slope within float32's default"


def test_options_reach_the_solver(capsys):
    options = {"maxiter": 2e0, "factor": 0.25, "disp": True}
    result = minimize(distance, 16, 0.0, Halve(), options=options)
    assert result.x.tolist() == [1] and result.nit == 2 and not result.success
    header, *rows, last = capsys.readouterr().out.splitlines()
    assert "objective" in header and len(rows) == 3 and last == result.message
    assert options == {"maxiter": 2, "factor": 0.25, "disp": True}


@pytest.mark.parametrize("given", [{"tol": 0.3}, {"tol": 9, "options": {"gtol": 0.3, "xtol": 1}}])
def test_the_least_tolerance_counts(given):
    assert minimize(distance, 16, 0.0, Halve(), **given).x.tolist() == [0.125]


def test_jac_true_takes_the_value_from_the_pair():
    with pytest.warns(UserWarning, match="`jac`"):
        result = minimize(lambda x: (x @ x + 3, 2 * x), [1.0], method=Halve(), jac=True)
    assert result.success and result.fun == pytest.approx(3)


def test_callbacks_in_each_of_scipys_forms():
    seen = []
    run = lambda callback: minimize(distance, 8, 0.0, Halve(max_iterations=2), callback=callback)
    run(seen.append)
    run(lambda intermediate_result: seen.append([intermediate_result.fun]))
    run(lambda x, state: seen.append([state.nit]))
    np.testing.assert_array_equal(np.ravel(seen), [4, 2, 16, 4, 1, 2])


@pytest.mark.exhaustive
@pytest.mark.parametrize("raises", [True, False])
def test_a_callback_stops_each_member_of_a_batch_apart(raises):
    def stop(x, state):
        if state["fun"] < 5 and raises:
            raise StopIteration
        return state.fun < 5

    run = lambda x0: minimize(distance, x0, 0.0, Halve(), callback=stop)
    results = jax.jit(jax.vmap(run))(jnp.array([[8.0], [64]]))
    assert results.x.ravel().tolist() == [2, 2] and results.nit.tolist() == [2, 5]
    assert results.status.tolist() == [99, 99] and not results.success.any()
    assert results.message[0].startswith("`callback` raised `StopIteration`")


def test_nelder_mead_starts_from_a_simplex_and_keeps_to_a_budget():
    simplex = np.array([[1.0, 1], [1.5, 1], [1, 2]])
    options = {"initial_simplex": simplex, "maxfev": 12, "return_all": True, "adaptive": True}
    ours, theirs = (
        solve(rosen, [9, 9], method="Nelder-Mead", options=options)
        for solve in (minimize, scipy.optimize.minimize)
    )
    assert ours.nfev == theirs.nfev == 12 and ours.status == jaxnlp.Status.MAX_ITERATIONS
    np.testing.assert_allclose(ours.final_simplex[0], theirs.final_simplex[0])
    assert len(ours.allvecs) == ours.nit + 1 and ours.allvecs[0].tolist() == [1, 1]


def test_powell_stops_within_a_line_search_at_its_budget():
    result = minimize(rosen, [-1.2, 1], method="Powell", options={"maxfev": 5})
    assert result.nfev == 5 and result.status == jaxnlp.Status.MAX_ITERATIONS
    assert result.fun == pytest.approx(rosen(result.x)) and result.fun < rosen(np.array([-1.2, 1]))


@pytest.mark.exhaustive
def test_cobyla_with_its_own_options_takes_few_evaluations_and_no_derivative():
    seen, evaluated = [], []

    def on_host(x, kink):
        evaluated.append(np.array(x))
        return np.sum((np.asarray(x) - [2, 1]) ** 2) + kink * np.abs(x[0] - 3 * x[1])

    fun = lambda x, kink: jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, kink)

    def run(kink, least, top=9.0):
        rows = [NonlinearConstraint(lambda x: x @ x, -INF, 1), LinearConstraint([0, 1], least)]
        options = {"rhobeg": 0.5, "maxiter": 200, "catol": 0.1}
        seen.clear(), evaluated.clear()
        with pytest.warns(scipy.optimize.OptimizeWarning, match="runs ModelTrustRegion"):
            box = [(-9, top), (-9, 9)]
            return minimize(fun, [0, 0], kink, "COBYLA", box, rows, options=options, callback=tell)

    tell = seen.append
    result = run(0.0, -1)
    assert result.success and result.nfev == len(evaluated) == len(seen) < 60
    assert evaluated[1].tolist() == [0.5, 0] and result.maxcv < 1e-8
    np.testing.assert_allclose(result.x, np.array([2, 1]) / 5**0.5, atol=1e-5)
    np.testing.assert_allclose(run(0.0, -1, top=0.6).x, [0.6, 0.8], atol=1e-5)
    assert np.max(evaluated, axis=0)[0] <= 0.6
    assert run(5.0, -1).status == jaxnlp.Status.STALLED
    assert run(0.0, 2).status == jaxnlp.Status.INFEASIBLE
    tolerated = run(0.0, 1.05)
    assert tolerated.success and 0.01 < tolerated.maxcv <= 0.1


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore:jaxnlp has no")
def test_lbfgs_gives_its_inverse_hessian_as_an_operator():
    options = {"maxcor": 3, "iprint": -1, "eps": 1e-8, "ftol": 0}
    result = minimize(lambda x: jnp.cosh(2 * x), [0.7], method="L-BFGS-B", options=options)
    result = jax.tree.map(np.asarray, result)
    assert result.success and abs(result.jac) < 1e-7
    np.testing.assert_allclose(result.hess_inv.todense(), [[0.25]], rtol=0.01)


def test_another_methods_option_draws_a_warning():
    with pytest.warns(scipy.optimize.OptimizeWarning, match="Unknown solver options: maxcor"):
        minimize(distance, [5], 0.0, STILL, [(1, 2)], options={"maxcor": 5})


def test_a_method_that_we_share_with_scipy_runs_without_a_warning(recwarn):
    result = minimize(distance, [0, 0], np.array([2, 0.5]), "nelder-mead", Bounds(-1, 1))
    assert result.success and not recwarn
    np.testing.assert_allclose(result.x, [1, 0.5], atol=1e-4)


@pytest.mark.parametrize("method", scipy.optimize._minimize.MINIMIZE_METHODS)
def test_each_of_scipys_methods_has_a_solver_of_its_kind(method, recwarn):
    chosen = read_method(method, {})
    traits = chosen.solver.traits()
    assert traits.own_test == (method in ("nelder-mead", "powell", "cobyla", "cobyqa"))
    assert traits.inequalities or method not in ("slsqp", "trust-constr", "cobyla", "cobyqa")
    assert bool(recwarn) == (method not in ("nelder-mead", "powell", "bfgs"))
    documented = scipy.optimize.show_options("minimize", method, disp=False)
    documented = re.split(r"\n(?:Notes|References|Returns)\n", documented)[0]
    common = {"maxiter", "disp", "verbose", "tol", "ftol", "gtol", "xtol", "fatol", "xatol"}
    arguments = inspect.signature(minimize).parameters
    assert set(re.findall(r"^(\w+) ?:", documented, re.M)) <= {*chosen.options, *common, *arguments}
