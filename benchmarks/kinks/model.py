"""A model as its user writes it, and as they would have to restate it for IPOPT."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

import jaxnlp


class Epigraphs:
    """A problem for CasADi, in which each kink is given a variable that lies above it."""

    def __init__(self, x0: np.ndarray) -> None:
        import casadi

        self.ca, self._opti = casadi, casadi.Opti()
        self.x, self.a = self._opti.variable(len(x0)), self._opti.parameter()
        self._opti.set_initial(self.x, x0)

    def require(self, *rows: Any) -> None:
        self._opti.subject_to(list(rows))

    def between(self, lower: float, values: Any, upper: float) -> None:
        self.require(self._opti.bounded(lower, values, upper))

    def maximum(self, first: Any, second: Any) -> Any:
        above = self._opti.variable(first.shape[0])
        self.require(above >= first, above >= second)
        return above

    def abs(self, values: Any) -> Any:
        return self.maximum(values, -values)

    def max(self, *values: Any) -> Any:
        above = self._opti.variable()
        self.require(*(each <= above for each in values))
        return above

    def roots(self, squares: Any) -> Any:
        above = self._opti.variable(squares.shape[0])
        self._opti.set_initial(above, 10)
        self.require(above >= 0, above**2 >= squares)
        return above

    def solver(self, objective: Any, tol: float) -> Callable[[float], np.ndarray]:
        """From `a` to the solution."""
        options = {"print_level": 0, "sb": "yes", "tol": tol, "bound_relax_factor": 0}
        self._opti.minimize(objective)
        self._opti.solver("ipopt", {"print_time": False, "expand": True}, options)
        function = self._opti.to_function("solve", [self.a], [self.x])
        return lambda a: np.array(function(a)).ravel()


class Model(NamedTuple):
    """A problem whose `args` is one number.

    Attributes:
        smooth: adds the rows of the smooth form, and gives its objective, to be minimised.
        has_slope: differences of IPOPT's solutions are exact enough to judge dx/da.
        optimum: the solution, where IPOPT falls short of it.
    """

    problem: jaxnlp.Problem
    x0: np.ndarray
    a: float
    smooth: Callable[[Epigraphs], Any]
    has_slope: bool = True
    optimum: np.ndarray | None = None

    def peer(self, tol: float) -> Callable[[float], np.ndarray]:
        form = Epigraphs(self.x0)
        return form.solver(self.smooth(form), tol)
