"""The benchmark's reader and its judge."""

import jax
import numpy as np
import pytest

from benchmarks.integers.__main__ import summary
from benchmarks.integers.functions import as_problem
from benchmarks.integers.gams import read
from benchmarks.integers.runs import Run, judge

TEXT = """$offlisting
* A comment; with a semicolon.
Variables  x1,b2,i3,objvar;
Positive Variables x1;
Binary Variables b2;
Integer Variables i3;
Equations  e1,e2,e3,e4;
e1..  - (sqr(x1 - 1) + exp(-i3)*x1**1.5) - 3*b2 + 2*objvar =E= 4;
e2..    x1/(1 + i3) - 1E-1*POWER(i3,3)
      + log(2)*b2 =L= 5;
e3..    x1 =G= 0.5;
e4..    b2 + i3 =E= 3;
x1.up = 8; i3.lo = 1; x1.l = 2;
Model m / all /;
Solve m using %MINLP% maximizing objvar;
"""


def test_a_model_is_read_as_written():
    model, x = read(TEXT), np.array([2.5, 1, 3])
    assert model.names == ["x1", "b2", "i3"] and model.integer.tolist() == [False, True, True]
    assert np.array([model.lower, model.upper, model.start]).tolist() == [
        [0, 0, 1],
        [8, 1, 100],
        [2, 0, 1],
    ]
    value, problem = -(4 + 3 + 1.5**2 + np.exp(-3) * 2.5**1.5) / 2, as_problem(model)
    assert jax.jit(problem.objective)(x) == pytest.approx(value)
    np.testing.assert_allclose(jax.jit(problem.ineq)(x), [5 - 2.5 / 4 + 2.7 - np.log(2), 2])
    assert judge(model, x) == pytest.approx((value, 1))
    assert judge(model, np.array([2.5, 0.75, 2.25]))[1] == 0.25


def test_only_feasible_points_at_the_target_count():
    runs = {
        "both": {"jaxnlp": Run("CONVERGED", 1, 5, 0), "bonmin": Run("CONVERGED", 4, 5, 1e-3)},
        "local": {"jaxnlp": Run("CONVERGED", 1, 6, 0), "bonmin": Run("LIMIT", 10, 5, 0)},
        "false": {"jaxnlp": Run("CONVERGED", 1, 0, 1), "bonmin": Run("CRASHED")},
    }
    ours, theirs = summary(runs, {"false": 5}, 10)
    assert (ours["At the target"], theirs["At the target"]) == (1, 2)
    assert ours["Success, but infeasible"] == 1 and ours["Speed on those"] == pytest.approx(4)
