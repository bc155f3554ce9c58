"""Fits that Newton's method finds hard, with each Hessian: `python -m benchmarks.fits`.

A logistic curve from a poor start is judged by SciPy's `least_squares`. A planar pose graph has
false loop closures, which a robust loss must ignore.
"""

import argparse
import time
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import least_squares

import jaxnlp
from benchmarks.harness.timing import pin, print_table

TIMES = np.arange(30.0)
HESSIANS = ("auto", "exact", "gauss_newton")
# The keywords that jaxnlp and SciPy share, and the lower bounds.
VARIANTS = {
    "plain": ({}, None),
    "bounded": ({}, np.array([0, -np.inf, 0])),
    "soft_l1": ({"loss": "soft_l1"}, None),
}


def logistic(x: Any, data: Any) -> jax.Array:
    """The residuals of a / (1 + exp(-b - c t))."""
    return x[0] * jax.nn.sigmoid(x[1] + x[2] * TIMES) - data


def growth_data(count: int) -> np.ndarray:
    """So many noisy samples of one curve."""
    clean = 100 / (1 + np.exp(6 - 0.4 * TIMES))
    return clean + 3 * np.random.default_rng(0).normal(size=(count, TIMES.size))


def least_cost(data: np.ndarray, **options: Any) -> float:
    """By SciPy, from the true curve."""
    residuals = lambda x: x[0] / (1 + np.exp(-x[1] - x[2] * TIMES)) - data
    return least_squares(residuals, [100, -6, 0.4], **options).cost


def pose_graph(poses: int = 200, false: int = 10) -> tuple[jaxnlp.Problem, Any, Any, Any]:
    """Two laps of a circle: the problem, the poses by odometry, the measurements, and the truth."""
    generator, lap, spread = np.random.default_rng(0), poses // 2, np.array([0.05, 0.05, 0.01])
    angles = 2 * np.pi * np.arange(poses) / lap
    truth = np.stack([10 * np.sin(angles), 10 - 10 * np.cos(angles), angles], axis=1)
    steps, closures = np.arange(poses - 1), np.arange(0, lap, 3)
    wrong = generator.choice(poses, (2, false), replace=False)
    first, second = np.r_[steps, closures, wrong[0]], np.r_[steps + 1, closures + lap, wrong[1]]

    def seen(x: Any) -> jax.Array:
        (dx, dy, turn), heading = (x[second] - x[first]).T, x[first, 2]
        cos, sin = jnp.cos(heading), jnp.sin(heading)
        return jnp.stack([cos * dx + sin * dy, cos * dy - sin * dx, turn], axis=1)

    measured = np.asarray(seen(truth)) + spread * generator.normal(size=(first.size, 3))
    measured[-false:] = generator.normal(size=(false, 3))
    start = [truth[0]]
    for ahead, left, turn in measured[steps]:
        cos, sin = np.cos(start[-1][2]), np.sin(start[-1][2])
        start.append(start[-1] + [cos * ahead - sin * left, sin * ahead + cos * left, turn])
    residuals = lambda x, measured: ((seen(x) - measured) / spread, x[0] / spread)
    return jaxnlp.Problem.least_squares(residuals, loss="cauchy"), np.array(start), measured, truth


def logistic_rows(hessians: list[str], count: int) -> Iterator[dict[str, Any]]:
    """From (1, 1, 1), for each variant."""
    samples = growth_data(count)
    for name, (options, lower) in VARIANTS.items():
        problem = jaxnlp.Problem.least_squares(logistic, lower=lower, **options)
        least = np.array([least_cost(data, **options) for data in samples])
        for hessian in hessians:
            solver = jaxnlp.InteriorPoint(hessian=hessian)  # pyright: ignore
            fits = [jaxnlp.solve(problem, np.ones(3), data, solver=solver) for data in samples]
            success = np.array([fit.success for fit in fits])
            right = np.array([fit.value for fit in fits]) <= least * (1 + 1e-6)
            yield {
                "Variant": name,
                "Hessian": hessian,
                "Least cost": int(np.sum(success & right)),
                "Success above it": int(np.sum(success & ~right)),
                "Failed": int(np.sum(~success)),
                "Mean iterations": float(np.mean([fit.stats.iterations for fit in fits])),
            }


def pose_rows(hessians: list[str]) -> Iterator[dict[str, Any]]:
    """From the odometry."""
    problem, start, measured, truth = pose_graph()
    for hessian in hessians:
        solver = jaxnlp.InteriorPoint(hessian=hessian)  # pyright: ignore
        for _ in range(2):
            began = time.process_time()
            fit = jax.block_until_ready(jaxnlp.solve(problem, start, measured, solver=solver))
        yield {
            "Hessian": hessian,
            "Seconds": time.process_time() - began,
            "Status": jaxnlp.Status(int(fit.status)).name,
            "Iterations": int(fit.stats.iterations),
            "Cost": float(fit.value),
            "Largest error": float(np.max(np.abs(fit.x - truth))),
        }


def main() -> None:
    """Parse the command line, run, and print the tables."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fits", description=__doc__)
    parser.add_argument("--hessians", nargs="+", choices=HESSIANS, default=list(HESSIANS))
    parser.add_argument("--samples", type=int, default=20, help="of the logistic curve")
    options = parser.parse_args()
    pin()
    jax.config.update("jax_enable_x64", True)
    print_table("A logistic curve", logistic_rows(options.hessians, options.samples))
    print_table("A pose graph", pose_rows(options.hessians))


if __name__ == "__main__":
    main()
