"""Cheung (1999): the problems from Hock and Schittkowski, and a discontinuous one."""

from functools import partial
from math import sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.problem import Problem
from jaxnlp.problems._entry import define
from jaxnlp.problems._notation import between, formula, like
from jaxnlp.problems._shared import rosen_suzuki, rosen_suzuki_ineq, wong2, wong2_ineq, wood

# The paper's general advice, which holds wherever it gives nothing for a particular problem.
ADVISED = {"initial_penalty": 50.0, "initial_step": 0.25}
cheung = partial(define, source="Cheung (1999)", settings=ADVISED)


def _reactor() -> Problem:
    def cost(x: Array) -> Array:
        return 10 + jnp.sum(0.4 * (x[:2] / x[6:]) ** 0.67 - x[:2])

    def ineq(x: Array) -> Array:
        a, b, c, d = x.reshape(4, 2)  # (x1, x2), (x3, x4), (x5, x6), (x7, x8)
        return jnp.concatenate(
            [
                1 - 0.0588 * c * d - like(x, [[0.1, 0], [0.1, 0.1]]) @ a,
                1 - (4 * b + 2 * b**-0.71) / c - 0.0588 * b**-1.3 * d,
                between(1, cost(x), 4.2),
            ]
        )

    return Problem(cost, ineq=ineq, lower=0.1, upper=10.0)


def _hexagon() -> Problem:
    """The largest hexagon of unit diameter."""

    def doubled_triangle_areas(x: Array) -> Array:
        x1, x2, x3, x4, x5, x6, x7, x8, x9 = x
        return jnp.array([x1 * x4 - x2 * x3, x3 * x9, -x5 * x9, x5 * x8 - x6 * x7])

    # The vertices are the origin, (x1, x2), (x3, x4), (x5, x6), (x7, x8) and (0, x9).
    diagonals = np.array([(2, 0), (5, 0), (3, 0), (1, 5), (1, 3), (1, 4), (2, 3), (2, 4), (4, 5)])
    incidence = np.eye(6)[diagonals[:, 0]] - np.eye(6)[diagonals[:, 1]]

    def ineq(x: Array) -> Array:
        vertices = jnp.concatenate([like(x, [0, 0]), x[:8], like(x, [0]), x[8:]]).reshape(6, 2)
        squared_lengths = jnp.sum((like(x, incidence) @ vertices) ** 2, axis=1)
        return jnp.concatenate([1 - squared_lengths, doubled_triangle_areas(x)])

    return Problem(
        lambda x: -0.5 * jnp.sum(doubled_triangle_areas(x)),
        ineq=ineq,
        lower=np.array([-np.inf] * 8 + [0]),
    )


def _three_pieces(x: Array) -> Array:
    x1, x2 = x
    left = x2 + 1e-5 * (x2 - x1) ** 2 - 1
    middle = ((x1 - 3) ** 2 - 9) * x2**3 / (27 * sqrt(3))
    right = (x1 - 2) ** 3 / 3 + x2 - 11 / 3
    return jnp.where(x1 < 2, left, jnp.where(x1 < 4, middle, right))


_DISCONTINUOUS = Problem(
    _three_pieces,
    ineq=formula(lambda x1, x2: [x1 / sqrt(3) - x2, 6 - x1 - sqrt(3) * x2]),
    lower=0.0,
    upper=np.array([6, np.inf]),
)

ENTRIES = (
    cheung(
        "cheung_hs38",
        Problem(wood, lower=-10.0, upper=10.0),
        x0=[-3, -1, -3, -1],
        optimum=0,
        x_optimum=[1, 1, 1, 1],
        paper_value=2.529e-16,
        paper_evaluations={"imsl": 462, "grid_multiplier": 8527},
        notes="HS 38, Wood's function in a box.",
    ),
    cheung(
        "cheung_hs43",
        Problem(rosen_suzuki, ineq=rosen_suzuki_ineq),
        x0=[0, 0, 0, 0],
        optimum=-44,
        x_optimum=[0, 1, 2, -1],
        paper_value=-44,
        paper_evaluations={"imsl": 63, "grid_multiplier": 14447},
        tags=["convex"],
        notes="HS 43, Rosen-Suzuki.",
    ),
    cheung(
        "cheung_hs64",
        Problem(
            lambda x: like(x, [5, 20, 10]) @ x + jnp.sum(like(x, [50000, 72000, 144000]) / x),
            ineq=lambda x: 1 - jnp.sum(like(x, [4, 32, 120]) / x, keepdims=True),
            lower=1e-5,
        ),
        x0=[1, 1, 1],
        optimum=6299.842427922,
        x_optimum=[108.734704910899, 85.1262127908938, 204.324596612606],
        paper_value=6299.84243,
        paper_evaluations={"imsl": 126, "grid_multiplier": 6782},
        settings=ADVISED | {"initial_penalty": 5000.0},
        tags=["convex"],
        notes="HS 64. The paper's initial penalty is from 5000 to 10000. Erratum: the printed "
        "coefficient 72000 lacks a zero.",
    ),
    cheung(
        "cheung_hs104",
        _reactor(),
        x0=[6, 3, 0.4, 0.2, 6, 6, 1, 0.5],
        optimum=3.951163440103,
        x_optimum=[
            6.4651140283691,
            2.23270864798523,
            0.667397491286629,
            0.595756422900371,
            5.93267567790985,
            5.52723456497694,
            1.01332200890256,
            0.400668229125703,
        ],
        paper_value=3.95116344,
        paper_evaluations={
            "imsl": 164,
            "grid_multiplier": 57302,
            "grid_multiplier_final": 77776,
            "grid_multiplier_final_iterations": 21,
        },
        notes="HS 104, the design of a reactor. Erratum: the printed objective divides x1 by x8, "
        "not by x7.",
    ),
    cheung(
        "cheung_hs108",
        _hexagon(),
        x0=[1] * 9,
        optimum=-0.8660254037844,
        x_optimum=[
            0.833336319745506,
            -0.552766296180417,
            0.895377814720827,
            0.445307274705632,
            0.833336319745506,
            -0.552766296180416,
            0.895377814720827,
            0.445307274705632,
            0,
        ],
        local_optima=[-0.67498144293, -0.5],
        paper_value=-0.866025404,
        paper_evaluations={
            "imsl": 616,
            "grid_multiplier_final": 56884,
            "grid_multiplier_final_iterations": 11,
        },
        notes="HS 108. The minimisers are not isolated. Erratum: the printed constraint on x3 x9 "
        "has a stray + 9.",
    ),
    cheung(
        "cheung_hs113",
        Problem(wong2, ineq=lambda x: wong2_ineq(x)[np.array([4, 5, 7, 0, 1, 2, 3, 6])]),
        x0=[2, 3, 5, 5, 1, 2, 7, 8, 9, 10],
        optimum=24.30620906818,
        x_optimum=[
            2.17199637125546,
            2.36368297369728,
            8.77392573847685,
            5.09598448794845,
            0.990654764963859,
            1.43057397893632,
            1.3216442081617,
            9.82872580788632,
            8.28009167009835,
            8.37592666392132,
        ],
        paper_value=24.3062095,
        paper_evaluations={
            "imsl": 147,
            "grid_multiplier": 140340,
            "grid_multiplier_final": 123206,
            "grid_multiplier_final_iterations": 13,
        },
        settings=ADVISED | {"initial_penalty": 20.0},
        tags=["convex"],
        notes="HS 113, Wong 2: asaadi_c6 with the constraints reordered and an infeasible start. "
        "The paper's initial penalty is 20 or 32.",
    ),
    cheung(
        "cheung_cp11_a",
        _DISCONTINUOUS,
        x0=[5, 0.5],
        optimum=-1,
        x_optimum=[4, 0],
        paper_value=-1,
        paper_evaluations={"grid_multiplier": 318, "grid_multiplier_iterations": 3},
        settings=ADVISED | {"contraction": 4.0, "tol": 1e-7},
        tags=["nonsmooth"],
        notes="Discontinuous at x1 = 2 and x1 = 4. The minimum is attained at (0, 0), at (3, "
        "sqrt(3)) and, on a jump, at (4, 0), where the paper's run ends. Erratum: the printed last "
        "piece leaves out x1 = 4, which that result needs.",
    ),
    cheung(
        "cheung_cp11_b",
        _DISCONTINUOUS,
        x0=[3, 2],
        optimum=-1,
        x_optimum=[3, 1.73205080756888],
        paper_value=-0.999999998,
        paper_evaluations={"grid_multiplier": 907, "grid_multiplier_iterations": 6},
        settings=ADVISED | {"contraction": 4.0, "tol": 1e-8},
        tags=["nonsmooth"],
        notes="cheung_cp11_a from a start that takes the paper's run to (3, sqrt(3)).",
    ),
)
