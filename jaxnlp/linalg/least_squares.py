"""Least squares with sign constraints, by the active-set method of Lawson and Hanson (1974).

The pseudo-inverse of the chosen columns is kept up to date by Greville's rank-one recursion. A
pass therefore costs a few matrix-vector products, and a dependent column is simply never chosen.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

PASSES_PER_COLUMN = 5  # a column seldom enters and leaves more than once


class _Search(NamedTuple):
    solution: Array
    inverse: Array  # the pseudo-inverse, with zero rows for the columns not chosen
    chosen: Array
    refused: Array  # columns found useless since the chosen set last shrank
    done: Array
    passes: Array


def sign_constrained_least_squares(
    matrix: Array, target: Array, nonnegative: Array, used: Array | None = None
) -> Array:
    """Minimise |matrix @ y - target|, with y >= 0 where `nonnegative` and y = 0 outside `used`.

    Args:
        matrix: any shape and rank. A column that is zero or not finite counts as unused.
        target: the right-hand side.
        nonnegative: the mask of the entries that may not be negative; the others are free.
        used: the mask of the columns that take part; all by default.

    Returns:
        A minimiser whose nonzero entries belong to independent columns. Entries held by their
        sign constraint are exactly zero.
    """
    rows, columns = matrix.shape
    if rows == 0 or columns == 0:
        return jnp.zeros(columns, matrix.dtype)
    eps = float(jnp.finfo(matrix.dtype).eps)
    sizes = jnp.max(jnp.abs(matrix), axis=0)
    usable = jnp.all(jnp.isfinite(matrix), axis=0) & (sizes > 0)
    usable = usable if used is None else usable & used
    sizes = jnp.where(usable, sizes, 1)
    matrix = jnp.where(usable, matrix / sizes, 0)
    target_size = jnp.max(jnp.abs(target))
    target = target / jnp.where(target_size > 0, target_size, 1)
    indices = jnp.arange(columns)

    def advance(search: _Search) -> _Search:
        inverse, chosen = search.inverse, search.chosen
        fit, residual = _fit(matrix, inverse, target)

        # Move towards the fit until an entry reaches zero: that column leaves.
        wrong = chosen & nonnegative & (fit < 0)
        reach = jnp.where(wrong, search.solution / (search.solution - fit), jnp.inf)
        leaving = (indices == jnp.argmin(reach)) & wrong
        shrinks = jnp.any(wrong)
        moved = search.solution + jnp.minimum(jnp.min(reach), 1) * (fit - search.solution)
        solution = jnp.where(shrinks, jnp.where(leaving, 0, moved), fit)
        solution = jnp.where(nonnegative, jnp.maximum(solution, 0), solution)

        # Otherwise the column that the residual leans on most enters.
        pull = residual @ matrix
        pull = jnp.where(nonnegative, pull, jnp.abs(pull))
        pull = jnp.where(usable & ~chosen & ~search.refused, pull, 0)
        noise = eps * (jnp.abs(target) + jnp.abs(matrix) @ jnp.abs(fit)) @ jnp.abs(matrix)
        pull = jnp.where(pull > noise, pull, 0)
        candidate = (indices == jnp.argmax(pull)) & (pull > 0) & ~shrinks
        shares, remainder = _fit(matrix, inverse, matrix @ candidate.astype(matrix.dtype))
        length = remainder @ remainder
        helps = (remainder @ residual > 0) | ~jnp.any(candidate & nonnegative)
        grows = (length > eps ** (4 / 3)) & helps

        row = leaving.astype(matrix.dtype) @ inverse
        left = jnp.where(shrinks, -(inverse @ row), jnp.where(grows, candidate - shares, 0))
        right = jnp.where(shrinks, row / (row @ row), jnp.where(grows, remainder / length, 0))
        chosen = (chosen | (candidate & grows)) & ~leaving
        inverse = jnp.where(chosen[:, None], inverse + jnp.outer(left, right), 0)
        refused = (search.refused | (candidate & ~grows)) & ~shrinks
        done = ~shrinks & ~jnp.any(candidate)
        return _Search(solution, inverse, chosen, refused, done, search.passes + 1)

    none = jnp.zeros(columns, bool)
    search = lax.while_loop(
        lambda search: ~search.done & (search.passes <= PASSES_PER_COLUMN * columns),
        advance,
        _Search(jnp.zeros_like(sizes), jnp.zeros_like(matrix.T), none, none, none[0], jnp.int32(0)),
    )
    return search.solution * target_size / sizes


def _fit(matrix: Array, inverse: Array, vector: Array) -> tuple[Array, Array]:
    """The coefficients and the residual; projecting twice removes what rounding left."""
    coefficients = inverse @ vector
    residual = vector - matrix @ coefficients
    correction = inverse @ residual
    return coefficients + correction, residual - matrix @ correction
