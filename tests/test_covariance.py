"""`covariance` beside SciPy's `curve_fit` and closed forms; and complex residuals."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import curve_fit

import jaxnlp
from jaxnlp import Problem
from tests.support.marks import quick_only

T = np.linspace(0, 4, 30)
NOISE = 0.05 * np.random.default_rng(0).normal(size=(3, 30))
DATA = 2 * np.exp(-0.7 * T) + 0.5 + NOISE[0]
START = jnp.ones(3)


def decay(p, t=T):
    return p[0] * jnp.exp(-p[1] * t) + p[2]


FIT = Problem.least_squares(lambda p, y: decay(p) - y, lower=-9.0, upper=9.0)


def by_scipy(model, y, start, **options):
    slopes = jax.jit(jax.jacfwd(model))
    function, jac = (lambda _, *p, f=f: np.array(f(np.array(p))) for f in (model, slopes))
    return curve_fit(function, T, y, np.array(start, float), jac=jac, **options)


def at(x, rows=(0, 0), dtype=float):
    """A successful solution at x, with no multipliers, which spares a test the solver."""
    x, zeros = jnp.asarray(x, dtype), [jnp.zeros(n, dtype) if n else None for n in rows]
    multipliers = jaxnlp.Multipliers(*zeros, 0 * x, 0 * x)
    return jaxnlp.Solution(x, jnp.zeros(()), jnp.int32(0), multipliers, None, None)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_it_is_the_matrix_of_curve_fit(absolute_sigma):
    best, theirs = by_scipy(decay, DATA, START, method="trf", absolute_sigma=absolute_sigma)
    ours = jaxnlp.covariance(FIT, at(best), DATA, absolute_sigma=absolute_sigma)
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


@pytest.mark.exhaustive
def test_under_jit_and_vmap_each_member_has_its_own_and_a_failure_has_nan():
    data = (DATA + NOISE).copy()
    data[2, 0] = np.nan
    found = [jaxnlp.solve(FIT, START, y) for y in data]
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), *found)
    ours = jax.jit(jax.vmap(lambda one, y: jaxnlp.covariance(FIT, one, y)))(batch, data)
    for i in range(2):
        np.testing.assert_allclose(ours[i], by_scipy(decay, data[i], START)[1], rtol=1e-4)
    assert np.isnan(ours[2]).all()
    with pytest.raises(ValueError, match="jax.vmap"):
        jaxnlp.covariance(FIT, batch, data)


@pytest.mark.exhaustive
def test_a_parameter_on_its_bound_is_known_and_costs_no_degree_of_freedom():
    fit = dataclasses.replace(FIT, upper=jnp.array([9, 9, 0.25]))
    ours = np.array(jaxnlp.covariance(fit, jaxnlp.solve(fit, START, DATA), DATA))
    theirs = by_scipy(lambda p: decay([p[0], p[1], 0.25]), DATA, [2, 1])[1]
    np.testing.assert_allclose(ours[:2, :2], theirs, rtol=1e-4)
    assert not ours[2].any() and not ours[:, 2].any()


def test_active_rows_restrict_it_and_a_slack_or_repeated_one_adds_nothing():
    best, theirs = by_scipy(lambda p: decay([p[0], p[1], 2.5 - p[0]]), DATA, [2, 1])
    fit = Problem.least_squares(
        lambda p: decay(p) - DATA,  # The last parameter is in no residual.
        eq=lambda p: jnp.stack([p[0] + p[2] - 2.5, 5 - 2 * p[0] - 2 * p[2], p[3] - 1e6 * p[1]]),
        ineq=lambda p: p[:1],
    )
    lift = np.array([[1, 0], [0, 1], [-1, 0], [0, 1e6]])
    ours = jaxnlp.covariance(fit, at(lift @ best + [0, 0, 2.5, 0], (3, 1)))
    np.testing.assert_allclose(ours, lift @ theirs @ lift.T, rtol=1e-4)


@pytest.mark.parametrize("dtype", quick_only([np.float64, np.float32], [np.float32]))
def test_what_the_data_do_not_determine_is_infinite_and_the_rest_is_right(dtype):
    best, theirs = by_scipy(decay, DATA, START)

    def residuals(p):  # a product, a parameter in small units, one on a plateau, and one unused
        return decay([p[0] * p[1], 1e-9 * p[2], p[3]]) + jnp.exp(-p[4] * (T + 1)) - DATA

    x = [best[0] / 3, 3, 1e9 * best[1], best[2], 45, 1]
    ours = np.array(jaxnlp.covariance(Problem.least_squares(residuals), at(x, dtype=dtype)))
    assert ours.dtype == dtype
    assert np.isposinf(np.diag(ours)).tolist() == [True, True, False, False, True, True]
    units = np.array([1e9, 1])
    np.testing.assert_allclose(ours[2:4, 2:4], theirs[1:, 1:] * units * units[:, None], rtol=1e-3)


def test_the_solvers_error_does_not_pass_for_noise():
    data = np.array(decay([2, 0.7, 0.5])) + 1e-8 * NOISE[0]
    best, theirs = by_scipy(decay, data, START, xtol=1e-14)
    np.testing.assert_allclose(jaxnlp.covariance(FIT, at(best + 1e-7), data), theirs, rtol=1e-3)


@pytest.mark.exhaustive
def test_without_a_degree_of_freedom_only_an_absolute_sigma_gives_errors():
    fit = Problem.least_squares(lambda p: jnp.array([2.0, 4.0]) * p)
    assert np.isposinf(jaxnlp.covariance(fit, at([0, 0]))).all()
    known = jaxnlp.covariance(fit, at([0, 0]), absolute_sigma=True)
    np.testing.assert_allclose(known, np.diag([1 / 4, 1 / 16]))


@pytest.mark.exhaustive
@pytest.mark.parametrize("loss", ["huber", "cauchy"])
def test_a_robust_loss_weighs_the_residuals_as_scipy_does(loss):
    data = DATA + 5 * (np.arange(30) == 7)
    best, theirs = by_scipy(decay, data, [2, 0.7, 0.5], method="trf", loss=loss)
    fit = Problem.least_squares(lambda p: decay(p) - data, loss=loss)
    np.testing.assert_allclose(jaxnlp.covariance(fit, at(best)), theirs, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_complex_residual_counts_as_its_two_parts():
    impedance = lambda p: p[0] + p[1] / (1 + 1j * T * p[2])
    data = impedance([0.5, 2, 1.5]) + NOISE[0] + 1j * NOISE[1]
    fit = Problem.least_squares(lambda p: impedance(p) - data, lower=-9.0, upper=9.0)
    found = jaxnlp.solve(fit, START)
    parts = lambda z: jnp.concatenate([z.real, z.imag])
    best, theirs = by_scipy(lambda p: parts(impedance(p)), parts(data), START)
    np.testing.assert_allclose(found.x, best, rtol=1e-5)
    np.testing.assert_allclose(fit.objective(found.x), found.value)
    np.testing.assert_allclose(jaxnlp.covariance(fit, found), theirs, rtol=1e-4)


def test_it_refuses_a_problem_without_residuals_and_a_bare_point():
    with pytest.raises(ValueError, match="least_squares"):
        jaxnlp.covariance(Problem(jnp.sum), at([0]))
    with pytest.raises(TypeError, match="whole"):
        jaxnlp.covariance(FIT, START, DATA)
