"""The loop on the host: what it compiles, how it is stopped, and that it agrees with the fused."""

import dataclasses
import os
import signal
import threading
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from benchmarks.models.batches import hs71, steer
from jaxnlp import Status
from jaxnlp.runtime import pacing, stages
from jaxnlp.solve import plain
from tests.support.halving import Halve
from tests.support.programs import compiled_names

HS71, X0, P = hs71().problem, np.array([1.0, 5, 5, 1]), np.array([25.0, 40])
STARTS, PS = np.tile(X0, (7, 1)), P + np.linspace(0, 3, 7)[:, None]
METHOD = {"begin", "advance", "conclude"}
BOWL = jaxnlp.Problem(lambda x: jnp.sum(x**2))
ENDLESS = Halve(factor=-1.0, max_iterations=2**31)


def edited(problem, term=lambda x: 0.01 * jnp.sum(x**4)):
    return dataclasses.replace(problem, objective=lambda x, p: problem.objective(x, p) + term(x))


def assert_same(found, other):
    np.testing.assert_array_equal(found.status, other.status)
    close = lambda a, b: np.testing.assert_allclose(a, b, atol=1e-6)
    jax.tree.map(close, (found.x, found.multipliers), (other.x, other.multipliers))


@pytest.fixture
def memory_only(monkeypatch):
    monkeypatch.setenv("JAXNLP_CACHE_DIR", "")


def test_options_compile_nothing_and_an_edit_nothing_of_the_method(memory_only, capsys):
    first, seen = jaxnlp.solve(HS71, X0, P), []
    assert first.value == pytest.approx(17.0140173)
    with compiled_names() as names:
        loose = jaxnlp.solve(HS71, X0, P, tol=1e-2, verbose=True, callback=seen.append)
        short = jaxnlp.solve(HS71, X0, P, max_iterations=2, keep="last")
        own = jaxnlp.solve(HS71, X0.astype(int), P, solver=jaxnlp.InteriorPoint(max_iterations=3))
        jaxnlp.solve(HS71, first.x, P, multipliers=first.multipliers, history=True, time_limit=9)
    assert names == [] and capsys.readouterr().out
    assert loose.success and len(seen) - 1 == loose.stats.iterations < first.stats.iterations
    assert (short.stats.iterations, own.stats.iterations) == (2, 3)
    with compiled_names() as names:
        assert_same(jaxnlp.solve(HS71, X0, P.astype(int)), first)
        assert jaxnlp.solve(edited(HS71), X0, P).value > first.value + 1
    assert "evaluate" in names and METHOD.isdisjoint(names)


@pytest.mark.exhaustive
def test_a_sparse_model_shares_the_method_with_another_of_its_pattern(memory_only):
    workload, solver = steer(12), jaxnlp.InteriorPoint(sparse=True)
    x0, p = (rows[0] for rows in workload.sample(1, float))
    solve = lambda problem: jaxnlp.solve(problem, x0, p, solver=solver)
    first = solve(workload.problem)
    with compiled_names() as names:
        doubled = solve(edited(workload.problem, lambda x: workload.problem.objective(x, p)))
    assert METHOD.isdisjoint(names) and first.success and doubled.success
    np.testing.assert_allclose(doubled.value, 2 * first.value, rtol=1e-6)


@pytest.mark.exhaustive
def test_a_batch_agrees_with_single_solves_whatever_its_size_and_model(memory_only):
    problem = dataclasses.replace(HS71, upper=lambda p: p[0] / 5.5)
    jaxnlp.solve_batch(problem, STARTS[:5], PS[:5], lanes=2)
    problem = edited(problem)
    with compiled_names() as names:
        found = jaxnlp.solve_batch(problem, STARTS, PS, lanes=2, tol=1e-9, progress=True)
    assert METHOD.isdisjoint(names) and found.success.all()
    singles = [jaxnlp.solve(problem, X0, p) for p in PS]
    assert_same(found, jax.tree.map(lambda *rows: np.stack(rows), *singles))


@pytest.mark.exhaustive
def test_a_long_run_moves_to_the_fused_loop_and_back_for_a_long_solve(monkeypatch, memory_only):
    monkeypatch.setattr(pacing, "FUSING_SHARE", 0)
    monkeypatch.setattr(pacing, "LEAST_LOSS", 0.02)
    problem, on_host = edited(HS71), [jaxnlp.solve(edited(HS71), X0, p) for p in PS]
    with compiled_names() as names:
        for _ in range(4):
            for p, expected in zip(PS, on_host, strict=True):
                assert_same(jaxnlp.solve(problem, X0, p), expected)
        warm = jaxnlp.solve(problem, expected.x, p, multipliers=expected.multipliers, tol=1e-6)
        assert jaxnlp.solve(problem, X0, P, max_iterations=2).stats.iterations == 2
    assert names.count("brief") == 1 and warm.stats.iterations < expected.stats.iterations

    monkeypatch.setattr(plain, "BRIEF_SECONDS", 0)
    for _ in range(2):
        assert_same(jaxnlp.solve(dataclasses.replace(problem, upper=6.0), X0, p), expected)


@pytest.mark.exhaustive
def test_a_long_run_of_batches_moves_to_the_fused_loop(monkeypatch, memory_only):
    monkeypatch.setattr(pacing, "FUSING_SHARE", 0)
    monkeypatch.setattr(pacing, "LEAST_LOSS", 0)
    problem = dataclasses.replace(HS71, upper=lambda p: p[0] / 5.5)
    on_host = jaxnlp.solve_batch(problem, STARTS, PS, lanes=2)
    with compiled_names() as names:
        assert_same(jaxnlp.solve_batch(problem, STARTS, PS, lanes=2), on_host)
    assert "slice" in names
    cut = jaxnlp.solve_batch(problem, STARTS, PS, lanes=2, time_limit=0)
    assert (cut.status == Status.TIME_LIMIT).all()


@pytest.mark.parametrize(("problem", "inputs"), [(HS71, (X0, P)), (BOWL, (X0,))])
def test_the_time_limit_ends_a_solve_at_its_best_point(problem, inputs):
    solver, limit = (None, 0) if problem is HS71 else (ENDLESS, 0.1)
    found = jaxnlp.solve(problem, *inputs, solver=solver, time_limit=limit)
    assert found.status == Status.TIME_LIMIT and "time_limit" in repr(found)
    assert found.value == pytest.approx(problem.objective(found.x, *inputs[1:]))


def test_compiling_does_not_count_against_the_time_limit(monkeypatch):
    lower, skipped = stages._lower, []
    monkeypatch.setattr(stages, "_lower", lambda *call: skipped.append(1e6) or lower(*call))
    monkeypatch.setattr(
        stages, "time", SimpleNamespace(monotonic=lambda: time.monotonic() + sum(skipped))
    )
    monkeypatch.setattr(stages, "_compiling", type(stages._compiling)())
    monkeypatch.setenv("JAXNLP_CACHE_DIR", "")
    assert jaxnlp.solve(edited(HS71), X0, P, time_limit=1e3).success and skipped


@pytest.mark.exhaustive
def test_a_batch_keeps_what_ended_before_the_time_limit():
    starts = np.array([[0.0], [1], [0], [2], [3], [0]])
    found = jaxnlp.solve_batch(BOWL, starts, solver=ENDLESS, lanes=2, time_limit=0.2)
    np.testing.assert_array_equal(found.success, [1, 0, 1, 0, 0, 0])
    assert (found.status[~found.success] == Status.TIME_LIMIT).all()
    np.testing.assert_array_equal(np.abs(found.x), starts)
    np.testing.assert_array_equal(found.value, [0, 1, 0, 4, np.nan, np.nan])

    problem = dataclasses.replace(HS71, upper=lambda p: p[0] / 5.5)
    found = jaxnlp.solve_batch(problem, STARTS, PS, lanes=2, time_limit=0)
    assert (found.status == Status.TIME_LIMIT).all()
    np.testing.assert_array_equal(np.isnan(found.value), np.arange(7) >= 2)
    np.testing.assert_allclose(found.x[2:], np.minimum(STARTS, PS[:, :1] / 5.5)[2:])


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
@pytest.mark.parametrize("solve", [jaxnlp.solve, jaxnlp.solve_batch])
def test_a_time_limit_that_cannot_be_kept_is_refused(solve, transform):
    with pytest.raises(ValueError, match="`time_limit`.*`max_iterations`"):
        transform(lambda x0: solve(BOWL, x0, time_limit=1))(np.ones((2, 2)))
    with pytest.raises(ValueError, match="`time_limit` must be"):
        solve(BOWL, np.ones(2), time_limit=-1)


@pytest.mark.parametrize("solve", [jaxnlp.solve, jaxnlp.solve_batch])
def test_ctrl_c_stops_the_work_and_the_next_solve_runs(solve):
    run = lambda x0: solve(BOWL, np.full((2, 1), x0), solver=ENDLESS)
    run(0.0)
    # A process that a shell starts in the background ignores the signal.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
            run(1.0)
    finally:
        signal.signal(signal.SIGINT, before)
    assert run(0.0).success.all()


@pytest.mark.exhaustive
@pytest.mark.parametrize("how", ["default solver", "own solver", "jit"])
def test_a_callback_stops_a_solve_by_raising(how):
    seen = []

    def callback(iterate):
        seen.append(iterate)
        if iterate.iteration == 3:
            raise StopIteration

    problem, args, solver = (HS71, [P], None) if how == "default solver" else (BOWL, [], Halve())
    solve = lambda x0: jaxnlp.solve(
        problem, x0, *args, solver=solver, callback=callback, keep="last"
    )
    found = (jax.jit(solve) if how == "jit" else solve)(X0)
    assert found.status == Status.MAX_ITERATIONS and found.stats.iterations == 3 == len(seen) - 1
    np.testing.assert_array_equal(found.x, seen[-1].x)


def test_a_new_closure_over_a_differentiated_value_compiles_nothing(memory_only):
    def value(p):
        problem = jaxnlp.Problem(lambda x: jnp.sum(x**2) + p**3)
        return jaxnlp.solve(problem, np.zeros(1), solver=Halve()).value

    assert jax.grad(value)(2.0) == 12
    with compiled_names() as names:
        assert jax.grad(value)(3.0) == 27
    assert names == []


@pytest.mark.parametrize(
    "transform", [lambda f: f, pytest.param(jax.jit, marks=pytest.mark.exhaustive)]
)
def test_the_host_and_the_fused_loop_give_the_derivative_that_differences_do(transform):
    entry = lambda p: jaxnlp.solve(HS71, X0, p, tol=1e-10).x[1]
    central = [(entry(P + step) - entry(P - step)) / 2e-4 for step in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(transform(jax.grad(entry))(P), central, rtol=1e-4)
