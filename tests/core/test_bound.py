"""A solver's bound reaches the solution."""

import pickle
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp


@dataclass(frozen=True, kw_only=True)
class Bounding(jaxnlp.Solver):
    """Stays at the start, and says that nothing is more than 1 below it."""

    def init(self, problem, x0, multipliers):
        return x0

    def step(self, problem, state):
        return state

    def report(self, problem, state):
        return jaxnlp.Iterate(state, bound=problem.objective(state) - 1)


PEAK = jaxnlp.Problem(lambda x, p: p - jnp.sum(x**2), maximize=True)


def test_the_bound_is_in_the_users_sense_and_is_printed():
    solution = jaxnlp.solve(PEAK, jnp.zeros(2), 3.0, solver=Bounding())
    assert solution.bound == 4
    assert "bound      4 (gap 2.5e-01)" in repr(solution)
    del vars(solution)["bound"]  # as in the pickle of a release that had none
    assert pickle.loads(pickle.dumps(solution)).bound is None


@pytest.mark.exhaustive
def test_each_member_has_its_bound_which_has_no_derivative():
    def bounds(p):
        return jaxnlp.solve_batch(PEAK, jnp.zeros(2), p, solver=Bounding(), in_axes=(None, 0)).bound

    found, slope = jax.jvp(bounds, (jnp.arange(3.0),), (jnp.ones(3),))
    np.testing.assert_array_equal(found, [1, 2, 3])
    np.testing.assert_array_equal(slope, 0)
