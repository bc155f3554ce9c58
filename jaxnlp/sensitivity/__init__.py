"""Derivatives of a solution, from the KKT conditions there: one rule for every solver."""

from jaxnlp.sensitivity.rule import differentiable

__all__ = ["differentiable"]
