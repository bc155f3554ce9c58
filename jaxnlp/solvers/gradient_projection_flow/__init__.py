"""The continuous gradient projection method of Tanabe (1974)."""

from jaxnlp.solvers.gradient_projection_flow.solver import GradientProjectionFlow

__all__ = ["GradientProjectionFlow"]
