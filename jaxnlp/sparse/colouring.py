"""Whole sparse derivatives from a few directional ones (Curtis, Powell and Reid, 1974).

Columns that share no row get one colour, and one sweep along the sum of their unit vectors gives
them all. A long row would need a colour for each of its entries, and so is read another way.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxnlp.lanes import stored
from jaxnlp.linalg.dense import joined
from jaxnlp.linalg.index_sums import take
from jaxnlp.linalg.sparse import Pattern, SparseMatrix
from jaxnlp.sparse.facts import Links, check_links

REVERSE_COST = 2  # a reverse sweep, in forward ones
Function = Callable[[Array], Array]


class ColouredJacobian:
    """Short rows by forward sweeps; long rows, or if need be all, by reverse sweeps."""

    def __init__(self, structure: Links, reverse_only: bool) -> None:
        lengths = np.diff(structure.indptr)

        def least_sweeps(long: np.ndarray) -> int:
            overlap = np.bincount(structure[long].indices).max(initial=0)
            return lengths[~long].max(initial=0) + REVERSE_COST * overlap

        long = lengths > 0 if reverse_only else min(longest_first(lengths), key=least_sweeps)
        self._forward = colour_columns(structure[~long])
        self._reverse = np.full(len(long), -1, np.int32)
        self._reverse[long] = colour_columns(structure[long].T)
        self.sweeps = _count(self._forward) + _count(self._reverse)
        check_links(self.sweeps * max(structure.shape))

        (height, width), (rows, columns) = structure.shape, structure.nonzero()
        self.pattern = Pattern(structure.shape, rows, columns)
        self._places = np.where(
            long[rows],
            _count(self._forward) * height + self._reverse[rows] * width + columns,
            self._forward[columns] * height + rows,
        )

    def evaluate(self, function: Function, x: Array) -> tuple[Array, SparseMatrix]:
        """The function's value and its Jacobian."""
        value, derivative = jax.linearize(function, x)
        forward = _sweep(derivative, self._forward, x)
        reverse = _sweep(lambda seed: jax.vjp(function, x)[1](seed)[0], self._reverse, value)
        products = joined(forward, reverse)
        return value, SparseMatrix(stored(take(products, self._places)), self.pattern)


class ColouredHessian:
    """Forward sweeps of the gradient. A long row is read from its column, coloured alone."""

    def __init__(self, structure: Links) -> None:
        lengths = np.diff(structure.indptr)
        least_sweeps = lambda long: long.sum() + lengths[~long].max(initial=0)
        long = min(longest_first(lengths), key=least_sweeps)
        self._colours = np.empty(len(long), np.int32)
        self._colours[~long] = colour_columns(structure[~long][:, ~long])
        self._colours[long] = _count(self._colours[~long]) + np.arange(long.sum())
        self.sweeps = _count(self._colours)
        check_links(self.sweeps * len(long))

        rows, columns = structure.nonzero()
        self.pattern = Pattern(structure.shape, rows, columns)
        self._places = np.where(
            long[rows],
            self._colours[rows] * len(long) + columns,
            self._colours[columns] * len(long) + rows,
        )

    def evaluate(self, gradient: Function, x: Array) -> SparseMatrix:
        products = _sweep(lambda seed: jax.jvp(gradient, (x,), (seed,))[1], self._colours, x)
        return SparseMatrix(stored(take(products, self._places)), self.pattern)


def colour_columns(structure: Links) -> np.ndarray:
    """Greedy colours from 0, such that no row has two columns of one; -1 for an empty column."""
    structure = structure.tocsc()
    starts, rows = structure.indptr.tolist(), structure.indices.tolist()
    colours = np.full(structure.shape[1], -1, np.int32)
    in_row = [0] * structure.shape[0]  # the colours that each row has, as bits
    for column in np.flatnonzero(np.diff(starts)).tolist():
        own, taken = rows[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= in_row[row]
        lowest_free = ~taken & (taken + 1)
        for row in own:
            in_row[row] |= lowest_free
        colours[column] = lowest_free.bit_length() - 1
    return colours


def longest_first(lengths: np.ndarray) -> Iterator[np.ndarray]:
    """Ever larger masks of the longest: first none, and last all but the empty."""
    longest = lengths.max(initial=0)
    yield lengths > longest
    while longest > 0:
        longest = lengths[lengths <= longest // 2].max(initial=0)
        yield lengths > longest


def _count(colours: np.ndarray) -> int:
    return int(colours.max(initial=-1)) + 1


def _sweep(linear: Function, colours: np.ndarray, like: Array) -> Array:
    """A linear map's products with each colour's seed, end to end."""
    if _count(colours) == 0:
        return jnp.zeros(0, like.dtype)
    # XLA would fold all that follows from constant seeds, in time that grows with their size.
    hidden = lax.optimization_barrier(jnp.asarray(colours))
    seeds = hidden[None, :] == jnp.arange(_count(colours), dtype=hidden.dtype)[:, None]
    product = lambda seed: linear(jnp.zeros_like(like) + seed.astype(like.dtype))
    return stored(jax.vmap(product)(seeds).ravel())
