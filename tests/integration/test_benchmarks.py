"""The benchmarks' judge and models, against values worked by hand."""

import jax
import numpy as np
import pytest
from scipy.sparse import csr_array

from benchmarks.cutest import loading, runs
from benchmarks.cutest.judge import Point, Quality, Verdict, assess, judge
from benchmarks.models import batches
from jaxnlp.benchmark.tables import markdown_table


def quality(x, gradient, eq=(), ineq=(), lower=-np.inf, upper=np.inf):
    """Assess a point in the plane; each constraint is given as (value, gradient)."""
    split = lambda rows: (
        np.array([value for value, _ in rows], float),
        np.array([normal for _, normal in rows], float).reshape(-1, 2),
    )
    point = Point(np.array(x, float), 0.0, np.array(gradient, float), *split(eq), *split(ineq))
    return assess(point, np.full(2, lower), np.full(2, upper))


@pytest.mark.parametrize(
    ("gradient", "constraints", "expected"),
    [
        ((0, 0), {}, 0),
        ((0.5, 0), {}, 0.5),
        ((-3, -3), {"eq": [(0, (1, 1))]}, 0),
        ((3, 3), {"eq": [(0, (1, 1)), (0, (2, 2))]}, 0),
        ((4, 2), {"eq": [(0, (1, 0))]}, 0.5),
        ((1, 1), {"ineq": [(0, (1e-9, 1e-9))]}, 0),
        ((-1, -1), {"ineq": [(0, (1, 1))]}, 1),  # The multiplier would be negative.
        ((1, 0), {"ineq": [(1, (1, 0))]}, 0.5),  # The constraint is slack.
        ((1, 2), {"lower": 0}, 0),
        ((1, 2), {"upper": 0}, 1),
        ((np.nan, 0), {}, np.inf),
    ],
)
def test_stationarity_uses_only_admissible_multipliers(gradient, constraints, expected):
    found = quality((0, 0), gradient, **constraints)
    assert found.stationarity == pytest.approx(expected, abs=1e-12)
    assert found.violation == 0


@pytest.mark.parametrize(
    ("constraints", "expected"),
    [
        ({"eq": [(0.25, (1, 0))]}, 0.25),
        ({"eq": [(-0.25, (1, 0))]}, 0.25),
        ({"ineq": [(-0.5, (1, 0)), (9, (0, 1))]}, 0.5),
        ({"lower": 3}, 2),
        ({"upper": 1.5}, 0.5),
        ({"ineq": [(np.nan, (1, 0))]}, np.inf),
    ],
)
def test_violation_is_the_worst_of_any_kind(constraints, expected):
    assert quality((1, 2), (0, 0), **constraints).violation == expected


@pytest.mark.parametrize(
    ("measures", "best", "tolerance", "expected"),
    [
        ((1000.0009, 0, 1), 1000, 1e-6, Verdict.SOLVED),
        ((1000.002, 0, 1), 1000, 1e-6, Verdict.INEXACT),
        ((1000.2, 0, 1), 1000, 1e-6, Verdict.FALSE_SUCCESS),
        ((5, 0, 9e-6), 1, 1e-6, Verdict.SOLVED),
        ((5, 0, 9e-4), None, 1e-6, Verdict.INEXACT),
        ((5, 0, 2e-3), None, 1e-6, Verdict.FALSE_SUCCESS),
        ((1, 2e-6, 0), 1, 1e-6, Verdict.INEXACT),
        ((1, 2e-4, 0), 1, 1e-6, Verdict.FALSE_SUCCESS),
        ((5, 9e-4, 9e-4), None, 1e-3, Verdict.SOLVED),
        ((5, 0, 2e-3), None, 1e-3, Verdict.INEXACT),
        ((np.nan, np.inf, np.inf), 1, 1e-6, Verdict.FALSE_SUCCESS),
    ],
)
def test_verdicts(measures, best, tolerance, expected):
    assert judge(True, Quality(*measures), best, tolerance) is expected
    assert judge(False, Quality(*measures), best, tolerance) is Verdict.FAILED


def test_the_sets_are_disjoint():
    main, holdout = loading.names("main"), loading.names("holdout")
    assert len(main) == 164
    assert holdout and not set(main) & set(holdout)


def test_a_stored_run_is_replaced_by_a_later_one(tmp_path):
    path = runs.file_of(tmp_path, "SUMT(tol=1e-7)", "float64")
    runs.store(path, runs.abandoned(runs.Task("HS71", "SUMT", "float64", 1), "TIMED_OUT"))
    runs.store(path, [runs.Run("HS71", "SUMT", "float64", 0, "CONVERGED", True, 9, 17.0, 0, 0)])
    assert [run.verdict for run in runs.read(tmp_path)] == [Verdict.SOLVED, Verdict.FAILED]


def evaluate(workload, x, p):
    problem = workload.problem
    functions = lambda x, p: [f(x, p) for f in (problem.objective, problem.eq, problem.ineq)]
    return jax.jit(functions)(np.array(x, np.float32), np.array(p, np.float32))


def test_hs71_at_its_published_optimum():
    values = evaluate(batches.hs71(), (1, 4.743, 3.82115, 1.379408), (25, 40))
    np.testing.assert_allclose(values, (17.014017, 0, 0), atol=1e-4)


def test_arm_with_one_right_angle():
    value, reach, clearance = evaluate(batches.arm(), (0, 0, 0, np.pi / 2, 0, 0, 0), (3, 3, 2, 0))
    np.testing.assert_allclose(value, np.pi**2 / 4, rtol=1e-6)
    np.testing.assert_allclose(reach, (0, 1), atol=1e-5)
    np.testing.assert_allclose(clearance + 0.36, (1, 0, 1, 2, 5, 10, 17), atol=1e-5)


def test_steer_moves_along_the_heading_of_the_stage_before():
    x = [(1, 2 * np.pi, -2.75, 0, np.pi / 2), (2, 0, -2.75, 0.5, np.pi / 2)]
    value, dynamics, clearance = evaluate(batches.steer(stages=2), x, (-3, 0, 0, -2, 0))
    np.testing.assert_allclose(value, 15.375 + 0.1 * (5 + 4.5 * np.pi**2), rtol=1e-6)
    np.testing.assert_allclose(dynamics, 0, atol=1e-6)
    np.testing.assert_allclose(clearance, (0.3125, 0.5625), atol=1e-6)


@pytest.mark.parametrize(
    ("make", "shape"), [(batches.hs71, (4,)), (batches.arm, (7,)), (batches.steer, (20, 5))]
)
def test_a_small_sample_is_the_head_of_a_large_one(make, shape):
    workload = make()
    x0s, params = workload.sample(5, np.float32)
    assert x0s.shape == (5, *shape)
    assert x0s.dtype == params.dtype == np.float32
    params = np.asarray(params)
    assert np.all((params >= workload.low) & (params <= workload.high))
    np.testing.assert_array_equal(workload.sample(2, np.float32)[1], params[:2])


def test_a_table_has_a_column_for_every_key():
    table = markdown_table([{"a": 1.2345}, {"a": 12345.6, "b": "x"}])
    assert table.splitlines() == [
        "| a      | b |",
        "| ------ | - |",
        "| 1.23   | - |",
        "| 12,346 | x |",
    ]


@pytest.mark.parametrize("seed", range(6))
def test_the_sparse_judge_agrees_with_the_dense_one(seed):
    generator = np.random.default_rng(seed)
    eq, ineq = generator.normal(size=(2, 8, 30)) * (generator.random((2, 8, 30)) < 0.2)
    eq[0], ineq[0] = eq[1], 0
    x, slacks = (generator.random(size) * (generator.random(size) < 0.6) for size in (30, 8))
    gradient = generator.normal(size=8) @ eq + (slacks == 0) @ ineq + (x == 0)
    gradient += seed % 2 * generator.normal(size=30)
    dense, ours = (
        assess(Point(x, 0.0, gradient, np.zeros(8), kind(eq), slacks, kind(ineq)), 0 * x, x + 1)
        for kind in (np.asarray, csr_array)
    )
    # An iterate on the way to the least squares may have a slightly smaller largest entry.
    assert 0.9 * dense.stationarity - 1e-7 < ours.stationarity < dense.stationarity + 1e-7
    assert (ours.stationarity > 1e-3) == seed % 2
