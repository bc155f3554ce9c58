"""Branch and bound, with the relaxations of several nodes solved as one batch."""

from jaxnlp.solvers.branch_and_bound.solver import BranchAndBound

__all__ = ["BranchAndBound"]
