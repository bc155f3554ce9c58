"""Betts (1977), problems 12.17 to 12.27: those of Colville, Box and others."""

from collections.abc import Callable
from math import sqrt

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxnlp.core.problem import Problem
from jaxnlp.problems._betts import UNSCALED, betts
from jaxnlp.problems._notation import between, formula, like
from jaxnlp.problems._shared import rosen_suzuki, rosen_suzuki_ineq
from jaxnlp.problems._tables import (
    BOX_COEFFICIENTS,
    CHLORINE_AGE,
    CHLORINE_FRACTION,
    COLVILLE1_CONSTRAINTS,
    COLVILLE1_QUADRATIC,
    COLVILLE7_CONSTRAINTS,
    COLVILLE7_COUPLING,
)


def _colville1() -> Problem:
    def objective(x: Array) -> Array:
        linear, cubic = like(x, [-15, -27, -36, -18, -12]), like(x, [4, 8, 10, 6, 2])
        return linear @ x + x @ like(x, COLVILLE1_QUADRATIC) @ x + cubic @ x**3

    def ineq(x: Array) -> Array:
        least = like(x, [-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
        return jnp.concatenate([like(x, COLVILLE1_CONSTRAINTS) @ x - least, x])

    return Problem(objective, ineq=ineq, lower=-100.0, upper=100.0)


def _colville3() -> Problem:
    def objective(x: Array) -> Array:
        x1, _, x3, _, x5 = x
        return 5.3578547 * x3**2 + 0.8356891 * x1 * x5 + 37.293239 * x1 - 40792.141

    def ineq(x: Array) -> Array:
        x1, x2, x3, x4, x5 = x
        u = 85.334407 + 0.0056858 * x2 * x5 + 0.0006262 * x1 * x4 - 0.0022053 * x3 * x5
        v = 80.51249 + 0.0071317 * x2 * x5 + 0.0029955 * x1 * x2 + 0.0021813 * x3**2
        w = 9.300961 + 0.0047026 * x3 * x5 + 0.0012547 * x1 * x3 + 0.0019085 * x3 * x4
        limited = jnp.concatenate([jnp.array([u, v, w]), x])
        return between([0, 90, 20, 78, 33, 27, 27, 27], limited, [92, 110, 25, 102, 45, 45, 45, 45])

    return Problem(objective, ineq=ineq, lower=-1000.0, upper=1000.0)


def _colville7() -> Problem:
    coupling = np.eye(16)
    for row, columns in COLVILLE7_COUPLING.items():
        coupling[row - 1, np.array(columns) - 1] = 1

    def objective(x: Array) -> Array:
        y = x**2 + x + 1
        return y @ like(x, coupling) @ y

    def eq(x: Array) -> Array:
        target = like(x, [2.5, 1.1, -3.1, -3.5, 1.3, 2.1, 2.3, -1.5])
        return like(x, COLVILLE7_CONSTRAINTS) @ x - target

    return Problem(
        objective, eq=eq, ineq=lambda x: jnp.concatenate([x, 5 - x]), lower=-10.0, upper=20.0
    )


def _parcel_limits(x: Array) -> Array:
    return jnp.concatenate([x, 42 - x, between(0, like(x, [1, 2, 2]) @ x, 72)])


def _chlorine_misfit(x: Array) -> Array:
    level, rate = x
    model = level + (0.49 - level) * jnp.exp(-rate * (like(x, CHLORINE_AGE) - 8))
    return jnp.sum((like(x, CHLORINE_FRACTION) - model) ** 2)


def _box(terms: Callable[[Array], Array], limits: Callable[[Array], Array]) -> Problem:
    """The problem of Box (1966), whose profit and three capacities are linear in `terms(x)`."""

    def profit(x: Array) -> Array:
        return like(x, BOX_COEFFICIENTS[0]) @ terms(x) - 24345

    def ineq(x: Array) -> Array:
        usage = like(x, BOX_COEFFICIENTS[1:]) @ terms(x)
        return jnp.concatenate([limits(x), between(0, usage, [294000, 294000, 277200])])

    return Problem(profit, ineq=ineq, lower=-1000.0, upper=1000.0, maximize=True)


_BOX_LOW, _BOX_HIGH = (1.2, 20, 9, 6.5), (2.4, 60, 9.3, 7)


def _box_linear_limits(x: Array) -> Array:
    below, above = like(x, _BOX_HIGH) * x[0] - x[1:], x[1:] - like(x, _BOX_LOW) * x[0]
    return jnp.concatenate([x, jnp.stack([below, above], axis=-1).ravel()])


def _box_bilinear_limits(x: Array) -> Array:
    return jnp.concatenate([x - like(x, (0, *_BOX_LOW)), like(x, _BOX_HIGH) - x[1:]])


ENTRIES = (
    betts(
        "betts_12_17",
        _colville1(),
        x0=[0, 0, 0, 0, 1],
        optimum=-32.34867896572,
        x_optimum=[0.3, 0.333467606534607, 0.4, 0.428310104781699, 0.223964873560798],
        paper_value=-32.348,
        evaluations=39,
        subproblems=3,
        settings={"scale_functions": False},
        notes="HS 86, Colville 1. The 0.4 in the second constraint is 4 in some collections, with "
        "the same optimum.",
    ),
    betts(
        "betts_12_18",
        _colville3(),
        x0=[78.62, 33.44, 31.07, 44.18, 35.32],
        optimum=-30665.53867178,
        x_optimum=[78, 33, 29.9952560256816, 45, 36.7758129057882],
        paper_value=-30665,
        evaluations=51,
        subproblems=4,
        notes="HS 83, Colville 3, from a feasible start.",
    ),
    betts(
        "betts_12_19",
        Problem(
            formula(lambda x1, x2, x3, x4: 2 - x1 * x2 * x3),
            eq=lambda x: like(x, [[1, 2, 2, -1]]) @ x,
            ineq=lambda x: between(0, x, [1, 1, 1, 2]),
            lower=-10.0,
            upper=10.0,
        ),
        x0=[2, 2, 2, 2],
        optimum=1.925925925926,
        x_optimum=[0.666666666666667, 0.333333333333333, 0.333333333333333, 2],
        paper_value=1.9259,
        evaluations=24,
        subproblems=2,
        settings=UNSCALED,
        notes="HS 41. A method that ends with f = 2 has found a stationary point, not a minimum.",
    ),
    betts(
        "betts_12_20",
        _colville7(),
        x0=[0] * 16,
        optimum=244.8996975168,
        x_optimum=[
            0.0398473514111224,
            0.791983155688381,
            0.202870330251037,
            0.844357916365675,
            1.2699064528665,
            0.934738707824643,
            1.68196196924692,
            0.155300877389569,
            1.5678703335518,
            0,
            0,
            0,
            0.660204066086955,
            0,
            0.674255926868282,
            0,
        ],
        paper_value=244.89,
        evaluations=67,
        subproblems=3,
        notes="HS 119, Colville 7, from another start. The coupling matrix is triangular by "
        "design; making it symmetric changes the problem.",
    ),
    betts(
        "betts_12_21",
        Problem(
            formula(lambda x1, x2: (9 - (x1 - 3) ** 2) * x2**3 / (27 * sqrt(3))),
            ineq=formula(
                lambda x1, x2: [x1, x2, x1 / sqrt(3) - x2, x1 + sqrt(3) * x2, 6 - x1 - sqrt(3) * x2]
            ),
            lower=-20.0,
            upper=20.0,
            maximize=True,
        ),
        x0=[1, 0.5],
        optimum=1,
        x_optimum=[3, 1.73205080756888],
        paper_value=1,
        evaluations=14,
        subproblems=1,
        settings=UNSCALED,
        notes="HS 24. The gradient also vanishes, with f = 0, along the edge x2 = 0.",
    ),
    betts(
        "betts_12_22",
        Problem(
            lambda x: jnp.prod(x), ineq=_parcel_limits, lower=-100.0, upper=100.0, maximize=True
        ),
        x0=[10, 10, 10],
        optimum=3456,
        x_optimum=[24, 12, 12],
        paper_value=3456,
        evaluations=15,
        subproblems=2,
        settings={"initial_penalty": 100.0},
        notes="HS 37. The gradient also vanishes at the origin.",
    ),
    betts(
        "betts_12_23",
        Problem(rosen_suzuki, ineq=rosen_suzuki_ineq, lower=-20.0, upper=20.0),
        x0=[0, 0, 0, 0],
        optimum=-44,
        x_optimum=[0, 1, 2, -1],
        paper_value=-44,
        evaluations=46,
        subproblems=4,
        tags=["convex"],
        notes="HS 43, Rosen-Suzuki. Erratum: the printed third constraint has -2 x4^2 + x1 for -2 "
        "x1, which would exclude the paper's own solution.",
    ),
    betts(
        "betts_12_24",
        Problem(
            _chlorine_misfit,
            ineq=formula(lambda x1, x2: [0.49 * x2 - x1 * x2 - 0.09, x1 - 0.4]),
            lower=-20.0,
            upper=20.0,
        ),
        x0=[0.42, 5],
        optimum=0.02845966972299,
        x_optimum=[0.419952650757801, 1.28484519362485],
        local_optima=[0.0306476190476],
        paper_value=0.028459,
        evaluations=52,
        subproblems=3,
        notes="HS 57. The listed local optimum is no strict minimum but the level of a plateau at "
        "large x2, on which the start lies.",
    ),
    betts(
        "betts_12_25",
        Problem(
            formula(lambda x1, x2: (x1 - 10) ** 3 + (x2 - 20) ** 3),
            ineq=formula(
                lambda x1, x2: [
                    x1 - 13,
                    (x1 - 5) ** 2 + (x2 - 5) ** 2 - 100,
                    82.81 - (x1 - 6) ** 2 - (x2 - 5) ** 2,
                    x2,
                ]
            ),
            lower=-100.0,
            upper=100.0,
        ),
        x0=[20.1, 5.84],
        optimum=-6961.81387558,
        x_optimum=[14.095, 0.842960789215475],
        paper_value=-6961.8,
        evaluations=37,
        subproblems=2,
        notes="HS 19.",
    ),
    betts(
        "betts_12_26",
        _box(lambda x: x, _box_linear_limits),
        x0=[2.52, 5.04, 94.5, 23.31, 17.136],
        optimum=5280335.133215,
        x_optimum=[
            4.5374309746554,
            10.889834339173,
            272.245858479324,
            42.1981080642952,
            31.7620168225878,
        ],
        paper_value=5280300,
        evaluations=37,
        subproblems=3,
        settings={"initial_penalty": 10.0},
        tags=["convex"],
        notes="Box's problem, made linear by a change of variables.",
    ),
    betts(
        "betts_12_27",
        _box(lambda x: jnp.concatenate([x[:1], x[0] * x[1:]]), _box_bilinear_limits),
        x0=[2.52, 2, 37.5, 9.25, 6.8],
        optimum=5280335.133215,
        x_optimum=[4.5374309746554, 2.4, 60, 9.3, 7],
        paper_value=5280200,
        evaluations=4,
        subproblems=0,
        settings={"initial_basis": (5, 6, 7, 8, 14)},
        notes="HS 84, Box's problem in bilinear form. The initial basis is the optimal active set; "
        "Betts reports failure without it, and a value 0.003% short with it.",
    ),
)
