"""A plain batch on several cores. Three are pretended, however many there are."""

import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxnlp
from jaxnlp import Status, solve_batch
from jaxnlp.batch import cores, plain
from jaxnlp.core.inputs import NO_ARGS, read_statement
from jaxnlp.core.program import Program
from tests.support.halving import Halve

BOWL = jaxnlp.Problem(lambda x: jnp.sum(x**2))
STARTS = np.arange(1.0, 27)[:, None]  # which three does not divide


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(cores, "usable_cores", lambda: 3)


def test_the_results_come_back_in_order_from_other_threads(monkeypatch):
    threads, advance = set(), plain._Slicing.advance
    noting = lambda *inputs: threads.add(threading.get_ident()) or advance(*inputs)
    monkeypatch.setattr(plain._Slicing, "advance", noting)
    found = solve_batch(BOWL, STARTS, solver=Halve(max_iterations=3), lanes=2, history=True)
    assert len(threads) > 1
    assert_array_equal(found.x, STARTS / 8)
    assert_array_equal(found.history.x[:, 1], STARTS / 2)


@pytest.mark.exhaustive
def test_the_default_solver_in_the_callers_precision():
    problem = jaxnlp.Problem(lambda x, p: jnp.sum((x - p) ** 2), upper=9.5)
    with jax.enable_x64(False):
        found = solve_batch(problem, jnp.zeros(1), STARTS, in_axes=(None, 0), lanes=2)
    assert found.success.all() and found.x.dtype == np.float32
    assert_allclose(found.x, np.minimum(STARTS, 9.5), atol=1e-4)


@pytest.mark.exhaustive
def test_a_time_limit_leaves_each_cores_later_members_at_their_starts():
    starts = np.where(np.arange(26)[:, None] % 3 == 1, 0, STARTS)  # One core's members are solved.
    endless = Halve(factor=-1.0, max_iterations=2**31)
    found = solve_batch(BOWL, starts, solver=endless, lanes=2, time_limit=0.3)
    solved = starts[:, 0] == 0
    assert_array_equal(found.status, np.where(solved, Status.CONVERGED, Status.TIME_LIMIT))
    assert_array_equal(np.isnan(found.value), ~solved & (np.arange(26) >= 6))
    assert_array_equal(np.abs(found.x), starts)


def test_small_batches_and_the_users_callbacks_are_left_to_one_core():
    def chosen(objective, count):
        statement = read_statement(jaxnlp.Problem(objective), STARTS[0])
        return cores.cores_for(Program(statement, Halve(), STARTS[0], NO_ARGS), count, lanes=2)

    assert [chosen(jnp.sum, count) for count in (15, 16, 1000)] == [1, 2, 3]
    assert chosen(lambda x: jax.debug.print("{}", x) or jnp.sum(x), 1000) == 1
