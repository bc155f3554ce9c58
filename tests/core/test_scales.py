"""The one scaling follows a problem's units, and ignores its origin and its constant."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jaxnlp import FlatProblem
from jaxnlp.core import scales
from jaxnlp.core.flat import Values


@jax.jit
def scale(origin, unit, weight, constant, row_weight):
    """Of one problem with a curved, a linear and a costless variable, seen in these terms."""

    def evaluate(x):
        u = (x - origin) / unit
        objective = weight * ((u[0] - 0.3) ** 2 + u[1]) + constant
        return Values(objective, row_weight * (u[1:2] - u[2:] - 0.1), u[:0])

    free = np.full(3, np.inf)
    problem = FlatProblem(evaluate=evaluate, lower=-free, upper=free, tol=1e-8, num_eq=1)
    linear, hessian = problem.algebra.expand(problem.functions, origin, 1.0, jnp.zeros(1))
    return scales.scale_at(problem, linear, 0 * origin, scales.Curvature.of(hessian, origin))


def test_a_length_is_newtons_step_or_what_the_rows_ask():
    found = scale(np.zeros(3), np.ones(3), 1.0, 0.0, 1.0)
    assert_allclose(found.lengths[0], 0.3)
    assert np.all((found.lengths[1:] >= 0.1) & (found.lengths[1:] <= 1))


def test_the_scale_changes_with_the_units_alone():
    plain, unit = scale(np.zeros(3), np.ones(3), 1.0, 0.0, 1.0), np.array([1e-6, 1e3, 0.1])
    found = scale(1e6 * unit, unit, 1e-7, 1e3, 1e5)
    assert_allclose(found.lengths, unit * plain.lengths, rtol=1e-8)
    assert_allclose(found.objective, 1e-7 * plain.objective, rtol=1e-8)
    assert_allclose(found.rows, 1e5 * plain.rows, rtol=1e-8)
