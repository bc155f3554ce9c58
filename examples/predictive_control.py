"""Model-predictive control inside `lax.scan`: a robot drives round an obstacle, in gusts.

The whole closed loop is one compiled program. Each solve starts from the last plan and its
multipliers, moved on by one step.
"""

from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxnlp

HORIZON, TIME_STEP = 12, 0.15
START, OBSTACLE, RADIUS = np.array([-4.0, 0.3, 0.0]), np.array([-2.0, 0.0]), 0.7


def move(pose, control):
    """A unicycle: the pose is (x, y, heading), and the control is (speed, turn rate)."""
    speed, turn = control
    heading = pose[2] + TIME_STEP * turn
    return pose + TIME_STEP * jnp.array([speed * jnp.cos(heading), speed * jnp.sin(heading), turn])


def dynamics(plan, pose):
    before = jnp.vstack([pose, plan["poses"][:-1]])
    return plan["poses"] - jax.vmap(move)(before, plan["controls"])


problem = jaxnlp.Problem(
    lambda plan, pose: jnp.sum(plan["poses"][:, :2] ** 2) + 0.3 * jnp.sum(plan["controls"] ** 2),
    eq=dynamics,
    ineq=lambda plan, pose: jnp.sum((plan["poses"][:, :2] - OBSTACLE) ** 2, axis=1) - RADIUS**2,
    lower={"controls": -1.0, "poses": None},
    upper={"controls": 1.0, "poses": None},
)


def solve_cold(pose):
    """Start from a plan to stand still."""
    plan = {"controls": jnp.zeros((HORIZON, 2)), "poses": jnp.tile(pose, (HORIZON, 1))}
    return jaxnlp.solve(problem, plan, pose)


def control_step(carry, gust):
    pose, plan, multipliers = carry
    solution = jaxnlp.solve(problem, plan, pose, multipliers=multipliers)
    shift = lambda stages: jnp.concatenate([stages[1:], stages[-1:]])
    plan, multipliers = jax.tree.map(shift, (solution.x, solution.multipliers))
    moved = move(pose, solution.x["controls"][0]).at[2].add(gust)
    return (moved, plan, multipliers), (pose, solution)


def main(steps=50):
    pose = jnp.asarray(START)
    first = solve_cold(pose)
    gusts = 0.005 * jax.random.normal(jax.random.key(0), (steps,))
    _, (poses, warm) = jax.lax.scan(control_step, (pose, first.x, first.multipliers), gusts)
    print(warm)

    cold = np.array([solve_cold(pose).stats.iterations for pose in poses])
    print(f"Iterations in all: {warm.stats.iterations.sum()} warm, against {cold.sum()} cold")
    draw(poses, warm, cold)
    return poses, warm, cold


def draw(poses, warm, cold):
    figure, (course, work) = plt.subplots(2, figsize=(6, 4.8), layout="constrained")
    course.add_patch(plt.Circle(OBSTACLE, RADIUS, color="0.6"))
    course.plot(*poses[:, :2].T, "o", ms=3, label="driven")
    plans = course.plot(*warm.x["poses"][::5, :, :2].T, color="C1", lw=1, zorder=1)
    plans[0].set_label("planned")
    course.plot(0, 0, "k*", ms=12, label="goal")
    course.set(aspect="equal", xlabel="x", ylabel="y")
    course.legend(loc="lower left")
    work.plot(warm.stats.iterations, label="warm start")
    work.plot(cold, color="0.5", label="cold start")
    work.set(xlabel="time step", ylabel="iterations", ylim=0)
    work.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/predictive_control.png")


if __name__ == "__main__":
    main()
