"""The parts of the search, each alone."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxnlp._jax.affine import affine_entries
from jaxnlp.core.flat import FlatProblem, Values, without_infinity
from jaxnlp.solvers.branch_and_bound.convexity import seems_convex
from jaxnlp.solvers.branch_and_bound.pool import Node, Pool
from jaxnlp.solvers.branch_and_bound.pseudocosts import Pseudocosts
from jaxnlp.solvers.branch_and_bound.tasks import next_task
from jaxnlp.solvers.common.linear_rows import Box, LinearRows

INF = np.inf


def flat(objective=jnp.sum, eq=lambda x: x[:0], ineq=lambda x: x[:0], integer=(1, 1, 1), upper=5.0):
    """Three variables from zero up."""
    like = jax.ShapeDtypeStruct((3,), float)
    return FlatProblem(
        evaluate=lambda x: Values(objective(x), eq(x), without_infinity(ineq(x))),
        lower=jnp.zeros(3),
        upper=jnp.zeros(3) + jnp.asarray(upper),
        tol=1e-8,
        num_eq=jax.eval_shape(eq, like).size,
        num_ineq=jax.eval_shape(ineq, like).size,
        integer=np.array(integer, bool),
    )


def tightened(problem, ceiling=INF):
    return LinearRows.of(problem).tighten(problem, Box(problem.lower, problem.upper), ceiling)


def test_only_affine_entries_are_taken_for_affine():
    def function(x):
        affine = [x[0] / 2 - 1, jnp.arange(3.0) @ x, jnp.cumsum(x)[::-1].mean(), x.at[0].add(3)[0]]
        others = [abs(x[0]), x[0] + jnp.floor(x[1]), x[0] * x[1], 1 / x[2], jax.nn.relu(x[0])]
        others += [jnp.where(x[0] > 0, x[1], 0), x[x[0].astype(int)], x[0].astype(int) * 1.0]
        return jnp.stack([*affine, *others])

    x = jnp.array([1.5, 2.0, -3.0])
    found = jax.jit(affine_entries(function, x))(x)
    np.testing.assert_allclose(found[:4], function(x)[:4])
    assert np.isnan(found[4:]).all()


def test_tightening_keeps_every_feasible_point():
    points = np.array(list(itertools.product(range(6), repeat=3)))

    @jax.jit
    def tighten(a, b):
        problem = flat(lambda x: a[0] @ x, lambda x: a[1:2] @ x - b[1], lambda x: a[2:] @ x - b[2:])
        return tightened(problem, b[0])

    random, shrunk = np.random.default_rng(0), 0
    for _ in range(200):
        a, b = random.integers(-4, 5, (4, 3)), random.integers(-6, 7, 4)
        rows = points @ a.T - b
        feasible = points[(rows[:, 0] <= 0) & (rows[:, 1] == 0) & (rows[:, 2:] >= 0).all(axis=1)]
        box, empty = jax.device_get(tighten(0.1 * a, 0.1 * b))
        if len(feasible):
            assert not empty and (box.lower <= feasible).all() and (feasible <= box.upper).all()
        shrunk += empty or (box.upper - box.lower).sum() < 15
    assert shrunk > 150


def test_a_closed_switch_fixes_its_flow_and_a_needed_flow_opens_it():
    @jax.jit
    def tighten(switch, need):
        rows = lambda x: jnp.stack([1e6 * x[0] - x[2], x[2] - need, 1 - x[1] ** 2, INF - x[1]])
        return tightened(flat(ineq=rows, integer=(1, 1, 0), upper=[switch, 5, INF]))

    box, empty = tighten(0.0, 0.0)
    assert not empty and box.upper.tolist() == [0, 5, 0]
    assert tighten(1.0, 2.0)[0].lower[0] == 1 and tighten(0.0, 2.0)[1]


def test_a_constant_lost_in_rounding_fixes_nothing():
    """With the switch on, the flow may reach 5, though 1e20 + 5 is 1e20."""
    rows = lambda x: (5 + 1e20 * (1 - x[0]) - x[2])[None]
    problem = flat(ineq=rows, integer=(1, 1, 0), upper=[1, 1, 9])
    on = Box(problem.lower.at[0].set(1), problem.upper)
    box, empty = jax.jit(lambda: LinearRows.of(problem).tighten(problem, on, INF))()
    assert not empty and box.upper[2] >= 5


def test_divisibility():
    @jax.jit
    def examine(a, b):
        problem = flat(lambda x: a @ x, lambda x: (a @ x - b)[None], integer=(1, 1, 0))
        rows = LinearRows.of(problem)
        return rows.spacings(problem)[0], rows.indivisible(problem, rows.spacings(problem))

    for a, b, spacing, refused in [
        ([2, 4, 0], 7, 2, True),
        ([6, -10, 0], 4, 2, False),
        ([0.2, 0.3, 0], 0.7, 0.1, False),
        ([0.2, 0.3, 0], 0.75, 0.1, True),
        ([2, 4, 1], 7, 0, False),
        ([1, 2**0.5, 0], 0.5, 0, False),
    ]:
        found = examine(np.array(a, float), float(b))
        assert found[0] == pytest.approx(spacing, abs=1e-7) and found[1] == refused


@pytest.mark.parametrize(
    ("stated", "convex"),
    [
        ({"objective": lambda x: x @ x, "eq": lambda x: x[:1] - 1, "ineq": jnp.sqrt}, True),
        ({"objective": lambda x: x[0] * x[1]}, False),
        ({"eq": lambda x: x**2 - 1}, False),
        ({"ineq": lambda x: x**2 - 1}, False),
    ],
)
def test_chords_tell_a_nonconvex_problem(stated, convex):
    assert jax.jit(lambda: seems_convex(flat(**stated), jnp.ones(3)))() == convex


def solved_root(problem, x):
    node = Node.root(Box(problem.lower, problem.upper), jnp.array(x), problem.zero_multipliers())
    no = jnp.asarray(False)
    return node._replace(value=jnp.zeros(()), bound=jnp.zeros(()), unsolved=no)


def test_a_full_pool_gives_up_its_worst_node_and_keeps_the_bound():
    node = solved_root(flat(), [0.0, 0, 0])
    pool, add = Pool.of(node, 3), jax.jit(Pool.adding)
    for bound in (7.0, 2.0, 3.0):
        pool = add(pool, node._replace(bound=jnp.array(bound)), True)
    assert sorted(pool.nodes.bound.tolist()) == [0, 2, 3] and pool.floor == 7


@pytest.mark.parametrize("x", [[1.0, 2.7, 5.0], [5.0, 5.0, 5.0]], ids=["fractional", "whole"])
def test_the_children_of_a_node_part_its_box(x):
    problem = flat()
    take = jax.jit(lambda node, costs: next_task(problem, node, costs, True))
    node, costs, boxes = solved_root(problem, x), Pseudocosts.none(problem), []
    while node.bound < INF:
        task, node = take(node, costs)
        costs = costs.starting(task.branch)
        boxes += [jax.device_get(task.node.box)] if task.in_tree else []
    assert len(boxes) == 2
    for point in itertools.product(range(6), repeat=3):
        assert sum(((box.lower <= point) & (point <= box.upper)).all() for box in boxes) == 1


def test_the_variable_that_raises_the_bound_on_both_sides_scores_highest():
    costs = Pseudocosts.none(flat())
    for (side, variable), rise in np.ndenumerate([[9.0, 2.0, 1.0], [0.0, 2.0, np.nan]]):
        costs = costs.learning(jnp.zeros((2, 3), bool).at[side, variable].set(True), rise)
    assert np.argmax(costs.scores(np.full((2, 3), 0.5))) == 1
