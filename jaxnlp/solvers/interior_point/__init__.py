"""The default solver: a primal-dual interior-point method with a filter line search."""

from jaxnlp.solvers.interior_point.solver import InteriorPoint

__all__ = ["InteriorPoint"]
