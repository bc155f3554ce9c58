"""Batches with no smooth form that IPOPT could solve, each judged in another way."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxnlp

FRICTION, RIDGE = 0.6, 0.01


def friction_cones(dtype: str, members: int = 200) -> dict[str, Any]:
    """Four feet share a wrench. An unloaded foot lies at the tip of its cone."""
    feet = [(x, y, -0.4) for x in (0.3, -0.3) for y in (0.2, -0.2)]
    grasp = np.hstack([np.vstack([np.eye(3), np.cross(foot, np.eye(3)).T]) for foot in feet])
    spreads = [0.2, 0.2, 0.1, 0.15, 0.2, 0.05]
    wrenches = np.random.default_rng(0).normal(np.eye(6)[2], spreads, (members, 6))
    problem = jaxnlp.Problem(
        lambda f, wrench: jnp.sum((grasp @ f.ravel() - wrench) ** 2) + RIDGE * jnp.sum(f**2),
        ineq=lambda f, _: FRICTION * f[:, 2] - jnp.linalg.norm(f[:, :2], axis=1),
        lower=np.array([-np.inf, -np.inf, 0]),
    )
    start = np.zeros((4, 3), dtype)
    found = jaxnlp.solve_batch(problem, start, wrenches.astype(dtype), in_axes=(None, 0))

    forces, step = np.zeros((members, 12)), 1 / (np.linalg.norm(grasp, 2) ** 2 + RIDGE)
    for _ in range(10_000):  # projected gradient steps
        slopes = (forces @ grasp.T - wrenches) @ grasp + RIDGE * forces
        forces = _onto_cones((forces - step * slopes).reshape(-1, 3)).reshape(members, 12)
    errors = np.abs(np.reshape(found.x, (members, 12)) - forces).max(axis=1)
    return _summary(found, errors <= (1e-5 if dtype == "float64" else 1e-2))


def _onto_cones(forces: np.ndarray) -> np.ndarray:
    shear, normal = np.hypot(forces[:, 0], forces[:, 1]), forces[:, 2]
    lifted = np.maximum(FRICTION * shear + normal, 0) / (1 + FRICTION**2)
    edge = np.c_[forces[:, :2] * (FRICTION * lifted / np.maximum(shear, 1e-300))[:, None], lifted]
    return np.where((shear <= FRICTION * normal)[:, None], forces, edge)


def network_control(dtype: str, members: int = 20) -> dict[str, Any]:
    """Fifteen stages of control through a ReLU network. No nearby plan may be better."""
    random = np.random.default_rng(1)
    shapes = [(6, 64), (64, 64), (64, 4)]
    first, second, last = (random.normal(size=shape) / shape[0] ** 0.5 for shape in shapes)
    biases, starts = 0.1 * random.normal(size=(2, 64)), random.normal(size=(members, 4))

    def cost(plan: Any, start: Any) -> Any:
        def stage(state: Any, control: Any) -> Any:
            hidden = jax.nn.relu(jnp.concatenate([state, control]) @ first + biases[0])
            state += 0.3 * jax.nn.relu(hidden @ second + biases[1]) @ last
            return state, state @ state + 0.1 * control @ control

        return jax.lax.scan(stage, start, plan)[1].sum()

    problem, plan = jaxnlp.Problem(cost, lower=-2.0, upper=2.0), np.zeros((15, 2), dtype)
    found = jaxnlp.solve_batch(problem, plan, starts.astype(dtype), in_axes=(None, 0))
    moves = 1e-5 * np.r_[np.eye(30), -np.eye(30), random.normal(size=(40, 30))]
    nearby = np.clip(np.asarray(found.x)[:, None] + moves.reshape(-1, 15, 2), -2, 2)
    values = jax.jit(jax.vmap(jax.vmap(cost, (0, None))))(nearby, starts)
    leeway = 1e-8 if dtype == "float64" else 1e-4
    return _summary(found, values.min(axis=1) >= found.value * (1 - leeway))


def _summary(found: jaxnlp.Solution, right: Any) -> dict[str, Any]:
    return {
        "members": len(right),
        "right": int(np.sum(found.success & right)),
        "false success": int(np.sum(found.success & ~right)),
        "median iterations": int(np.median(found.stats.iterations)),
    }


BATCHES = {batch.__name__: batch for batch in (friction_cones, network_control)}
