"""Batched inverse kinematics: a planar arm reaches for a grid of targets, past an obstacle.

One call solves for every target. Those out of reach fail on their own, each with a status.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxnlp

LINKS = 6  # each of length 1
OBSTACLE, RADIUS = np.array([2.5, 0.0]), 0.9


def joints(angles):
    """The far end of each link."""
    headings = jnp.cumsum(angles)
    return jnp.cumsum(jnp.stack([jnp.cos(headings), jnp.sin(headings)], axis=1), axis=0)


def clearance(angles, target):
    """The joints and the middles of the links stay outside the obstacle."""
    ends = joints(angles)
    points = jnp.concatenate([ends, (ends[1:] + ends[:-1]) / 2])
    return jnp.sum((points - OBSTACLE) ** 2, axis=1) - RADIUS**2


problem = jaxnlp.Problem(
    lambda angles, target: jnp.sum(angles**2),
    eq=lambda angles, target: joints(angles)[-1] - target,
    ineq=clearance,
    lower=-1.6,
    upper=1.6,
)


def main(side=64):
    targets = np.stack(np.meshgrid(*[np.linspace(0.5, 6, side)] * 2), axis=-1).reshape(-1, 2)
    arched = jnp.full(LINKS, -0.2).at[0].set(1.2)
    poses = jaxnlp.solve_batch(problem, arched, targets, in_axes=(None, 0))
    print(poses)
    draw(targets, poses, side)
    return targets, poses


def draw(targets, poses, side):
    figure, ax = plt.subplots(figsize=(6, 4.8), layout="constrained")
    bending = np.where(poses.success, poses.value, np.nan).reshape(side, side)
    mesh = ax.pcolormesh(*targets.T.reshape(2, side, side), bending, cmap="YlGnBu")
    figure.colorbar(mesh, label="sum of squared joint angles")
    ax.add_patch(plt.Circle(OBSTACLE, RADIUS, color="0.6"))
    for wish in ([4.3, 0.6], [5.0, 2.6], [2.5, 4.8]):
        nearest = np.argmin(np.linalg.norm(targets - wish, axis=1))
        ax.plot(*np.vstack([[0, 0], joints(poses.x[nearest])]).T, "o-", color="C3", mfc="white")
    ax.set(aspect="equal", title=f"{poses.success.sum():,} of {side**2:,} targets reached")
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/inverse_kinematics.png")


if __name__ == "__main__":
    main()
