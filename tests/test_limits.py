"""`tol`, `max_iterations` and `keep`, as arguments of a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp import Status
from tests.support.halving import Halve

BOWL = jaxnlp.Problem(lambda x: jnp.sum(x**2))


def in_a_batch(problem, x0, **options):
    found = jaxnlp.solve_batch(problem, np.stack([x0, x0]), **options)
    return jax.tree.map(lambda rows: rows[1], found)


def under_jit(problem, x0, **options):
    return jax.jit(lambda x0: jaxnlp.solve(problem, x0, **options))(x0)


CALLS = [jaxnlp.solve, in_a_batch, under_jit]


@pytest.mark.exhaustive
@pytest.mark.parametrize("solve", CALLS)
def test_the_limits_of_a_call_override_the_solvers(solve):
    solver, x0 = Halve(tol=1e-3, max_iterations=2), np.ones(1)
    longer = solve(BOWL, x0, solver=solver, max_iterations=4)
    assert longer.status == Status.MAX_ITERATIONS and longer.x == 1 / 16
    assert solve(BOWL, x0, solver=solver, tol=0.9).success


@pytest.mark.exhaustive
@pytest.mark.parametrize("solve", CALLS)
def test_an_unfinished_solve_returns_the_iterate_that_is_asked_for(solve):
    away = {"solver": Halve(factor=2.0), "max_iterations": 3}
    assert solve(BOWL, np.ones(1), **away).x == 1
    last = solve(BOWL, np.ones(1), keep="last", **away)
    assert (last.x, last.value, last.residuals.stationarity) == (8, 64, 16)


def test_the_last_iterate_is_never_one_that_is_not_finite():
    problem = jaxnlp.Problem(lambda x: jnp.sum(jnp.sqrt(3 - x)))
    found = jaxnlp.solve(problem, np.ones(1), solver=Halve(factor=2.0), keep="last")
    assert found.status == Status.NOT_FINITE and found.x == 2


@pytest.mark.parametrize("wrong", [{"tol": 0.0}, {"max_iterations": 2.5}, {"keep": "first"}])
@pytest.mark.parametrize("solve", CALLS[:2])
def test_a_wrong_limit_is_named(solve, wrong):
    with pytest.raises(ValueError, match=f"`{next(iter(wrong))}`"):
        solve(BOWL, np.ones(1), **wrong)


@pytest.mark.exhaustive
def test_predictive_control_with_three_iterations_a_step_is_near_that_with_full_solves():
    def moved(pose, control):
        speed, turn = control
        return pose + 0.2 * jnp.stack([speed * jnp.cos(pose[2]), speed * jnp.sin(pose[2]), turn])

    def stage_cost(pose, control):
        return jnp.sum(pose[..., :2] ** 2) + 0.1 * (
            jnp.sum(pose[..., 2] ** 2) + jnp.sum(control**2)
        )

    def defects(plan, pose):
        before = jnp.vstack([pose, plan[:-1, 2:]])
        return plan[:, 2:] - jax.vmap(moved)(before, plan[:, :2])

    limit = np.tile([1.5, 1.5, np.inf, np.inf, np.inf], (8, 1))
    cost = lambda plan, pose: stage_cost(plan[:, 2:], plan[:, :2])
    problem = jaxnlp.Problem(cost, eq=defects, lower=-limit, upper=limit)

    def closed_loop(**options):
        pose, total, multipliers = np.array([-3.0, 1.0, 0.3]), 0.0, None
        plan = np.tile([0, 0, *pose], (8, 1))
        for _ in range(25):
            found = jaxnlp.solve(problem, plan, pose, multipliers=multipliers, **options)
            plan, multipliers = np.asarray(found.x), found.multipliers
            pose = np.asarray(moved(pose, plan[0, :2]))
            total += stage_cost(pose, plan[0, :2])
            plan = np.vstack([plan[1:], plan[-1]])
        return total

    assert closed_loop(max_iterations=3, keep="last") <= 1.1 * closed_loop()
