"""Keeping a start off the points where a first-order method can learn nothing."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.kkt import probe_vector
from jaxnlp.linalg.dense import finite_part


def nudge(problem: FlatProblem, x: Array, fraction: float | Array) -> Array:
    """Move each variable by about this fraction of its size: with no symmetry, and off a bound."""
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), 1), (problem.upper - problem.lower) / 2)
    move = fraction * sizes * probe_vector(x.size, x.dtype)
    inside = (problem.lower < x + move) & (x + move < problem.upper)
    return problem.clip(jnp.where(inside, x + move, x - move))


def inset(problem: FlatProblem, wanted: bool | Array = True) -> FlatProblem:
    """The problem with its bounds drawn in by a rounding error, if wanted.

    A search for a feasible point is blind to the objective, which may be undefined on a bound, as
    x log x is.
    """
    eps = float(jnp.finfo(problem.dtype).eps)
    lower, upper = problem.lower, problem.upper
    margin = lambda bound: eps * (jnp.abs(finite_part(bound)) + eps**0.5)
    inner_lower, inner_upper = lower + margin(lower), upper - margin(upper)
    moved = wanted & (inner_lower < inner_upper)
    return dataclasses.replace(
        problem,
        lower=jnp.where(moved, inner_lower, lower),
        upper=jnp.where(moved, inner_upper, upper),
    )
