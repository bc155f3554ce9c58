"""Asaadi (1971): six unconstrained and seven constrained problems."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.problem import Problem
from jaxnlp.problems._entry import define
from jaxnlp.problems._notation import formula, like
from jaxnlp.problems._shared import (
    rosen_suzuki,
    rosen_suzuki_ineq,
    rosenbrock,
    wong2,
    wong2_ineq,
    wood,
)

_asaadi = partial(define, source="Asaadi (1971)")


def _powell_quartic(x: Array) -> Array:
    x1, x2, x3, x4 = x
    return (x1 + 10 * x2) ** 2 + 5 * (x3 - x4) ** 2 + (x2 - 2 * x3) ** 4 + 10 * (x1 - x4) ** 4


def _helical_valley(x: Array) -> Array:
    x1, x2, x3 = x
    # Neither the angle nor the radius has a derivative on the axis; keep NaN out of the gradient.
    on_axis = x1**2 + x2**2 == 0
    x1 = jnp.where(on_axis, 1, x1)
    radius = jnp.where(on_axis, 0, jnp.sqrt(x1**2 + x2**2))
    turn = jnp.arctan2(x2, x1) / (2 * np.pi)
    theta = jnp.where((x1 < 0) & (turn < 0), turn + 1, turn)  # the cut is along x1 = 0, x2 < 0
    return 100 * ((x3 - 10 * theta) ** 2 + (radius - 1) ** 2) + x3**2


def _box_exponentials(x: Array) -> Array:
    x1, x2, x3 = x
    times = np.arange(1, 11) / 10
    t, data = like(x, times), like(x, np.exp(-times) - np.exp(-10 * times))
    return jnp.sum((jnp.exp(-x1 * t) - jnp.exp(-x2 * t) - x3 * data) ** 2)


def _watson(x: Array) -> Array:
    """The misfit of the polynomial with coefficients x to p' = p^2 + 1, p(0) = 0."""
    powers = np.vander(np.linspace(0, 1, 30), 6, increasing=True)
    value = like(x, powers) @ x
    slope = like(x, powers[:, :-1] * np.arange(1, 6)) @ x[1:]
    return jnp.sum((slope - value**2 - 1) ** 2) + x[0] ** 2


def _beale(x: Array) -> Array:
    return 9 - like(x, [8, 6, 4]) @ x + x @ like(x, [[2, 1, 1], [1, 2, 0], [1, 0, 1]]) @ x


def _powell_eq(x: Array) -> Array:
    x1, x2, x3, x4, x5 = x
    return jnp.array([x @ x - 10, x2 * x3 - 5 * x4 * x5, x1**3 + x2**3 + 1])


def _wong1(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    separable = (x1 - 10) ** 2 + 5 * (x2 - 12) ** 2 + x3**4 + 3 * (x4 - 11) ** 2 + 10 * x5**6
    return separable + 7 * x6**2 + x7**4 - 4 * x6 * x7 - 10 * x6 - 8 * x7


def _wong1_ineq(x: Array) -> Array:
    x1, x2, x3, x4, x5, x6, x7 = x
    return jnp.array(
        [
            127 - 2 * x1**2 - 3 * x2**4 - x3 - 4 * x4**2 - 5 * x5,
            282 - 7 * x1 - 3 * x2 - 10 * x3**2 - x4 + x5,
            196 - 23 * x1 - x2**2 - 6 * x6**2 + 8 * x7,
            -4 * x1**2 - x2**2 + 3 * x1 * x2 - 2 * x3**2 - 5 * x6 + 11 * x7,
        ]
    )


def _wong3(x: Array) -> Array:
    weights = like(x, [1, 10, 5, 4, 27, 0, 1, 13, 1, 1])
    centre = like(x, [9, 1, 7, 14, 1, 0, 2, 2, 3, 0])
    return wong2(x[:10]) + weights @ (x[10:] - centre) ** 2 + x[15] ** 4 + 50


def _wong3_ineq(x: Array, *, relaxed: bool = False) -> Array:
    x1, x2 = x[:2]
    x11, x12, x13, x14, x15, x16, x17, x18, x19, x20 = x[10:]
    further = [
        -x1 - x2 - 4 * x11 + 21 * x12,
        28 - x1**2 - 15 * x11 + 8 * x12,
        87 - 4 * x1 - 9 * x2 - 5 * x13**2 + 9 * x14,
        10 - 3 * x1 - 4 * x2 - 3 * (x13 - 6) ** 2 + 14 * x14,
        92 - 14 * x1**2 - 35 * x15 + 79 * x16,
        54 - 15 * x2**2 - 11 * x15 + 61 * x16,
        68 - 5 * x1**2 - 2 * x2 - 9 * x17**4 + x18,
        -19 - x1**2 + x2 - 19 * x19 + 20 * x20,
        -7 * x1**2 - 5 * x2**2 - x19**2 + 30 * x20,
    ]
    if relaxed:
        del further[-2]
    return jnp.concatenate([wong2_ineq(x[:10]), jnp.array(further)])


ENTRIES = (
    _asaadi(
        "asaadi_u1",
        Problem(rosenbrock),
        x0=[-1.2, 1],
        optimum=0,
        x_optimum=[1, 1],
        settings={"tol": 1e-8},
        notes="Rosenbrock's function. Erratum: the printed start has a comma for its decimal "
        "point.",
    ),
    _asaadi(
        "asaadi_u2",
        Problem(_powell_quartic),
        x0=[3, -1, 0, 1],
        optimum=0,
        x_optimum=[0, 0, 0, 0],
        settings={"tol": 1e-8},
        tags=["convex"],
        notes="Powell's quartic; the Hessian at the optimum is singular. Errata: the thesis "
        "repeats the second term, has x1 - x1 in the last, and gives f(x0) as 515 for 215.",
    ),
    _asaadi(
        "asaadi_u3",
        Problem(_helical_valley),
        x0=[-1, 0, 0],
        optimum=0,
        x_optimum=[1, 0, 0],
        settings={"tol": 1e-8},
        notes="The helical valley, smooth away from the half-plane x1 = 0, x2 <= 0. Erratum: the "
        "printed formula is garbled, so the standard one is used.",
    ),
    _asaadi(
        "asaadi_u4",
        Problem(wood),
        x0=[-3, -1, -3, -1],
        optimum=0,
        x_optimum=[1, 1, 1, 1],
        settings={"tol": 1e-8},
        notes="Wood's function. Errata: in print x1 stands for x4 in the third term, and the "
        "brackets after 10.1 are missing.",
    ),
    _asaadi(
        "asaadi_u5",
        Problem(_box_exponentials),
        x0=[0, 20, 1],
        optimum=0,
        x_optimum=[1, 10, 1],
        local_optima=[0.075588740755],
        paper_value=0,
        settings={"tol": 1e-8},
        notes="Box's exponential fit, which is also exact at (10, 1, -1) and wherever x1 = x2 and "
        "x3 = 0. The listed local optimum is a limit as x2 grows without bound. Only one of the "
        "nine starts in the thesis is known. Errata: in print the sum is an integral and the x3 "
        "term lacks its sign and index.",
    ),
    _asaadi(
        "asaadi_u6",
        Problem(_watson),
        x0=[0] * 6,
        optimum=0.002287670053552,
        x_optimum=[
            -0.0157250864014584,
            1.01243486936911,
            -0.232991625956736,
            1.2604300877996,
            -1.51372892272227,
            0.99299643243113,
        ],
        settings={"tol": 1e-8},
        notes="Watson's function with six coefficients. Erratum: the printed sum for the slope "
        "starts one term early.",
    ),
    _asaadi(
        "asaadi_c1",
        Problem(formula(lambda x1, x2: (x1 + 1) ** 3 / 3 + x2), ineq=lambda x: x - like(x, [1, 0])),
        x0=[1.125, 0.125],
        optimum=2.666666666667,
        x_optimum=[1, 0],
        paper_value=2.6666666666666665,
        paper_evaluations={"kowalik_with_powell64": 125, "kowalik_with_dfp": 191},
        settings={"tol": 1e-6},
        notes="From Fiacco and McCormick (1968). Erratum: the thesis prints 6/3 for the optimum "
        "8/3.",
    ),
    _asaadi(
        "asaadi_c2",
        Problem(rosen_suzuki, ineq=rosen_suzuki_ineq),
        x0=[0, 0, 0, 0],
        optimum=-44,
        x_optimum=[0, 1, 2, -1],
        paper_value=-44,
        paper_evaluations={"kowalik_with_powell64": 776, "kowalik_with_dfp": 264},
        settings={"tol": 1e-6},
        tags=["convex"],
        notes="HS 43, Rosen-Suzuki.",
    ),
    _asaadi(
        "asaadi_c3",
        Problem(_beale, ineq=lambda x: jnp.append(x, 3 - like(x, [1, 1, 2]) @ x)),
        x0=[0.5, 0.5, 0.5],
        optimum=0.1111111111111,
        x_optimum=[1.33333333333333, 0.777777777777778, 0.444444444444444],
        paper_value=0.1111111111111111,
        paper_evaluations={"kowalik_with_powell64": 497, "kowalik_with_dfp": 324},
        settings={"tol": 1e-6},
        tags=["convex"],
        notes="HS 35, Beale's problem. Erratum: the thesis prints the solution as 1/2 at (4/3, "
        "7/3).",
    ),
    _asaadi(
        "asaadi_c4",
        Problem(lambda x: jnp.prod(x), eq=_powell_eq),
        x0=[-2, 1.5, 2, -1, -1],
        optimum=-2.919700408964,
        x_optimum=[
            -1.71714357039438,
            1.59570969018355,
            1.82724575292719,
            -0.76364307818413,
            -0.76364307818413,
        ],
        local_optima=[-0.823594830085, 0],
        paper_value=-2.9197,
        paper_evaluations={"kowalik_with_powell64": 1236, "kowalik_with_dfp": 278},
        settings={"tol": 1e-6},
        notes="HS 78, Powell's problem. Changing the signs of any two of x3, x4 and x5 gives "
        "another minimiser. Errata: the thesis has x2 - x3 for x2 x3 and x3^3 for x1^3, drops the "
        "sign of the optimum, and gives x1 as -1.1712.",
    ),
    _asaadi(
        "asaadi_c5",
        Problem(_wong1, ineq=_wong1_ineq),
        x0=[1, 2, 0, 4, 0, 1, 1],
        optimum=680.6300573744,
        x_optimum=[
            2.33049937287957,
            1.95137237289689,
            -0.477541392388872,
            4.36572623365581,
            -0.624486970526817,
            1.03813101860796,
            1.59422671161187,
        ],
        paper_value=680.97,
        paper_evaluations={"kowalik_with_dfp": 386, "kowalik_with_dfp_hessian_kept": 215},
        settings={"tol": 1e-4},
        notes="HS 100, Wong 1. The result in the thesis is 0.34 too high, at a point that breaks "
        "the first constraint.",
    ),
    _asaadi(
        "asaadi_c6",
        Problem(wong2, ineq=wong2_ineq),
        x0=[2, 3, 5, 5, 1, 2, 7, 3, 6, 10],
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
        paper_value=24.31,
        settings={"tol": 1e-4},
        tags=["convex"],
        notes="HS 113, Wong 2. Errata: the thesis has 4 for 40 in the second constraint and -12 x1 "
        "- 8 for -0.5 (x1 - 8) in the third.",
    ),
    _asaadi(
        "asaadi_c7",
        Problem(_wong3, ineq=_wong3_ineq),
        x0=[2, 3, 5, 5, 1, 2, 7, 3, 6, 10, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3],
        optimum=133.7282761678,
        x_optimum=[
            2.17521619385757,
            2.35285040644989,
            8.76644766444131,
            5.06693169089646,
            0.988667384307391,
            1.43099984621984,
            1.32948295624102,
            9.83592578456037,
            8.28727708150921,
            8.37017833479263,
            2.27582764757864,
            1.35862252546247,
            6.07718605217216,
            14.1708299996732,
            0.996234463449231,
            0.655691059424795,
            1.46659025500142,
            2.0003613172597,
            1.0465879781188,
            2.06319433339137,
        ],
        paper_value=130.6,
        paper_evaluations={"sumt": 1120, "sumt_hessian_kept": 601},
        settings={"tol": 1e-4},
        tags=["convex"],
        notes="Wong 3, with the optimum of Luksan and Vlcek (2000). The value in the thesis, and "
        "probably its counts, belong to asaadi_c7_relaxed. Errata: the objective and constraints "
        "3, 7, 15 and 17 are misprinted, and constraint 9 is repeated.",
    ),
    _asaadi(
        "asaadi_c7_relaxed",
        Problem(_wong3, ineq=lambda x: _wong3_ineq(x, relaxed=True)),
        x0=[2, 3, 5, 5, 1, 2, 7, 3, 6, 10, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3],
        optimum=130.4896282959,
        x_optimum=[
            2.04697446531251,
            2.20953607141901,
            8.74453358510637,
            5.06281256183308,
            0.95677278983825,
            1.43783440217752,
            1.33789080475692,
            9.9753437995473,
            8.17526114843365,
            8.45979108125308,
            2.31092667707597,
            1.35675057722262,
            6.10588139861478,
            14.1647400859746,
            0.99837700767979,
            0.495293308983668,
            1.49227160451553,
            2.00032646901893,
            2.64328597222717,
            2.02426467389906,
        ],
        paper_value=130.6,
        paper_evaluations={"sumt": 1120, "sumt_hessian_kept": 601},
        settings={"tol": 1e-4},
        tags=["convex", "variant"],
        notes="asaadi_c7 less its sixteenth constraint. The solution in the thesis matches this "
        "one to 0.01 in every coordinate, and breaks that constraint by about 31.",
    ),
)
