"""Functions that more than one source uses."""

import jax.numpy as jnp
from jax import Array

from jaxnlp.problems._notation import like


def rosenbrock(x: Array) -> Array:
    """Rosenbrock's curved valley."""
    x1, x2 = x
    return 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2


def wood(x: Array) -> Array:
    """Wood's function: two coupled Rosenbrock valleys."""
    x1, x2, x3, x4 = x
    valleys = 100 * (x2 - x1**2) ** 2 + (1 - x1) ** 2 + 90 * (x4 - x3**2) ** 2 + (1 - x3) ** 2
    return valleys + 10.1 * ((x2 - 1) ** 2 + (x4 - 1) ** 2) + 19.8 * (x2 - 1) * (x4 - 1)


def rosen_suzuki(x: Array) -> Array:
    """The objective of the Rosen-Suzuki problem."""
    return like(x, [1, 1, 2, 1]) @ x**2 + like(x, [-5, -5, -21, 7]) @ x


def rosen_suzuki_ineq(x: Array) -> Array:
    """The three concave constraints of the Rosen-Suzuki problem."""
    quadratic = like(x, [[1, 1, 1, 1], [1, 2, 1, 2], [2, 1, 1, 0]])
    linear = like(x, [[-1, 1, -1, 1], [1, 0, 0, 1], [-2, 1, 0, 1]])
    return like(x, [8, 10, 5]) + linear @ x - quadratic @ x**2


def wong2(x: Array) -> Array:
    """The objective of Wong's second problem, in ten variables."""
    weights = like(x, [1, 1, 1, 4, 1, 2, 5, 7, 2, 1])
    centre = like(x, [0, 0, 10, 5, 3, 1, 0, 11, 10, 7])
    return weights @ (x - centre) ** 2 + x[0] * x[1] - 14 * x[0] - 16 * x[1] + 45


def wong2_ineq(x: Array) -> Array:
    """The eight constraints of Wong's second problem, in Asaadi's order."""
    x1, x2, x3, x4, x5, x6, x7, x8, x9, x10 = x
    return jnp.array(
        [
            120 - 3 * (x1 - 2) ** 2 - 4 * (x2 - 3) ** 2 - 2 * x3**2 + 7 * x4,
            40 - 5 * x1**2 - 8 * x2 - (x3 - 6) ** 2 + 2 * x4,
            30 - 0.5 * (x1 - 8) ** 2 - 2 * (x2 - 4) ** 2 - 3 * x5**2 + x6,
            -(x1**2) - 2 * (x2 - 2) ** 2 + 2 * x1 * x2 - 14 * x5 + 6 * x6,
            105 - 4 * x1 - 5 * x2 + 3 * x7 - 9 * x8,
            -10 * x1 + 8 * x2 + 17 * x7 - 2 * x8,
            3 * x1 - 6 * x2 - 12 * (x9 - 8) ** 2 + 7 * x10,
            12 + 8 * x1 - 2 * x2 - 5 * x9 + 2 * x10,
        ]
    )
