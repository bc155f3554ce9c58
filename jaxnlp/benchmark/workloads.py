"""Families of problems whose members differ in their parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

import jaxnlp


@dataclass(frozen=True)
class Workload:
    """A problem, and the box from which each member of a batch draws its parameters.

    Attributes:
        name: What the tables call it.
        problem: The problem, whose functions take `(x, p)`.
        members: The size of the standard batch.
        low: The lower corner of the parameters' box.
        high: Its upper corner.
        start: The start of the member with the given parameters.
    """

    name: str
    problem: jaxnlp.Problem
    members: int
    low: Sequence[float]
    high: Sequence[float]
    start: Callable[[jax.Array], jax.Array]

    def sample(self, count: int, dtype: DTypeLike, seed: int = 0) -> tuple[jax.Array, jax.Array]:
        """Draw `count` members: their starts and their parameters, both batched on axis 0.

        A seed gives the same members in every dtype, and a small sample is the head of a large one.
        """
        drawn = np.random.default_rng(seed).uniform(self.low, self.high, (count, len(self.low)))
        params = jnp.asarray(drawn, dtype)
        return jax.vmap(self.start)(params), params


def arm(links: int = 7) -> Workload:
    """A planar arm, seven units long, reaches the point p[:2] past a disc centred on p[2:]."""
    length = 7 / links

    def link_ends(angles: jax.Array) -> jax.Array:
        headings = jnp.cumsum(angles)
        directions = jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1)
        return length * jnp.cumsum(directions, axis=0)

    problem = jaxnlp.Problem(
        lambda x, p: jnp.sum(x**2),
        eq=lambda x, p: link_ends(x)[-1] - p[:2],
        ineq=lambda x, p: jnp.sum((link_ends(x) - p[2:]) ** 2, axis=1) - 0.36,
        lower=-1.5,
        upper=1.5,
    )
    start = lambda p: jnp.full(links, 0.2 * length, p.dtype)
    return Workload("arm", problem, 10_000, (3, 2, 2, -1), (5, 4, 4, 1), start)


def valley(size: int) -> Workload:
    """A chain of Rosenbrock's valleys, with bounds alone, whose floor lies at x = p."""

    def height(x: jax.Array, p: jax.Array) -> jax.Array:
        shifted = x - p + 1
        return jnp.sum(100 * (shifted[1:] - shifted[:-1] ** 2) ** 2 + (1 - shifted[:-1]) ** 2)

    problem = jaxnlp.Problem(height, lower=-2.0, upper=2.0)
    return Workload("valley", problem, 1_000, (0.5,) * size, (1.5,) * size, jnp.zeros_like)
