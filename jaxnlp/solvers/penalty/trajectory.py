"""Extrapolation along the path that the minima of a penalty function trace."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

LEAST_ADVANCE = 0.95  # points any closer in t would magnify each other's errors


class Trajectory(NamedTuple):
    """The last few minima, newest first, as a function of a t that vanishes at the solution.

    Attributes:
        distances: each one's t; zero marks an empty place.
        points: a row for each.
    """

    distances: Array
    points: Array

    @classmethod
    def empty(cls, degree: int, size: int, dtype: np.dtype) -> "Trajectory":
        """Room for the points of a polynomial of this degree."""
        return cls(jnp.zeros(degree + 1, dtype), jnp.zeros((degree + 1, size), dtype))

    @property
    def length(self) -> Array:
        return jnp.sum(self.distances > 0)

    def extended(self, distance: Array, point: Array) -> "Trajectory":
        """With one more point. The others are forgotten unless it lies beyond them."""
        older = jnp.where(distance < LEAST_ADVANCE * self.distances[0], self.distances[:-1], 0)
        return Trajectory(jnp.append(distance, older), jnp.vstack([point, self.points[:-1]]))

    def at(self, distance: Array | float) -> Array:
        """The value at this t of the polynomial through the points, by Lagrange's formula."""
        t, known = self.distances, self.distances > 0
        others = known[None, :] & ~np.eye(t.size, dtype=bool)
        factors = jnp.where(others, (distance - t)[None, :] / (t[:, None] - t[None, :]), 1)
        weights = jnp.where(known, jnp.prod(factors, axis=1), 0)
        # Differences keep a variable that has stayed on a bound exactly there.
        return self.points[0] + weights @ (self.points - self.points[:1])
