"""Solve one problem."""

from jaxnlp.solve.driver import solve, solve_watched

__all__ = ["solve", "solve_watched"]
