"""Your own solver: gradient descent and ascent on the augmented Lagrangian, in three methods.

The driver adds the loop, the success check, the history, batching and derivatives.
"""

from dataclasses import dataclass
from pathlib import Path

import jax
import jax.numpy as jnp

import jaxnlp


@dataclass(frozen=True, kw_only=True)
class DescentAscent(jaxnlp.Solver):
    """A step of size `rate` down in x and up in the multipliers, for well-scaled problems."""

    rate: float = 0.05
    penalty: float = 2.0
    max_iterations: int = 5000

    def init(self, problem, x0, multipliers):
        first = multipliers or problem.zero_multipliers()
        return x0, first.eq, first.ineq

    def step(self, problem, state):
        x, y, z = state

        def lagrangian(x, y, z):
            f, eq, ineq = problem.evaluate(x)
            shifted_y, shifted_z = y - self.penalty * eq, jnp.maximum(z - self.penalty * ineq, 0)
            squares = shifted_y @ shifted_y - y @ y + shifted_z @ shifted_z - z @ z
            return f + squares / (2 * self.penalty)

        dx, dy, dz = jax.grad(lagrangian, argnums=(0, 1, 2))(x, y, z)
        return problem.clip(x - self.rate * dx), y + self.rate * dy, z + self.rate * dz

    def report(self, problem, state):
        x, y, z = state
        # With no status given, the driver checks each iterate and stops at the first that passes.
        return jaxnlp.Iterate(x, jaxnlp.Multipliers(eq=y, ineq=z))


# The point of the unit disc's upper half that is nearest to p.
problem = jaxnlp.Problem(
    lambda x, p: jnp.sum((x - p) ** 2),
    ineq=lambda x, p: 1 - x @ x,
    lower=jnp.array([-jnp.inf, 0.0]),
)


def main(count=1000):
    x0, p, solver = jnp.array([-0.8, 0.2]), jnp.array([1.2, 0.9]), DescentAscent()
    solution = jaxnlp.solve(problem, x0, p, solver=solver, history=True)
    print(solution)

    points = 2 * jax.random.normal(jax.random.key(0), (count, 2))
    batch = jaxnlp.solve_batch(problem, x0, points, solver=solver, in_axes=(None, 0))
    print(batch)

    jacobian = jax.jacobian(lambda p: jaxnlp.solve(problem, x0, p, solver=solver).x)(p)
    print(f"dx/dp =\n{jacobian}")

    ax = jaxnlp.plot.path(problem, solution, p, limits=[(-1.2, 1.6), (-0.3, 1.3)])
    ax.set_aspect("equal")
    Path("results").mkdir(exist_ok=True)
    ax.figure.savefig("results/own_solver.png", bbox_inches="tight")
    return points, batch, jacobian


if __name__ == "__main__":
    main()
