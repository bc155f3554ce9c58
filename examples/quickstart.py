"""A solve, a batch of 10,000, and a gradient: Rosenbrock's valley inside a disc."""

import time

import jax
import jax.numpy as jnp

import jaxnlp

problem = jaxnlp.Problem(
    lambda x, radius: (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2,
    ineq=lambda x, radius: radius**2 - x @ x,  # >= 0
    lower=0.0,
)


def main(count=10_000):
    x0 = jnp.array([0.1, 0.1])
    solution = jaxnlp.solve(problem, x0, 1.0)
    print(solution)

    radii = jnp.linspace(0.5, 1.3, count)
    for call in ("first call, which compiles", "second call"):
        began = time.perf_counter()
        batch = jax.block_until_ready(jaxnlp.solve_batch(problem, x0, radii, in_axes=(None, 0)))
        print(f"{count:,} solves in {time.perf_counter() - began:.2f} s ({call})")
    print(batch)

    slope = jax.grad(lambda radius: jaxnlp.solve(problem, x0, radius).x[0])(1.0)
    print(f"d x[0] / d radius = {slope:.5f}")
    return solution, batch, slope


if __name__ == "__main__":
    main()
