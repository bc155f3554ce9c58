"""A mistake that is visible when tracing raises at once, naming the argument and the cure."""

import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp import Multipliers, Problem, solve, solve_batch

X0 = np.ones(2)
POINTS = np.ones((40_000, 2))
STARTS = np.ones((3, 2))


def bowl(x, *args):
    return jnp.sum(x**2)


def distances(x):
    return jnp.sum((x[:, None] - x) ** 2, axis=-1)


MISTAKES = {
    "`objective` must return a scalar.*jnp.sum": lambda: solve(Problem(lambda x: x), X0),
    "`objective` returned None": lambda: solve(Problem(lambda x: None), X0),
    "`objective` cannot be traced.*jax.numpy": lambda: solve(Problem(lambda x: math.exp(x[0])), X0),
    "`objective` cannot be traced.*partial": lambda: solve(
        Problem(lambda x, n: x[:n].sum()), X0, 1
    ),
    "`ineq` returned booleans.*difference": lambda: solve(Problem(bowl, ineq=lambda x: x > 0), X0),
    "`lower` does not fit x0.*shape": lambda: solve(Problem(bowl, lower=np.zeros(3)), X0),
    "`upper` does not fit x0.*structure": lambda: solve(Problem(bowl, upper={"b": 1}), {"a": X0}),
    "`lower` exceeds `upper` for variable 1": lambda: solve(
        Problem(bowl, lower=[0, 2], upper=1), X0
    ),
    "`lower` holds NaN": lambda: solve(Problem(bowl, lower=np.nan), X0),
    "`integer` must be.*mask": lambda: solve(Problem(bowl, integer=[0, 2]), X0),
    "InteriorPoint cannot honour `integer`.*BranchAndBound": lambda: solve(
        Problem(bowl, integer=True), X0, solver=jaxnlp.InteriorPoint()
    ),
    "NelderMead cannot honour `ineq`.*InteriorPoint": lambda: solve(
        Problem(bowl, ineq=lambda x: x), X0, solver=jaxnlp.NelderMead()
    ),
    "SemismoothBundle cannot honour `eq`.*GeneralizedLagrangian": lambda: solve(
        Problem(bowl, eq=lambda x: x[0]), X0, solver=jaxnlp.SemismoothBundle()
    ),
    "`x0` is too large.*sparse=True": lambda: solve(
        Problem(bowl), np.ones(100_000), solver=jaxnlp.InteriorPoint(sparse=False, hessian="exact")
    ),
    "1,600,000,000 rows.*size limit": lambda: solve(Problem(bowl, ineq=distances), POINTS),
    "array of 3,200,000,000 entries.*size limit": lambda: solve(
        Problem(bowl, ineq=lambda x: distances(x).sum(0)), POINTS
    ),
    "GB at once.*size limit": lambda: solve(
        Problem(lambda x: jnp.sort(distances(x))[:, 1].sum()),
        np.ones((10**6, 2)),
        solver=jaxnlp.OptaxMinimizer(),
    ),
    "`x0` has dtype float16": lambda: solve(Problem(bowl), X0.astype("float16")),
    "`x0` holds no variables": lambda: solve(Problem(bowl), np.ones(0)),
    "`problem` must be a jaxnlp.Problem": lambda: solve(bowl, X0),
    r"`solver` must be.*SUMT\(\)": lambda: solve(Problem(bowl), X0, solver=jaxnlp.SUMT),
    "`multipliers.lower` is": lambda: solve(
        Problem(bowl), X0, multipliers=Multipliers(lower=STARTS)
    ),
    "`tol` must be a positive": lambda: jaxnlp.InteriorPoint(tol=0),
    "`max_iterations` must be": lambda: jaxnlp.InteriorPoint(max_iterations=1.5),
    "batch sizes differ.*None": lambda: solve_batch(Problem(bowl), X0, np.ones(3)),
    "`in_axes` batches nothing": lambda: solve_batch(Problem(bowl), X0, in_axes=None),
    "`in_axes` batches `args`": lambda: solve_batch(Problem(bowl), STARTS, 1.0),
    "`lanes` must be a positive": lambda: solve_batch(Problem(bowl), STARTS, lanes=0),
    "`mesh` must be a Mesh": lambda: solve_batch(Problem(bowl), STARTS, mesh=2),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_gets_its_error(message):
    with pytest.raises((TypeError, ValueError), match=message):
        MISTAKES[message]()


def test_a_missing_args_is_pointed_out():
    with pytest.raises(TypeError, match="without `args`"):
        solve(Problem(lambda x, p: x @ p), X0)
