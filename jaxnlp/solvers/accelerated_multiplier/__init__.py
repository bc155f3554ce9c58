"""The accelerated multiplier method of Betts (1977)."""

from jaxnlp.solvers.accelerated_multiplier.method import AcceleratedMultiplier

__all__ = ["AcceleratedMultiplier"]
