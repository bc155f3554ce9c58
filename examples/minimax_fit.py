"""A fit with kinks: the polynomial whose largest error is least.

The objective is written as it reads, with `max` and `abs`; its minimum lies on a kink.
"""

from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxnlp


def largest_error(coefficients, data):
    basis, values = data
    return jnp.max(jnp.abs(basis @ coefficients - values))


def main(degree=6, points=201):
    t = np.linspace(-1, 1, points)
    basis, values = np.polynomial.chebyshev.chebvander(t, degree), np.sqrt(t + 1.05)
    fit = jaxnlp.solve(jaxnlp.Problem(largest_error), jnp.zeros(degree + 1), (basis, values))
    print(fit)
    least_squares = np.linalg.lstsq(basis, values)[0]
    print(f"Least squares errs by up to {largest_error(least_squares, (basis, values)):.6f}")
    draw(t, basis @ fit.x - values, basis @ least_squares - values)
    return basis, values, fit


def draw(t, minimax, least_squares):
    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    level = np.abs(minimax).max()
    ax.axhspan(-level, level, color="C0", alpha=0.1)
    ax.plot(t, minimax, label="minimax")
    ax.plot(t, least_squares, "--", label="least squares")
    ax.set(xlabel="t", ylabel="error of the fit to √(t + 1.05)")
    ax.legend()
    Path("results").mkdir(exist_ok=True)
    figure.savefig("results/minimax_fit.png")


if __name__ == "__main__":
    main()
