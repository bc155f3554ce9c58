"""The batch workloads: families of problems whose members differ in their parameters."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp
from jaxnlp.benchmark.workloads import Workload, arm

__all__ = ["STEER_TIME_STEP", "Workload", "arm", "hs71", "steer"]

STEER_TIME_STEP = 0.25


def hs71() -> Workload:
    """Problem 71 of Hock and Schittkowski (1981), with its right-hand sides as parameters."""
    problem = jaxnlp.Problem(
        lambda x, p: x[0] * x[3] * jnp.sum(x[:3]) + x[2],
        eq=lambda x, p: jnp.sum(x**2) - p[1],
        ineq=lambda x, p: jnp.prod(x) - p[0],
        lower=1.0,
        upper=5.0,
    )
    start = lambda p: jnp.array([1, 5, 5, 1], p.dtype)
    return Workload("hs71", problem, 10_000, (20, 35), (30, 45), start)


def steer(stages: int = 20) -> Workload:
    """A unicycle drives from the pose p[:3] to the origin, past a disc centred on p[3:].

    Row k of x holds stage k's speed and turn rate, then the pose (X, Y, heading) they lead to.
    """

    def cost(x: jax.Array, p: jax.Array) -> jax.Array:
        controls, position, heading = x[:, :2], x[:, 2:4], x[:, 4]
        return jnp.sum(position**2) + 0.1 * (jnp.sum(heading**2) + jnp.sum(controls**2))

    def dynamics(x: jax.Array, p: jax.Array) -> jax.Array:
        speed, turn_rate, pose = x[:, 0], x[:, 1], x[:, 2:]
        before = jnp.concatenate([p[None, :3], pose[:-1]])
        heading = before[:, 2]
        rates = jnp.stack([speed * jnp.cos(heading), speed * jnp.sin(heading), turn_rate], axis=1)
        return pose - before - STEER_TIME_STEP * rates

    def clearance(x: jax.Array, p: jax.Array) -> jax.Array:
        return jnp.sum((x[:, 2:4] - p[3:]) ** 2, axis=1) - 0.25

    def standing_still(p: jax.Array) -> jax.Array:
        return jnp.zeros((stages, 5), p.dtype).at[:, 2:].set(p[:3])

    limit = np.tile([1.5, 1.5, np.inf, np.inf, np.inf], (stages, 1))
    problem = jaxnlp.Problem(cost, eq=dynamics, ineq=clearance, lower=-limit, upper=limit)
    low, high = (-4, -1, -0.5, -2, -0.4), (-3, 1, 0.5, -1.5, 0.4)
    return Workload("steer", problem, 1_000, low, high, standing_still)
