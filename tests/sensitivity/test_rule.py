"""What the rule evaluates, and what it refuses."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxnlp import Problem
from tests.support.sensitivity import MatrixFree, answered, both_modes, distance

pytestmark = pytest.mark.exhaustive


def test_the_gradient_of_the_value_runs_no_loop():
    problem = Problem(distance, ineq=lambda x, p: p[0] - 1 - x[0], lower=lambda p: 2 * p[1])
    x, p = np.array([3.0, 2.0]), np.array([4.0, 1.0])
    known = {"ineq": np.array([2.0]), "lower": np.array([0, 2.0])}
    gradient = jax.jit(jax.grad(lambda p: answered(problem, p, x, **known).value))
    assert "while" not in gradient.lower(p).as_text()
    assert_allclose(gradient(p), [0, 2])


@jax.custom_vjp
def on_host(x):
    """Σ exp(x), with a gradient that JAX cannot differentiate."""
    return jnp.sum(host_exp(x))


def host_exp(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct(x.shape, x.dtype), x)


on_host.defvjp(lambda x: (on_host(x), x), lambda x, weight: (weight * host_exp(x),))


def test_with_no_second_derivative_the_value_has_its_first_and_more_is_refused():
    problem = Problem(lambda x, p: on_host(x - p) - 2 * jnp.sum(x))
    p = np.array([1.0, 2.0])
    found = jax.jit(lambda p: answered(problem, p, np.log(2) + np.array([1, 2]))[:2])
    value = lambda p: found(p)[1]
    assert_allclose(jax.grad(value)(p), [-2, -2])
    assert_allclose(jax.jit(jax.jacfwd(value))(p), [-2, -2])
    x = lambda p: found(p)[0]
    for derivative in (jax.jacrev(x), jax.jacfwd(x), jax.hessian(value)):
        with pytest.raises(TypeError, match=r"second derivatives.*ForwardMode"):
            derivative(p)


@jax.custom_vjp
def cosh(x):
    """Has no forward mode."""
    return jnp.cosh(x)


cosh.defvjp(lambda x: (cosh(x), x), lambda x, weight: (weight * jnp.sinh(x),))


def test_products_in_reverse_mode_alone_in_float32():
    """The minimum of Σ cosh(x - p) with Σ x = 0 is p less its mean."""
    problem = Problem(lambda x, p: jnp.sum(cosh(x - p)), eq=lambda x, p: jnp.sum(x))
    p = np.linspace(0, 1, 200, dtype="float32")
    x = p - p.mean() + np.float32(1e-3) * np.cos(7 * p)
    y = np.sinh(-p.mean())
    answer = lambda p: answered(problem, p, x, solver=MatrixFree(), eq=y).x[:3]
    forward, reverse = jax.jit(both_modes(answer))(p)
    assert_allclose([forward, reverse], [(np.eye(200) - 1 / 200)[:3]] * 2, atol=1e-4)


def test_the_multipliers_of_a_constant_objective_are_no_scale():
    """A circle and a hyperbola fix x at (4, 3), however the objective tilts."""
    rows = lambda x, p: jnp.stack([x @ x - 25, x[0] * x[1] - 12]) + p[2:]
    problem, x = Problem(lambda x, p: p[:2] @ x - 1, eq=rows), np.array([4.0, 3.0])
    jacobian = jax.jit(jax.jacrev(lambda p, y: answered(problem, p, x, eq=y).x))
    expected = np.hstack([np.zeros((2, 2)), -np.linalg.inv([2 * x, x[::-1]])])
    for y in [0.0, 1e-35, 1e-17, 1e-9]:
        assert_allclose(jacobian(np.zeros(4), np.array([y, -3 * y])), expected, atol=1e-12)


def test_a_solvers_own_test_may_leave_a_kink_in_any_units_and_about_any_origin():
    """The minimum of |u| + (u - p)² is on the kink until p = 1/2, and then at p - 1/2."""

    def objective(x, a):
        u = (x[0] - a["origin"]) / a["unit"]
        return jnp.abs(u) + (u - a["p"]) ** 2

    @jax.jit
    def slope(x, a):
        found = lambda p: answered(Problem(objective), a | {"p": p}, x[None], own=True).x[0]
        return jax.grad(found)(a["p"]) / a["unit"]

    def in_units(unit, origin):
        return lambda u, p: slope(origin + unit * u, {"origin": origin, "unit": unit, "p": p})

    for at in map(in_units, [1.0, 1e-6, 1e6, 1.0], [0.0, 0.0, 0.0, 1e6]):
        for error in [0, 1e-9, -1e-6, 1e-4]:
            assert np.isnan([at(error, p) for p in (0.0, 0.3, 0.5)]).all()
            assert_allclose([at(error + p - 0.5, p) for p in (0.51, 3.0)], 1, rtol=1e-9)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_a_controller_at_rest_where_no_force_shows_a_scale(dtype):
    """x₀ = u + p, and each state repeats the last. min u² + x₁₇² has u = -p / 2 and x = p / 2."""
    links = lambda z, p: jnp.diff(z) - jnp.where(np.arange(18) == 0, p[0], 0)
    problem = Problem(lambda z, p: z[0] ** 2 + z[-1] ** 2, eq=links)
    jacobians = jax.jit(lambda p, z: both_modes(lambda p: answered(problem, p, z).x)(p))
    expected = np.append(-0.5, np.full(18, 0.5))
    for p in [0, 1e-30, 1e-12, 1]:
        found = jacobians(np.full(1, p, dtype), (p * expected).astype(dtype))
        assert_allclose(np.array(found)[..., 0], [expected] * 2, atol=1e-4, err_msg=p)


def test_an_answer_whose_only_forces_are_the_errors_of_its_multipliers():
    """On the parabola x₁ = x₀², the tilts p move the minimum of (1 - x₀)² by -p₀ / 2 - p₁."""
    problem = Problem(
        lambda x, p: (1 - x[0]) ** 2 + p @ x, eq=lambda x, p: 10 * (x[1:] - x[0] ** 2)
    )

    @jax.jit
    def jacobians(x, y):
        return both_modes(lambda p: answered(problem, p, x, eq=y).x)(np.zeros(2))

    for error in np.geomspace(1e-12, 1e-9, 40):
        found = jacobians(1 - error * np.array([1, 2]), np.array([-error / 128]))
        assert_allclose(found, [[[-0.5, -1], [-1, -2]]] * 2, atol=1e-7, err_msg=error)
