"""The solver that a call uses when it names none."""

from jaxnlp.core.problem import Problem
from jaxnlp.core.solver import Solver
from jaxnlp.solvers.interior_point import InteriorPoint

_CONTINUOUS = InteriorPoint()


def default_solver(problem: Problem) -> Solver:
    """The method for this kind of problem."""
    return _CONTINUOUS
