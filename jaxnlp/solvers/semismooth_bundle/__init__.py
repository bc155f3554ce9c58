"""The feasible-point bundle method of Mifflin (1977)."""

from jaxnlp.solvers.semismooth_bundle.solver import SemismoothBundle

__all__ = ["SemismoothBundle"]
