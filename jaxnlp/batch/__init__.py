"""Solve many problems in one compiled call."""

from jaxnlp.batch.driver import solve_batch

__all__ = ["solve_batch"]
