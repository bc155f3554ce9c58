"""Cholesky factorisation, whose failure is the inertia test of a Newton step."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import cho_solve


class Factor(Protocol):
    """A factorised symmetric matrix."""

    @property
    def positive(self) -> Array:
        """Whether the matrix was positive definite; if not, `solve` returns rubbish."""
        ...

    def solve(self, rhs: Array) -> Array: ...


class LapackFactor(NamedTuple):
    """The backend's own factorisation, which puts NaN only in a failing batch member."""

    lower: Array

    @property
    def positive(self) -> Array:
        return jnp.isfinite(self.lower[-1, -1])

    def solve(self, rhs: Array) -> Array:
        return cho_solve((self.lower, True), rhs)


def cholesky(matrix: Array) -> Factor:
    """Factorise a symmetric matrix without pivoting."""
    return LapackFactor(lax.linalg.cholesky(matrix, symmetrize_input=False))
