"""Betts (1977), section 11: equality constraints."""

from math import sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.problem import Problem
from jaxnlp.problems._betts import UNSCALED, betts
from jaxnlp.problems._notation import formula, like


def _ascent() -> Problem:
    """Choose seven thrust angles to reach a given height and climb rate at the greatest speed."""
    acceleration = np.array([50, 50, 75, 75, 75, 100, 100])
    duration = np.array([25, 25, 50, 50, 50, 90, 90])
    time_to_go = duration.sum() - duration.cumsum() + duration / 2  # from the middle of a stage

    def squared_speed(x: Array) -> Array:
        return (like(x, acceleration * duration) @ jnp.cos(x)) ** 2

    def final_state_error(x: Array) -> Array:
        vertical = like(x, acceleration) * jnp.sin(x) - 32
        return like(x, [duration * time_to_go, duration]) @ vertical - like(x, [100000, 1000])

    return Problem(squared_speed, eq=final_state_error, lower=0.0, upper=1.58, maximize=True)


def _normal_density(rho: float) -> Problem:
    """Maximise a normal density whose first two variables have correlation rho."""

    def density(x: Array) -> Array:
        z = (x - like(x, [1e4, 1, 2e6, 10, 1e-3, 1e8])) / like(x, [8e3, 1, 7e6, 50, 0.05, 5e8])
        correlated = (z[0] ** 2 + 2 * rho * z[0] * z[1] + z[1] ** 2) / (1 - rho**2)
        return jnp.exp(-(correlated + jnp.sum(z[2:] ** 2)) / 2)

    return Problem(
        density,
        eq=lambda x: jnp.array([x[0] + 4000 * x[1] - 17600]),
        lower=np.array([0.0, -10, 0, 0, -1, 0]),
        upper=np.array([2e4, 10, 1e7, 20, 1, 2e8]),
        maximize=True,
    )


def _staged_velocity(x: Array) -> Array:
    full = like(x, [[1, 1, 1], [0, 1, 1], [0, 0, 1]]) @ x + 0.03
    spent = like(x, [[0.09, 1, 1], [0, 0.07, 1], [0, 0, 0.13]]) @ x + 0.03
    return 32.174 * like(x, [255, 280, 290]) @ jnp.log(full / spent)


def _circle_and_hyperbola(product: float, *, maximize: bool) -> Problem:
    return Problem(
        lambda x: like(x, 1),
        eq=formula(lambda x1, x2: [x1**2 + x2**2 - 25, x1 * x2 - product]),
        lower=-100.0,
        upper=100.0,
        maximize=maximize,
    )


ENTRIES = (
    betts(
        "betts_11_1",
        Problem(
            formula(
                lambda x1, x2, x3, x4, x5: (
                    (x1 - x2) ** 2 + (x2 + x3 - 2) ** 2 + (x4 - 1) ** 2 + (x5 - 1) ** 2
                )
            ),
            eq=formula(lambda x1, x2, x3, x4, x5: [x1 + 3 * x2, x3 + x4 - 2 * x5, x2 - x5]),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2] * 5,
        optimum=4.093023255814,
        x_optimum=[
            -0.767441860465116,
            0.255813953488372,
            0.627906976744186,
            -0.116279069767442,
            0.255813953488372,
        ],
        paper_value=4.093,
        evaluations=8,
        subproblems=1,
        settings=UNSCALED,
        tags=["convex"],
        notes="HS 53.",
    ),
    betts(
        "betts_11_2",
        Problem(
            formula(lambda x1, x2, x3: (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x2 - x3) ** 4),
            eq=formula(lambda x1, x2, x3: [x1 * (1 + x2**2) + x3**4 - 4 - 3 * sqrt(2)]),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2, 2, 2],
        optimum=0.03256820025507,
        x_optimum=[1.10485901973332, 1.19667418228826, 1.53526226032533],
        local_optima=[2.18966058758],
        paper_value=0.032568,
        evaluations=13,
        subproblems=2,
        settings=UNSCALED,
        notes="HS 60.",
    ),
    betts(
        "betts_11_3",
        Problem(
            formula(
                lambda x1, x2, x3, x4, x5: (
                    (x1 - 1) ** 2 + (x1 - x2) ** 2 + (x3 - 1) ** 2 + (x4 - 1) ** 4 + (x5 - 1) ** 6
                )
            ),
            eq=formula(
                lambda x1, x2, x3, x4, x5: [
                    x1**2 * x4 + jnp.sin(x4 - x5) - 2 * sqrt(2),
                    x2 + x3**4 * x4**2 - 8 - sqrt(2),
                ]
            ),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2] * 5,
        optimum=0.2415051287902,
        x_optimum=[
            1.1661721897093,
            1.1821113888027,
            1.38025704314546,
            1.50603627362305,
            0.610920196043091,
        ],
        local_optima=[4.60256151212, 5.53335727864, 9.9087601967],
        paper_value=0.2415,
        evaluations=23,
        subproblems=2,
        settings=UNSCALED,
        notes="HS 77.",
    ),
    betts(
        "betts_11_4",
        Problem(
            formula(
                lambda x1, x2, x3, x4, x5: (
                    (x1 - 1) ** 2
                    + (x1 - x2) ** 2
                    + (x2 - x3) ** 2
                    + (x3 - x4) ** 4
                    + (x4 - x5) ** 4
                )
            ),
            eq=formula(
                lambda x1, x2, x3, x4, x5: [
                    x1 + x2**2 + x3**3 - 2 - 3 * sqrt(2),
                    x2 - x3**2 + x4 + 2 - 2 * sqrt(2),
                    x1 * x5 - 2,
                ]
            ),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2] * 5,
        optimum=0.07877682087106,
        x_optimum=[
            1.19112745631105,
            1.36260316496174,
            1.47281793151209,
            1.63501661916799,
            1.67908143616641,
        ],
        local_optima=[13.9668249004, 27.4520040947, 27.5219614544, 86.5275397159, 649.504864968],
        paper_value=0.078776,
        evaluations=16,
        subproblems=2,
        settings=UNSCALED,
        notes="HS 79.",
    ),
    betts(
        "betts_11_5",
        Problem(
            formula(lambda x1, x2, x3: (x1 - x2) ** 2 + (x2 - x3) ** 4),
            eq=formula(lambda x1, x2, x3: [x1 * (1 + x2**2) + x3**4 - 3]),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2, 2, 2],
        optimum=0,
        x_optimum=[1, 1, 1],
        paper_value=1.6745e-16,
        evaluations=19,
        subproblems=1,
        settings=UNSCALED,
        notes="HS 26 from another start. Expect few digits in x: the Hessian at the optimum is "
        "singular. The value 0 also occurs with every variable at -1.8105.",
    ),
    betts(
        "betts_11_6",
        _ascent(),
        x0=[0.5] * 7,
        optimum=831079891.5101,
        x_optimum=[
            0.542467816212317,
            0.529021424201977,
            0.5084491553164,
            0.480268850961816,
            0.451236349796647,
            0.409183082420985,
            0.352787891781123,
        ],
        paper_value=831070000,
        evaluations=20,
        subproblems=2,
        notes="HS 99, with the recurrences over the stages written as sums.",
    ),
    betts(
        "betts_11_7",
        _normal_density(rho=-0.3),
        x0=[6000, 1.5, 4000000, 2, 0.003, 50000000],
        optimum=0.9367652323001,
        x_optimum=[12670.9677419355, 1.23225806451613, 2000000, 10, 0.001, 100000000],
        paper_value=0.93676,
        evaluations=18,
        subproblems=2,
        notes="Badly scaled: x ranges from 1e-3 to 1e8. Erratum: the paper states rho = 0.2, yet "
        "its results belong to rho = -0.3, which is used here.",
    ),
    betts(
        "betts_11_7_printed",
        _normal_density(rho=0.2),
        x0=[6000, 1.5, 4000000, 2, 0.003, 50000000],
        optimum=0.908074757766,
        x_optimum=[13085.7142857143, 1.12857142857143, 2000000, 10, 0.001, 100000000],
        paper_value=0.93676,
        tags=["variant"],
        notes="HS 54, which keeps the printed rho = 0.2. The optimum is exp(-27/280); the paper's "
        "value belongs to betts_11_7.",
    ),
    betts(
        "betts_11_8",
        Problem(
            _staged_velocity,
            eq=lambda x: jnp.sum(x, keepdims=True) - 1,
            lower=0.0,
            upper=1.0,
            maximize=True,
        ),
        x0=[0.7, 0.2, 0.1],
        optimum=26272.51448732,
        x_optimum=[0.617812690812692, 0.328202223119669, 0.0539850860676385],
        paper_value=26272,
        evaluations=18,
        subproblems=2,
        settings={"scale_functions": False, "objective_scale": 1e-5},
        notes="HS 62.",
    ),
    betts(
        "betts_11_9",
        _circle_and_hyperbola(9, maximize=True),
        x0=[2, 1],
        optimum=1,
        x_optimum=[4.6015949176833, 1.95584360661871],
        paper_value=1,
        evaluations=6,
        subproblems=0,
        settings=UNSCALED,
        notes="HS 8. The objective is constant, so each of the four feasible points is optimal.",
    ),
    betts(
        "betts_11_10",
        _circle_and_hyperbola(9, maximize=True),
        x0=[2, 2],
        optimum=1,
        x_optimum=[4.6015949176833, 1.9558436066187],
        paper_value=1,
        evaluations=6,
        subproblems=0,
        settings=UNSCALED,
        notes="betts_11_9 started on the diagonal, where the Jacobian is singular. Unless a method "
        "breaks the symmetry it ends at x1 = x2 = sqrt(11.8), a saddle of the squared violation. "
        "The paper's run does, and its count is for that run.",
    ),
    betts(
        "betts_11_11",
        _circle_and_hyperbola(25, maximize=False),
        x0=[5, 8],
        evaluations=17,
        subproblems=0,
        settings=UNSCALED,
        notes="The circle and the hyperbola do not meet. The squared violation is least, 125, at "
        "x1 = x2 = sqrt(15) and at x1 = x2 = -sqrt(15).",
    ),
    betts(
        "betts_11_12",
        Problem(
            formula(lambda x1, x2: (1 - x1) ** 2),
            eq=formula(lambda x1, x2: [10 * (x2 - x1**2)]),
            lower=-20.0,
            upper=20.0,
        ),
        x0=[-1.2, 1],
        optimum=0,
        x_optimum=[1, 1],
        paper_value=3.2311e-27,
        evaluations=28,
        subproblems=1,
        settings=UNSCALED,
        notes="HS 6. Erratum: the printed constraint has no right-hand side.",
    ),
)
