"""Derivatives of a solution, from the KKT conditions there: one rule for every solver."""

from jaxnlp.sensitivity.rule import check_smoothing, differentiable, runs_on_host

__all__ = ["check_smoothing", "differentiable", "runs_on_host"]
