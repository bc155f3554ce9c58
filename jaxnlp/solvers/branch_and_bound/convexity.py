"""Looking for a sign that the relaxation is not convex, and for other starts in case it is not."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.core.flat import FlatProblem
from jaxnlp.linalg.dense import joined
from jaxnlp.solvers.common.integers import within
from jaxnlp.solvers.common.linear_rows import Box
from jaxnlp.solvers.global_search.sampling import Region

CHORDS = 16
RADIUS = 1.0  # how far a point is drawn where there is no bound, in sizes of the variable


def scattered(problem: FlatProblem, box: Box, near: Array, index: Array) -> Array:
    """A point of a Kronecker sequence over the box, or about `near` where the box has no end."""
    steps = np.random.default_rng(0).integers(2**32, size=problem.size, dtype=np.uint32)
    fractions = ((index.astype(jnp.uint32) + 1) * steps).astype(problem.dtype) / 2.0**32
    boxed = within(problem, *box)
    return problem.clip(Region.around(boxed, boxed.clip(near), RADIUS).at(fractions))


def seems_convex(problem: FlatProblem, x0: Array) -> Array:
    """Whether every function is defined, and on the right side, at the middle of some chords."""

    def convex_ones(x: Array) -> Array:
        objective, eq, ineq = problem.evaluate(x)
        return joined(objective[None], eq, -eq, -ineq)

    indices = jnp.arange(2 * CHORDS, dtype=jnp.int32)[:, None]
    ends = scattered(problem, Box(problem.lower, problem.upper), x0, indices**2)
    middles = problem.clip(ends[:CHORDS] / 2 + ends[CHORDS:] / 2)
    left, right, middle = jnp.split(lax.map(convex_ones, jnp.concatenate([ends, middles])), 3)
    noise = jnp.finfo(problem.dtype).eps ** 0.5 * (jnp.abs(left) + jnp.abs(right))
    return jnp.all(middle <= (left + right) / 2 + noise)
