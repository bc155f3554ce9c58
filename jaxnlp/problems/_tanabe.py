"""Tanabe (1974): three maximisations, each from a feasible start."""

from functools import partial

from jaxnlp.core.problem import Problem
from jaxnlp.problems._entry import define
from jaxnlp.problems._notation import between, formula

_tanabe = partial(define, source="Tanabe (1974)", settings={"initial_step": 0.1})

ENTRIES = (
    _tanabe(
        "tanabe_1",
        Problem(
            formula(lambda x1, x2: 1 / ((x1 + 1) ** 2 + x2**2)),
            ineq=lambda x: between(4, x @ x, 16),
            maximize=True,
        ),
        x0=[3, 2.5],
        optimum=1,
        x_optimum=[-2, 0],
        paper_value=1.000006,
        paper_evaluations={"gradient_flow_iterations": 32},
        notes="An annulus. Squared slacks add stationary points at (2, 0), (4, 0) and (-4, 0). The "
        "paper's value is that of its last iterate, just outside the annulus.",
    ),
    _tanabe(
        "tanabe_2",
        Problem(
            lambda x: x @ x,
            eq=formula(
                lambda x1, x2, x3: [(x1 * x2) ** 2 + (x2 * x3) ** 2 + (x3 * x1) ** 2 - x1 * x2 * x3]
            ),
            maximize=True,
        ),
        x0=[0.1, 0.02, 0.00202124],
        optimum=0.3333333333333,
        x_optimum=[0.333333333333333, 0.333333333333333, 0.333333333333333],
        paper_value=0.3333281,
        paper_evaluations={"gradient_flow_iterations": 46},
        notes="Steiner's Roman surface, on which there are four maximisers. The paper excludes "
        "points with a zero coordinate, which the model cannot: the axes are feasible too, and a "
        "method that leaves the surface may follow one to infinity. Erratum: the printed start has "
        "x3 negative, and is then infeasible.",
    ),
    _tanabe(
        "tanabe_3",
        Problem(
            formula(lambda x1, x2: -((x1 - 3) ** 2) * (4 - x2)),
            ineq=formula(
                lambda x1, x2: [
                    5 - x1**2 - x2**2,
                    5 - (x1 - 1) ** 2 - x2**2,
                    5 - x1**2 - (x2 - 1) ** 2,
                    x1,
                    x2,
                ]
            ),
            maximize=True,
        ),
        x0=[0.5, 2],
        optimum=-2.356561092823,
        x_optimum=[2.17944947177034, 0.5],
        paper_value=-2.356525,
        paper_evaluations={"gradient_flow_iterations": 17},
        notes="The paper's value is that of its last iterate, which is slightly infeasible. "
        "Erratum: the printed objective lacks the minus sign that the tabulated values have.",
    ),
)
