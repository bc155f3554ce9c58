"""`python -m jaxnlp.benchmark` passes what is right, and fails what is wrong."""

import json
from collections import namedtuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxnlp
from jaxnlp.benchmark import sweeps
from jaxnlp.benchmark.__main__ import main
from jaxnlp.benchmark.workloads import arm

Found = namedtuple("Found", "x success")
shrunk = lambda p: p - jnp.clip(p, -1, 1)


@pytest.mark.parametrize(
    ("answer", "status"),
    [
        (shrunk, 0),
        (lambda p: shrunk(p) + 0.01, 1),
        (lambda p: jax.lax.stop_gradient(shrunk(p)), 1),
        (lambda p: shrunk(p) * jnp.nan, 1),
        (lambda p: 1 / 0, 1),
    ],
)
def test_a_wrong_answer_or_derivative_or_a_crash_fails_it(answer, status, monkeypatch, capsys):
    monkeypatch.setattr(jaxnlp, "solve", lambda problem, x0, p, solver: Found(answer(p), True))
    assert main(["--checks", "kinked", "--members", "--json"]) == status
    printed = capsys.readouterr()
    assert json.loads(printed.out, parse_constant=pytest.fail)["right"] == (status == 0)
    assert "check 1 of 1" in printed.err


@pytest.mark.exhaustive
def test_a_real_solve_passes(capsys):
    assert main(["--checks", "L-BFGS", "--members"]) == 0
    assert "Every answer is right" in capsys.readouterr().out


def test_a_timed_batch_is_judged_by_its_kkt_conditions():
    # Held straight, the arm reaches (7, 0) with no force.
    straight, p = np.zeros((2, 7)), np.array([[7.0, 0, 3, 3], [6.5, 0, 3, 3]])
    none = jaxnlp.Multipliers(np.zeros((2, 2)), straight, straight, straight)
    errors = sweeps._kkt_errors(arm().problem, straight, none, p)
    np.testing.assert_allclose(errors, [0, 0.5], atol=1e-12)


@pytest.mark.parametrize(("peak", "best"), [(2048, 2048), (128, "default"), (8, 8)])
def test_the_search_finds_the_best_lanes(peak, best, monkeypatch):
    rate = lambda setting: 100 - abs(np.log((setting.lanes or 128) / peak))
    timed = lambda setting, _: setting.columns() | {sweeps.SOLVED: rate(setting)}
    monkeypatch.setattr(sweeps, "timed", timed)
    assert sweeps.lane_search(sweeps.Setting(2**14, "float32"), 1)[0]["Lanes"] == best
