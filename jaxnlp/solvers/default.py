"""The solver that a call uses when it names none."""

import jax
import numpy as np

from jaxnlp._jax.tracing import is_traced
from jaxnlp.core.problem import Problem
from jaxnlp.core.solver import Solver
from jaxnlp.solvers.branch_and_bound import BranchAndBound
from jaxnlp.solvers.interior_point import InteriorPoint

_CONTINUOUS, _MIXED = InteriorPoint(), BranchAndBound()


def default_solver(problem: Problem) -> Solver:
    """The method for this kind of problem."""
    masks = jax.tree.leaves(problem.integer)
    # A traced mask is refused later, with the reason.
    return _MIXED if any(is_traced(m) or np.any(m) for m in masks) else _CONTINUOUS
