"""Betts (1977), problems 12.1 to 12.16: small examples with inequality constraints."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.problem import Problem
from jaxnlp.problems._betts import UNSCALED, betts
from jaxnlp.problems._notation import formula, like
from jaxnlp.problems._shared import rosenbrock


def _rosenbrock_subject_to(constraints: Callable[[Array, Array], list[Array]]) -> Problem:
    return Problem(rosenbrock, ineq=formula(constraints), lower=-20.0, upper=20.0)


_CUT_VALLEY = _rosenbrock_subject_to(lambda x1, x2: [x2 - 1.5])
_FIRST_GUESSED_ACTIVE = UNSCALED | {"initial_basis": (0,)}

ENTRIES = (
    betts(
        "betts_12_1",
        Problem(
            lambda x: 2 - jnp.prod(x) / 120,
            ineq=lambda x: jnp.concatenate([x, like(x, [1, 2, 3, 4, 5]) - x]),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2] * 5,
        optimum=1,
        x_optimum=[1, 2, 3, 4, 5],
        paper_value=1,
        evaluations=19,
        subproblems=1,
        settings=UNSCALED,
        notes="HS 45. The gradient also vanishes, with f = 2, wherever two variables are zero.",
    ),
    betts(
        "betts_12_2",
        Problem(
            formula(lambda x1, x2: 100 - 0.01 * x1**2 - x2**2),
            ineq=formula(lambda x1, x2: [x1 - 2, 10 * x1 - x2 - 10]),
            lower=-50.0,
            upper=50.0,
            maximize=True,
        ),
        x0=[-1, -1],
        optimum=99.96,
        x_optimum=[2, 0],
        paper_value=99.96,
        evaluations=5,
        subproblems=1,
        settings=UNSCALED,
        tags=["convex"],
        notes="HS 21.",
    ),
    betts(
        "betts_12_3",
        Problem(
            formula(lambda x1, x2: 0.01 * x1**2 + x2**2),
            ineq=formula(lambda x1, x2: [x1 * x2 - 25, x1**2 + x2**2 - 25, x1 - 2]),
            lower=0.0,
            upper=50.0,
        ),
        x0=[2, 2],
        optimum=5,
        x_optimum=[15.8113883008419, 1.58113883008419],
        paper_value=5,
        evaluations=21,
        subproblems=2,
        settings=UNSCALED,
        notes="HS 18.",
    ),
    betts(
        "betts_12_4",
        Problem(
            lambda x: x @ x,
            ineq=formula(
                lambda x1, x2: [
                    x1**2 + x2**2 - 1,
                    9 * x1**2 + x2**2 - 9,
                    x1 + x2 - 1,
                    x1**2 - x2,
                    x2**2 - x1,
                ]
            ),
            lower=-50.0,
            upper=50.0,
        ),
        x0=[3, 1],
        optimum=2,
        x_optimum=[1, 1],
        local_optima=[9.472135955],
        paper_value=2,
        evaluations=36,
        subproblems=3,
        settings=UNSCALED,
        notes="HS 23.",
    ),
    betts(
        "betts_12_5",
        _rosenbrock_subject_to(lambda x1, x2: [x1 * x2 - 1, x2**2 + x1, 0.5 - x1]),
        x0=[-2, 1],
        optimum=306.5,
        x_optimum=[0.5, 2],
        local_optima=[360.379767174],
        paper_value=306.5,
        evaluations=19,
        subproblems=1,
        notes="HS 15.",
    ),
    betts(
        "betts_12_6",
        _rosenbrock_subject_to(lambda x1, x2: [x2 + 1.5]),
        x0=[-2, 1],
        optimum=0,
        x_optimum=[1, 1],
        paper_value=7.5439e-19,
        evaluations=54,
        subproblems=2,
        settings=_FIRST_GUESSED_ACTIVE,
        notes="HS 1. The constraint in the initial basis is inactive at the optimum.",
    ),
    betts(
        "betts_12_7",
        _rosenbrock_subject_to(lambda x1, x2: [x2**2 + x1, x1**2 + x2, 0.5 - x1, x1 + 0.5, 1 - x2]),
        x0=[-2, 1],
        optimum=0.25,
        x_optimum=[0.5, 0.25],
        local_optima=[23.1446609407],
        paper_value=0.25,
        evaluations=47,
        subproblems=4,
        settings=UNSCALED,
        notes="HS 16. The start often leads to the other local optimum.",
    ),
    betts(
        "betts_12_8",
        _rosenbrock_subject_to(
            lambda x1, x2: [x2**2 + x1, x1**2 + x2, 0.5 - x1, x1 + 0.5, x1**2 + x2**2 - 1]
        ),
        x0=[-2, 1],
        optimum=38.19872981078,
        x_optimum=[0.5, 0.866025403784439],
        local_optima=[40.1987298108],
        paper_value=38.198,
        evaluations=67,
        subproblems=3,
        settings=UNSCALED,
        notes="HS 20. The start often leads to the other local optimum.",
    ),
    betts(
        "betts_12_9",
        _CUT_VALLEY,
        x0=[-2, 1],
        optimum=0.05042618789361,
        x_optimum=[1.22437074873635, 1.5],
        local_optima=[4.94122931799],
        paper_value=0.050426,
        evaluations=34,
        subproblems=3,
        settings=_FIRST_GUESSED_ACTIVE,
        notes="HS 2. The start often leads to the other local optimum.",
    ),
    betts(
        "betts_12_10",
        _rosenbrock_subject_to(lambda x1, x2: [x2**2 - x1, x1**2 - x2, 0.5 - x1, x1 + 0.5, 1 - x2]),
        x0=[-2, 1],
        optimum=1,
        x_optimum=[0, 0],
        paper_value=1,
        evaluations=28,
        subproblems=2,
        settings=UNSCALED | {"initial_penalty": 1000.0},
        notes="HS 17.",
    ),
    betts(
        "betts_12_11",
        _rosenbrock_subject_to(
            lambda x1, x2: [x2**2 - x1, x1**2 - x2, 0.5 - x1, x1 + 0.5, x1**2 + x2**2 - 1]
        ),
        x0=[-2, 1],
        optimum=100.9900990099,
        x_optimum=[0.00990099016966791, -0.999950983995546],
        paper_value=100.99,
        evaluations=46,
        subproblems=2,
        settings=UNSCALED | {"initial_penalty": 10000.0},
        notes="The feasible set lies below the x1 axis and the start above it, so a method can be "
        "trapped, infeasible, near (-0.78615, 0.61803). Erratum: the printed solution lacks the "
        "minus sign of x2.",
    ),
    betts(
        "betts_12_12",
        _CUT_VALLEY,
        x0=[0, 1.5],
        optimum=0.05042618789361,
        x_optimum=[1.22437074873635, 1.5],
        local_optima=[4.94122931799],
        paper_value=0.050426,
        evaluations=42,
        subproblems=3,
        settings=_FIRST_GUESSED_ACTIVE,
        notes="betts_12_9 started between its two minima.",
    ),
    betts(
        "betts_12_13",
        _CUT_VALLEY,
        x0=[2, 1],
        optimum=0.05042618789361,
        x_optimum=[1.22437074873635, 1.5],
        local_optima=[4.94122931799],
        paper_value=0.050426,
        evaluations=76,
        subproblems=3,
        settings=_FIRST_GUESSED_ACTIVE,
        notes="betts_12_9 started on the side of its global minimum.",
    ),
    betts(
        "betts_12_14",
        Problem(
            lambda x: x @ x,
            ineq=formula(lambda x1, x2, x3: [x1 - 1, x1**2 + x2**2 - 1]),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[1, 1, 1],
        optimum=1,
        x_optimum=[1, 0, 0],
        paper_value=1,
        evaluations=21,
        subproblems=2,
        settings=UNSCALED,
        notes="HS 30. The active gradients are parallel, so the multipliers are not unique.",
    ),
    betts(
        "betts_12_15",
        Problem(
            lambda x: like(x, [9, 1, 9]) @ x**2,
            ineq=formula(lambda x1, x2, x3: [x2 - 1, x1 * x2 - 1, 1 - x3]),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[1, 1, 1],
        optimum=6,
        x_optimum=[0.577350269189626, 1.73205080756888, 0],
        paper_value=6,
        evaluations=18,
        subproblems=2,
        settings=UNSCALED,
        notes="HS 31.",
    ),
    betts(
        "betts_12_16",
        Problem(
            formula(lambda x1, x2: (x1 - 2) ** 2 + x2**2),
            ineq=formula(lambda x1, x2: [x1, x2, (1 - x1) ** 3 - x2]),
            lower=-20.0,
            upper=20.0,
        ),
        x0=[-2, -2],
        optimum=1,
        x_optimum=[1, 0],
        paper_value=1.0063,
        evaluations=18,
        subproblems=1,
        settings=UNSCALED,
        notes="HS 13. The optimum sits in a cusp and is not a KKT point. Compare values loosely: a "
        "violation of e buys about 2 e^(1/3) of objective.",
    ),
)
