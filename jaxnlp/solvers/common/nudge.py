"""Moving a start off a point where a first-order method can learn nothing."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.core.flat import FlatProblem
from jaxnlp.core.scales import probe_vector


def nudge(problem: FlatProblem, x: Array, fraction: float | Array) -> Array:
    """Move each variable by about this fraction of its size: with no symmetry, and off a bound."""
    sizes = jnp.minimum(jnp.maximum(jnp.abs(x), 1), (problem.upper - problem.lower) / 2)
    move = fraction * sizes * probe_vector(x.size, x.dtype)
    inside = (problem.lower < x + move) & (x + move < problem.upper)
    return problem.clip(jnp.where(inside, x + move, x - move))
