"""What solvers share that organise many runs of another."""

import numpy as np

from jaxnlp.core.algebra import Algebra
from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.solver import Solver, tolerance
from jaxnlp.solvers.common.options import check_solver


class Delegating(Solver):
    """A solver with an option `local`, whose tolerance and algebra it takes for its own."""

    local: Solver

    def __post_init__(self) -> None:
        super().__post_init__()
        check_solver(self, "local", "InteriorPoint()")
        if self.tol is not None and self.local.tol not in (None, self.tol):
            raise ValueError("`tol` is the local solver's tolerance. Give it in one place only.")

    def default_tol(self, dtype: np.dtype) -> float:
        return tolerance(self.local, dtype)

    def algebra(self, problem: FlatProblem) -> Algebra:
        return self.local.algebra(problem)
