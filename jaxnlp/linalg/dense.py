"""Dense matrices, and the operations that they share with sparse ones."""

from typing import NamedTuple, Protocol, Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike


class Matrix(Protocol):
    """What the success check, the Newton step and the derivative rule ask of a matrix."""

    @property
    def entries(self) -> Array:
        """The stored numbers, in any layout."""
        ...

    def with_entries(self, entries: Array) -> Self:
        """The same pattern with other numbers."""
        ...

    def dot(self, vector: Array) -> Array: ...

    def transpose_dot(self, vector: Array) -> Array: ...

    def row_norms(self) -> Array:
        """The largest magnitude in each row."""
        ...

    def diagonal(self) -> Array: ...

    def masked(self, rows: Array | None, columns: Array | None) -> Self:
        """Zero, even if not finite, outside the given rows and columns (None keeps all)."""
        ...


def magnitudes(matrix: Matrix) -> Matrix:
    """The matrix of absolute values; one that stores no entries supplies an estimate."""
    estimate = getattr(matrix, "magnitudes", None)
    return estimate() if estimate else matrix.with_entries(jnp.abs(matrix.entries))


def joined(*parts: ArrayLike) -> Array:
    """The concatenation, with no empty operand.

    XLA's simplifier does not end on a slice that picks one out, and when it has a single core it
    then leaves LAPACK calls in a form that cannot be compiled.
    """
    filled = [part for part in parts if jnp.shape(part)[0]] or parts[:1]
    return jnp.concatenate(filled, dtype=jnp.result_type(*parts))


def max_norm(vector: Array) -> Array:
    """The largest magnitude: zero if empty, NaN if any entry is."""
    return jnp.max(jnp.abs(vector), initial=0)


def over(values: Array | float, divisor: Array) -> Array:
    """The quotient, by a reciprocal that all divisions by it share: each costs five products."""
    return values * (1 / divisor)


def finite_part(values: Array) -> Array:
    """The values, with zero for any that is not finite."""
    return jnp.where(jnp.isfinite(values), values, 0)


class DenseMatrix(NamedTuple):
    """A `Matrix` stored whole."""

    entries: Array

    def with_entries(self, entries: Array) -> "DenseMatrix":
        return DenseMatrix(entries)

    def dot(self, vector: Array) -> Array:
        return self.entries @ vector

    def transpose_dot(self, vector: Array) -> Array:
        return vector @ self.entries

    def row_norms(self) -> Array:
        return jnp.max(jnp.abs(self.entries), axis=1, initial=0)

    def diagonal(self) -> Array:
        on_diagonal = jnp.eye(len(self.entries), dtype=bool)
        return jnp.sum(jnp.where(on_diagonal, self.entries, 0), axis=0)

    def masked(self, rows: Array | None, columns: Array | None) -> "DenseMatrix":
        entries = self.entries
        if rows is not None:
            entries = jnp.where(rows[:, None], entries, 0)
        if columns is not None:
            entries = jnp.where(columns[None, :], entries, 0)
        return DenseMatrix(entries)


class Diagonal(NamedTuple):
    """A diagonal matrix."""

    entries: Array

    def dot(self, vector: Array) -> Array:
        return self.entries * vector

    def diagonal(self) -> Array:
        return self.entries
