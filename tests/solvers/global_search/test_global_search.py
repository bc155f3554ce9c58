"""MultiStart and GeneticSearch. Each local solver compiles slowly, so problems are shared."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp import GeneticSearch, GridSearch, MultiStart, Status
from jaxnlp.solvers.global_search.genetic_search.genes import two_point_crossover
from jaxnlp.solvers.global_search.sampling import even_fractions

# The deepest well is at the origin, where f = 0; the others are near the other whole points.
RASTRIGIN = jaxnlp.Problem(
    lambda x: jnp.sum(x**2 + 3 * (1 - jnp.cos(2 * np.pi * x))) + 0 * jnp.log(3 - x[0]),
    lower=-3.0,
    upper=4.0,
)
UNDEFINED_START = np.array([3.5, 2.0])

KNAPSACK = jaxnlp.Problem(
    lambda z, p: p["worth"] @ z,
    ineq=lambda z, p: p["capacity"] - p["sizes"] @ z,
    lower=0,
    upper=2,
    integer=True,
    maximize=True,
)


def test_even_starts_put_one_point_in_each_cell():
    points = jax.jit(lambda key: even_fractions(key, 16, 2, np.dtype(float)))(jax.random.key(1))
    points = np.asarray(points)
    assert len({tuple(cell) for cell in (4 * points).astype(int)}) == 16
    np.testing.assert_array_equal(np.sort((16 * points).astype(int), axis=0).T, [range(16)] * 2)


def test_crossover_takes_one_run_of_genes_from_each_parent():
    cuts = np.random.default_rng(0).uniform(size=(50, 2))
    children = np.asarray(jax.jit(two_point_crossover)(np.zeros((50, 6)), np.ones((50, 6)), cuts))
    assert np.all(np.sum(children != np.roll(children, 1, axis=1), axis=1) == 2)


def test_multi_start_finds_the_deepest_well_from_an_undefined_start():
    local = GridSearch(adaptive=False, initial_step=0.05)
    run = lambda seed: jaxnlp.solve(
        RASTRIGIN, UNDEFINED_START, solver=MultiStart(key=jax.random.key(seed), local=local)
    )
    first, again, other = run(0), run(0), run(1)
    for solution in (first, other):
        assert solution.success and solution.value < 1e-12
    np.testing.assert_array_equal(first.x, again.x)
    assert first.stats.evaluations == again.stats.evaluations != other.stats.evaluations


@pytest.mark.exhaustive
def test_the_genetic_search_takes_the_same_course_in_any_units_of_the_objective():
    wells = lambda x, unit: unit * jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * np.pi * x)))
    problem = jaxnlp.Problem(wells, lower=-5.0, upper=6.0)
    solver = GeneticSearch(population=8, local=jaxnlp.NelderMead(tol=1e-6, initial_step=0.05))
    # Powers of two change no digit, so that the local solves are the same too.
    usual, *others = (
        jaxnlp.solve(problem, np.full(4, 4.0), unit, solver=solver)
        for unit in 2.0 ** np.r_[0, -33, 33]
    )
    assert usual.success and usual.stats.iterations > 11, "it improved after the first generation"
    for other in others:
        np.testing.assert_array_equal(other.x, usual.x)
        assert other.stats == usual.stats


@pytest.mark.exhaustive
def test_restarts_go_on_past_each_optimum():
    """Wells at the whole numbers, deeper to the right; the first approach is from the left."""
    problem = jaxnlp.Problem(lambda x: -jnp.cos(2 * np.pi * x) - x / 10, lower=-0.5, upper=2.4)
    solver = MultiStart(starts=1, restarts=8, spread="random", local=jaxnlp.Newton())
    solution = jaxnlp.solve(problem, -0.2, solver=solver, history=True)
    shift = np.arcsin(1 / (20 * np.pi)) / (2 * np.pi)
    assert solution.history.x[1] == pytest.approx(shift)
    assert solution.success and solution.x == pytest.approx(2 + shift)
    assert solution.stats.iterations == 9


@pytest.mark.exhaustive
def test_big_m_switch_is_never_relaxed():
    problem = jaxnlp.Problem(
        lambda v, cost: (v["x"] - 5) ** 2 + cost * v["z"],
        ineq=lambda v, cost: 1e8 * v["z"] - v["x"],
        lower=0.0,
        upper={"x": np.inf, "z": 1.0},
        integer={"x": False, "z": True},
    )
    run = lambda cost: jaxnlp.solve(problem, {"x": 0.0, "z": 0.0}, cost, solver=GeneticSearch())
    on, off = run(7.0), run(30.0)
    assert on.success and on.x["z"] == 1 and on.x["x"] == pytest.approx(5)
    assert on.value == pytest.approx(7)
    assert off.success and off.x["z"] == 0 and off.value == pytest.approx(25)


def knapsack(seed, capacity=20.0):
    worth, sizes = np.random.default_rng(seed).uniform(1, 5, (2, 9))
    args = {"worth": worth, "sizes": sizes, "capacity": capacity}
    solver = GeneticSearch(key=jax.random.key(seed), population=32, generations=60)
    return jaxnlp.solve(KNAPSACK, np.full(9, 0.4), args, solver=solver), worth, sizes


def test_knapsacks_match_enumeration():
    choices = np.array(list(itertools.product(range(3), repeat=9)))
    for seed in range(4):
        solution, worth, sizes = knapsack(seed)
        allowed = choices[choices @ sizes <= 20]
        assert solution.success
        np.testing.assert_array_equal(solution.x, allowed[np.argmax(allowed @ worth)])


@pytest.mark.exhaustive
def test_each_job_takes_exactly_one_option():
    problem = jaxnlp.Problem(
        lambda x, costs: jnp.sum(costs * x),
        eq=lambda x, costs: x.sum(axis=1) - 1,
        lower=0,
        upper=1,
        integer=True,
    )
    for seed in range(2):
        costs = np.random.default_rng(seed).integers(1, 50, (12, 5))
        solution = jaxnlp.solve(problem, np.zeros((12, 5)), costs, solver=GeneticSearch())
        assert solution.success and (solution.x.sum(axis=1) == 1).all()
        assert solution.value == costs.min(axis=1).sum()


def test_bounds_that_hold_no_integer_give_the_distance_to_one():
    problem = jaxnlp.Problem(lambda x: x @ x, lower=0.25, upper=0.75, integer=np.array([True]))
    solution = jaxnlp.solve(problem, np.array([0.5]), solver=GeneticSearch(population=2))
    assert solution.status == Status.INFEASIBLE and solution.residuals.feasibility == 0.25


def test_no_feasible_assignment_gives_the_least_violation():
    solution, *_ = knapsack(0, capacity=-1.0)
    assert solution.status == Status.INFEASIBLE and solution.residuals.feasibility == 1


@pytest.mark.parametrize(
    ("method", "option"),
    [
        (MultiStart, {"starts": 0}),
        (MultiStart, {"spread": "grid"}),
        (MultiStart, {"key": 0}),
        (MultiStart, {"local": GridSearch}),
        (MultiStart, {"radius": np.inf}),
        (GeneticSearch, {"population": 1}),
        (GeneticSearch, {"mutation_rate": 2}),
    ],
)
def test_bad_options_are_named(method, option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        method(**option)


def test_multi_start_refers_integers_to_branch_and_bound():
    args = {"worth": np.ones(2), "sizes": np.ones(2), "capacity": 1.0}
    with pytest.raises(ValueError, match="BranchAndBound"):
        jaxnlp.solve(KNAPSACK, np.zeros(2), args, solver=MultiStart())
