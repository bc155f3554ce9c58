"""A case's values and exact derivatives on NumPy arrays, for the judge and the peers."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.cutest.judge import Point, Quality, assess
from benchmarks.cutest.loading import Case


class Derivatives:
    """Evaluates a float64 case by automatic differentiation, with no help from jaxnlp."""

    def __init__(self, case: Case) -> None:
        self.case = case
        kinds = [kind or (lambda x: jnp.zeros(0)) for kind in (case.eq, case.ineq)]

        def values(x: jax.Array) -> tuple[jax.Array, ...]:
            return case.objective(x), *(kind(x) for kind in kinds)

        def lagrangian(x: jax.Array, weights: jax.Array) -> jax.Array:
            return weights @ jnp.hstack(values(x))

        self._first = jax.jit(jax.jacfwd(lambda x: (values(x),) * 2, has_aux=True))
        self._second = jax.jit(jax.hessian(lagrangian))
        self._last: Point | None = None

    def at(self, x: np.ndarray) -> Point:
        """Values and first derivatives. The last point is remembered, as peers ask piecemeal."""
        if self._last is None or not np.array_equal(x, self._last.x):
            x = np.array(x, np.float64)
            slopes, values = jax.tree.map(np.array, self._first(x))
            self._last = Point(
                x, float(values[0]), slopes[0], values[1], slopes[1], values[2], slopes[2]
            )
        return self._last

    def hessian(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The Hessian of the weighted sum of the objective, equalities and inequalities."""
        return np.asarray(self._second(x, weights))

    def quality(self, x: np.ndarray) -> Quality:
        """The judge's measures of `x`."""
        return assess(self.at(x), *self.case.bounds)
